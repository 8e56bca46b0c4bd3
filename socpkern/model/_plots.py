"""Pictures of a fitted model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._operators import along
from socpkern.model._axes import MOST_LABELS, Axis, plain
from socpkern.model._model import Model
from socpkern.model._terms import importances_of, inputs_of, term_values, typical_point
from socpkern.reading._raw import EMPTY

#: A function from placed points to (n, Q) values, or to (n, Q, 2) limits.
Curves = Callable[[Floats], Floats]
PANELS_PER_ROW, MOST_PANELS = 4, 24
CURVE_POINTS, MAP_POINTS = 400, 60
MOST_BARS = 100  # the most levels of a column that are drawn as bars


class _Picture(NamedTuple):
    """What one panel shows."""

    inputs: tuple[int, ...]
    curves: Curves
    data: tuple[Floats, Floats] | None
    title: str
    limits: Curves | None = None
    is_effect: bool = False  # a term, which lies about zero


class PlottedLimits(NamedTuple):
    """From placed points to (n, Q, 2) limits."""

    of_prediction: Curves
    of_term: Callable[[int, Floats], Floats]


def plot(model: Model, ax: Any, limits: PlottedLimits | None) -> Any:
    """Draw the whole prediction, or a panel for each term."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot needs Matplotlib: install socpkern's 'plot' extra") from None
    units, terms, band = model.units, inputs_of(model), limits.of_prediction if limits else None
    if max(map(len, terms), default=1) > 2:
        return _slices(model, ax, band, pyplot)
    is_surface = units.n_inputs == 2 and all(c.is_plain and c.kind != EMPTY for c in units.columns)
    if ax is None:
        is_continuous = is_surface and not any(Axis(model, j, 2).is_binary for j in (0, 1))
        wants_one = model.first_term.has_centred_effects and is_continuous
    else:
        wants_one = not np.ndim(ax)
    is_whole = len(terms) == 1 and len(terms[0]) == units.n_inputs
    if units.n_inputs == 1 or is_whole or (is_surface and wants_one):
        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        inputs = tuple(range(units.n_inputs))
        whole = _Picture(inputs, _predictor(model), model.preview, _name(model), band)
        _panel(ax, model, whole, legend=True)
        return ax
    order = list(range(len(terms)))
    if model.first_term.has_centred_effects:
        order = np.argsort(np.negative(importances_of(model)), kind="stable").tolist()
    axes = _grid(ax, len(order), pyplot)
    for panel, index in zip(axes, order, strict=False):
        _panel(panel, model, _term(model, index, limits), legend=panel is axes[0])
    return axes


def _name(model: Model) -> str:
    if model.classes:
        return plain(f"probability that {model.units.target or 'y'} is {model.classes[1]}")
    return plain(model.units.target or "prediction")


def _predictor(model: Model) -> Curves:
    return lambda X: model.units.link.inverse(model.evaluate(along(X.shape[1]), X, "clip"))


def _grid(ax: Any, count: int, pyplot: Any) -> Any:
    """Return the given axes, or new ones for the first panels."""
    if ax is None:
        count = min(count, MOST_PANELS)
        rows, columns = -(-count // PANELS_PER_ROW), min(count, PANELS_PER_ROW)
        figure = pyplot.figure(
            figsize=(3.8 * max(columns, 1), 2.8 * max(rows, 1)), layout="constrained"
        )
        return np.array(
            [figure.add_subplot(rows, columns, i + 1) for i in range(count)], dtype=object
        )
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) < count:
        raise ValueError(f"ax must hold {count} axes, one for each term, got {len(axes)}")
    return axes


