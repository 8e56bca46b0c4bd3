"""Functions of a table's kernel, held by their raw coefficients."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from socpkern._threads import parallel_map
from socpkern._types import Floats, Indices
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._operators import Operator, along
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._one_point import OnePoint
from socpkern.kernels.splines._table import Table, contract

CHUNK = 16_384  # points evaluated at a time, so that temporaries stay in cache
THREADED_CHUNKS = 3  # the least number of chunks for which threads pay

_LocalValues = dict[tuple[int, int], tuple[Indices, Floats]]  # by input and order of derivative


@dataclass(frozen=True, eq=False)
class SplineExpansion(FittedTerm):
    """Its kernel is a table's raw one, whose features are B-splines, levels and their products."""

    kernel: Table
    coefficients: Floats
    has_centred_effects = True

    @classmethod
    def of(cls, table: Table, blocks: list[Floats], count: int) -> SplineExpansion:
        """Return the functions that have these raw coefficients in each term."""
        rows = [np.zeros((0, count)), *(block.reshape(-1, count) for block in blocks)]
        return cls(table.raw, np.vstack(rows))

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

    def _effect(
        self, index: int, operator: Operator, points: Floats, known: _LocalValues
    ) -> Floats:
        """Return D of one effect, as a (Q, n) array."""
        group, block = self.kernel.groups[index], self.blocks[index]
        flat, total = block.reshape(-1, block.shape[-1]).T, np.zeros((block.shape[-1], len(points)))
        for orders, factor in self.kernel.monomials(operator, group):
            for j, order in zip(group, orders, strict=True):
                if (j, order) not in known:
                    known[j, order] = self.kernel.factor(j).local(points[:, j], order)
            (first, weights), *others = (known[key] for key in zip(group, orders, strict=True))
            if not others:
                # Differences from the last coefficient keep a flat interval exactly flat.
                base, part = flat.take(first + len(weights) - 1, axis=1), np.zeros_like(total)
                for offset, weight in enumerate(weights[:-1]):
                    part += weight * (flat.take(first + offset, axis=1) - base)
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

    @functools.cached_property
    def _one_point(self) -> OnePoint:
        return OnePoint(self.kernel, self.coefficients)

    def evaluate(self, operator: Operator, points: Floats) -> Floats:
        if 0 < len(points) < len(self.blocks) and operator == along(points.shape[1]):
            return np.array([self._one_point.values(point) for point in points])
        values = np.zeros((len(points), self.coefficients.shape[1]))

        def fill(top: int) -> None:
            known: _LocalValues = {}
            for index in range(len(self.blocks)):
                values[top : top + CHUNK] += self._effect(
                    index, operator, points[top : top + CHUNK], known
                ).T

        parallel_map(fill, range(0, len(points), CHUNK), THREADED_CHUNKS)
        return values

    @property
    def highest_order(self) -> float:
        return math.inf  # derivatives of any order are taken piece by piece

    def effects(self, inputs: tuple[int, ...]) -> Sequence[tuple[int, ...]]:
        return self.kernel.groups

    def effect_values(self, points: Floats, which: Sequence[int]) -> Iterator[Floats]:
        known: _LocalValues = {}
        effects, value = self._with_centred_pairs, along(points.shape[1])
        return (effects._effect(index, value, points, known).T for index in which)

    @functools.cached_property
    def _with_centred_pairs(self) -> SplineExpansion:
        """The same functions, with the main effects that pairs hold moved to the columns' terms."""
        table, blocks = self.kernel, list(self.blocks)
        for t in table.pairs_with_mains:
            for axis, j in enumerate(table.groups[t]):
                shares = table.factor(table.groups[t][1 - axis]).shares
                main, column = np.average(blocks[t], 1 - axis, shares), table.groups.index((j,))
                blocks[t] = blocks[t] - np.expand_dims(main, 1 - axis)
                blocks[column] = blocks[column] + main
        return (
            self.of(table, blocks, self.coefficients.shape[1]) if table.pairs_with_mains else self
        )

    def knots(self, j: int, only_warped: bool = False) -> Floats | None:
        factor = self.kernel.columns[j]
        if not isinstance(factor, Numbers) or (only_warped and factor.spline.warp is None):
            return None
        return factor.cubics.knots

    def saved(self) -> tuple[list[dict[str, Any]], Floats]:
        return [], self.coefficients

    def rounding_scale(self) -> Floats:
        return np.asarray(np.abs(self.coefficients).sum(axis=0))

    def norms(self) -> Floats:
        return np.asarray(np.linalg.norm(self.coefficients, axis=0) + self.rounding())
