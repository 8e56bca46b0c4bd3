"""The compact sets on which shapes hold."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import number_tuple, per_input, point_array, real, store
from socpkern._dates import note_missing_zone, without_dates
from socpkern._types import EPS, Floats, Mask

# Curved and slanted borders are given this relative width, so that rounding never leaves a point
# of the region uncovered.
EDGE_WIDTH = 1e-9


class Region(ABC):
    """The base of all regions. ``a | b`` is their `Union`.

    Its internal protocol is `convex_parts` and `standardized`, and the members of `ConvexRegion`.

    Examples
    --------
    >>> from socpkern import Ball, Box
    >>> (Box(0, 1) | Ball(3, 1)).contains([1.5, 2.5])
    array([False,  True])
    """

    def __or__(self, other: Region) -> Union:
        return Union((self, other))

    def contains(self, X: ArrayLike) -> Mask:
        """Say for each row of X whether it lies in the region."""
        points = point_array(X, "X")
        inside = [piece.meets(points, points) for piece in self.convex_parts(points.shape[1])]
        return np.asarray(np.any(inside, axis=0))

    @abstractmethod
    def convex_parts(self, n_inputs: int) -> list[ConvexRegion]:
        """Return the convex pieces, each spelled out for this many inputs."""

    @abstractmethod
    def standardized(self, shift: Floats, scale: Floats) -> Region:
        """Return the region in the coordinates (x − shift) / scale."""


class ConvexRegion(Region):
    """A convex region."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[Floats, Floats]:
        """The corners of a box around it."""

    @abstractmethod
    def meets(self, lower: Floats, upper: Floats) -> Mask:
        """Say which boxes may meet it; never False for one that does."""

    @abstractmethod
    def move_inside(self, points: Floats) -> Floats:
        """Move the points that are outside to its border."""


@dataclass(frozen=True)
class Box(ConvexRegion):
    """The points with lower ≤ x ≤ upper. Sides may be flat, and the box may be one point.

    Parameters
    ----------
    lower, upper : float, or sequence with one float per input
        Dates and durations are taken too, and kept as days.

    Examples
    --------
    >>> from socpkern import Box
    >>> Box([0, 0], [1, 2]).contains([[0.5, 2.0], [1.5, 0.0]])
    array([ True, False])
    """

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        note_missing_zone(self, self.lower, self.upper)
        lower = number_tuple(without_dates(self.lower), "lower")
        upper = number_tuple(without_dates(self.upper), "upper")
        if len(lower) != len(upper) and 1 not in (len(lower), len(upper)):
            raise ValueError(f"lower has {len(lower)} entries, but upper has {len(upper)}")
        if max(lower) > min(upper) and np.greater(lower, upper).any():
            raise ValueError(f"lower {lower} exceeds upper {upper}")
        store(self, lower=lower, upper=upper)

    def convex_parts(self, n_inputs: int) -> list[ConvexRegion]:
        if len(self.lower) == len(self.upper) == n_inputs:
            return [self]
        return [Box(*(per_input(side, repr(self), n_inputs) for side in self.bounds))]

    def standardized(self, shift: Floats, scale: Floats) -> Region:
        # Rounding is monotone, so points inside stay inside.
        return Box(*((side - shift) / scale for side in self.convex_parts(len(shift))[0].bounds))

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.array(self.lower), np.array(self.upper)

    def meets(self, lower: Floats, upper: Floats) -> Mask:
        return np.asarray(((lower <= self.upper) & (upper >= self.lower)).all(axis=1))

    def move_inside(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, self.lower), self.upper)


@dataclass(frozen=True)
class Between(Region):
    """The part of an estimator's domain where one column lies in a range.

    Parameters
    ----------
    feature : index or column name
    lower, upper : float, date, duration, or a level of an ordered category, optional
        Default: the domain's end.

    Examples
    --------
    >>> from socpkern import Between, Increasing
    >>> among_adults = Increasing("income", on=Between("age", 18))
    """

    feature: int | str
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        note_missing_zone(self, self.lower, self.upper)
        for name in ("lower", "upper"):
            if not isinstance(end := without_dates(getattr(self, name)), str | None):
                store(self, **{name: real(end, name)})

    def convex_parts(self, n_inputs: int) -> list[ConvexRegion]:
        raise ValueError(f"{self!r} needs an estimator's domain: use a Box here")

    def standardized(self, shift: Floats, scale: Floats) -> Region:
        return self


