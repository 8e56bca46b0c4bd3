"""The rows of a product covering: a few as a matrix, and all of them as a tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices, Mask
from socpkern.coverings._product import Product, rounding_rate
from socpkern.engines.covering.discretise._shape_rows import RowSet
from socpkern.kernels._basis import Basis
from socpkern.kernels._functionals import Expansion, Functionals
from socpkern.kernels._operators import Operator, constant_term, on_coordinates
from socpkern.kernels._separable import GaussianPart, Separable, sum_of_products
from socpkern.problem._functions import Functions

SINGLE_ERROR = 3e-7  # the relative error of a tensor that is expanded in single precision


@dataclass(frozen=True, eq=False, kw_only=True)
class ProductRows(RowSet):
    """The held rows of a product covering, for one operator and one term of the kernel.

    A trend's coefficients are its values at the sites, so it is taken at `points` as usual.
    """

    product: Product
    parts: Sequence[GaussianPart]

    @property
    def offers_pivots(self) -> bool:
        return False  # the basis stands still while rows are generated; the relaxation offers them

    @property
    def keys(self) -> Indices:
        return self.product.held

    @property
    def cushion(self) -> float:
        return super().cushion + self.product.cushion * self.size

    def _tables(self, functionals: Functionals) -> tuple[Separable, list[Floats]]:
        """Return the B-spline coefficients of each column's factor, along each input."""
        separable = Separable(self.parts, self.operators[0], functionals)
        axes = enumerate(self.product.axes)
        return separable, [axis.stencil @ separable.factor(j, axis.sites) for j, axis in axes]

    def _held(self, functionals: Functionals, rows: Mask | slice = slice(None)) -> Floats:
        """Return held coefficients of each functional's representer: (rows, functionals)."""
        separable, tables = self._tables(functionals)
        products = tables[0][self.product.places[0][rows]]
        for table, places in zip(tables[1:], self.product.places[1:], strict=True):
            products *= table[places[rows]]
        return separable.by_functional(products)

    def _term_values(self, functions: Functions, term: int, operator: Operator) -> Floats:
        expansion = functions.terms[term]
        assert isinstance(expansion, Expansion)
        return self._held(expansion.functionals) @ expansion.coefficients

    def _basis_features(self, basis: Basis, operator: Operator) -> Floats:
        """Compute only the rows that the last generation did not hold."""
        held, known = self.product.held, self.product.known
        features, is_new = np.empty((len(held), basis.rank)), np.ones(len(held), dtype=bool)
        if (key := (basis, operator)) in known:
            earlier, rows = known[key]
            is_new = ~np.isin(held, earlier)
            features[~is_new] = rows[np.isin(earlier, held)]
        known.clear()
        features[is_new] = basis.whiten(self._held(basis.pivots, is_new).T)
        known[key] = held, features
        return features

    def _columns(self, phi: Functions) -> tuple[Floats, list[Floats], float]:
        """Return the weights and the tables of φ's term, and the scale of their rounding."""
        expansion = phi.terms[self.terms[0]]
        assert isinstance(expansion, Expansion)
        separable, tables = self._tables(expansion.functionals)
        coefficients = expansion.coefficients[:, 0]
        return separable.weights(coefficients), tables, separable.rounding_scale(coefficients)

    def _add_trend(self, tensor: Floats, phi: Functions) -> float:
        """Add the trend's coefficients, and return the scale of their rounding."""
        axes, rounding_scale = self.product.axes, 0.0
        for j in self.trend:
            points = np.zeros((len(axes[j]), len(axes)))
            points[:, j] = axes[j].sites
            values = on_coordinates(self.operators[0], points)[:, j] * phi.slopes[j, 0]
            np.moveaxis(tensor, j, -1)[...] += values
            rounding_scale += float(np.abs(values).max())
            rounding_scale += (
                abs(constant_term(self.operators[0]) * phi.slopes[j, 0]) * np.abs(points).max()
            )
        return rounding_scale

    def tensor(self, phi: Functions) -> tuple[Floats, float]:
        """Return all coefficients of this row set's part of Dφ, and a bound on their rounding."""
        weights, tables, rounding_scale = self._columns(phi)
        tensor = sum_of_products(weights, tables)
        rounding_scale += self._add_trend(tensor, phi)
        rate = rounding_rate(self.product.axes, self.parts, self.operators[0], len(weights))
        return tensor, rounding_scale * rate

    def approximate_tensor(self, phi: Functions, error: float) -> Floats:
        """Return nearly the same, much faster, from a small core (a Tucker decomposition).

        It serves to find violated rows, and proves nothing. Its `error` is relative to ‖φ‖.
        """
        weights, tables, _ = self._columns(phi)
        spans = [
            axis.leading_span(
                [(p.rates[j], r[j]) for p in self.parts for r, _ in self.operators[0].terms], error
            )
            for j, axis in enumerate(self.product.axes)
        ]
        tensor = sum_of_products(weights, [u.T @ t for u, t in zip(spans, tables, strict=True)])
        tensor = tensor.astype(np.float32 if error > SINGLE_ERROR else np.float64)
        for span in spans:  # each step expands the first axis, and moves it to the end
            tensor = tensor.reshape(span.shape[1], -1).T @ span.T.astype(tensor.dtype)
        tensor = tensor.reshape(self.product.shape)
        self._add_trend(tensor, phi)
        return tensor

    def least(
        self, functions: Functions, W: Floats, f_0: Sequence[Functions | None], norms: Floats
    ) -> Floats:
        assert self.eta is not None
        least_rows = np.full(len(f_0), -math.inf)
        for i, comparison in enumerate(f_0):
            phi = functions.mixed(W[:, [i]])
            tensor, rounding = self.tensor(phi if comparison is None else phi - comparison)
            least_rows[i] = tensor.min() - rounding - self.eta[0] * norms[i]
        return least_rows
