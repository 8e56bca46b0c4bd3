"""A model as plain values, and back. Nothing that comes back is trusted before it is checked."""

from dataclasses import replace
from typing import Any

import numpy as np

from socpkern._checks import finite_array, level_tuple, non_negative, positive, real
from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.kernels._base import check_kernel
from socpkern.kernels._functionals import Expansion, Functionals
from socpkern.kernels._operators import as_operator
from socpkern.model._model import Choice, Model
from socpkern.model._shapes import read_shapes
from socpkern.model._units import UserUnits
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import Space
from socpkern.solve._report import Report
from socpkern.solve._solution import Solution

VERSION = 2
MAX_CURVES = 10_000
MAX_ORDER = 64  # of a centre's operator; higher ones overflow


def describe(model: Model) -> dict[str, Any]:
    """Return what docs/format.md lists, apart from the estimator and its parameters."""
    units, solution = model.units, model.solution
    return {
        "columns": units.labels,
        "domain": units.domain,
        "shapes": model.shapes,
        "quantiles": model.quantiles,
        "x_shift": units.x_shift,
        "x_scale": units.x_scale,
        "y_shift": units.y_shift,
        "y_scale": units.y_scale,
        "kernel": solution.space.kernel,
        "terms": [
            [
                {"operator": operator, "centers": points, "coefficients": term.coefficients[span]}
                for operator, points, span in term.functionals.spans()
            ]
            for term in solution.functions.terms
        ],
        "slopes": solution.slopes if solution.space.trend else None,
        "intercepts": solution.biases if units.has_intercept else None,
        "unit": solution.unit,
        "report": solution.report,
        "tuning": vars(model.choice),
    }


def rebuild(saved: dict[str, Any]) -> Model:
    """Invert `describe`, or raise."""
    quantiles = None if saved["quantiles"] is None else level_tuple(saved["quantiles"])
    if (count := len(quantiles or [None])) > MAX_CURVES:
        raise ValueError(f"it has {count:,} quantiles, above the limit of {MAX_CURVES:,}")
    units, shapes, report = _units(saved, count), read_shapes(saved["shapes"]), saved["report"]
    if not isinstance(report, Report):
        raise TypeError("report is not a Report")
    if not shapes and (report.n_points or report.covering_free):
        raise ValueError("its report is about shapes, but it lists none")
    unit = positive(saved["unit"], "unit")
    if units.has_intercept and units.y_scale != 1.0 and unit > 2.0:
        raise ValueError(f"unit is {unit:g}, but standardised data has 1")

    d, trend = units.n_inputs, saved["slopes"] is not None
    check_kernel(saved["kernel"], d)
    space = Space(saved["kernel"], d, count, count * units.has_intercept, trend)
    slopes = _array(saved["slopes"], "slopes", d, count) if trend else np.zeros((d, count))
    functions = Functions(space.kernel, _expansions(saved["terms"], space), slopes)
    biases = _array(saved["intercepts"] or (), "intercepts", space.n_biases)
    solution = Solution(space, functions, biases, units.intercepts, report, (), unit)
    return Model(units, solution, shapes, quantiles, _choice(saved["tuning"]))


def _array(value: Any, name: str, *shape: int) -> Floats:
    return finite_array(value, name).reshape(shape)


def _units(saved: dict[str, Any], n_curves: int) -> UserUnits:
    d, domain, labels = len(saved["x_shift"]), saved["domain"], saved["columns"]
    shift, scale = (_array(saved[name], name, d) for name in ("x_shift", "x_scale"))
    positive(scale.min(), "x_scale")
    if not isinstance(domain, Box) or {len(domain.lower), len(domain.upper)} != {d}:
        raise ValueError(f"domain is not a Box in {d} inputs")
    if labels is not None and len({each for each in labels if isinstance(each, str | int)}) != d:
        raise ValueError(f"columns are not {d} distinct labels")
    y_units = real(saved["y_shift"], "y_shift"), positive(saved["y_scale"], "y_scale")
    has_intercept = saved["intercepts"] is not None
    if y_units[0] and not has_intercept:
        raise ValueError("y is centred, but there are no intercepts")
    return UserUnits(shift, scale, *y_units, domain, labels, n_curves, has_intercept)


def _expansions(saved: Any, space: Space) -> tuple[Expansion, ...]:
    terms, d = [], space.n_inputs
    for (_, kernel), groups in zip(space.terms, saved, strict=True):
        centres, blocks = [], [np.zeros((0, space.n_functions))]
        for group in groups:
            operator = as_operator(group["operator"], d)
            if operator.order > min(kernel.smoothness, MAX_ORDER):
                raise ValueError(f"{kernel!r} has no centre of order {operator.order}")
            centres.append((operator, points := _array(group["centers"], "centers", -1, d)))
            shape = len(points), space.n_functions
            blocks.append(_array(group["coefficients"], "coefficients", *shape))
        terms.append(Expansion(kernel, Functionals(tuple(centres)), np.vstack(blocks)))
    return tuple(terms)


def _choice(saved: dict[str, Any]) -> Choice:
    choice = Choice(**saved)
    results = choice.results and {k: np.array(v, dtype=float) for k, v in choice.results.items()}
    return replace(
        choice,
        bandwidth=choice.bandwidth and positive(choice.bandwidth, "bandwidth"),
        lambda_f=non_negative(choice.lambda_f, "lambda_f"),
        results=results,
    )
