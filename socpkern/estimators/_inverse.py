"""Where a monotone prediction or its band reaches a value, by bisection."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array
from socpkern._threads import serial_blas
from socpkern._types import Floats, Mask
from socpkern.estimators._directions import proven_directions
from socpkern.estimators.answers._data import Data, check_level
from socpkern.estimators.answers._entries import as_times
from socpkern.estimators.answers._intervals import Answering
from socpkern.model._equalities import pinned_points
from socpkern.model._model import Model
from socpkern.model._shapes import inequalities_of
from socpkern.reading._input import read_all_but

HALVINGS = 64  # the most steps of a bisection: more than a double has bits
# The search for a band's crossing takes this many points a step, to this relative accuracy.
SECTION_POINTS, SECTION_ACCURACY = 4000, 1e-10
GROWTH = 16.0  # a bracket beyond the domain grows by this factor until it holds the value
# Pins and plateaus hold only to a tolerance. So a value counts as reached at a pin, a region's
# start or an end of the domain, if the curve there is this near, in units of y or of its link.
END_TOLERANCE = 1e-9


class Inverting(Answering):
    """The part of an estimator that inverts it."""

    def inverse(
        self, values: ArrayLike, X: ArrayLike | None = None, feature: int | str | None = None
    ) -> Any:
        """Return the least point of the domain at which the prediction reaches each value.

        Parameters
        ----------
        values : float, or array of shape (n,)
            On the scale of `predict` without an offset, or probabilities of ``classes_[1]``.
        X : array, list or data frame, optional
            The other columns, if there are any: one row, or a row for each value. One value also
            serves for all rows. The feature's own column is ignored, and may be left out.
        feature : index or column name, optional
            A column that the shapes make monotone on the whole domain. Needed if there are several.

        Returns
        -------
        ndarray of shape (n,), or (n, Q) for quantiles
            NaN where the curve never has the value. With ``extrapolation="linear"``, a value that
            it has only beyond the domain gives the nearest such point. Dates come as
            ``datetime64`` in UTC, and an ordered category as positions.
        """
        model, (j, sign, targets, points) = self._fitted(), self._search(values, X, feature)
        codes = _least_points(model, targets, points, j, sign, self.extrapolation)
        entries = as_times(self._columns(codes), model.units.columns[j].kind)
        return entries[0] if X is None and not np.ndim(values) else entries

    def inverse_interval(
        self,
        values: ArrayLike,
        X: ArrayLike | None = None,
        feature: int | str | None = None,
        level: float = 0.95,
        *,
        data: Data = None,
    ) -> Any:
        """Return limits for `inverse`: the points at which the confidence band holds each value.

        Parameters
        ----------
        values, X, feature
            As in `inverse`.
        level, data
            As in `confidence_band`.

        Returns
        -------
        ndarray of shape (n, 2), or (n, Q, 2) for quantiles
            A limit that the domain does not settle is infinite, or NaT among dates. One value
            without an X gives shape (2,), as it gives `inverse` a number.

        Examples
        --------
        >>> import socpkern as sk
        >>> model = sk.ShapeConstrainedClassifier([sk.Increasing()])
        >>> model = model.fit([1, 2, 4, 8, 16], [0.05, 0.2, 0.55, 0.8, 0.95], [40] * 5)
        >>> lower, upper = model.inverse_interval(0.5)
        >>> bool(2 < lower < model.inverse(0.5) < upper < 8)
        True
        """
        from socpkern.bands._limits import band

        model, (j, sign, targets, points) = self._fitted(), self._search(values, X, feature)
        points[:, j], level = model.units.domain.lower[j], check_level(level)
        with serial_blas():
            limits = partial(band, self._inference(data), mode=self.extrapolation, level=level)
            codes = _crossings(model, limits, targets, points, j, sign, self.extrapolation)
        self._warn_if_clipped(points)
        entries = as_times(self._by_curve(codes), model.units.columns[j].kind)
        return entries[0] if X is None and not np.ndim(values) else entries

    def _search(
        self, values: ArrayLike, X: ArrayLike | None, feature: Any
    ) -> tuple[int, float, Floats, Floats]:
        """Return the input to search along and its direction, the values, and a row for each."""
        model, wanted = self._fitted(), finite_array(values, "values")
        units, (j, sign) = model.units, _monotone_input(model, feature)
        if units.n_inputs == 1:
            points = np.zeros((1, 1))
        elif X is None:
            raise ValueError(f"inverse needs X, with the columns other than {units.name(j)!r}")
        else:
            points = read_all_but(X, j, *self._coding(), type(self).__name__)
        if wanted.ndim > 1 or len({wanted.size, len(points)} - {1}) > 1:
            raise ValueError(f"values has shape {wanted.shape}, but X has {len(points)} rows")
        rows, targets = np.broadcast_arrays(np.arange(len(points)), wanted)
        return j, sign, targets, points[rows]


def _monotone_input(model: Model, feature: Any) -> tuple[int, float]:
    """Return the input to invert along, and its direction."""
    units, directions = model.units, proven_directions(model)
    if feature is not None or units.n_inputs == 1:
        (j,) = units.inputs([0 if feature is None else feature], "inverse")
    elif len(directions) == 1:
        (j,) = directions
    else:
        names = [units.name(j) for j in directions] or "none"
        raise ValueError(f"inverse needs a feature that is proven monotone; those are: {names}")
    if j not in directions:
        raise ValueError(
            f"inverse needs a monotone curve, but none is proven along {units.name(j)!r}: fit with "
            "Increasing or Decreasing in that column, on the whole domain"
        )
    return j, directions[j][0]


def _least_points(
    model: Model, values: Floats, points: Floats, j: int, sign: float, mode: str
) -> Floats:
    """Return (n, Q) codes of input j at which each curve first has the value of each row."""
    units, value, points = model.units, model.operator(0), points.copy()
    codes, plateau_starts = np.empty((len(points), units.n_curves)), _plateau_starts(model, j)

    @np.errstate(over="ignore")  # far out on a line
    def curve(x: Floats, q: int, shift: float = 0.0) -> Floats:
        """Return curve q times the sign, so that it rises."""
        points[:, j] = x
        links = model.evaluate(value, points, mode) + sign * shift
        return sign * model.means(links, points, mode)[:, q]

    def has_reached(x: Floats, q: int, wanted: Floats) -> Mask:
        return curve(x, q) >= wanted

    for q in range(units.n_curves):
        slack, wanted = END_TOLERANCE * units.y_scale, sign * values
        low, high = (np.full(len(points), side[j]) for side in units.domain.bounds)
        is_below, is_above = wanted < curve(low, q, -slack), wanted > curve(high, q, slack)
        within = np.clip(wanted, curve(low, q), curve(high, q))
        # Below the domain it is the greatest point, as a bound makes a line flat from there on.
        wanted = np.select([is_below, is_above], [np.nextafter(wanted, np.inf), wanted], within)
        test = partial(has_reached, q=q, wanted=wanted)
        low, high = _bracket(model, test, is_below, is_above, j, mode)
        is_missed = (is_below & test(low)) | (is_above & ~test(high))
        for start in plateau_starts:
            is_reached = curve(np.full(len(points), start), q, slack) >= wanted
            high = np.where(is_reached, np.minimum(high, start), high)
        codes[:, q] = np.where(is_missed, np.nan, _bisect(test, low, high))
    return codes


def _plateau_starts(model: Model, j: int) -> Floats:
    """Return the pins and the regions' lower ends along input j, where a plateau can start."""
    units, shapes = model.units, model.shapes
    regions = (inequality.region for inequality in inequalities_of(shapes, units))
    corners = [part.bounds[0] for region in regions for part in region.convex_parts(units.n_inputs)]
    return np.unique(np.vstack([*corners, pinned_points(shapes, units)])[:, j])


