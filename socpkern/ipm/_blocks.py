"""Matrices made of row blocks G S: a dense G, shared between blocks, and a sparse S.

S is a list of links, each of which adds a multiple of a run of variables to a run of G's inputs.
The non-crossing rows of two quantiles, for instance, are

    G = [features  1  −η],    S x = (w₂ − w₁,  b₂ − b₁,  t).

A block may repeat rows of G, or have the identity for G.
"""

import math
from typing import NamedTuple

from socpkern._types import Floats, Indices
from socpkern.ipm._blas import PLAIN, TRANSPOSED, UPPER, gemv, syrk
from socpkern.ipm._cones import Cones, scale_cone
from socpkern.ipm._envelope import Envelope
from socpkern.ipm._jit import compiled
from socpkern.ipm._vectors import accumulate, clear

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
    repeats: Indices  # the row of G behind each row of a block
    inputs: Floats
    outputs: Floats


@compiled
def forward(blocks: Blocks, x: Floats, out: Floats) -> None:
    """Write the product with x to the blocks' rows of out."""
    for block in range(len(blocks.table)):
        entry = blocks.table[block]
        height, width = entry[HEIGHT], entry[WIDTH]
        rows = out[entry[ROW] : entry[ROW] + entry[N_ROWS]]
        inputs = rows if entry[MATRIX] < 0 else blocks.inputs[:width]
        clear(inputs)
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
            source = blocks.repeats[entry[REPEATS] :]
            for i in range(len(rows)):
                rows[i] = outputs[source[i]]


@compiled
def _merge_repeats(source: Indices, rows: Floats, merged: Floats) -> None:
    """Sum a block's vector over the rows that repeat a row of G."""
    clear(merged)
    total = 0.0
    for i in range(len(rows)):
        total += rows[i]
        if i + 1 == len(rows) or source[i + 1] != source[i]:
            merged[source[i]] += total
            total = 0.0


@compiled
def adjoint(blocks: Blocks, factor: float, z: Floats, out: Floats) -> None:
    """Add factor times the transposed product with z to out."""
    for block in range(len(blocks.table)):
        entry = blocks.table[block]
        inputs = rows = z[entry[ROW] : entry[ROW] + entry[N_ROWS]]
        if entry[REPEATS] >= 0:
            rows = blocks.outputs[: entry[HEIGHT]]
            _merge_repeats(blocks.repeats[entry[REPEATS] :], inputs, rows)
        if entry[MATRIX] >= 0:
            G, inputs, width = blocks.matrices[entry[MATRIX] :], blocks.inputs, entry[WIDTH]
            gemv((PLAIN, width, entry[HEIGHT], 1.0, G, width, rows, 1, 0.0, inputs, 1))
        for k in range(entry[LINK], entry[LINK_END]):
            link = blocks.links[k]
            target = out[link[VARIABLE] : link[VARIABLE] + link[LENGTH]]
            accumulate(factor * blocks.coefficients[k], inputs[link[INPUT] :], target)


@compiled
def _cone_gram(w: Floats, beta: float, gram: Floats) -> None:
    """Write W⁻² = (2 Jw (Jw)ᵀ − J) / β², which is diagonal plus rank one."""
    size, factor = len(w), 1.0 / (beta * beta)
    for i in range(size):
        row, along = gram[i * size :], 2.0 * factor * w[i]
        for j in range(i + 1):
            row[j] = along * w[j]
        row[0] = -row[0]
        row[i] += factor
    gram[0] = factor * (2.0 * w[0] * w[0] - 1.0)


@compiled
def _scale_small_cones(cones: Cones, cone: int, G: Floats, width: int, out: Floats) -> None:
    """Write W⁻¹G for a run of three-row cones, using W⁻¹'s columns."""
    inverse, scaled = out[:9], out[9:]
    for k in range(len(scaled) // (3 * width)):
        w = cones.w[cones.starts[cone + k] : cones.starts[cone + k + 1]]
        slab = G[3 * k * width :]
        first, second, third = slab, slab[width:], slab[2 * width :]
        clear(inverse)
        for i in range(3):
            column, row = inverse[3 * i : 3 * i + 3], scaled[(3 * k + i) * width :]
            column[i] = 1.0
            scale_cone(w, 1.0 / cones.beta[cone + k], -1.0, column, column)
            a, b, c = column[0], column[1], column[2]
            for j in range(width):
                row[j] = a * first[j] + b * second[j] + c * third[j]


@compiled
def block_grams(
    blocks: Blocks, which: Indices, cones: Cones, weights: Floats, grams: Floats, work: Floats
) -> None:
    """Write the lower triangle of Gᵀ W⁻² G for the chosen blocks; linear rows have `weights`."""
    for index in range(len(which)):
        entry = blocks.table[which[index]]
        height, width, cone = entry[HEIGHT], entry[WIDTH], entry[CONE]
        gram = grams[entry[GRAM] :]
        if entry[MATRIX] < 0:
            _cone_gram(cones.w[entry[ROW] : entry[ROW] + height], cones.beta[cone], gram)
            continue
        scaled = work[9:]
        merged = rows = weights[entry[ROW] : entry[ROW] + entry[N_ROWS]]
        if entry[REPEATS] >= 0:
            merged = scaled[CHUNK * width : CHUNK * width + height]
            _merge_repeats(blocks.repeats[entry[REPEATS] :], rows, merged)
        for top in range(0, height, CHUNK):
            count, G = min(CHUNK, height - top), blocks.matrices[entry[MATRIX] + top * width :]
            if cone >= 0:
                _scale_small_cones(cones, cone + top // 3, G, width, work[: 9 + count * width])
            else:
                for i in range(count):
                    root, row, target = (
                        math.sqrt(merged[top + i]),
                        G[i * width :],
                        scaled[i * width :],
                    )
                    for j in range(width):
                        target[j] = root * row[j]
            keep = 1.0 if top else 0.0
            syrk((UPPER, PLAIN, width, count, 1.0, scaled, width, keep, gram, width))


@compiled
def scatter_grams(blocks: Blocks, grams: Floats, matrix: Envelope) -> None:
    """Add Sᵀ (Gᵀ W⁻² G) S of every block to the matrix."""
    for block in range(len(blocks.table)):
        entry = blocks.table[block]
        width, gram = entry[WIDTH], grams[entry[GRAM] :]
        for i in range(width):
            row = gram[i * width :]
            for j in range(i):
                gram[j * width + i] = row[j]
        for k in range(entry[LINK], entry[LINK_END]):
            for other in range(entry[LINK], entry[LINK_END]):
                down, across = blocks.links[k], blocks.links[other]
                if across[VARIABLE] > down[VARIABLE]:
                    continue
                factor = blocks.coefficients[k] * blocks.coefficients[other]
                for i in range(down[LENGTH]):
                    source = gram[(down[INPUT] + i) * width + across[INPUT] :]
                    target = matrix.values[matrix.origin[down[VARIABLE] + i] + across[VARIABLE] :]
                    for j in range(across[LENGTH]):
                        target[j] += factor * source[j]
