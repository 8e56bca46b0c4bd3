"""What a point or a ray proves about a dense program, row by row.

A row's error is its miss over the size of its own terms, |Ax + s − b| / (|A||x| + |b|). That is
the relative change of the row's data that would make it hold (Oettli and Prager), so no choice
of units can hide it.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats, Indices, Mask
from socpkern.ipm._cones import Cones, lift_into, make_cones, margins

# The relative error allowed in a certificate's rows: little more than the rounding of a long sum.
RAY_ERROR = 1e-12
# A certificate's bᵀz or qᵀx must be this share of its terms, so RAY_ERROR cannot flip its sign.
RAY_STRENGTH = 1e-10
CANCELLED = 1e-4  # an objective below this share of its terms counts as zero
NEGLIGIBLE = 1e-8  # an objective below this, in the units of a scaled program, counts as zero
NOISE = 1e-12  # an entry of b below this share of its row at the largest x is a rounded zero

# A point's *doubt* is a stricter error, which large terms cannot hide. While it is above the
# tolerance, further iterations are worth their cost.
OVERLOOKED = 100.0  # the doubt lets a row miss by so many tolerances of its constant alone
ROUNDING = 1e-14  # the doubt puts a miss of this share of a row's terms down to rounding
SHARPER = 0.01  # the doubt's gap takes CANCELLED times this factor


@dataclass(frozen=True, eq=False)
class DenseProgram:
    """min ½xᵀPx + qᵀx  subject to  Ax + s = b, with s in the cone."""

    P: Floats
    q: Floats
    A: Floats
    b: Floats
    zero: int
    nonneg: int
    soc: list[int]

    @functools.cached_property
    def cones(self) -> Cones:
        """The layout of the rows."""
        return make_cones(self.zero, self.nonneg, self.soc)

    @functools.cached_property
    def heads(self) -> Indices:
        """The first row of each group: a group is a linear row, or a cone."""
        return np.concatenate([np.arange(self.zero + self.nonneg), self.cones.starts[:-1]])

    @functools.cached_property
    def magnitudes(self) -> tuple[Floats, Floats]:
        """|P| and |A|."""
        return np.abs(self.P), np.abs(self.A)

    @functools.cached_property
    def smallest(self) -> float:
        """The least size of an entry of q or b that is not zero, up to 1."""
        sizes = np.abs(np.concatenate([self.q, self.b]))
        return float(sizes[sizes > 0.0].min(initial=1.0))

    @functools.cached_property
    def has_slack(self) -> Mask:
        """Which rows x = 0 meets strictly."""
        return self.spread(np.append(np.zeros(self.zero), margins(self.cones, self.b))) > 0.0

    def spread(self, values: Floats) -> Floats:
        """Give each row its group's value."""
        return np.repeat(values, np.diff(self.heads, append=len(self.b)), axis=0)

    def total(self, values: Floats) -> Floats:
        """Give each row the sum of the values in its group."""
        return self.spread(np.add.reduceat(values, self.heads)) if len(values) else values

    def largest(self, values: Floats) -> Floats:
        """Give each row the largest value in its group."""
        return self.spread(np.maximum.reduceat(values, self.heads)) if len(values) else values

    def without_noise(self, x: Floats) -> "DenseProgram":
        """Return the program with zero for the entries of b that are rounded zeros beside x."""
        noise = np.abs(self.b) <= NOISE * np.abs(x).max() * self.magnitudes[1].max(axis=1)
        return replace(self, b=np.where(noise, 0.0, self.b)) if self.b[noise].any() else self

    def feasibility(self) -> "DenseProgram":
        """Return the program without its objective."""
        return replace(self, P=np.zeros_like(self.P), q=np.zeros_like(self.q))

    def recession(self) -> "DenseProgram":
        """Return  min qᵀx  subject to  Px = 0 and Ax + s = 0,  which is 0 unless there is a ray."""
        A = np.vstack([self.P[self.P.any(axis=1)], self.A])
        zero = self.zero + len(A) - len(self.A)
        return replace(self, P=np.zeros_like(self.P), A=A, b=np.zeros(len(A)), zero=zero)


class Point(NamedTuple):
    """A point with s and z in their cones, and how well it holds."""

    x: Floats
    s: Floats
    z: Floats
    objective: float
    error: float  # the worst of any row and of the gap
    doubt: float  # at least the error; it also counts what large terms may hide of small data

    def rank(self, tol: float) -> tuple[float, float]:
        """Return a key that puts better points first."""
        return max(self.error, tol), self.doubt


