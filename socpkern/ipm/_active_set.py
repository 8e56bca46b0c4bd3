"""The point of least norm in a polyhedron, by Goldfarb and Idnani's dual active-set method.

It starts at zero and takes in one violated row at a time, letting go of rows whose multipliers
fall to zero. So rows can be added between solves, and the answer meets its rows to rounding even
where the polyhedron has no interior. The active rows are kept as  N = Rᵀ Q,  Q orthonormal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from socpkern._types import EPS, Floats, Indices
from socpkern.ipm.native._lanes import accumulate, dot, fill, larger, scale
from socpkern.ipm.native._linking import Struct, linked

DEPENDENT = 1e-8  # the distance of a unit row from the active rows' span that counts as none
INDEPENDENT = 1e-5  # the same in a guess, which is judged by its Gram matrix
MAX_GUESSES = 30
NEGLIGIBLE = 1e-9  # of the largest coefficient of a row in the active ones
SWEEPS_PER_CALL = 4  # so that Ctrl-C gets through
MAX_CALLS = 500
FARTHEST = 1e12  # times the largest bound, or 1: a point beyond shows a contradiction
SOLVED, UNFINISHED, FULL, ASTRAY = -1, -2, -3, -4  # any other outcome is a row that cannot be met


@dataclass(frozen=True, eq=False)
class _Active(Struct):
    n: int
    room: int  # for active rows
    point: Floats
    basis: Floats  # Q
    factor: Floats  # row k is column k of R
    multipliers: Floats
    active: Indices
    size: Indices  # one number: how many rows are active
    rest: Floats  # a row's part outside Q's span,
    inside: Floats  # its coordinates in Q,
    shares: Floats  # and its coefficients in the active rows


@linked
def _norm(count: int, v: Floats) -> float:
    return math.sqrt(dot(count, v, v))


@linked
def _rotate(count: int, cosine: float, sine: float, u: Floats, v: Floats) -> None:
    for i in range(count):
        u[i], v[i] = cosine * u[i] + sine * v[i], cosine * v[i] - sine * u[i]


@linked
def _orthogonalise(state: _Active) -> float:
    """Move the part of `rest` in the active rows' span to `inside`; return the norm left."""
    n, rest = state.n, state.rest
    for _ in range(2):  # a second pass where the first has cancelled digits
        before = _norm(n, rest)
        for k in range(state.size[0]):
            along = dot(n, state.basis[k * n :], rest)
            state.inside[k] += along
            accumulate(n, -along, state.basis[k * n :], rest)
        if _norm(n, rest) > 0.1 * before:
            break
    return _norm(n, rest)


@linked
def _release(state: _Active, leaving: int) -> None:
    """Remove an active row, and make R triangular again by plane rotations."""
    n, room, factor, inside, last = (
        state.n,
        state.room,
        state.factor,
        state.inside,
        state.size[0] - 1,
    )
    for k in range(leaving, last):
        state.active[k], state.multipliers[k] = state.active[k + 1], state.multipliers[k + 1]
        scale(k + 2, 1.0, factor[(k + 1) * room :], factor[k * room :])
    for k in range(leaving, last):
        corner = factor[k * room + k :]
        length = _norm(2, corner)
        cosine, sine = corner[0] / length, corner[1] / length
        for i in range(last - k):
            pair = corner[i * room :]
            pair[0], pair[1] = cosine * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]
        _rotate(n, cosine, sine, state.basis[k * n :], state.basis[(k + 1) * n :])
        _rotate(1, cosine, sine, inside[k:], inside[k + 1 :])
    accumulate(n, inside[last], state.basis[last * n :], state.rest)
    state.size[0] = last


@linked
def _take_in(state: _Active, row: Floats, index: int, shortfall: float, doubt: float) -> int:
    """Move until the row is met. Returns 1 if it became active, 0 if needless, −1 if hopeless."""
    n, room = state.n, state.room
    scale(n, 1.0, row, state.rest)
    fill(state.size[0], 0.0, state.inside)
    distance, gained, shares = _orthogonalise(state), 0.0, state.shares
    if distance <= DEPENDENT and shortfall <= doubt:
        return 0
    while True:
        count, largest, square = state.size[0], 0.0, distance * distance
        scale(count, 1.0, state.inside, shares)
        for k in range(count - 1, -1, -1):
            shares[k] /= state.factor[k * room + k]
            largest = larger(largest, abs(shares[k]))
            accumulate(k, -shares[k], state.factor[k * room :], shares)
        leaving, step = -1, shortfall / square if distance > DEPENDENT else 1e300
        for k in range(count):
            if shares[k] > NEGLIGIBLE * largest and state.multipliers[k] < step * shares[k]:
                leaving, step = k, larger(state.multipliers[k], 0.0) / shares[k]
        if distance > DEPENDENT:
            accumulate(n, step, state.rest, state.point)
            shortfall -= step * square
        elif leaving < 0:
            return -1
        accumulate(count, -step, shares, state.multipliers)
        gained += step
        if leaving < 0:
            break
        _release(state, leaving)
        distance = _norm(n, state.rest)
    scale(n, 1.0 / distance, state.rest, state.basis[count * n :])
    scale(count, 1.0, state.inside, state.factor[count * room :])
    state.factor[count * room + count], state.multipliers[count] = distance, gained
    state.active[count], state.size[0] = index, count + 1
    return 1


