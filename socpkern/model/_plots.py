"""Pictures of a fitted model."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._operators import along
from socpkern.model._model import Model

Curves = Callable[[Floats], Floats]
PANELS_PER_ROW = 4


def plot(model: Model, ax: Any) -> Any:
    """Draw the whole prediction, or a panel for each term of an additive kernel."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot needs Matplotlib: install socpkern's 'plot' extra") from None
    units, terms = model.units, [inputs for inputs, _ in model.solution.space.terms]
    if max(map(len, terms)) > 2:
        raise ValueError(
            "plot draws one or two inputs at a time, but this kernel has a term of "
            f"{max(map(len, terms))}; an Additive kernel gets a panel for each term"
        )
    if len(terms[0]) == units.n_inputs:
        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        curves = functools.partial(model.evaluate, along(units.n_inputs), mode="clip")
        _panel(ax, model, terms[0], curves, model.preview, "prediction")
        return ax
    if ax is None:
        rows, columns = -(-len(terms) // PANELS_PER_ROW), min(len(terms), PANELS_PER_ROW)
        figure = pyplot.figure(figsize=(3.2 * columns, 2.8 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, i + 1) for i in range(len(terms))]
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) < len(terms):
        raise ValueError(f"ax must hold {len(terms)} axes, one for each term, got {len(axes)}")
    for index, (panel, inputs) in enumerate(zip(axes, terms, strict=False)):
        curves, data = functools.partial(_term, model, index), None
        if model.preview is not None:  # partial residuals: y less the other terms
            X, y = model.preview
            others = model.evaluate(along(units.n_inputs), X, "clip") - curves(X)
            data = X, y - others[:, units.n_curves // 2]
        _panel(panel, model, inputs, curves, data, "term", legend=index == 0)
    return axes


def _term(model: Model, index: int, X: Floats) -> Floats:
    """Return one term with its inputs' trend, in the units of y."""
    solution, points = model.solution, model.units.points(X)
    inputs = list(solution.space.terms[index][0])
    values = solution.functions.terms[index].evaluate(along(X.shape[1]), points)
    return model.units.y_scale * (values + points[:, inputs] @ solution.slopes[inputs])


def _panel(
    ax: Any,
    model: Model,
    inputs: tuple[int, ...],
    curves: Curves,
    data: tuple[Floats, Floats] | None,
    title: str,
    legend: bool = True,
) -> None:
    from matplotlib import colormaps

    units, levels = model.units, model.quantiles
    lower, upper = units.domain.bounds
    names = [
        str(units.labels[j]) if units.labels else f"x{j}" if len(lower) > 1 else "x" for j in inputs
    ]
    ax.set_xlabel(names[0])
    spans = [(lower[j], upper[j]) for j in inputs]
    if len(inputs) == 2:  # contours need some width along a constant column
        spans = [(a, b) if a < b else (a - 0.5, b + 0.5) for a, b in spans]
    mesh = np.meshgrid(*(np.linspace(*span, 400 if len(inputs) == 1 else 80) for span in spans))
    X = np.tile(lower, (mesh[0].size, 1))
    X[:, list(inputs)] = np.column_stack([each.ravel() for each in mesh])
    values, middle = curves(X), units.n_curves // 2
    if len(inputs) == 2:
        filled = ax.contourf(*mesh, values[:, middle].reshape(mesh[0].shape), levels=14)
        ax.figure.colorbar(
            filled, ax=ax, label=f"{title}, level {levels[middle]:g}" if levels else title
        )
        if data is not None:
            style = {
                "cmap": filled.cmap,
                "norm": filled.norm,
                "edgecolors": "white",
                "linewidths": 0.5,
            }
            ax.scatter(*data[0][:, list(inputs)].T, c=data[1], s=14, **style)
        (left, right), (bottom, top) = spans
        ax.plot(
            [left, right, right, left, left], [bottom, bottom, top, top, bottom], ":", color="0.3"
        )
        ax.use_sticky_edges = False
        ax.set_ylabel(names[1])
        return
    if title == "term":
        # A term has no level of its own. Each is drawn at its floor, resting on the one below.
        floors = np.cumsum([0.0, *np.diff(values, axis=1).min(axis=0)])
        values = values - (floors - floors[middle])
    if data is not None:
        ax.scatter(data[0][:, inputs[0]], data[1], s=8, color="0.55", linewidths=0, label="data")
    colours = colormaps["viridis"](np.linspace(0.0, 0.85, units.n_curves))
    for q in range(middle):
        ax.fill_between(
            mesh[0], values[:, q], values[:, -1 - q], color="C0", alpha=0.08, linewidth=0
        )
    for q, colour in enumerate(colours):
        ax.plot(
            mesh[0], values[:, q], color=colour, label=f"level {levels[q]:g}" if levels else "fit"
        )
    for end, label in zip(spans[0], ("domain", None), strict=True):
        ax.axvline(end, color="0.3", linestyle=":", linewidth=1, label=label)
    ax.set_ylabel(title)
    if legend and units.n_curves < 10:
        ax.legend(fontsize="small")
