"""The band of a curve or of a derivative: plain limits, given the shapes of the fit."""

from collections.abc import Callable
from functools import partial

import numpy as np

from socpkern._types import Floats
from socpkern.bands._bounds import bounds_on
from socpkern.bands._estimate import Estimates
from socpkern.bands._inference import Inference
from socpkern.bands._isotonic import Grid
from socpkern.bands._lines import rate_limits
from socpkern.bands._projection import is_monotone, projected
from socpkern.bands._settings import ERRORS, SHAPING
from socpkern.kernels._operators import Operator, along, constant_term
from socpkern.model._clamps import differentiated
from socpkern.model._model import Model
from socpkern.model._shapes import inequalities_of
from socpkern.model.outside._lines import Line
from socpkern.problem._samples import thinned

#: A function from points to (n, Q, 2) limits, on the link's scale.
Limits = Callable[[Floats], Floats]


def band(
    inference: Inference,
    X: Floats,
    mode: str,
    level: float,
    is_simultaneous: bool = False,
    operator: Operator | None = None,
) -> Floats:
    """Return (n, Q, 2) limits of the mean, or with an operator those of the link's derivative."""
    model, value = inference.model, along(X.shape[1])
    operator, placed = operator or value, model.place(X, mode)
    if not len(X):
        return np.empty((0, model.units.n_curves, 2))
    if is_simultaneous:
        estimates = inference.of_whole_bands
        judged = inference.forms.at(thinned(placed, ERRORS.judged_rows), operator)
        critical = estimates.simultaneous(level, judged, inference.rng("largest error"))
    else:
        estimates = inference.of_values if operator == value else inference.of_changes
        critical = estimates.pointwise(level)
    limits = _Band(inference, estimates, critical, operator).at(placed)
    if operator != value:
        # There is no derivative along a missing value, also if a stand-in takes its place.
        limits[np.isinf(X[:, differentiated(operator)]).any(axis=1)] = 0.0
        return _around_fit(model, operator, limits, X, mode)
    limits = _around_fit(model, value, np.sort(limits, axis=1), placed, mode)

    def rates(line: Line, side: int) -> Floats:
        return rate_limits(inference, line, critical)[:, side]

    for side in (0, 1):
        limit = limits[:, :, side]
        if mode == "linear":
            limit = model.lines.extended(limit, X, partial(rates, side=side))
        with np.errstate(over="ignore"):  # far from all data, an upper limit may be infinite
            limits[:, :, side] = model.means(limit, X, mode)
    return limits


class _Band:
    """The limits of one operator at one critical value, which are monotone where the fit's is."""

    def __init__(
        self, inference: Inference, estimates: Estimates, critical: Floats, operator: Operator
    ) -> None:
        self.inference, self.model, self.operator = inference, inference.model, operator
        self.estimates, self.critical = estimates, critical

    def at(self, placed: Floats) -> Floats:
        """Return the (n, Q, 2) limits on the link's scale."""
        key = self.estimates, self.operator, self.critical.tobytes()
        inside = self.model.place(placed, "clip")
        limits = self.inference.remembered(key, self._monotone)(inside)
        # No shape holds beyond the domain, so there the limits go on as they would without any.
        if (is_outside := (inside != placed).any(axis=1)).any():
            limits[is_outside] += self._plain(placed[is_outside]) - self._plain(inside[is_outside])
        return limits

    def _with_errors(self, X: Floats) -> tuple[Floats, Floats]:
        forms = self.inference.forms.at(X, self.operator)
        limits, errors = self.estimates.limits(forms, self.critical)
        return limits + constant_term(self.operator) * self.model.units.y_shift, errors

    def _plain(self, X: Floats) -> Floats:
        return self._with_errors(X)[0]

    def _monotone(self) -> Limits:
        model, units = self.model, self.model.units
        if units.n_inputs == 1:
            return self._on_grid()
        inequalities = inequalities_of(model.shapes, units)
        if self.operator == along(units.n_inputs) and any(map(is_monotone, inequalities)):
            return projected(self.inference, self._with_errors)
        return self._plain

    def _on_grid(self) -> Limits:
        """Return monotone limits along one input."""
        model, units = self.model, self.model.units
        if (knots := model.first_term.knots(0)) is None:
            knots = np.linspace(*units.domain.bounds, SHAPING.least_steps // 2)[:, 0]
        equations = self.inference.statement.equations
        pins = np.ravel([equation.points for equation in equations if len(equation.points) == 1])
        grid = Grid(model, self.operator, knots, units.x_shift + units.x_scale * pins)
        if not grid.rises.any():
            return self._plain
        on_grid, errors = self._with_errors(grid.x[:, None])
        shaped = grid.shaped(on_grid.reshape(len(on_grid), -1), np.repeat(errors, 2, axis=1))

        def limits(X: Floats) -> Floats:
            on_curve, result = (units.ceilings > X)[:, 0], np.empty((len(X), units.n_curves, 2))
            joined = grid.interpolate(shaped, X[on_curve, 0])
            result[on_curve] = joined.reshape(-1, units.n_curves, 2)
            if not on_curve.all():
                result[~on_curve] = self._plain(X[~on_curve])
            return result

        return limits


def _around_fit(model: Model, operator: Operator, limits: Floats, X: Floats, mode: str) -> Floats:
    """Make limits keep the fit's bounds, and hold the fit. Monotone limits stay monotone."""
    placed, fitted = model.place(X, mode), model.evaluate(operator, X, mode)
    for side, hold in enumerate((np.minimum, np.maximum)):
        limit = limits[:, :, side]
        for bound in bounds_on(model, operator):
            bound.apply(limit, bound.rows(placed, model.units.domain))
        hold(limit, fitted, out=limit)
    return limits
