"""Matrices made of row blocks G S: a dense G, shared between blocks, and a sparse S.

S is a list of links, each of which adds a multiple of a run of variables to a run of G's inputs.
The non-crossing rows of two quantiles, for instance, are

    G = [features  1  −η],    S x = (w₂ − w₁,  b₂ − b₁,  t).

A block may repeat rows of G, or have the identity for G.
"""

from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm._blas import PLAIN, SMALL, STRIP, TRANSPOSED, WIDE_STRIP, gemm, gemv
from socpkern.ipm._cones import Cones
from socpkern.ipm._envelope import Envelope
from socpkern.ipm._jit import compiled, helper
from socpkern.ipm._vectors import accumulate

# Columns of the table of blocks. MATRIX is −1 for the identity, REPEATS is −1 where each row of
# G is used once, and CONE is −1 for linear rows. GRAM is the block's place among the Gram matrices.
ROW, N_ROWS, HEIGHT, WIDTH, MATRIX, REPEATS, LINK, LINK_END, CONE, GRAM = range(10)
# Columns of the table of links.
INPUT, VARIABLE, LENGTH = range(3)

CHUNK = 192  # rows scaled at a time, so that they stay in cache; whole three-row cones


class Blocks(NamedTuple):
    """The tables, the numbers that they point into, and work space."""

    table: Indices
    links: Indices
    coefficients: Floats  # one for each link
    matrices: Floats  # row-major
    repeats: Indices  # row i of G stands for rows repeats[i]:repeats[i + 1] of its block
    inputs: Floats
    outputs: Floats


