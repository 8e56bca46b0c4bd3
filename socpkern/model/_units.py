"""The user's units, names and domain, and the way from them to the standardised problem."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from socpkern._types import EPS, Floats
from socpkern.coverings._regions import Box, Region
from socpkern.kernels._additive import Additive
from socpkern.kernels._base import Kernel, Scaled, Sum
from socpkern.kernels._operators import Operator, constant_term, rescale
from socpkern.model._input import Labels
from socpkern.problem._constraints import Constraint
from socpkern.problem._samples import Samples


@dataclass(frozen=True, eq=False)
class UserUnits:
    """Curve q predicts  y_shift + y_scale · (f_q((x − x_shift) / x_scale) + b_q)."""

    x_shift: Floats
    x_scale: Floats
    y_shift: float
    y_scale: float
    domain: Box
    labels: Labels | None
    n_curves: int
    has_intercept: bool

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return len(self.x_shift)

    @property
    def intercepts(self) -> Floats:
        """The (Q, P) matrix from biases to curves."""
        return np.eye(self.n_curves)[:, : self.n_curves * self.has_intercept]

    def points(self, X: Floats) -> Floats:
        """Standardise inputs."""
        return (X - self.x_shift) / self.x_scale

    def operator(self, operator: Operator) -> Operator:
        """Return what to apply to f_q + b_q for the user's operator on the prediction."""
        return self.y_scale * rescale(operator, self.x_scale)

    def region(self, on: Region | None) -> Region:
        """Standardise a shape's region."""
        return (on or self.domain).standardized(self.x_shift, self.x_scale)

    def index(self, feature: object, name: str) -> int:
        """Return the position of an input given by index or by column name."""
        if isinstance(feature, str):
            if self.labels is not None and feature in self.labels:
                return self.labels.index(feature)
            known = (
                f"the columns are {list(self.labels)}" if self.labels else "X has no column names"
            )
            raise ValueError(f"unknown feature {feature!r} in {name}: {known}")
        if isinstance(feature, bool) or not isinstance(feature, numbers.Integral):
            raise TypeError(f"feature must be an index or a column name, got {feature!r} in {name}")
        if not 0 <= int(feature) < self.n_inputs:
            raise ValueError(
                f"unknown feature {feature} in {name}: X has {self.n_inputs} column(s)"
            )
        return int(feature)

    def inputs(self, feature: Any, name: str) -> list[int]:
        """Return the inputs that `feature` names; None means all but the constant ones."""
        if feature is None:
            return np.flatnonzero(np.greater(self.domain.upper, self.domain.lower)).tolist()
        several = isinstance(feature, Iterable) and not isinstance(feature, str)
        return sorted({self.index(each, name) for each in (feature if several else [feature])})

    def by_index(self, kernel: Kernel) -> Kernel:
        """Replace the column names in a kernel by positions."""
        if isinstance(kernel, Additive) and kernel.groups is not None:
            groups = tuple(tuple(self.index(j, "groups") for j in own) for own in kernel.groups)
            return replace(kernel, groups=groups)
        if isinstance(kernel, Sum):
            return Sum(tuple(map(self.by_index, kernel.kernels)))
        return (
            replace(kernel, kernel=self.by_index(kernel.kernel))
            if isinstance(kernel, Scaled)
            else kernel
        )

    def at_least(
        self, operator: Operator, bound: float, on: Region | None, name: str
    ) -> list[Constraint]:
        """Return the constraints D(prediction) ≥ bound, one for each curve."""
        constant, standardized, region = (
            constant_term(operator),
            self.operator(operator),
            self.region(on),
        )
        # Going back to the user's units rounds too, so the bound is raised by that much.
        shift = constant * self.y_shift
        b_0 = bound - shift + 4.0 * EPS * (abs(bound) + abs(shift))
        return [
            Constraint(standardized, region, W=W, U=constant * self.y_scale * U, b_0=b_0, name=name)
            for W, U in zip(np.eye(self.n_curves), self.intercepts, strict=True)
        ]


def moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each column's weighted mean and population deviation; 1 for a constant column."""
    width = np.ptp(values, axis=0)
    width = np.where(width > 0.0, width, 1.0)
    offsets = (values - values[0]) / width  # no overflow, and no loss under a large offset
    mean = weights @ offsets
    deviation = np.sqrt(weights @ (offsets - mean) ** 2)
    return values[0] + width * mean, width * np.where(deviation > 0.0, deviation, 1.0)


def measure_units(
    samples: Samples,
    labels: Labels | None,
    regions: Sequence[Region],
    n_curves: int,
    has_intercept: bool,
    standardize: bool,
) -> UserUnits:
    """Measure the data. The domain is the least box that holds it and the regions."""
    points = samples.points
    d = points.shape[1]
    corners = [points.min(axis=0), points.max(axis=0)]
    corners += [
        side for region in regions for piece in region.convex_parts(d) for side in piece.bounds
    ]
    domain = Box(np.min(corners, axis=0), np.max(corners, axis=0))
    x_shift, x_scale, y_shift, y_scale = np.zeros(d), np.ones(d), 0.0, 1.0
    if standardize:
        x_shift, x_scale = moments(points, samples.per_point(samples.weights))
        y_shift, y_scale = (float(each[0]) for each in moments(samples.y, samples.weights))
    # Centring y would bring an intercept back.
    y_shift *= has_intercept
    return UserUnits(
        x_shift, x_scale, y_shift + 0.0, y_scale, domain, labels, n_curves, has_intercept
    )