@dataclass(frozen=True)
class Ball(ConvexRegion):
    """The points with ‖(x − center) / radius‖₂ ≤ 1.

    Parameters
    ----------
    center : float, or sequence with one float per input
    radius : float, or sequence with one float per input (an ellipsoid)

    Examples
    --------
    >>> from socpkern import Ball
    >>> Ball([0, 0], 1.0).contains([[0.6, 0.6], [0.8, 0.8]])
    array([ True, False])
    """

    center: Any
    radius: Any

    def __post_init__(self) -> None:
        center, radius = number_tuple(self.center, "center"), number_tuple(self.radius, "radius")
        if min(radius) <= 0.0:
            raise ValueError(f"radius must be positive, got {self.radius!r}")
        store(self, center=center, radius=radius)

    def _spelled(self, n_inputs: int) -> tuple[Floats, Floats]:
        return per_input(self.center, "center", n_inputs), per_input(
            self.radius, "radius", n_inputs
        )

    def convex_parts(self, n_inputs: int) -> list[ConvexRegion]:
        return [Ball(*self._spelled(n_inputs))]

    def standardized(self, shift: Floats, scale: Floats) -> Region:
        center, radius = self._spelled(len(shift))
        return Ball((center - shift) / scale, radius / scale)

    @property
    def reach(self) -> Floats:
        """The radii, with the width of the border."""
        return np.asarray(
            (1.0 + EDGE_WIDTH) * np.array(self.radius) + 4.0 * EPS * np.abs(self.center)
        )

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.center - self.reach, self.center + self.reach

    def meets(self, lower: Floats, upper: Floats) -> Mask:
        nearest = np.clip(np.array(self.center), lower, upper)
        return np.asarray(np.linalg.norm((nearest - self.center) / self.reach, axis=1) <= 1.0)

    def move_inside(self, points: Floats) -> Floats:
        offsets = points - self.center
        excess = np.linalg.norm(offsets / self.radius, axis=1, keepdims=True)
        return np.where(excess > 1.0, self.center + offsets / np.maximum(excess, 1.0), points)


@dataclass(frozen=True)
class Polytope(ConvexRegion):
    """The convex hull of some points, such as the data.

    Parameters
    ----------
    points : array of shape (n, d)
        Only the hull's vertices are kept. They must span all inputs, of which there are at most 6.

    Examples
    --------
    >>> from socpkern import Polytope
    >>> Polytope([[0, 0], [1, 0], [0, 1]]).contains([[0.2, 0.2], [0.8, 0.8]])
    array([ True, False])
    """

    points: Any

    def __post_init__(self) -> None:
        points = point_array(self.points, "points")
        if not points.size or points.shape[1] > 6:
            raise ValueError(f"points must have rows and 1 to 6 inputs, got shape {points.shape}")
        vertices = np.unique(points[_hull(points)[0]], axis=0)
        store(self, points=tuple(map(tuple, vertices.tolist())))

    def __repr__(self) -> str:
        return f"Polytope({len(self.points)} vertices)"

    def convex_parts(self, n_inputs: int) -> list[ConvexRegion]:
        point_array(self.points, "the Polytope's points", n_inputs)
        return [self]

    def standardized(self, shift: Floats, scale: Floats) -> Region:
        return Polytope(
            (point_array(self.points, "the Polytope's points", len(shift)) - shift) / scale
        )

    @functools.cached_property
    def facets(self) -> tuple[Floats, Floats]:
        """An inner point c, and N such that the region is N (x − c) ≤ 1."""
        points = np.array(self.points)
        return points.mean(axis=0), _hull(points)[1]

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.min(self.points, axis=0), np.max(self.points, axis=0)

    def meets(self, lower: Floats, upper: Floats) -> Mask:
        center, normals = self.facets
        meets = Box(*self.bounds).meets(lower, upper)
        for normal in normals:
            meets &= (np.where(normal > 0.0, lower, upper) - center) @ normal <= 1.0 + EDGE_WIDTH
        return meets

    def move_inside(self, points: Floats) -> Floats:
        center, normals = self.facets
        offsets, excess = points - center, np.ones(len(points))
        for normal in normals:
            excess = np.maximum(excess, offsets @ normal)
        return np.where(excess[:, None] > 1.0, center + offsets / excess[:, None], points)


def _hull(points: Floats) -> tuple[Any, Floats]:
    """Return the vertices' indices, and the facets N (x − mean) ≤ 1."""
    from scipy.spatial import ConvexHull, QhullError

    flat = ValueError("points lie in a flat set, which is no Polytope; a Box may have flat sides")
    offsets, scale = points - points.mean(axis=0), np.ptp(points, axis=0)
    if not scale.all():
        raise flat
    if points.shape[1] == 1:
        ends = [offsets.argmin(), offsets.argmax()]
        return ends, 1.0 / offsets[ends]
    try:
        hull = ConvexHull(offsets / scale)
    except QhullError:
        raise flat from None
    return hull.vertices, hull.equations[:, :-1] / (-hull.equations[:, -1:] * scale)


@dataclass(frozen=True)
class Union(Region):
    """The points that lie in any of several regions. ``a | b`` makes one too.

    Parameters
    ----------
    regions : sequence of Region

    Examples
    --------
    >>> from socpkern import Box
    >>> (Box(0, 1) | Box(2, 3)).contains([0.5, 1.5, 2.5])
    array([ True, False,  True])
    """

    regions: Any

    def __post_init__(self) -> None:
        regions = (self.regions,) if isinstance(self.regions, Region) else tuple(self.regions)
        if not regions:
            raise ValueError("regions is empty")
        store(self, regions=tuple(as_region(region, "regions") for region in regions))

    def convex_parts(self, n_inputs: int) -> list[ConvexRegion]:
        return [piece for region in self.regions for piece in region.convex_parts(n_inputs)]

    def standardized(self, shift: Floats, scale: Floats) -> Region:
        return Union([region.standardized(shift, scale) for region in self.regions])


def as_region(value: object, name: str) -> Region:
    """Check that the value is a region."""
    if not isinstance(value, Region):
        raise TypeError(f"{name} must be a Box, Between, Ball, Polytope or Union, got {value!r}")
    return value
