"""Where a monotone prediction reaches a value, by bisection."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array
from socpkern._types import Floats
from socpkern.estimators._directions import proven_directions
from socpkern.estimators._state import Stateful
from socpkern.model._model import Model
from socpkern.reading._input import read_all_but
from socpkern.reading._raw import DATE, DURATION

HALVINGS = 64  # of the domain: more than a double has bits
# A value this far beyond an end of the curve, in units of y or of its link, is taken to lie on it.
# So the value that a `PassesThrough` asks of that end is found.
END_TOLERANCE = 1e-9


class Inverting(Stateful):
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
            NaN where the curve never has the value. Dates come as ``datetime64`` in UTC, and an
            ordered category as positions.
        """
        model, wanted = self._fitted(), finite_array(values, "values")
        units, (j, sign) = model.units, _monotone_input(model, feature)
        if units.n_inputs == 1:
            points = np.zeros((1, 1))
        elif X is None:
            raise ValueError(f"inverse needs X, with the columns other than {units.name(j)!r}")
        else:
            points = read_all_but(X, j, units.labels, units.columns, type(self).__name__)
        if wanted.ndim > 1 or len({wanted.size, len(points)} - {1}) > 1:
            raise ValueError(f"values has shape {wanted.shape}, but X has {len(points)} rows")
        rows, targets = np.broadcast_arrays(np.arange(len(points)), wanted)
        found = _least_points(model, targets, points[rows], j, sign, self.extrapolation)
        entries = _as_entries(self._columns(found), units.columns[j].kind)
        return entries[0] if X is None and not wanted.ndim else entries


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
    found = np.empty((len(points), units.n_curves))

    def curve(x: Floats, q: int, shift: float = 0.0) -> Floats:
        """Return curve q times the sign, so that it rises."""
        points[:, j] = x
        links = model.evaluate(value, points, mode) + sign * shift
        return sign * model.means(links, points, mode)[:, q]

    for q in range(units.n_curves):
        low, high = (np.full(len(points), side[j]) for side in units.domain.bounds)
        slack, wanted = END_TOLERANCE * units.y_scale, sign * values
        is_reached = (curve(low, q, -slack) <= wanted) & (wanted <= curve(high, q, slack))
        wanted = np.minimum(wanted, curve(high, q))
        high = np.where(curve(low, q) >= wanted, low, high)
        for _ in range(HALVINGS):
            middle = 0.5 * low + 0.5 * high
            if not (is_reached & (low < middle) & (middle < high)).any():
                break
            is_past = curve(middle, q) >= wanted
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        found[:, q] = np.where(is_reached, high, np.nan)
    return found


def _as_entries(codes: Floats, kind: str) -> Any:
    """Return days as dates or durations, if that is what their column holds. NaN becomes NaT."""
    if kind not in (DATE, DURATION):
        return codes
    return np.round(codes * 86_400e6).astype("M8[us]" if kind == DATE else "m8[us]")
