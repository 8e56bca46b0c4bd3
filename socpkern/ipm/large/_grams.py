"""The blocks' Gram matrices Gᵀ D G, with the light rows in single precision.

The Newton matrix is at least the ridge, and each solve is refined against the rows themselves. So
an error of a share of the ridge costs only refinement. Only the few rows near their bounds weigh
so much that they need double precision, and those far from their bounds can be left out.
"""

import numpy as np

from socpkern._blas import add_gram, mirror
from socpkern._types import Floats, Indices
from socpkern.ipm._blocks import (
    COLUMNS,
    CONE,
    GRAM,
    HEIGHT,
    MATRIX,
    MIRROR,
    REPEATS,
    WIDTH,
    BlockMatrix,
    form_gram,
    gram_work,
)
from socpkern.ipm._program import Block

# Rows are sorted by their part in the Gram matrix's trace. The lightest, up to a total of
# NEGLIGIBLE times the ridge, are left out. The next, up to LIGHT times the ridge, are taken in
# single precision. Either changes the matrix by a fraction of the ridge.
NEGLIGIBLE, LIGHT = 0.5, 1e7
CHUNK = 256  # rows scaled at a time, so that they stay in cache


class BlockGram:
    """Forms the Gram matrix of a block, which has this index among the matrix's rows."""

    def __init__(self, matrix: BlockMatrix, block: Block, index: int) -> None:
        self.matrix, self.block, self.index = matrix, block, index
        self.entry = entry = matrix.rows.table[index * COLUMNS :][:COLUMNS].tolist()
        height, width = entry[HEIGHT], entry[WIDTH]
        self.gram = matrix.rows.grams[entry[GRAM] :][: width**2].reshape(width, width)
        ridges = np.full(width, np.inf)
        for column, run, coefficient in block.links:
            part = ridges[column : column + run.size]
            np.minimum(part, 2.0 * run.ridge / (coefficient**2 or 1.0), out=part)
        # Most columns are features, so the median is their ridge.
        self.ridge = float(np.nan_to_num(np.median(ridges), posinf=0.0))
        #: The few columns with less of a ridge, such as an intercept's. They are formed exactly.
        self.exact = np.flatnonzero(ridges < self.ridge)
        if entry[CONE] < 0:
            self.rows = matrix.rows.matrices[entry[MATRIX] :][: height * width].reshape(-1, width)
            self.squares = np.einsum("ij,ij->i", self.rows, self.rows)

    def form(self, weights: Floats) -> bool:
        """Write the matrix, given the weights of all linear rows; say whether all were light."""
        blocks, entry = self.matrix.rows, self.entry
        if entry[CONE] >= 0:
            form_gram(blocks, self.index, self.matrix.cones, weights, gram_work(blocks))
            return bool(self.gram.trace() < LIGHT * self.ridge)
        weights = self.block.of(weights)
        if entry[REPEATS] >= 0:
            weights = np.add.reduceat(weights, blocks.repeats[entry[REPEATS] :][: entry[HEIGHT]])
        order = np.argsort(traces := weights * self.squares)
        limits = self.ridge * np.array([NEGLIGIBLE, LIGHT])
        negligible, light, heavy = np.split(order, traces[order].cumsum().searchsorted(limits))
        self.gram[:] = self._add(np.zeros(self.gram.shape, np.float32), light, weights)
        self._add(self.gram, heavy, weights)
        if len(negligible) or len(light):
            products = (self.rows[:, self.exact].T * weights) @ self.rows
            self.gram[self.exact], self.gram[:, self.exact] = products, products.T
        if entry[MIRROR]:
            mirror(self.gram)
        return not len(heavy)

    def _add(self, gram: Floats, chosen: Indices, weights: Floats) -> Floats:
        for top in range(0, len(chosen), CHUNK):
            part = chosen[top : top + CHUNK]
            scaled = self.rows.take(part, axis=0).astype(gram.dtype, copy=False)
            scaled *= np.sqrt(weights[part, None]).astype(gram.dtype)
            add_gram(gram, scaled)
        return gram
