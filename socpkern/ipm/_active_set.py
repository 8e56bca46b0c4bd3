"""The point of least norm in a polyhedron, by Goldfarb and Idnani's dual active-set method.

It starts at zero and takes in one violated row at a time, letting go of rows whose multipliers
fall to zero. So rows can be added between solves, and the answer meets its rows to rounding even
where the polyhedron has no interior. The active rows are kept as  N = Rᵀ Q,  Q orthonormal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from socpkern._types import EPS, Floats, Indices
from socpkern.ipm.native._lanes import accumulate, dot, fill, larger, scale
from socpkern.ipm.native._linking import Struct, linked

DEPENDENT = 1e-8  # a unit row this near to the active rows' span counts as lying in it
NEGLIGIBLE = 1e-9  # a row's coefficient in the active rows is zero below this share of its largest
SWEEPS_PER_CALL = 4  # passes over all rows in one compiled call: Ctrl-C waits for the call
MAX_CALLS = 500  # compiled calls in one solve
# The rows count as contradictory if the point's norm exceeds this times the largest bound (or 1).
FARTHEST = 1e12
# The outcomes of `_sweep`. FULL asks for more capacity, and ASTRAY is a point beyond FARTHEST. An
# outcome that is not negative is the index of a row that cannot be met.
SOLVED, UNFINISHED, FULL, ASTRAY = -1, -2, -3, -4


@dataclass(frozen=True, eq=False)
class _ActiveSet(Struct):
    n: int
    capacity: int  # the most active rows that the arrays can hold
    point: Floats
    basis: Floats  # Q
    factor: Floats  # row k is column k of R
    multipliers: Floats
    active: Indices
    size: Indices  # one number: how many rows are active
    orthogonal: Floats  # the entering row's part outside Q's span
    coordinates: Floats  # the entering row's coordinates in Q
    coefficients: Floats  # the entering row's coefficients in the active rows


@linked
def _norm(count: int, v: Floats) -> float:
    return math.sqrt(dot(count, v, v))


@linked
def _rotate(count: int, cosine: float, sine: float, u: Floats, v: Floats) -> None:
    for i in range(count):
        u[i], v[i] = cosine * u[i] + sine * v[i], cosine * v[i] - sine * u[i]


@linked
def _orthogonalise(state: _ActiveSet) -> float:
    """Project the active rows out of `orthogonal`, adding to `coordinates`; return its norm."""
    n, orthogonal = state.n, state.orthogonal
    for _ in range(2):  # a second pass where the first has cancelled digits
        before = _norm(n, orthogonal)
        for k in range(state.size[0]):
            along = dot(n, state.basis[k * n :], orthogonal)
            state.coordinates[k] += along
            accumulate(n, -along, state.basis[k * n :], orthogonal)
        if _norm(n, orthogonal) > 0.1 * before:
            break
    return _norm(n, orthogonal)


@linked
def _release(state: _ActiveSet, leaving: int) -> None:
    """Remove an active row, and make R triangular again by plane rotations."""
    n, capacity, factor = state.n, state.capacity, state.factor
    coordinates, last = state.coordinates, state.size[0] - 1
    for k in range(leaving, last):
        state.active[k], state.multipliers[k] = state.active[k + 1], state.multipliers[k + 1]
        scale(k + 2, 1.0, factor[(k + 1) * capacity :], factor[k * capacity :])
    for k in range(leaving, last):
        corner = factor[k * capacity + k :]
        length = _norm(2, corner)
        cosine, sine = corner[0] / length, corner[1] / length
        for i in range(last - k):
            pair = corner[i * capacity :]
            pair[0], pair[1] = cosine * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]
        _rotate(n, cosine, sine, state.basis[k * n :], state.basis[(k + 1) * n :])
        _rotate(1, cosine, sine, coordinates[k:], coordinates[k + 1 :])
    accumulate(n, coordinates[last], state.basis[last * n :], state.orthogonal)
    state.size[0] = last


@linked
def _take_in(state: _ActiveSet, row: Floats, index: int, shortfall: float, rounding: float) -> int:
    """Move until the row is met. Returns 1 if it became active, 0 if needless, −1 if hopeless."""
    n, capacity = state.n, state.capacity
    scale(n, 1.0, row, state.orthogonal)
    fill(state.size[0], 0.0, state.coordinates)
    distance, multiplier, coefficients = _orthogonalise(state), 0.0, state.coefficients
    if distance <= DEPENDENT and shortfall <= rounding:
        return 0
    while True:
        count, largest, square = state.size[0], 0.0, distance * distance
        scale(count, 1.0, state.coordinates, coefficients)
        for k in range(count - 1, -1, -1):
            coefficients[k] /= state.factor[k * capacity + k]
            largest = larger(largest, abs(coefficients[k]))
            accumulate(k, -coefficients[k], state.factor[k * capacity :], coefficients)
        leaving, step = -1, shortfall / square if distance > DEPENDENT else 1e300
        for k in range(count):
            fall = coefficients[k]  # how fast this row's multiplier falls along the step
            if fall > NEGLIGIBLE * largest and state.multipliers[k] < step * fall:
                leaving, step = k, larger(state.multipliers[k], 0.0) / fall
        if distance > DEPENDENT:
            accumulate(n, step, state.orthogonal, state.point)
            shortfall -= step * square
        elif leaving < 0:
            return -1
        accumulate(count, -step, coefficients, state.multipliers)
        multiplier += step
        if leaving < 0:
            break
        _release(state, leaving)
        distance = _norm(n, state.orthogonal)
    scale(n, 1.0 / distance, state.orthogonal, state.basis[count * n :])
    scale(count, 1.0, state.coordinates, state.factor[count * capacity :])
    state.factor[count * capacity + count], state.multipliers[count] = distance, multiplier
    state.active[count], state.size[0] = index, count + 1
    return 1


@linked
def _sweep(
    state: _ActiveSet,
    count: int,
    rows: Floats,
    bounds: Floats,
    tolerances: Floats,
    misses: Floats,
    largest_norm: float,
) -> int:
    """Take in the violated rows, the worst first."""
    n, point = state.n, state.point
    for _ in range(SWEEPS_PER_CALL):
        size, moved = _norm(n, point), False
        for i in range(count):
            misses[i] = bounds[i] - dot(n, rows[i * n :], point) - tolerances[i] - 16.0 * EPS * size
        for k in range(state.size[0]):
            misses[state.active[k]] = 0.0
        while True:
            worst = 0
            for i in range(count):
                if misses[i] > misses[worst]:
                    worst = i
            if misses[worst] <= 0.0:
                break
            earlier, shortfall = misses[worst], bounds[worst] - dot(n, rows[worst * n :], point)
            misses[worst] = shortfall - tolerances[worst] - 16.0 * EPS * size
            if misses[worst] < 0.5 * earlier:  # other steps have shrunk it: choose again
                continue
            if state.size[0] == state.capacity:
                return FULL
            misses[worst], size = 0.0, _norm(n, point)
            if size > largest_norm:
                return ASTRAY
            rounding = 2.0 * tolerances[worst] + DEPENDENT * size
            outcome = _take_in(state, rows[worst * n :], worst, shortfall, rounding)
            if outcome < 0:
                return worst
            moved = moved or outcome > 0
        if not moved:
            return SOLVED
    return UNFINISHED


class LeastNorm:
    """Minimises ½‖u‖² subject to the rows so far,  a·u ≥ bound."""

    def __init__(self, n: int) -> None:
        self._rows, self._numbers, self._count = np.zeros((0, n)), np.zeros((3, 0)), 0
        self._state = _make_state(n, min(n + 1, 64))

    @property
    def point(self) -> Floats:
        """The solution."""
        return self._state.point

    def add(self, rows: Floats, bounds: Floats, tolerances: Floats) -> None:
        """Add rows, each of which may be missed by its tolerance."""
        start, self._count = self._count, self._count + len(rows)
        if self._count > len(self._rows):
            self._rows = _enlarged(self._rows, 2 * self._count, len(self.point))
            self._numbers = _enlarged(self._numbers, 3, 2 * self._count)
        norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        norms[norms == 0.0] = 1.0
        np.divide(rows, norms[:, None], out=self._rows[start : self._count])
        self._numbers[:, start : self._count] = bounds / norms, tolerances / norms, norms

    def solve(self) -> Indices | None:
        """Return None, or rows that contradict each other."""
        rows, (bounds, tolerances, _) = self._rows[: self._count], self._numbers[:, : self._count]
        misses, largest_norm = np.zeros(self._count), FARTHEST * bounds.max(initial=1.0)
        for _ in range(MAX_CALLS if self._count else 0):
            state = self._state
            outcome = _sweep(state, self._count, rows, bounds, tolerances, misses, largest_norm)
            if outcome == SOLVED:
                break
            if outcome == FULL:
                capacity = min(2 * len(state.active), len(self.point) + 1)
                self._state = _make_state(len(self.point), capacity)
                for name in ("point", "basis", "factor", "multipliers", "active", "size"):
                    old = getattr(state, name)
                    getattr(self._state, name)[tuple(map(slice, old.shape))] = old
            elif outcome == ASTRAY:  # the multipliers have grown along the contradiction
                multipliers = state.multipliers[: state.size[0]]
                return state.active[: state.size[0]][multipliers > DEPENDENT * multipliers.max()]
            elif outcome != UNFINISHED:
                coefficients = -state.coefficients[: state.size[0]]
                involved = coefficients > DEPENDENT * coefficients.max(initial=0.0)
                return np.append(state.active[: state.size[0]][involved], outcome)
        return None

    def multipliers(self) -> Floats:
        """Return the multiplier of each row."""
        state, of_all_rows = self._state, np.zeros(self._count)
        of_all_rows[state.active[: state.size[0]]] = state.multipliers[: state.size[0]]
        return np.maximum(of_all_rows, 0.0) / self._numbers[2, : self._count]


def _make_state(n: int, capacity: int) -> _ActiveSet:
    matrices = np.zeros((capacity, n)), np.zeros((capacity, capacity))
    integers = np.zeros(capacity, dtype=np.int64), np.zeros(1, dtype=np.int64)
    return _ActiveSet(
        n,
        capacity,
        np.zeros(n),
        *matrices,
        np.zeros(capacity),
        *integers,
        np.zeros(n),
        *np.zeros((2, capacity)),
    )


def _enlarged(array: Floats, *shape: int) -> Floats:
    enlarged = np.empty(shape)
    enlarged[: array.shape[0], : array.shape[1]] = array
    return enlarged