@helper
def _clear(out: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0


@compiled
def forward(blocks: Blocks, x: Floats, out: Floats) -> None:
    """Write the product with x to the blocks' rows of out."""
    for block in range(len(blocks.table)):
        entry = blocks.table[block]
        height, width = entry[HEIGHT], entry[WIDTH]
        rows = out[entry[ROW] : entry[ROW] + entry[N_ROWS]]
        inputs = rows if entry[MATRIX] < 0 else blocks.inputs[:width]
        _clear(inputs)
        for k in range(entry[LINK], entry[LINK_END]):
            link = blocks.links[k]
            target = inputs[link[INPUT] : link[INPUT] + link[LENGTH]]
            accumulate(blocks.coefficients[k], x[link[VARIABLE] :], target)
        if entry[MATRIX] < 0:
            continue
        G = blocks.matrices[entry[MATRIX] :]
        outputs = rows if entry[REPEATS] < 0 else blocks.outputs
        gemv((TRANSPOSED, width, height, 1.0, G, width, inputs, 1, 0.0, outputs, 1))
        if entry[REPEATS] >= 0:
            ends = blocks.repeats[entry[REPEATS] :]
            for i in range(height):
                value = outputs[i]
                for j in range(ends[i], ends[i + 1]):
                    rows[np.uintp(j)] = value


@helper
def _merge_repeats(ends: Indices, height: int, rows: Floats, merged: Floats) -> None:
    """Sum a block's vector over the rows that repeat a row of G."""
    for i in range(height):
        total = 0.0
        for j in range(ends[i], ends[i + 1]):
            total += rows[np.uintp(j)]
        merged[i] = total


@compiled
def adjoint(blocks: Blocks, factor: float, z: Floats, out: Floats) -> None:
    """Add factor times the transposed product with z to out."""
    for block in range(len(blocks.table)):
        entry = blocks.table[block]
        inputs = rows = z[entry[ROW] :]
        if entry[REPEATS] >= 0:
            rows = blocks.outputs
            _merge_repeats(blocks.repeats[entry[REPEATS] :], entry[HEIGHT], inputs, rows)
        if entry[MATRIX] >= 0:
            G, inputs, width = blocks.matrices[entry[MATRIX] :], blocks.inputs, entry[WIDTH]
            gemv((PLAIN, width, entry[HEIGHT], 1.0, G, width, rows, 1, 0.0, inputs, 1))
        for k in range(entry[LINK], entry[LINK_END]):
            link = blocks.links[k]
            target = out[link[VARIABLE] : link[VARIABLE] + link[LENGTH]]
            accumulate(factor * blocks.coefficients[k], inputs[link[INPUT] :], target)


@compiled
def cone_grams(blocks: Blocks, which: Indices, cones: Cones, grams: Floats) -> None:
    """Write W⁻² = (2 Jw (Jw)ᵀ − J) / β², diagonal plus rank one, for blocks that are one cone."""
    for index in range(len(which)):
        entry = blocks.table[which[index]]
        size, w, beta = entry[WIDTH], cones.w[entry[ROW] :], cones.beta[entry[CONE]]
        factor = 1.0 / (beta * beta)
        for i in range(size):
            row, along = grams[entry[GRAM] + i * size :], (2.0 if i else -2.0) * factor * w[i]
            for j in range(size):
                row[j] = along * w[j]
            row[0] = -row[0]
            row[i] += factor if i else -factor


@helper
def _add_to_gram(
    weighted: Floats, G: Floats, count: int, width: int, gram: Floats, last: bool
) -> None:
    """Add weightedᵀ G to the upper triangle; after the last rows, mirror it."""
    step = STRIP if width <= SMALL else WIDE_STRIP
    for i in range(0, width, step):
        shape = (PLAIN, TRANSPOSED, width - i, min(step, width - i), count)
        gemm((*shape, 1.0, G[i:], width, weighted[i:], width, 1.0, gram[i * width + i :], width))
    for i in range(width if last else 0):
        for j in range(i):
            gram[np.uintp(i * width + j)] = gram[np.uintp(j * width + i)]


@compiled
def linear_grams(
    blocks: Blocks, which: Indices, weights: Floats, grams: Floats, work: Floats
) -> None:
    """Write Gᵀ diag(weights) G for blocks of linear rows."""
    for index in range(len(which)):
        entry = blocks.table[which[index]]
        height, width = entry[HEIGHT], entry[WIDTH]
        gram = grams[entry[GRAM] : entry[GRAM] + width * width]
        merged = rows = weights[entry[ROW] :]
        if entry[REPEATS] >= 0:
            merged = work[CHUNK * width :]
            _merge_repeats(blocks.repeats[entry[REPEATS] :], height, rows, merged)
        _clear(gram)
        for top in range(0, height, CHUNK):
            count, G = min(CHUNK, height - top), blocks.matrices[entry[MATRIX] + top * width :]
            for i in range(count):
                weight = merged[top + i]
                for j in range(i * width, (i + 1) * width):
                    work[np.uintp(j)] = weight * G[np.uintp(j)]
            _add_to_gram(work, G, count, width, gram, top + count == height)


@compiled
def small_cone_grams(
    blocks: Blocks, which: Indices, cones: Cones, grams: Floats, work: Floats
) -> None:
    """Write Gᵀ W⁻² G for blocks of three-row cones."""
    for index in range(len(which)):
        entry = blocks.table[which[index]]
        height, width = entry[HEIGHT], entry[WIDTH]
        gram = grams[entry[GRAM] : entry[GRAM] + width * width]
        _clear(gram)
        for top in range(0, height, CHUNK):
            count, G = min(CHUNK, height - top), blocks.matrices[entry[MATRIX] + top * width :]
            for i in range(0, count, 3):
                row, beta = entry[ROW] + top + i, cones.beta[entry[CONE] + (top + i) // 3]
                w0, w1, w2, factor = cones.w[row], cones.w[row + 1], cones.w[row + 2], beta**-2
                slab, target = G[i * width :], work[i * width :]
                for j in range(width):
                    a, b, c = slab[j], slab[width + j], slab[2 * width + j]
                    inner = 2.0 * (w0 * a - w1 * b - w2 * c)
                    target[j] = factor * (inner * w0 - a)
                    target[width + j] = factor * (b - inner * w1)
                    target[2 * width + j] = factor * (c - inner * w2)
            _add_to_gram(work, G, count, width, gram, top + count == height)


@compiled
def scatter_grams(blocks: Blocks, grams: Floats, matrix: Envelope) -> None:
    """Add Sᵀ (Gᵀ W⁻² G) S of every block to the matrix."""
    for block in range(len(blocks.table)):
        entry = blocks.table[block]
        width, gram = entry[WIDTH], grams[entry[GRAM] :]
        for k in range(entry[LINK], entry[LINK_END]):
            for other in range(entry[LINK], entry[LINK_END]):
                down, across = blocks.links[k], blocks.links[other]
                top, left, length = down[VARIABLE], across[VARIABLE], across[LENGTH]
                if left < top:
                    continue
                factor = blocks.coefficients[k] * blocks.coefficients[other]
                origin = matrix.origin if left < matrix.bounds[-2] else matrix.border_origin
                corner = down[INPUT] * width + across[INPUT]
                for i in range(down[LENGTH]):
                    source, target = (
                        gram[corner + i * width :],
                        matrix.values[origin[top + i] + left :],
                    )
                    for j in range(length):
                        target[j] += factor * source[j]