def _bracket(
    model: Model,
    is_past: Callable[[Floats], Mask],
    is_below: Mask,
    is_above: Mask,
    j: int,
    mode: str,
) -> tuple[Floats, Floats]:
    """Return the ends of the domain. If lines go on from there, move them out for these rows."""
    low, high = (np.full(len(is_below), side[j]) for side in model.units.domain.bounds)
    for line in model.lines.of(j) if mode == "linear" else ():
        ends, is_open = (high, is_above) if line.side > 0.0 else (low, is_below)
        distance = np.ptp(model.units.domain.bounds, axis=0)[j]
        is_open = is_open & (is_past(np.full(len(ends), line.far_end)) == (line.side > 0.0))
        while is_open.any() and distance < abs(line.far_end - line.end):
            ends[is_open], distance = line.end + line.side * distance, GROWTH * distance
            is_open = is_open & (is_past(ends) != (line.side > 0.0))
    return low, high


def _crossings(
    model: Model,
    band: Callable[[Floats], Floats],
    values: Floats,
    points: Floats,
    j: int,
    sign: float,
    mode: str,
) -> Floats:
    """Return (n, Q, 2) codes of input j, between which each curve's band holds each row's value."""
    shape = len(points), model.units.n_curves, 2
    rows, curves, ends = np.indices(shape).reshape(3, -1)

    def is_past(x: Floats) -> Mask:
        """Say whether the band has reached the value, or for the upper end has left it behind."""
        cases = np.broadcast_to(np.arange(len(rows)), x.shape).ravel()
        moved, wanted = points[rows[cases]], sign * values[rows[cases]]
        moved[:, j] = x.ravel()
        behind, ahead = np.sort(sign * band(moved)[np.arange(x.size), curves[cases]], axis=1).T
        return np.where(ends[cases], behind > wanted, ahead >= wanted).reshape(x.shape)

    first, last = (np.full(len(rows), side[j]) for side in model.units.domain.bounds)
    low, high = _bracket(model, is_past, is_past(first), ~is_past(last), j, mode)
    is_open = np.where(ends, ~is_past(high), is_past(low))
    crossings = _section(is_past, low, high)
    return np.where(is_open, np.where(ends, np.inf, -np.inf), crossings).reshape(shape)


def _section(is_past: Callable[[Floats], Mask], low: Floats, high: Floats) -> Floats:
    """Do what `_bisect` does, to fewer digits and with many points a step, as a band is dear."""
    low, high = np.where(is_past(high), low, high), np.where(is_past(low), low, high)
    bits = int(np.log2(np.clip(SECTION_POINTS // max(len(low), 1), 2, 64)))
    shares, cases = np.linspace(0.0, 1.0, 2**bits + 1)[:, None], np.arange(len(low))
    for _ in range(HALVINGS // bits):
        if (high - low <= SECTION_ACCURACY * np.abs(high)).all():
            break
        points = np.clip((1.0 - shares) * low + shares * high, low, high)
        before = np.sum(~is_past(points[1:-1]), axis=0)
        low, high = points[before, cases], points[before + 1, cases]
    return high


def _bisect(is_past: Callable[[Floats], Mask], low: Floats, high: Floats) -> Floats:
    """Return the least point from `low` on that passes a monotone test, or else `high`."""
    low, high = np.where(is_past(high), low, high), np.where(is_past(low), low, high)
    for _ in range(HALVINGS):
        middle = 0.5 * low + 0.5 * high
        if not ((low < middle) & (middle < high)).any():
            break
        passes = is_past(middle)
        low, high = np.where(passes, low, middle), np.where(passes, middle, high)
    return high
