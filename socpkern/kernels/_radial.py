"""Kernels of the scaled distance: Gaussian, Matérn and Laplacian."""

import functools
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from socpkern._checks import real, store
from socpkern._types import Floats
from socpkern.kernels._base import DUAL_NORM, Groups, spans_of
from socpkern.kernels._operators import MultiIndex, Operator
from socpkern.kernels._stationary import Bandwidth, Stationary, of_input, read_bandwidth


@dataclass(frozen=True)
class _Radial(Stationary):
    bandwidth: Bandwidth = "auto"

    def __post_init__(self) -> None:
        store(self, bandwidth=read_bandwidth(self.bandwidth))

    def _rate(self, j: int) -> float:
        """Return the factor from a difference in input j to z_j."""
        return 1.0 / of_input(self.bandwidth, j)

    def _differences(
        self, x: Floats, y: Floats, order: MultiIndex
    ) -> tuple[Floats, dict[int, Floats]]:
        """Return ‖z‖², and z_j for the inputs that are differentiated."""
        kept, squares = {}, None
        for j, count in enumerate(order):
            z = x[j] - y[j]
            z *= self._rate(j)
            if count:
                kept[j] = z
            square = np.square(z, out=None if count else z)
            squares = square if squares is None else np.add(squares, square, out=squares)
        assert squares is not None
        return squares, kept

    def _reach(self, axes: Floats, norm: float) -> Floats:
        """Return the largest ‖z‖ in each ball."""
        scaled = axes * [self._rate(j) for j in range(axes.shape[1])]
        return np.asarray(np.linalg.norm(scaled, 2 if DUAL_NORM[norm] == 1 else np.inf, axis=1))


@dataclass(frozen=True)
class Gaussian(_Radial):
    """k(x, y) = exp(−‖z‖² / 2), with z = (x − y) / bandwidth. It has derivatives of any order.

    Parameters
    ----------
    bandwidth : float, sequence with one float per input, or "auto"

    Examples
    --------
    >>> from socpkern import Gaussian
    >>> Gaussian(2.0)([0.0], [0.0, 2.0]).round(3)
    array([[1.   , 0.607]])
    """

    def _of_difference(self, x: Floats, y: Floats, order: MultiIndex) -> Floats:
        squares, differences = self._differences(x, y, order)
        values = _bell(squares)
        for j, z in differences.items():
            values *= _hermite(order[j], z)
            values *= (-self._rate(j)) ** order[j]
        return values

    def blocks(self, rows: Groups, columns: Groups) -> Floats:
        # Every derivative is a polynomial times the same exponential, which is made only once.
        terms = [operator.terms for operator, _ in (*rows, *columns)]
        if len(terms) <= 2 or not (rows and columns) or set(map(len, terms)) != {1}:
            return super().blocks(rows, columns)
        x, y = (np.concatenate([points for _, points in side]).T.copy() for side in (rows, columns))
        orders = tuple(map(max, zip(*[index for ((index, _),) in terms], strict=True)))
        squares, differences = self._differences(x[:, :, None], y[:, None, :], orders)
        values, rates = _bell(squares), {j: self._rate(j) for j in differences}
        pairs = itertools.product(spans_of(rows), spans_of(columns))
        for (left, _, down), (right, _, across) in pairs:
            ((r, a),), ((s, b),), block = left.terms, right.terms, values[down, across]
            factor = a * b
            for j, z in differences.items():
                if order := r[j] + s[j]:
                    block *= _hermite(order, z[down, across])
                    factor *= (-1.0) ** r[j] * rates[j] ** order
            if factor != 1.0:
                block *= factor
        return values

    def ball_eta(self, operator: Operator, centres: Floats, axes: Floats, norm: float) -> Floats:
        if operator.order or not operator.terms:
            return super().ball_eta(operator, centres, axes, norm)
        drop = -np.expm1(-0.5 * self._reach(axes, norm) ** 2)
        return np.asarray(abs(operator.terms[0][1]) * np.sqrt(2.0 * drop))


def _bell(squares: Floats) -> Floats:
    """Return exp(−squares / 2), in their place."""
    # The cap keeps far points out of the slow subnormal range; it errs by under 1e-130.
    np.minimum(squares, 600.0, out=squares)
    squares *= -0.5
    return np.exp(squares, out=squares)


def bell_derivative(order: int, z: Floats) -> Floats:
    """Return (−d/dz)^order exp(−z²/2)."""
    values = _bell(z * z)
    return np.multiply(values, _hermite(order, z), out=values) if order else values


def _hermite(order: int, z: Floats) -> Floats:
    """Return He_n(z) for n ≥ 1, where d^n/dz^n exp(−z²/2) = (−1)^n He_n(z) exp(−z²/2)."""
    before: Floats | float = 1.0
    hermite = z
    for n in range(1, order):
        following = z * hermite
        following -= n * before
        before, hermite = hermite, following
    return hermite


