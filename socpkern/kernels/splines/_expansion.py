"""Functions of a table's kernel, held by their raw coefficients."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from socpkern._threads import parallel_map
from socpkern._types import Floats, Indices
from socpkern.kernels._functionals import Expansion, Functionals
from socpkern.kernels._operators import Operator
from socpkern.kernels.splines._table import Table, contract

CHUNK = 16_384  # points evaluated at a time, so that temporaries stay in cache
THREADED_CHUNKS = 8  # from which threads pay

Known = dict[tuple[int, int], tuple[Indices, Floats]]  # local values, by input and order


@dataclass(frozen=True, eq=False)
class SplineExpansion(Expansion):
    """An expansion in the features of a table's raw kernel. It has no centres."""

    kernel: Table

    @classmethod
    def of(cls, table: Table, blocks: list[Floats], count: int) -> SplineExpansion:
        """Return the functions that have these raw coefficients in each term."""
        rows = [np.zeros((0, count)), *(block.reshape(-1, count) for block in blocks)]
        return cls(table.raw, Functionals(), np.vstack(rows))

    @classmethod
    def of_features(cls, table: Table, w: Floats) -> SplineExpansion:
        """Return the functions with the coordinates w, of shape (features, Q)."""
        blocks = [contract(list(term.loadings), term.core(w)) for term in table.terms]
        return cls.of(table, blocks, w.shape[1])

    @functools.cached_property
    def blocks(self) -> list[Floats]:
        """Each term's coefficients, with an axis for each input and a last one for the function."""
        shapes = [self.kernel.raw_shape(group) for group in self.kernel.groups]
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        return [
            self.coefficients[start:stop].reshape(*shape, -1)
            for shape, (start, stop) in zip(shapes, ends, strict=True)
        ]

    def term(self, index: int, operator: Operator, points: Floats, known: Known) -> Floats:
        """Return D of one term, as a (Q, n) array."""
        group, block = self.kernel.groups[index], self.blocks[index]
        flat, total = block.reshape(-1, block.shape[-1]).T, np.zeros((block.shape[-1], len(points)))
        for orders, factor in self.kernel.monomials(operator, group):
            for j, order in zip(group, orders, strict=True):
                if (j, order) not in known:
                    known[j, order] = self.kernel.factor(j).local(points[:, j], order)
            (first, weights), *others = (known[key] for key in zip(group, orders, strict=True))
            if not others:
                # Differences from the last coefficient keep a flat stretch exactly flat.
                base, part = flat.take(first + len(weights) - 1, axis=1), np.zeros_like(total)
                for offset, own in enumerate(weights[:-1]):
                    part += own * (flat.take(first + offset, axis=1) - base)
                total += factor * (part if orders[0] else part + base)
                continue
            corner = first * block.shape[1] + others[0][0]
            for (a, down), (b, across) in itertools.product(
                enumerate(weights), enumerate(others[0][1])
            ):
                total += (
                    factor * down * across * flat.take(corner + (a * block.shape[1] + b), axis=1)
                )
        return total

    def evaluate(self, operator: Operator, points: Floats) -> Floats:
        values = np.zeros((len(points), self.coefficients.shape[1]))

        def fill(top: int) -> None:
            known: Known = {}
            for index in range(len(self.blocks)):
                values[top : top + CHUNK] += self.term(
                    index, operator, points[top : top + CHUNK], known
                ).T

        parallel_map(fill, range(0, len(points), CHUNK), THREADED_CHUNKS)
        return values

    def mass(self) -> Floats:
        return np.asarray(np.abs(self.coefficients).sum(axis=0))

    def norms(self) -> Floats:
        return np.asarray(np.linalg.norm(self.coefficients, axis=0) + self.rounding())
