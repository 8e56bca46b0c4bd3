"""A model as plain values, and back. Nothing that comes back is trusted before it is checked."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from socpkern._checks import finite_array, level_tuple, non_negative, positive, real, whole
from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.families._links import LINKS
from socpkern.kernels._base import check_kernel
from socpkern.kernels._coding import Coding
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._functionals import Expansion, Functionals
from socpkern.kernels._operators import as_operator
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._spline import Spline
from socpkern.kernels.splines._table import Table, as_table
from socpkern.model._model import Choice, Model
from socpkern.model._shapes import read_shapes
from socpkern.model._terms import importances_of, inputs_of
from socpkern.model._units import UserUnits
from socpkern.model.outside._marginals import Marginal
from socpkern.problem._functions import Functions
from socpkern.problem._report import Report
from socpkern.problem._requirements import Space
from socpkern.reading._columns import Column
from socpkern.reading._labels import look_rounded
from socpkern.reading._raw import EMPTY, TEXT
from socpkern.solve._solution import Solution

VERSION = 4
ADDED_IN_VERSION_2 = {"kinds": [], "link": "identity"} | dict.fromkeys(
    ["target", "classes", "splines", "freedom", "importances"]
)
ADDED_IN_VERSION_4 = {"has_groups": False, "has_names": True} | dict.fromkeys(
    ["reference", "marginals", "axis"]
)
MAX_CURVES = 10_000
MAX_ORDER = 64  # a centre's operator of a higher order would overflow


def describe(model: Model) -> dict[str, Any]:
    """Return what docs/format.md lists, apart from the estimator and its parameters."""
    units, solution = model.units, model.solution
    terms, splines = zip(*(term.saved() for term in solution.functions.terms), strict=True)
    return {
        "columns": units.labels,
        "kinds": units.columns,
        "target": units.target,
        "link": units.link.name,
        "classes": model.classes,
        "has_offset": model.has_offset,
        "has_groups": model.has_groups,
        "reference": model.reference,
        "marginals": [marginal and marginal._asdict() for marginal in model.marginals_to_save],
        "axis": model.axis,
        "has_names": model.has_names,
        "domain": units.domain,
        "shapes": model.shapes,
        "quantiles": model.quantiles,
        "x_shift": units.x_shift,
        "x_scale": units.x_scale,
        "y_shift": units.y_shift,
        "y_scale": units.y_scale,
        "kernel": solution.space.kernel,
        "terms": terms,
        "splines": splines[0],
        "slopes": solution.slopes if solution.space.trend else None,
        "intercepts": solution.biases if units.has_intercept else None,
        "unit": solution.unit,
        "report": solution.report,
        "tuning": vars(model.choice),
        "freedom": model.freedom,
        "importances": importances_of(model),
    }


def migrated(encoded: dict[str, Any], version: int) -> dict[str, Any]:
    """Return an encoded model of an earlier version as the current one would write it.

    The members that an earlier version lacks within a kernel have defaults with its meaning.
    """
    if version < 2:
        encoded = ADDED_IN_VERSION_2 | encoded
    if version < 3:
        # Numbers became levels by way of doubles, and time zones were not recorded.
        kinds = [
            column | {"has_zone": None, "has_rounded_levels": look_rounded(column["levels"])}
            for column in encoded["kinds"]
        ]
        encoded = encoded | {"kinds": kinds, "has_offset": False}
    if version < 4:
        kinds = [_with_codes_as_fitted(encoded, j) for j in range(len(encoded["kinds"]))]
        encoded = ADDED_IN_VERSION_4 | encoded | {"kinds": kinds}
    return encoded


def _with_codes_as_fitted(encoded: dict[str, Any], j: int) -> dict[str, Any]:
    """Return a column whose fit may have put a rounded special value on its curve."""
    column, domain = encoded["kinds"][j], encoded["domain"]
    twins = Column(special_values=column.get("special_values", ())).twins(are_single=True)
    is_on_curve = any(domain["lower"][j] <= twin <= domain["upper"][j] for twin in twins)
    return column | {"has_exact_codes": is_on_curve}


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
    terms = (
        _expansions(saved["terms"], space)
        if saved["splines"] is None
        else _splines(saved, space, units)
    )
    functions = Functions(space.kernel, terms, slopes)
    biases = _array(saved["intercepts"] or (), "intercepts", space.n_biases)
    solution = Solution(space, functions, biases, units.intercepts, report, (), unit)
    model = Model(
        units, solution, shapes, quantiles, _choice(saved["tuning"]), classes=saved["classes"]
    )
    per_term: dict[str, Any] = {
        name: tuple(_array(saved[name], name, len(inputs_of(model))).tolist())
        for name in ("freedom", "importances")
        if saved[name] is not None
    }
    if saved["reference"] is not None:
        model = replace(model, reference=tuple(_array(saved["reference"], "reference", d).tolist()))
    if saved["axis"] is not None:
        model = replace(model, axis=tuple(_array(saved["axis"], "axis", -1).tolist()))
    model = replace(model, marginals=_marginals(saved["marginals"], d))
    flags: Any = {name: bool(saved[name]) for name in ("has_offset", "has_groups", "has_names")}
    return replace(model, **flags, **per_term)


def _marginals(saved: Any, n_inputs: int) -> tuple[Marginal | None, ...] | None:
    if saved is None:
        return None
    if len(saved) != n_inputs:
        raise ValueError(f"marginals does not describe {n_inputs} columns")
    return tuple(None if entry is None else _marginal(**entry) for entry in saved)


def _marginal(nodes: Any, weights: Any) -> Marginal:
    count = whole(len(nodes), "the number of a marginal's nodes", 1)
    return Marginal(_array(nodes, "nodes", count), _array(weights, "weights", count))


def _array(value: Any, name: str, *shape: int) -> Floats:
    return finite_array(value, name).reshape(shape)


def _units(saved: dict[str, Any], n_curves: int) -> UserUnits:
    d, domain, labels = len(saved["x_shift"]), saved["domain"], saved["columns"]
    shift, scale = (_array(saved[name], name, d) for name in ("x_shift", "x_scale"))
    positive(scale.min(), "x_scale")
    if not isinstance(domain, Box) or {len(domain.lower), len(domain.upper)} != {d}:
        raise ValueError(f"domain is not a Box in {d} inputs")
    if labels is not None and len({name for name in labels if isinstance(name, str | int)}) != d:
        raise ValueError(f"columns are not {d} distinct labels")
    y_units = real(saved["y_shift"], "y_shift"), positive(saved["y_scale"], "y_scale")
    has_intercept = saved["intercepts"] is not None
    if y_units[0] and not has_intercept:
        raise ValueError("y is centred, but there are no intercepts")
    kinds, link, target = saved["kinds"], saved["link"], saved["target"]
    if len(kinds) not in (0, d) or not all(isinstance(column, Column) for column in kinds):
        raise ValueError(f"kinds does not describe {d} columns")
    if link not in LINKS or not isinstance(target, str | None):
        raise ValueError(f"there is no link {link!r}, or the target's name is no text")
    if saved["splines"] is None and not all(column.is_plain for column in kinds):
        raise ValueError("it has text or missing values, but no splines")
    return UserUnits(
        shift, scale, *y_units, domain, labels, n_curves, has_intercept, kinds, LINKS[link], target
    )


def _splines(saved: dict[str, Any], space: Space, units: UserUnits) -> tuple[FittedTerm, ...]:
    """Also check that every value that `predict` takes is one that `verify` examines."""
    if not isinstance(space.kernel, Spline | Table) or space.trend:
        raise ValueError(f"{space.kernel!r} has no splines")
    table = as_table(space.kernel)
    for j, coding in enumerate(table.codings(units.n_inputs)):
        if coding is not None:
            _check_column(units, j, coding)
    if units.x_shift.any() or (units.x_scale != 1.0).any():
        raise ValueError("splines take X as it is, but it is shifted or scaled")
    size = sum(math.prod(table.raw_shape(group)) for group in table.groups)
    coefficients = _array(saved["splines"], "splines", size, space.n_functions)
    return (SplineExpansion.of(table, [coefficients], space.n_functions),)


def _check_column(units: UserUnits, j: int, coding: Coding) -> None:
    column, name = units.columns[j], f"column {units.name(j)!r}"
    if column.special_values != coding.special_values and column.kind != EMPTY:
        raise ValueError(f"{name} does not have the special values of its term")
    if coding.span is None:
        if (column.kind, column.levels) != (TEXT, coding.levels):
            raise ValueError(f"{name} does not have the levels of its term")
        return
    spans = units.domain.lower[j] <= coding.span[0] and coding.span[1] <= units.domain.upper[j]
    if coding.has_extras and not spans:
        raise ValueError(f"the domain does not span the knots of {name}")
    if (column.levels or column.has_gaps) and not coding.takes_missing:
        raise ValueError(f"{name} has text or missing values, unlike its term")


def _expansions(saved: Any, space: Space) -> tuple[FittedTerm, ...]:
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
        smoothing=non_negative(choice.smoothing, "smoothing"),
    )