@linked
def _sweep(
    state: _Active,
    count: int,
    rows: Floats,
    bounds: Floats,
    slack: Floats,
    misses: Floats,
    reach: float,
) -> int:
    """Take in the violated rows, the worst first."""
    n, point = state.n, state.point
    for _ in range(SWEEPS_PER_CALL):
        size, moved = _norm(n, point), False
        for i in range(count):
            misses[i] = bounds[i] - dot(n, rows[i * n :], point) - slack[i] - 16.0 * EPS * size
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
            misses[worst] = shortfall - slack[worst] - 16.0 * EPS * size
            if misses[worst] < 0.5 * earlier:  # the steps since have mended much of it
                continue
            if state.size[0] == state.room:
                return FULL
            misses[worst], size = 0.0, _norm(n, point)
            if size > reach:
                return ASTRAY
            doubt = 2.0 * slack[worst] + DEPENDENT * size
            outcome = _take_in(state, rows[worst * n :], worst, shortfall, doubt)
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

    def add(self, rows: Floats, bounds: Floats, slack: Floats) -> None:
        """Add rows, each of which may be missed by its slack."""
        start, self._count = self._count, self._count + len(rows)
        if self._count > len(self._rows):
            self._rows = _enlarged(self._rows, 2 * self._count, len(self.point))
            self._numbers = _enlarged(self._numbers, 3, 2 * self._count)
        norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        norms[norms == 0.0] = 1.0
        np.divide(rows, norms[:, None], out=self._rows[start : self._count])
        self._numbers[:, start : self._count] = bounds / norms, slack / norms, norms

    def guess(self, active: Indices) -> None:
        """Before the first solve, take in those of these rows that can hold the point together."""
        bounds, rows = self._numbers[0], self._rows[active]
        gram = rows @ rows.T
        for _ in range(MAX_GUESSES):
            root, order, rank, _ = lapack.dpstrf(gram, tol=INDEPENDENT**2, lower=True)
            order = order[:rank] - 1
            pulls = lapack.dpotrs(root[:rank, :rank], bounds[active[order]], lower=True)[0]
            order = order[pulls > 0.0]
            active, gram = active[order], gram[np.ix_(order, order)]
            if len(order) in (0, rank):
                break
        if len(active) < max(rank, 1):
            return
        basis, factor = qr(self._rows[active].T, mode="economic", check_finite=False)
        inside = solve_triangular(factor, bounds[active], trans="T", check_finite=False)
        self._state = state = _make_state(len(self.point), min(2 * rank, len(self.point) + 1))
        state.basis[:rank], state.factor[:rank, :rank] = basis.T, factor.T
        state.multipliers[:rank] = solve_triangular(factor, inside, check_finite=False)
        state.point[:], state.active[:rank], state.size[0] = basis @ inside, active, rank

    def solve(self) -> Indices | None:
        """Return None, or rows that contradict each other."""
        rows, (bounds, slack, _) = self._rows[: self._count], self._numbers[:, : self._count]
        misses, reach = np.zeros(self._count), FARTHEST * bounds.max(initial=1.0)
        for _ in range(MAX_CALLS if self._count else 0):
            state = self._state
            outcome = _sweep(state, self._count, rows, bounds, slack, misses, reach)
            if outcome == SOLVED:
                break
            if outcome == FULL:
                room = min(2 * len(state.active), len(self.point) + 1)
                self._state = _make_state(len(self.point), room)
                for name in ("point", "basis", "factor", "multipliers", "active", "size"):
                    old = getattr(state, name)
                    getattr(self._state, name)[tuple(map(slice, old.shape))] = old
            elif outcome == ASTRAY:  # the multipliers have grown along the contradiction
                pulls = state.multipliers[: state.size[0]]
                return state.active[: state.size[0]][pulls > DEPENDENT * pulls.max()]
            elif outcome != UNFINISHED:
                shares = -state.shares[: state.size[0]]
                involved = shares > DEPENDENT * shares.max(initial=0.0)
                return np.append(state.active[: state.size[0]][involved], outcome)
        return None

    def multipliers(self) -> Floats:
        """Return the multiplier of each row."""
        state, found = self._state, np.zeros(self._count)
        found[state.active[: state.size[0]]] = state.multipliers[: state.size[0]]
        return np.maximum(found, 0.0) / self._numbers[2, : self._count]


def _make_state(n: int, room: int) -> _Active:
    matrices = np.zeros((room, n)), np.zeros((room, room))
    whole = np.zeros(room, dtype=np.int64), np.zeros(1, dtype=np.int64)
    return _Active(
        n, room, np.zeros(n), *matrices, np.zeros(room), *whole, np.zeros(n), *np.zeros((2, room))
    )


def _enlarged(array: Floats, *shape: int) -> Floats:
    larger = np.empty(shape)
    larger[: array.shape[0], : array.shape[1]] = array
    return larger
