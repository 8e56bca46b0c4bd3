"""The polynomial kernel."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from socpkern._checks import non_negative, store, whole
from socpkern._types import Floats
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import MultiIndex, Operator


@dataclass(frozen=True)
class Polynomial(Kernel):
    """k(x, y) = (offset + x·y)^degree.

    Parameters
    ----------
    degree : int
    offset : float
        Not negative.

    Examples
    --------
    >>> from socpkern import Polynomial
    >>> Polynomial(2)([1.0], [3.0])
    array([[16.]])
    """

    degree: int = 3
    offset: float = 1.0

    def __post_init__(self) -> None:
        degree = whole(self.degree, "degree", 1)
        store(self, degree=degree, offset=non_negative(self.offset, "offset"))

    def acts(self, operator: Operator) -> bool:
        return any(sum(index) <= self.degree for index, _ in operator.terms)

    def derivative(self, x: Floats, y: Floats, r: MultiIndex, s: MultiIndex) -> Floats:
        base = self.offset + sum(x[j] * y[j] for j in range(len(x)))
        total = np.zeros_like(base)
        # m_j of the derivatives in y_j fall on the powers of y_j that those in x_j brought down.
        for shared in itertools.product(*(range(min(pair) + 1) for pair in zip(r, s, strict=True))):
            n = sum(r) + sum(s) - sum(shared)
            if n > self.degree:
                continue
            term = math.perm(self.degree, n) * base ** (self.degree - n)
            for j, m in enumerate(shared):
                if r[j] or s[j]:
                    ways = math.comb(r[j], m) * math.perm(s[j], m)
                    term = term * ways * y[j] ** (r[j] - m) * x[j] ** (s[j] - m)
            total += term
        return total

    def sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        # ‖∂^r k(x, ·)‖² is a polynomial in the x_j² with no negative coefficient.
        far = np.maximum(np.abs(lower), np.abs(upper)).T
        bounds = (
            abs(factor) * np.sqrt(self.derivative(far, far, r, r)) for r, factor in operator.terms
        )
        return sum(bounds, np.zeros(len(lower)))