def _term(model: Model, index: int, limits: PlottedLimits | None) -> _Picture:
    units, inputs, data = model.units, inputs_of(model)[index], None

    def values(X: Floats) -> Floats:
        return term_values(model, X, range(index, index + 1))[:, 0]

    def shifts(curves: Floats) -> Floats:
        """Rest each quantile's curve on the one below, as a term has no level of its own."""
        gaps = np.cumsum([0.0, *np.diff(curves, axis=1).min(axis=0)])
        return gaps[units.n_curves // 2] - gaps

    def curves(X: Floats) -> Floats:
        return (unshifted := values(X)) + shifts(unshifted)

    def band(X: Floats) -> Floats:
        assert limits is not None
        return limits.of_term(index, X) + shifts(values(X))[:, None]

    if (
        model.preview is not None
        and units.link.is_linear
        and (len(inputs) == 1 or not model.first_term.has_centred_effects)
    ):
        X, y = model.preview  # partial residuals: y less the other terms
        others = model.evaluate(along(units.n_inputs), X, "clip") - curves(X)
        data = X, y - others[:, units.n_curves // 2]
    title = plain(f"effect on {units.link.scale or units.target or 'y'}")
    return _Picture(inputs, curves, data, title, band if limits else None, is_effect=True)


def _slices(model: Model, ax: Any, limits: Curves | None, pyplot: Any) -> Any:
    """Draw the prediction along each input, with the others at typical values."""
    ranks = np.argsort(np.negative(importances_of(model)), kind="stable")
    inputs = list(dict.fromkeys(j for t in ranks for j in inputs_of(model)[t]))
    axes = _grid(ax, len(inputs), pyplot)
    for panel, j in zip(axes, inputs, strict=False):
        picture = _Picture((j,), _predictor(model), None, _name(model), limits)
        _panel(panel, model, picture, legend=panel is axes[0])
    return axes


def _mesh(model: Model, axes: list[Axis], inputs: tuple[int, ...]) -> tuple[Any, Floats]:
    """Return a grid and its points. Along one input, they end with its extra states."""
    mesh = np.meshgrid(*(axis.codes for axis in axes))
    if len(axes) == 1:
        mesh = (np.append(mesh[0], list(axes[0].column.extras.values())),)
    X = np.tile(typical_point(model), (mesh[0].size, 1))
    X[:, list(inputs)] = np.column_stack([coordinates.ravel() for coordinates in mesh])
    return mesh, X


def _panel(ax: Any, model: Model, picture: _Picture, legend: bool) -> None:
    count = CURVE_POINTS if len(picture.inputs) == 1 else MAP_POINTS
    axes = [Axis(model, j, count) for j in picture.inputs]
    mesh, X = _mesh(model, axes, picture.inputs)
    if len(axes) == 2:
        values = picture.curves(X)[:, model.units.n_curves // 2].reshape(mesh[0].shape)
        levels = [len(axis.codes) for axis in axes if axis.is_text]
        if len(levels) != 1 or levels[0] <= MOST_LABELS:
            _map(ax, model, picture, axes, values)
            if picture.limits is not None:
                limits = picture.limits(X)[:, model.units.n_curves // 2]
                _map_limits(ax, model, picture, axes, limits.T.reshape(2, *values.shape))
        else:
            axes, values = (axes[::-1], values.T) if axes[0].is_text else (axes, values)
            _lines(ax, _title(model, picture), axes[0], axes.pop(), values)
    elif len(axes[0].codes) > MOST_BARS and axes[0].is_text:
        _ranked(ax, model, picture, axes.pop(), X)
    else:
        (_bars if axes[0].is_text else _curves)(ax, model, picture, axes[0], X)
        ax.set_ylabel(picture.title)
        if legend and model.units.n_curves < 10 and not axes[0].is_text:
            ax.legend(fontsize="small")
    for axis, side in zip(axes, "xy", strict=False):
        axis.dress(ax, side)


def _colours(model: Model) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0.0, 0.85, model.units.n_curves))


def _bars(ax: Any, model: Model, picture: _Picture, axis: Axis, X: Floats) -> None:
    values, limits = picture.curves(X), picture.limits and picture.limits(X)
    width = 0.8 / values.shape[1]
    for q, colour in enumerate(_colours(model)):
        errors = None if limits is None else np.abs(limits[:, q].T - values[:, q])
        ax.bar(
            axis.codes - 0.4 + (q + 0.5) * width,
            values[:, q],
            width,
            color=colour,
            alpha=0.7,
            yerr=errors,
        )


def _ranked(ax: Any, model: Model, picture: _Picture, axis: Axis, X: Floats) -> None:
    """Draw many levels' values in increasing order."""
    values = picture.curves(X)
    order = np.argsort(values[:, model.units.n_curves // 2], kind="stable")
    values, limits = values[order], picture.limits and picture.limits(X)[order]
    for q, colour in enumerate(_colours(model)):
        ax.plot(values[:, q], color=colour)
        if limits is not None:
            ax.fill_between(axis.codes, *limits[:, q].T, color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel=f"{axis.label}: {len(X):,} levels, sorted", ylabel=picture.title)


def _lines(ax: Any, title: str, axis: Axis, text: Axis, values: Floats) -> None:
    """Draw a line along a numeric input for each level: (levels, points) values."""
    style = {"color": "C0", "linewidth": 0.8, "alpha": 4.0 / len(values) ** 0.5}
    ax.plot(axis.shown(axis.codes), values.T, **style)
    ax.set_title(f"a line for each of {len(values):,} levels of {text.label}", size="small")
    ax.set_ylabel(title)


def _curves(ax: Any, model: Model, picture: _Picture, axis: Axis, X: Floats) -> None:
    values, x = picture.curves(X), axis.shown(axis.codes)
    if picture.data is not None:
        seen, y = picture.data[0][:, picture.inputs[0]], picture.data[1]
        style = {"s": 8, "color": "0.55", "linewidths": 0, "alpha": min(1.0, 700 / len(y))}
        on_curve = seen < axis.column.ceiling
        ax.scatter(axis.shown(seen[on_curve]), y[on_curve], label="data", **style)
    limits = picture.limits and picture.limits(X)
    if axis.column.extras:
        _extras(ax, model, axis, values[len(x) :], None if limits is None else limits[len(x) :])
        values, limits = values[: len(x)], None if limits is None else limits[: len(x)]
    if axis.is_binary:
        _points(ax, model, x, values, limits)
        return
    for q in range(values.shape[1] // 2 if limits is None else 0):
        ax.fill_between(x, values[:, q], values[:, -1 - q], color="C0", alpha=0.08, linewidth=0)
    for q, colour in enumerate(_colours(model)):
        ax.plot(x, values[:, q], color=colour, label=_label(model, q))
        if limits is not None:
            label = None if q else "confidence band"
            ax.fill_between(x, *limits[:, q].T, color=colour, alpha=0.2, linewidth=0, label=label)
    for end, name in zip(axis.shown(axis.ends), ("domain", None), strict=True):
        ax.axvline(end, color="0.3", linestyle=":", linewidth=1, label=name)


def _label(model: Model, q: int) -> str:
    return f"level {model.quantiles[q]:g}" if model.quantiles else "fit"


def _points(ax: Any, model: Model, x: Any, values: Floats, limits: Floats | None) -> None:
    """Draw (points, Q) values that no curve joins, with any limits as error bars."""
    for q, colour in enumerate(_colours(model)):
        errors = None if limits is None else np.abs(limits[:, q].T - values[:, q])
        style = {
            "fmt": "o",
            "markersize": 4,
            "capsize": 3,
            "color": colour,
            "label": _label(model, q),
        }
        ax.errorbar(x, values[:, q], errors, **style)


def _extras(ax: Any, model: Model, axis: Axis, values: Floats, limits: Floats | None) -> None:
    """Draw the special values and a missing value as points, in a strip beside the curve."""
    count = len(values)
    strip = ax.inset_axes([1.02, 0.0, min(0.02 + 0.07 * count, 0.4), 1.0], sharey=ax)
    _points(strip, model, np.arange(count), values, limits)
    names = list(axis.column.extras)
    strip.set_xticks(range(count), names, rotation=90 if max(map(len, names)) > 2 else 0)
    strip.set_xlim(-0.7, count - 0.3)
    strip.tick_params(left=False, labelleft=False)


def _title(model: Model, picture: _Picture) -> str:
    """Name a picture of two inputs, which shows only the middle quantile."""
    levels = model.quantiles
    return f"{picture.title}, level {levels[len(levels) // 2]:g}" if levels else picture.title


def _map(ax: Any, model: Model, picture: _Picture, axes: list[Axis], values: Floats) -> None:
    title, (x, y) = _title(model, picture), (axis.shown(axis.codes) for axis in axes)
    if model.first_term.has_centred_effects and picture.is_effect:
        size = np.abs(values).max() or 1.0
        filled = ax.pcolormesh(
            x, y, values, cmap="RdBu_r", vmin=-size, vmax=size, shading="nearest"
        )
        if model.preview is not None and not any(axis.column.levels for axis in axes):
            seen = model.preview[0][:, list(picture.inputs)]
            seen = seen[(seen < model.units.ceilings[list(picture.inputs)]).all(axis=1)]
            ax.scatter(
                *(axis.shown(codes) for axis, codes in zip(axes, seen.T, strict=True)),
                s=2,
                color="0.2",
                alpha=0.3,
                linewidths=0,
            )
    else:
        filled = ax.contourf(x, y, values, levels=14)
        if picture.data is not None:
            style = {"cmap": filled.cmap, "norm": filled.norm, "edgecolors": "white"}
            shown = (
                axis.shown(picture.data[0][:, j])
                for axis, j in zip(axes, picture.inputs, strict=True)
            )
            ax.scatter(*shown, c=picture.data[1], s=14, linewidths=0.5, **style)
        ax.plot(x[[0, -1, -1, 0, 0]], y[[0, 0, -1, -1, 0]], ":", color="0.3")
        ax.use_sticky_edges = False
    ax.figure.colorbar(filled, ax=ax, label=title)


def _map_limits(ax: Any, model: Model, picture: _Picture, axes: list[Axis], limits: Floats) -> None:
    """Hatch a pair where its (2, rows, columns) limits hold zero, or show a surface's reach."""
    (lower, upper), (x, y) = limits, (axis.shown(axis.codes) for axis in axes)
    if model.first_term.has_centred_effects and picture.is_effect:
        is_unclear = np.ma.masked_where((lower > 0.0) | (upper < 0.0), np.zeros(lower.shape))
        style = {"facecolor": "none", "edgecolor": "0.5", "linewidth": 0.0, "hatch": "//"}
        ax.pcolor(x, y, is_unclear, shading="nearest", **style)
        ax.set_title("hatched: the band holds zero", size="small")
    elif np.ptp(reach := 0.5 * (upper - lower)) > 0.0:
        lines = ax.contour(x, y, reach, levels=3, colors="white", linewidths=0.8)
        ax.clabel(lines, fmt="±%.2g", fontsize="small")
        ax.set_title("white lines: half the width of the band", size="small")
