"""Functions of the RKHS, fitted or given."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, point_array
from socpkern._types import Floats
from socpkern.kernels._additive import split_terms
from socpkern.kernels._base import Kernel, check_kernel
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._functionals import Expansion, combine, tiled_product
from socpkern.kernels._operators import Operator, OperatorLike, as_operator, on_coordinates


@dataclass(frozen=True, eq=False)
class Functions:
    """Q functions: a fitted term for each of the kernel's terms, and (d, Q) slopes of a trend."""

    kernel: Kernel
    terms: tuple[FittedTerm, ...]
    slopes: Floats

    @property
    def expansions(self) -> list[Expansion]:
        """The terms of functions that have centres, as all of a `Problem`'s do."""
        return [term for term in self.terms if isinstance(term, Expansion)]

    def evaluate(self, operator: Operator, points: Floats) -> Floats:
        """Return D of each function at the points, as an (n, Q) array."""
        values = self.terms[0].evaluate(operator, points)
        for term in self.terms[1:]:
            values += term.evaluate(operator, points)
        if self.slopes.any():
            values += tiled_product(on_coordinates(operator, points).T, self.slopes)
        return values

    def read(self, X: ArrayLike, order: OperatorLike) -> tuple[Operator, Floats]:
        """Check a user's points and order of derivative."""
        operator = as_operator(order, len(self.slopes), "order")
        check_kernel(self.kernel, len(self.slopes), operator.order, "this order")
        return operator, point_array(X, "X", len(self.slopes))

    def mixed(self, W: Floats) -> Functions:
        """Return the functions Σ_q W[q, i] f_q, one for each column i."""
        terms = tuple(term.mixed(W) for term in self.terms)
        return Functions(self.kernel, terms, self.slopes @ W)

    def __sub__(self, other: Functions) -> Functions:
        terms = []
        for pair in zip(self.expansions, other.expansions, strict=True):
            parts = [
                (operator, points, sign * term.coefficients[span])
                for sign, term in zip((1.0, -1.0), pair, strict=True)
                for operator, points, span in term.functionals.spans()
            ]
            terms.append(combine(pair[0].kernel, parts, self.slopes.shape[1]))
        return Functions(self.kernel, tuple(terms), self.slopes - other.slopes)


class KernelExpansion:
    """The function Σ_m coefficients[m] · D_x k(centers[m], ·), for use as an f_0.

    `Solution.function` returns a fitted function in the same form.

    Parameters
    ----------
    kernel : Kernel
    centers : array of shape (M, d), or (M,) for one input
    coefficients : array of shape (M,)
    operator : order, multi-index or Operator

    Examples
    --------
    >>> from socpkern import Gaussian, KernelExpansion
    >>> bump = KernelExpansion(Gaussian(1.0), [0.0], [2.0])
    >>> bump([0.0]), bump([0.0], order=2), round(bump.norm, 9)
    (array([2.]), array([-2.]), 2.0)
    """

    def __init__(
        self,
        kernel: Kernel,
        centers: ArrayLike,
        coefficients: ArrayLike,
        operator: OperatorLike = 0,
    ) -> None:
        points, weights = (
            point_array(centers, "centers"),
            finite_array(coefficients, "coefficients"),
        )
        if weights.shape != (len(points),):
            raise ValueError(f"coefficients has shape {weights.shape}, for {len(points)} centers")
        d = points.shape[1]
        operator = as_operator(operator, d)
        check_kernel(kernel, d, operator.order)
        parts = [(operator, points, weights[:, None])]
        terms = tuple(combine(term, parts, 1) for _, term in split_terms(kernel, d))
        self.functions = Functions(kernel, terms, np.zeros((d, 1)))

    @classmethod
    def wrapping(cls, functions: Functions) -> KernelExpansion:
        expansion = object.__new__(cls)
        expansion.functions = functions
        return expansion

    def __call__(self, X: ArrayLike, order: OperatorLike = 0) -> Floats:
        """Return the values, or a derivative, at the rows of X, as an (n,) array."""
        return self.functions.evaluate(*self.functions.read(X, order))[:, 0]

    @property
    def norm(self) -> float:
        """The RKHS norm, rounded up. A trend does not count."""
        return float(np.linalg.norm([term.norms()[0] for term in self.functions.terms]))

    def __repr__(self) -> str:
        count = sum(len(term.coefficients) for term in self.functions.terms)
        return f"KernelExpansion({self.functions.kernel!r}, {count} centers)"