class Residuals(NamedTuple):
    """The residuals of the primal rows, or of the dual ones."""

    residual: Floats
    size: Floats
    constant: Floats

    def missed(self, share: float) -> Mask:
        return np.abs(self.residual) > share * self.size

    @property
    def error(self) -> float:
        ratios = np.abs(self.residual) / np.where(self.size == 0.0, 1.0, self.size)
        return float(np.nan_to_num(ratios, nan=math.inf).max(initial=0.0))

    @property
    def overlooked(self) -> float:
        """The worst miss beside the row's constant alone."""
        given = self.constant > 0.0
        misses = np.abs(self.residual) - ROUNDING * self.size
        return float(np.max(misses[given] / self.constant[given], initial=0.0))


def residuals(
    program: DenseProgram, weight: float, x: Floats, z: Floats
) -> tuple[Floats, Residuals, Residuals]:
    """Return the slack nearest to the point, and both kinds of rows, with q and b times weight."""
    (P_size, A_size), q, b = program.magnitudes, weight * program.q, weight * program.b
    value = b - program.A @ x
    s = value.copy()
    s[: program.zero] = 0.0
    lift_into(program.cones, s)
    primal_size = program.largest(A_size @ np.abs(x) + np.abs(b))
    dual_size = P_size @ np.abs(x) + np.abs(z) @ A_size + np.abs(q)
    return (
        s,
        Residuals(s - value, primal_size, program.largest(np.abs(b))),
        Residuals(program.P @ x + z @ program.A + q, dual_size, np.abs(q)),
    )


def _with_exact_zeros(
    program: DenseProgram, weight: float, x: Floats, z: Floats, tol: float
) -> tuple[Floats, Floats, Floats, Residuals, Residuals]:
    """Set to zero the unknowns of each missed row that has no constant.

    An interior point never reaches zero, so the error of a row whose terms all tend to zero does
    not fall. Should the unknowns matter elsewhere, other rows will show it.
    """
    P_size, A_size = program.magnitudes
    while True:
        s, primal, dual = residuals(program, weight, x, z)
        missed_rows = program.largest(primal.missed(tol) & (primal.constant == 0.0))
        missed_columns = dual.missed(tol) & (dual.constant == 0.0)
        drop_x = missed_rows @ A_size + missed_columns @ P_size > 0.0
        drop_z = A_size @ missed_columns > 0.0
        drop_z |= program.spread(drop_z[program.heads])  # a cone's tail goes with its head
        if not (x[drop_x].any() or z[drop_z].any()):
            return x, s, z, primal, dual
        x, z = np.where(drop_x, 0.0, x), np.where(drop_z, 0.0, z)


def _graded(
    program: DenseProgram, x: Floats, s: Floats, z: Floats, primal: Residuals, dual: Residuals
) -> Point:
    square = float(x @ program.P @ x)
    objective = 0.5 * square + float(program.q @ x)
    terms = square + np.abs(program.q) @ np.abs(x) + np.abs(program.b) @ np.abs(z)
    gap = abs(s @ z) + abs(x @ dual.residual) + abs(z @ primal.residual)
    if not math.isfinite(gap + terms):
        return Point(x, s, z, objective, math.inf, math.inf)
    error = max(primal.error, dual.error, gap / max(abs(objective), CANCELLED * terms, NEGLIGIBLE))
    hidden = max(primal.overlooked, dual.overlooked) / OVERLOOKED
    least = max(SHARPER * CANCELLED * terms, NEGLIGIBLE * program.smallest**2, TINY)
    doubt = max(error, hidden, gap / max(abs(objective), least))
    return Point(x, s, z, objective, error, doubt)


def judge(program: DenseProgram, x: Floats, z: Floats, tol: float) -> Point:
    """Return the point, or the one beside it with exact zeros if that holds better."""
    lift_into(program.cones, z)  # against rounding
    s, primal, dual = residuals(program, 1.0, x, z)
    point = _graded(program, x, s, z, primal, dual)
    if point.doubt <= tol:
        return point
    program = program.without_noise(x)
    zeroed = _graded(program, *_with_exact_zeros(program, 1.0, x, z, tol))
    return min(point, zeroed, key=lambda candidate: candidate.rank(tol))


def separation(program: DenseProgram, z: Floats) -> Floats | None:
    """Return z with Aᵀz = 0 and bᵀz = −1, if this one is near enough to give it."""
    _, _, z, _, dual = _with_exact_zeros(program, 0.0, np.zeros_like(program.q), z, RAY_ERROR)
    return _normalised(z, program.b, dual.error)


def ray(program: DenseProgram, x: Floats) -> Floats | None:
    """Return x with Px = 0, −Ax in the cone and qᵀx = −1, if this one is near enough to give it."""
    x, _, _, primal, dual = _with_exact_zeros(program, 0.0, x, np.zeros_like(program.b), RAY_ERROR)
    return _normalised(x, program.q, max(primal.error, dual.error))


def _normalised(direction: Floats, cost: Floats, error: float) -> Floats | None:
    descent = -float(cost @ direction)
    proves = error <= RAY_ERROR and descent > RAY_STRENGTH * (np.abs(cost) @ np.abs(direction))
    return direction / descent if proves else None