@dataclass(frozen=True)
class _HalfInteger(_Radial):
    """The Matérn kernel with ν = p + ½: a polynomial of degree p in ρ = ‖z‖, times exp(−ρ)."""

    def _rate(self, j: int) -> float:
        return math.sqrt(2.0 * self.smoothness + 1.0) * super()._rate(j)

    def _of_difference(self, x: Floats, y: Floats, order: MultiIndex) -> Floats:
        squares, z = self._differences(x, y, order)
        # At ρ = 0 each negative power of ρ meets a higher power of z, so any tiny least ρ will do.
        rho = np.sqrt(squares, out=squares).clip(1e-25, 300.0, out=squares)
        total: Floats | float = 0.0
        # With k = ψ(‖z‖²/2), each way to pair up m of the derivatives gives one term.
        for pairs in itertools.product(*(range(order[j] // 2 + 1) for j in z)):
            ways = math.prod(
                math.perm(order[j], 2 * m) / (math.factorial(m) * 2**m) * self._rate(j) ** order[j]
                for j, m in zip(z, pairs, strict=True)
            )
            term = _laurent(_profile(int(self.smoothness), sum(order) - sum(pairs)), ways, rho)
            for j, m in zip(z, pairs, strict=True):
                for _ in range(order[j] - 2 * m):
                    term *= z[j]
            term += total
            total = term
        values = np.exp(np.negative(rho, out=rho), out=rho)
        values *= total
        return values

    def modulus(
        self, operator: Operator, lower: Floats, upper: Floats, axes: Floats, norm: float
    ) -> Floats:
        p, d = int(self.smoothness), axes.shape[1]
        smooth = Operator(tuple(term for term in operator.terms if sum(term[0]) < p))
        # The spectrum is c_p (1 + ‖ω‖²)^−(p + (d + 1)/2) and ω^2r ≤ (1 + ‖ω‖²)^p, so a derivative
        # of order p is no rougher than c_p / c_0 times the Laplacian kernel.
        ratio = math.prod((d + 1 + 2 * i) / (1 + 2 * i) for i in range(p))
        size = sum(
            abs(factor) * math.prod(self._rate(j) ** n for j, n in enumerate(index))
            for index, factor in operator.terms
            if sum(index) == p
        )
        rough = size * np.sqrt(-2.0 * ratio * np.expm1(-self._reach(axes, norm)))
        return np.asarray(rough + super().modulus(smooth, lower, upper, axes, norm))


def _laurent(factors: dict[int, Fraction], scale: float, rho: Floats) -> Floats | float:
    """Return scale · Σ factor · ρ^power by Horner's rule, for powers of either sign."""
    value: Floats | float = scale * float(factors[max(factors)])
    for power in reversed(range(min(0, *factors), max(factors))):
        value *= rho
        if power in factors:
            value += scale * float(factors[power])
    for _ in range(-min(factors)):
        value /= rho
    return value


@functools.cache
def _profile(p: int, n: int) -> dict[int, Fraction]:
    """Return exp(ρ) (d/ρdρ)^n k as {power of ρ: factor}, exactly."""
    if n == 0:
        return {i: Fraction(2**i * math.comb(p, i), math.perm(2 * p, i)) for i in range(p + 1)}
    result: dict[int, Fraction] = {}
    for power, factor in _profile(p, n - 1).items():
        result[power - 2] = result.get(power - 2, Fraction()) + power * factor
        result[power - 1] = result.get(power - 1, Fraction()) - factor
    return {power: factor for power, factor in result.items() if factor}


@dataclass(frozen=True)
class Matern(_HalfInteger):
    """The Matérn kernel; for ν = 3/2, (1 + ρ) exp(−ρ) with ρ = √(2ν) ‖(x − y) / bandwidth‖.

    Parameters
    ----------
    bandwidth : float, sequence with one float per input, or "auto"
    nu : {1.5, 2.5, 3.5}
        Shapes may use derivatives up to order ν − ½. They are much cheaper to certify with one
        or two orders to spare.

    Examples
    --------
    >>> from socpkern import Matern
    >>> Matern(1.0, nu=1.5)([0.0], [1.0]).round(3)
    array([[0.483]])
    """

    nu: float = 2.5

    def __post_init__(self) -> None:
        super().__post_init__()
        store(self, nu=real(self.nu, "nu"))
        if self.nu not in (1.5, 2.5, 3.5):
            raise ValueError(f"nu must be 1.5, 2.5 or 3.5 (0.5 is Laplacian), got {self.nu!r}")

    @property
    def smoothness(self) -> float:
        return int(self.nu)


@dataclass(frozen=True)
class Laplacian(_HalfInteger):
    """k(x, y) = exp(−‖(x − y) / bandwidth‖₂). It takes shapes on values only.

    Parameters
    ----------
    bandwidth : float, sequence with one float per input, or "auto"

    Examples
    --------
    >>> from socpkern import Laplacian
    >>> Laplacian(1.0)([0.0], [1.0]).round(3)
    array([[0.368]])
    """

    @property
    def smoothness(self) -> float:
        return 0
