"""Constraints in the one checked form that assembly, the final check and `verify` all read."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, point_array, real, whole
from socpkern._types import EPS, Floats
from socpkern.coverings._regions import Box, ConvexRegion, as_region
from socpkern.kernels._additive import split_terms
from socpkern.kernels._base import Kernel, check_kernel
from socpkern.kernels._functionals import magnitudes
from socpkern.kernels._operators import Operator, along, as_operator, normalised, on_coordinates
from socpkern.problem._constraints import (
    AnyConstraint,
    Constraint,
    Equality,
    HessianConstraint,
    IntegralEquality,
)
from socpkern.problem._functions import Functions, KernelExpansion
from socpkern.problem._quadrature import quadrature

EQUALITY_TOLERANCE = 1e-7  # relative to the size of the equality's terms


Mix = list[tuple[int, float]]  # the places and values of a row's entries other than zero


def mix_of(row: Floats) -> Mix:
    """Return the entries that are not zero."""
    return [(place, value) for place, value in enumerate(row.tolist()) if value]


@dataclass(frozen=True, eq=False)
class Inequality:
    """M(x) + U·b − b_0 ⪰ 0 on a convex region, for a symmetric matrix M of derivatives of φ.

    φ = W·f − f_0. `operators` is M's upper triangle: one entry, except for a Hessian. The user's
    constraint is `scale` times this one, so that equal operators compare equal.
    """

    name: str
    operators: tuple[Operator, ...]
    region: ConvexRegion
    W: Floats
    U: Floats
    b_0: float = 0.0
    f_0: Functions | None = None
    scale: float = 1.0

    @functools.cached_property
    def on_functions(self) -> Mix:
        """The entries of W that are not zero."""
        return mix_of(self.W)

    @functools.cached_property
    def on_biases(self) -> Mix:
        """The entries of U that are not zero."""
        return mix_of(self.U)

    def phi(self, functions: Functions) -> Functions:
        """Return φ."""
        mixed = functions.mixed(self.W[:, None])
        return mixed if self.f_0 is None else mixed - self.f_0

    def level(self, biases: Floats) -> float:
        """Return U·b − b_0."""
        return float(self.U @ biases) - self.b_0

    def opposes(self, other: Inequality) -> bool:
        """Say whether a constraint with the opposite W and U leaves no slack beside this one."""
        ours, theirs = (
            {operators[i] for i in np.flatnonzero(identity_of(operators))}
            for operators in (self.operators, other.operators)
        )
        if not ours & theirs or self.b_0 + other.b_0 < 0.0 or self.f_0 or other.f_0:
            return False
        middle = self.region.move_inside(
            other.region.move_inside(np.mean(self.region.bounds, axis=0)[None])
        )
        return bool(other.region.meets(middle, middle)[0])

    def contact_tolerance(self, functions: Functions, unit: float, allowance: float) -> float:
        """Return how far it may fall short at a contact: as far as an equality, plus rounding."""
        terms = (term.kernel for term in functions.terms if term.kernel.acts(self.operators[0]))
        lower, upper = (side[None, :] for side in self.region.bounds)
        size = sum(kernel.sup_norm(self.operators[0], lower, upper)[0] for kernel in terms)
        return _tolerance(self.b_0, size, unit) + allowance

    def allowance(self, functions: Functions, biases: Floats, roundings: list[Floats]) -> float:
        """Bound the rounding in checking it and in a later `predict`, as `allowances` does."""
        return float(allowances([self], functions, biases, roundings)[0])


def allowances(
    inequalities: Sequence[Inequality],
    functions: Functions,
    biases: Floats,
    roundings: list[Floats],
) -> Floats:
    """Bound the rounding in checking each constraint plus that in a later `predict`.

    `roundings` holds `Expansion.rounding` of each of the functions' terms.
    """
    weights = np.abs(np.array([inequality.W for inequality in inequalities]))
    errors, slopes = weights @ np.array(roundings).T, weights @ np.abs(functions.slopes).T
    affine_sizes = np.abs(np.array([inequality.U for inequality in inequalities])) @ np.abs(biases)
    affine_sizes += [abs(inequality.b_0) for inequality in inequalities]
    for i, inequality in enumerate(inequalities):
        if inequality.f_0:
            errors[i] += [term.rounding()[0] for term in inequality.f_0.terms]
            slopes[i] += np.abs(inequality.f_0.slopes[:, 0])
    for i in slopes.any(axis=1).nonzero()[0]:
        operator, ends = inequalities[i].operators[0], np.array(inequalities[i].region.bounds)
        affine_sizes[i] += np.abs(on_coordinates(operator, ends)).max(axis=0) @ slopes[i]

    @functools.cache
    def sizes(operators: tuple[Operator, ...], region: ConvexRegion) -> list[float]:
        lower, upper = (side[None, :] for side in region.bounds)
        return [
            side_of(operators)
            * sum([magnitudes(t.kernel, op, lower, upper)[0] for op in operators])
            for t in functions.terms
        ]

    errors *= [sizes(inequality.operators, inequality.region) for inequality in inequalities]
    return 2.0 * (errors.sum(axis=1) + (slopes.shape[1] + len(biases) + 8) * EPS * affine_sizes)


def _tolerance(value: float, size: float, unit: float) -> float:
    """Return the tolerance of an equality, whose functional has the norm `size`."""
    return float(EQUALITY_TOLERANCE * (abs(value) + unit * max(size, 1.0)))


def side_of(operators: tuple[Operator, ...]) -> int:
    """Return k for the upper triangle of a k × k matrix."""
    return math.isqrt(2 * len(operators))


def identity_of(operators: tuple[Operator, ...]) -> Floats:
    """Return the upper triangle of the identity matrix of that size."""
    k = side_of(operators)
    return np.array([float(a == b) for a in range(k) for b in range(a, k)])


def symmetric(entries: Floats) -> Floats:
    """Turn upper triangles along the last axis into symmetric matrices."""
    side = math.isqrt(2 * entries.shape[-1])
    rows, columns = np.triu_indices(side)
    matrices = np.empty((*entries.shape[:-1], side, side))
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices


def extreme_eigenvalue(entries: Floats, which: int) -> Floats:
    """Return the least (0) or the largest (−1) eigenvalue of upper triangles on the last axis."""
    if entries.shape[-1] == 1:
        return entries[..., 0]
    if entries.shape[-1] == 3:
        a, b, c = np.moveaxis(entries, -1, 0)
        return np.asarray(0.5 * (a + c) + (1.0 if which else -1.0) * np.hypot(0.5 * (a - c), b))
    return np.linalg.eigvalsh(symmetric(entries))[..., which]


@dataclass(frozen=True, eq=False)
class Equation:
    """Σ_m weights[m] · D(W·f)(points[m]) + U·b = value."""

    name: str
    operator: Operator
    points: Floats
    weights: Floats
    W: Floats
    U: Floats
    value: float

    def misfit(self, functions: Functions, biases: Floats, unit: float) -> float:
        """Return by how much the residual exceeds its tolerance; negative where it holds."""
        values = functions.evaluate(self.operator, self.points) @ self.W
        terms = (term.kernel for term in functions.terms if term.kernel.acts(self.operator))
        size = sum(kernel.norms(self.points[:1], self.operator)[0] for kernel in terms)
        tolerance = _tolerance(self.value, size, unit)
        return float(abs(self.weights @ values + self.U @ biases - self.value) - tolerance)


@dataclass(frozen=True)
class Space:
    """Where the unknowns live: Q functions of d inputs, and P biases."""

    kernel: Kernel
    n_inputs: int
    n_functions: int
    n_biases: int
    trend: bool

    @functools.cached_property
    def terms(self) -> list[tuple[tuple[int, ...], Kernel]]:
        """The kernel's terms, with their disjoint inputs."""
        return split_terms(self.kernel, self.n_inputs)

    def read(self, constraints: Iterable[AnyConstraint]) -> tuple[list[Inequality], list[Equation]]:
        """Check the user's constraints, and bring them into form."""
        inequalities: list[Inequality] = []
        equations: list[Equation] = []
        for index, constraint in enumerate(constraints):
            if not isinstance(constraint, AnyConstraint):
                raise TypeError(
                    "constraints must hold Constraint, HessianConstraint, Equality or "
                    f"IntegralEquality objects, got {constraint!r}"
                )
            name = constraint.name or f"constraints[{index}]"
            if constraint.W is None and self.n_functions > 1:
                raise ValueError(f"{name} needs W, as there are {self.n_functions} functions")
            W = _row(
                1.0 if constraint.W is None else constraint.W, self.n_functions, f"W of {name}"
            )
            given = getattr(constraint, "U", None)
            U = (
                np.zeros(self.n_biases)
                if given is None
                else _row(given, self.n_biases, f"U of {name}")
            )
            if isinstance(constraint, Constraint):
                inequalities += self._scalar(constraint, name, W, U)
            elif isinstance(constraint, HessianConstraint):
                inequalities += self._hessian(constraint, name, W, U)
            elif isinstance(constraint, Equality):
                equations += self._pointwise(constraint, name, W, U)
            else:
                equations.append(self._integral(constraint, name, W, U))
        return inequalities, equations

    def _operator(self, constraint: Constraint | Equality, name: str) -> tuple[Operator, float]:
        """Return the operator divided by its largest factor, and that factor."""
        operator = as_operator(constraint.operator, self.n_inputs, f"the operator of {name}")
        self._check_smoothness(operator, name)
        return normalised(operator)

    def _check_smoothness(self, operator: Operator, name: str) -> None:
        for _, kernel in self.terms:
            if operator.order > kernel.smoothness and kernel.acts(operator):
                check_kernel(kernel, self.n_inputs, operator.order, name)

    def _scalar(self, constraint: Constraint, name: str, W: Floats, U: Floats) -> list[Inequality]:
        operator, leading_factor = self._operator(constraint, name)
        scale, sign, f_0 = abs(leading_factor), math.copysign(1.0, leading_factor), None
        if constraint.f_0 is not None:
            if not isinstance(constraint.f_0, KernelExpansion):
                raise TypeError(f"f_0 of {name} must be a KernelExpansion, got {constraint.f_0!r}")
            f_0 = constraint.f_0.functions.mixed(np.array([[sign]]))
            if f_0.kernel != self.kernel or len(f_0.slopes) != self.n_inputs:
                raise ValueError(f"f_0 of {name} must have the problem's kernel and inputs")
            if f_0.slopes.any() and not self.trend:
                raise ValueError(f"f_0 of {name} has a trend, so the problem needs one too")
        b_0 = real(constraint.b_0, f"b_0 of {name}") / scale
        return [
            Inequality(name, (operator,), piece, sign * W, U / scale, b_0, f_0, scale)
            for piece in as_region(constraint.on, "on").convex_parts(self.n_inputs)
        ]

    def _hessian(
        self, constraint: HessianConstraint, name: str, W: Floats, U: Floats
    ) -> list[Inequality]:
        d = self.n_inputs
        chosen = (
            range(d)
            if constraint.inputs is None
            else [whole(j, "inputs", 0) for j in constraint.inputs]
        )
        if not chosen or max(chosen) >= d:
            raise ValueError(f"inputs of {name} must be some of 0 to {d - 1}")
        inequalities = []
        for inputs, _ in self.terms:  # the Hessian has a diagonal block for each term
            if curved := [j for j in inputs if j in chosen]:
                entries = tuple(along(d, a, b) for a in curved for b in curved if a <= b)
                self._check_smoothness(entries[0], name)
                pieces = as_region(constraint.on, "on").convex_parts(d)
                inequalities += [Inequality(name, entries, piece, W, U) for piece in pieces]
        return inequalities

    def _pointwise(self, constraint: Equality, name: str, W: Floats, U: Floats) -> list[Equation]:
        operator, leading_factor = self._operator(constraint, name)
        x, values = finite_array(constraint.x, "x"), finite_array(constraint.value, "value")
        points = point_array(np.atleast_2d(x) if self.n_inputs > 1 else x, "x", self.n_inputs)
        if values.shape not in ((), (len(points),)):
            raise ValueError(f"{name} has {len(points)} points, but values of shape {values.shape}")
        return [
            Equation(
                name,
                operator,
                point[None, :],
                np.ones(1),
                W,
                U / leading_factor,
                float(value / leading_factor),
            )
            for point, value in zip(points, np.broadcast_to(values, len(points)), strict=True)
        ]

    def _integral(self, constraint: IntegralEquality, name: str, W: Floats, U: Floats) -> Equation:
        if not isinstance(constraint.on, Box):
            raise TypeError(f"{name} integrates over a Box, got {constraint.on!r}")
        lower, upper = constraint.on.convex_parts(self.n_inputs)[0].bounds
        mean = real(constraint.value, "value") / float(np.prod((upper - lower)[upper > lower]))
        points, weights = quadrature(self.kernel, lower, upper, name)
        return Equation(name, along(self.n_inputs), points, weights, W, U, mean)


def _row(value: ArrayLike, size: int, name: str) -> Floats:
    """Return a checked row of W or U. The many from an estimator take a quick way."""
    is_plain = type(value) is np.ndarray and value.shape == (size,) and value.dtype == np.float64
    if is_plain and math.isfinite(sum((row := np.asarray(value)).tolist())):
        return row
    row = finite_array(value, name)
    row = row if row.ndim else row[None]
    if row.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), got {row.shape}")
    return row
