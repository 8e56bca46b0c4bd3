"""Text columns whose levels the interior-point method takes as blocks of an arrow matrix.

A column of many levels has features for each level, which are zero at all the others. So neither
the Hessian nor a row joins two of its levels, unless other features are eliminated first.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from socpkern._types import Floats, Indices, Mask
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.kernels._ridge_system import CholeskySystem, RidgeSystem
from socpkern.kernels.splines._design import SIZES
from socpkern.kernels.splines._level_block import BorderedSystem, LevelBlock
from socpkern.kernels.splines._table import Table

# The levels of two columns are coupled, and conjugate gradients then make an iteration so many
# times as dear. So a second column stays in the border while that is cheaper.
COUPLED_COST = 10.0


class LevelBlocks:
    """`features` has a (levels, k) array of each such column's. The others are the `border`."""

    def __init__(self, features: dict[int, Indices], width: int) -> None:
        self.features, self.width = features, width
        is_border = np.ones(width, dtype=bool)
        for by_level in features.values():
            is_border[by_level] = False
        self.border: Indices = np.flatnonzero(is_border)

    def cost(self, n_curves: int) -> float:
        """Estimate the multiplications of one factorisation."""
        size, squares = len(self.border), sum(q * q for q in range(1, n_curves + 1))
        flops = (self.width - size) * squares * size**2 + (n_curves * size) ** 3 / 3
        return flops * (COUPLED_COST if len(self.features) > 1 else 1.0)

    def metric(self, matrix: sparse.csr_array, n_curves: int) -> Metric:
        """Return the same metric for each curve. It must not couple a level to anything else."""
        inside = np.setdiff1d(np.arange(self.width), self.border)
        levels = np.zeros(self.width, dtype=np.int64)
        for by_level in self.features.values():
            levels[by_level] = by_level[:, :1]
        system = BorderedSystem(
            inside,
            self.border,
            LevelBlock(matrix[inside][:, inside], levels[inside]),
            np.zeros((len(inside), len(self.border))),
            CholeskySystem(matrix[self.border][:, self.border].toarray()),
        )
        return ArrowMetric([system] * n_curves, self)


def level_blocks(
    table: Table, is_constrained: Mask, n_curves: int, most_columns: int
) -> LevelBlocks | None:
    """Return the cheapest blocks, or None if a dense matrix of the constrained features wins."""
    by_column: dict[int, list[Indices]] = {}
    for term in table.terms if table.level_rank > SIZES.many_levels else ():
        if (axis := term.level_axis) is not None:
            by_level = term.span.start + np.argsort(term.picks[axis], kind="stable")
            parts = by_column.setdefault(term.inputs[axis], [])
            parts.append(by_level.reshape(term.loadings[axis].shape[1], -1))
    features = [(j, np.hstack(parts)) for j, parts in by_column.items()]
    features.sort(key=lambda column: -column[1].size)
    counts = range(1, min(len(features), most_columns) + 1)
    choices = [LevelBlocks(dict(features[:count]), len(is_constrained)) for count in counts]
    best = min(choices, key=lambda blocks: blocks.cost(n_curves), default=None)
    # Without blocks, the curves make a block tridiagonal matrix.
    dense_cost = (7 * n_curves - 6) * float(is_constrained.sum()) ** 3 / 3
    return best if best and best.cost(n_curves) < dense_cost else None


class ArrowParts(NamedTuple):
    """One curve's matrix. `coupling` is what the other parts lack to it."""

    border: Floats
    inner: list[Floats]  # for each column: (levels, k, k)
    outer: list[Floats]  # likewise: (levels, k, the border's size)
    coupling: sparse.coo_array


class ArrowMetric(Metric):
    """A Hessian on all features, in which no level is eliminated."""

    def __init__(self, systems: Sequence[RidgeSystem], blocks: LevelBlocks) -> None:
        self.systems, self.blocks = systems, blocks

    def times(self, v: Floats) -> Floats:
        return np.array([system.times(row) for system, row in zip(self.systems, v, strict=True)])

    def solve(self, v: Floats) -> Floats:
        return np.array([system.solve(row) for system, row in zip(self.systems, v, strict=True)])

    @functools.cached_property
    def parts(self) -> list[ArrowParts]:
        """Each curve's matrix, cut up for the solver."""
        return [self._cut(system) for system in self.systems]

    def _cut(self, system: RidgeSystem) -> ArrowParts:
        """With m columns, the blocks are taken m times, so that the arrow lies above the matrix."""
        assert isinstance(system, BorderedSystem)
        blocks, among_levels = self.blocks, system.levels.matrix
        is_dense = np.isin(blocks.border, system.dense)
        others = system.sparse.searchsorted(blocks.border[~is_dense])
        outer = np.empty((len(system.sparse), len(blocks.border)))
        outer[:, is_dense] = to_dense = among_levels @ system.fitted
        outer[:, ~is_dense] = among_levels[:, others].toarray()
        border = np.empty((len(blocks.border),) * 2)
        border[np.ix_(is_dense, is_dense)] = system.residual.matrix + system.fitted.T @ to_dense
        border[~is_dense], border[:, ~is_dense] = outer[others], outer[others].T

        entries = among_levels.tocoo()
        rows, columns = system.sparse[entries.row], system.sparse[entries.col]
        column_of, level, slot = np.full((3, blocks.width), -1)
        for index, by_level in enumerate(blocks.features.values()):
            column_of[by_level] = index
            level[by_level], slot[by_level] = np.indices(by_level.shape)
        count, is_same = len(blocks.features), column_of[rows] == column_of[columns]
        inner, outers = [], []
        for index, by_level in enumerate(blocks.features.values()):
            inner.append(np.zeros((*by_level.shape, by_level.shape[1])))
            chosen = is_same & (column_of[rows] == index)
            places = level[rows[chosen]], slot[rows[chosen]], slot[columns[chosen]]
            inner[-1][places] = count * entries.data[chosen]
            outers.append(outer[system.sparse.searchsorted(by_level)])
        values = entries.data * (1.0 - count * is_same)
        chosen = (column_of[rows] >= 0) & (column_of[columns] >= 0) & (values != 0.0)
        coupling = values[chosen], (rows[chosen], columns[chosen])
        return ArrowParts(border, inner, outers, sparse.coo_array(coupling, (blocks.width,) * 2))
