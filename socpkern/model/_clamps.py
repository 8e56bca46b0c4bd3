"""What `predict` and `derivative` do about rounding at a bound, as plain data.

Shapes that touch hold only to a tolerance, and inverting a link rounds too. A value that misses
its bound by no more than that is moved onto it. One that misses by more is left for all to see.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socpkern._types import EPS, Floats, Mask
from socpkern.check._verify import Verifier
from socpkern.coverings._regions import Box, ConvexRegion, Region
from socpkern.kernels._coding import FIRST_PLACE
from socpkern.kernels._operators import Operator, along
from socpkern.model._shapes import Bounded, NonCrossing, Shape, inequalities_of
from socpkern.model._units import UserUnits
from socpkern.problem._constraints import AnyConstraint

LINK_ROUNDING = 8 * EPS  # the relative rounding error of a link or its inverse


class Clamp(NamedTuple):
    """In the region,  sign · D(curve)  is raised to  sign · bound  if it is within the tolerance.

    All is in the user's units. A spline's derivative scales the tolerance by the width of each
    piece; values take it as it is.
    """

    operator: Operator
    region: Region
    sign: float  # 1 for a lower bound, −1 for an upper one
    bound: float | None  # None stands for the curve before, once that has been clamped
    tolerance: float

    def apply(self, values: Floats, rows: Mask, factors: Floats | float = 1.0) -> None:
        """Clamp some rows of (n, Q) values in place."""
        for q in range(self.bound is None, values.shape[1]):
            bound = values[:, q - 1] if self.bound is None else self.bound
            with np.errstate(invalid="ignore"):  # a band may be infinite
                shortfall = self.sign * (bound - values[:, q])
            is_moved = rows & (shortfall >= 0.0) & (shortfall <= self.tolerance * factors)
            np.copyto(values[:, q], bound, where=is_moved)

    def rows(self, X: Floats, domain: Box) -> Mask:
        """Say which points lie in the region. There is no derivative along an extra state."""
        is_extra = np.maximum(domain.upper, 0.5 * FIRST_PLACE) < X
        inside = np.zeros(len(X), dtype=bool)
        for part in self.region.convex_parts(X.shape[1]):
            known = np.where(is_extra, _if_free(part, domain), X)
            inside |= part.meets(known, known)
        return inside & ~is_extra[:, differentiated(self.operator)].any(axis=1)


def differentiated(operator: Operator) -> Mask:
    """Mark the inputs along which an operator takes a derivative."""
    return np.asarray(np.any([index for index, _ in operator.terms], axis=0))


def contact_clamps(
    shapes: Sequence[Shape],
    touching: Sequence[str],
    units: UserUnits,
    verifier: Verifier,
    unit: float,
) -> list[Clamp]:
    """Return the clamps of the shapes that touch, on the link's scale, in order of use."""

    def tolerance_of(constraints: Sequence[AnyConstraint]) -> float:
        inequalities = verifier.space.read(constraints)[0]
        tolerances = (
            inequality.scale * verifier.contact_tolerance(inequality, unit)
            for inequality in inequalities
        )
        return max(tolerances, default=0.0)

    clamps, value = [], along(units.n_inputs)
    for shape in shapes:
        if isinstance(shape, NonCrossing) and repr(shape) in touching:
            tolerance = tolerance_of(shape.constraints(units))
            clamps.append(Clamp(value, shape.region(units), 1.0, None, tolerance))
    for inequality in inequalities_of(shapes, units):
        if inequality.name in touching:
            sign = float(np.sign(inequality.operator.terms[0][1]))
            tolerance = tolerance_of(units.at_least(*inequality))
            bound = sign * inequality.bound + 0.0  # never −0
            clamps.append(
                Clamp(sign * inequality.operator, inequality.region, sign, bound, tolerance)
            )
    return clamps


def mean_clamps(shapes: Sequence[Shape], units: UserUnits) -> list[Clamp]:
    """Return the clamps of `Bounded` on the mean's scale. They follow the inverse of a link."""
    clamps = []
    for shape in shapes:
        ends = (shape.lower, shape.upper) if isinstance(shape, Bounded) else (None, None)
        for sign, end in zip((1.0, -1.0), ends, strict=True):
            if end is not None and np.isfinite(linked := units.link(end)):
                # An error of δ in the link is one of at most δ times the mean.
                tolerance = LINK_ROUNDING * (1.0 + abs(linked)) * abs(end)
                region = shape.region(units)
                clamps.append(Clamp(along(units.n_inputs), region, sign, end, tolerance))
    return clamps


def _if_free(region: ConvexRegion, domain: Box) -> Floats:
    """Return a stand-in for an extra state of each input: in the region, if the input is free."""
    lower, upper = region.bounds
    return np.where((lower <= domain.lower) & (upper >= domain.upper), lower, np.inf)
