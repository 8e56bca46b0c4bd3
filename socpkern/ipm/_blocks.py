"""Matrices made of row blocks G S: a dense G, shared between blocks, and a sparse S.

S is a list of links, each of which adds a multiple of a run of variables to a run of G's inputs.
The non-crossing rows of two quantiles, for instance, are

    G = [features  1  −η],    S x = (w₂ − w₁,  b₂ − b₁,  t).

A block may repeat rows of G, or have the identity for G. Neighbouring blocks with the same G form a
batch, which one matrix product serves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm._cones import Cones, unscale_cone
from socpkern.ipm._envelope import Envelope, factorise, substitute
from socpkern.ipm.native._blas import PLAIN, TRANSPOSED, gemm, gemv
from socpkern.ipm.native._lanes import LANES, accumulate, aligned_zeros, fill, scale, total
from socpkern.ipm.native._linking import Struct, linked
from socpkern.ipm.native._tiles import SMALL, STRIP, WIDE_STRIP, add_products

# Columns of the table of blocks.
ROW, N_ROWS = 0, 1  # the block's first row in the program, and its number of rows
HEIGHT, WIDTH = 2, 3  # the shape of G
MATRIX = 4  # G's place in `matrices`, or −1 for the identity
REPEATS = 5  # the block's place in `repeats`, or −1 if each row of G is used once
TRANSPOSE = 6  # the place of a copy of Gᵀ in `matrices`, or −1
BATCH = 7  # the batch's size for its first block, and 0 for the others
LINK, LINK_END = 8, 9  # the block's range in the table of links
CONE = 10  # the block's first cone, or −1 for linear rows
GRAM = 11  # the block's place in `grams`
MIRROR = 12  # whether the block's links read the lower triangle of its Gram matrix
COLUMNS = 13

# Columns of the table of links: a link's first input of G, its first variable, and their number.
INPUT, VARIABLE, LENGTH, LINK_COLUMNS = range(4)

CHUNK = 96  # rows scaled at a time, so that they stay in cache; a multiple of 3, for small cones


@dataclass(frozen=True, eq=False)
class Blocks(Struct):
    """The tables, the numbers that they point into, and work space."""

    count: int
    tallest: int
    widest: int
    table: Indices
    links: Indices
    coefficients: Floats  # one for each link
    matrices: Floats  # row-major
    repeats: Indices  # row i of G stands for rows repeats[i]:repeats[i + 1] of its block
    grams: Floats
    inputs: Floats  # work space for the S x of a batch
    outputs: Floats  # work space for the G S x of a batch, before its rows are repeated


@linked
def _product(matrix: Floats, length: int, depth: int, count: int, v: Floats, out: Floats) -> None:
    """Multiply `count` vectors by a row-major matrix of `depth` rows, from the left."""
    if count == 1:
        gemv((PLAIN, length, depth, 1.0, matrix, length, v, 1, 0.0, out, 1))
    else:
        gemm((PLAIN, PLAIN, length, count, depth, 1.0, matrix, length, v, depth, 0.0, out, length))


@linked
def forward(blocks: Blocks, x: Floats, out: Floats) -> None:
    """Write the product with x to the blocks' rows of out."""
    for block in range(blocks.count):
        entry = blocks.table[block * COLUMNS :]
        count, height, width, rows = entry[BATCH], entry[HEIGHT], entry[WIDTH], out[entry[ROW] :]
        if count == 0:
            continue
        inputs = rows if entry[MATRIX] < 0 else blocks.inputs
        fill(count * width, 0.0, inputs)
        for member in range(count):
            for k in range(entry[member * COLUMNS + LINK], entry[member * COLUMNS + LINK_END]):
                link = blocks.links[k * LINK_COLUMNS :]
                target = inputs[member * width + link[INPUT] :]
                accumulate(link[LENGTH], blocks.coefficients[k], x[link[VARIABLE] :], target)
        if entry[MATRIX] < 0:
            continue
        outputs = rows if entry[REPEATS] < 0 else blocks.outputs
        G = blocks.matrices[entry[MATRIX] :]
        if entry[TRANSPOSE] >= 0:
            _product(blocks.matrices[entry[TRANSPOSE] :], height, width, count, inputs, outputs)
        elif count == 1:
            gemv((TRANSPOSED, width, height, 1.0, G, width, inputs, 1, 0.0, outputs, 1))
        else:
            shape = TRANSPOSED, PLAIN, height, count, width
            gemm((*shape, 1.0, G, width, inputs, width, 0.0, outputs, height))
        ends = blocks.repeats[entry[REPEATS] :]
        for member in range(count if entry[REPEATS] >= 0 else 0):
            for i in range(height):
                repeated = rows[member * entry[N_ROWS] + ends[i] :]
                fill(ends[i + 1] - ends[i], outputs[member * height + i], repeated)


@linked
def _merge_repeats(ends: Indices, height: int, rows: Floats, merged: Floats) -> None:
    """Sum a block's vector over the rows that repeat a row of G."""
    for i in range(height):
        merged[i] = total(ends[i + 1] - ends[i], rows[ends[i] :])


@linked
def adjoint(blocks: Blocks, factor: float, z: Floats, out: Floats) -> None:
    """Add factor times the transposed product with z to out."""
    for block in range(blocks.count):
        entry = blocks.table[block * COLUMNS :]
        count, height, width, inputs = entry[BATCH], entry[HEIGHT], entry[WIDTH], z[entry[ROW] :]
        if count == 0:
            continue
        if entry[REPEATS] >= 0:
            for member in range(count):
                rows, merged = inputs[member * entry[N_ROWS] :], blocks.outputs[member * height :]
                _merge_repeats(blocks.repeats[entry[REPEATS] :], height, rows, merged)
            inputs = blocks.outputs
        if entry[MATRIX] >= 0:
            _product(blocks.matrices[entry[MATRIX] :], width, height, count, inputs, blocks.inputs)
            inputs = blocks.inputs
        for member in range(count):
            for k in range(entry[member * COLUMNS + LINK], entry[member * COLUMNS + LINK_END]):
                link = blocks.links[k * LINK_COLUMNS :]
                source, target = inputs[member * width + link[INPUT] :], out[link[VARIABLE] :]
                accumulate(link[LENGTH], factor * blocks.coefficients[k], source, target)


@linked
def _cone_gram(size: int, w: Floats, beta: float, gram: Floats) -> None:
    """Write W⁻² = (2 Jw (Jw)ᵀ − J) / β², which is diagonal plus rank one."""
    factor = 1.0 / (beta * beta)
    for i in range(size):
        row = gram[i * size :]
        scale(size, (2.0 if i else -2.0) * factor * w[i], w, row)
        row[0] = -row[0]
        row[i] += factor if i else -factor


@linked
def form_gram(blocks: Blocks, block: int, cones: Cones, weights: Floats, work: Floats) -> None:
    """Write a block's Gᵀ W⁻² G, with `weights` for W⁻² on linear rows."""
    entry = blocks.table[block * COLUMNS :]
    height, width, cone = entry[HEIGHT], entry[WIDTH], entry[CONE]
    gram, merged, w = blocks.grams[entry[GRAM] :], weights[entry[ROW] :], cones.w[entry[ROW] :]
    if entry[MATRIX] < 0:
        _cone_gram(width, w, cones.beta[cone], gram)
        return
    stride = -(-width // LANES) * LANES
    roots = work[(CHUNK + 1) * stride :]
    if entry[REPEATS] >= 0:
        _merge_repeats(blocks.repeats[entry[REPEATS] :], height, merged, roots)
    else:
        scale(height, 1.0, merged, roots)
    for i in range(height):
        roots[i] = 1.0 if cone >= 0 else math.sqrt(roots[i])
    fill(width * width, 0.0, gram)
    step = STRIP if width <= SMALL else WIDE_STRIP
    for top in range(0, height, CHUNK):
        count, G = min(CHUNK, height - top), blocks.matrices[entry[MATRIX] + top * width :]
        for i in range(count):
            scale(width, roots[top + i], G[i * width :], work[i * stride :])
        for i in range(0, count if cone >= 0 else 0, 3):
            beta, rows = cones.beta[cone + (top + i) // 3], work[i * stride :]
            unscale_cone(3, w[top + i :], beta, rows, stride, work[CHUNK * stride :])
        i = 0
        while i < width:
            left, out = work[i:], gram[i * width + i :]
            add_products(
                min(step, width - i), width - i, count, 1.0, left, left, stride, out, width
            )
            i += step
    for i in range(width * entry[MIRROR]):
        for j in range(i):
            gram[i * width + j] = gram[j * width + i]


def gram_work(*users: Blocks) -> Floats:
    """Return work space for `form_gram`, whose rows start where a lane of memory does."""
    sizes = ((CHUNK + 1) * (blocks.widest + LANES) + blocks.tallest for blocks in users)
    return aligned_zeros(max(sizes))


@linked
def scatter_gram(blocks: Blocks, block: int, matrix: Envelope) -> None:
    """Add a block's Sᵀ (Gᵀ W⁻² G) S to the matrix's upper triangle."""
    entry = blocks.table[block * COLUMNS :]
    width, gram = entry[WIDTH], blocks.grams[entry[GRAM] :]
    for k in range(entry[LINK], entry[LINK_END]):
        for other in range(entry[LINK], entry[LINK_END]):
            down, across = blocks.links[k * LINK_COLUMNS :], blocks.links[other * LINK_COLUMNS :]
            top, left, length = down[VARIABLE], across[VARIABLE], across[LENGTH]
            if left < top:
                continue
            factor = blocks.coefficients[k] * blocks.coefficients[other]
            origin = matrix.origin if left < matrix.border else matrix.border_origin
            corner = gram[down[INPUT] * width + across[INPUT] :]
            for i in range(down[LENGTH]):
                skipped = i - i % LANES if left == top else 0
                target = matrix.values[origin[top + i] + left + skipped :]
                accumulate(length - skipped, factor, corner[i * width + skipped :], target)


@dataclass(frozen=True, eq=False)
class BlockMatrix(Struct):
    """P + Aᵀ D A,  with  P = diag(ridge) + RᵀR."""

    rows: Blocks  # A
    root: Blocks  # R
    cones: Cones
    envelope: Envelope
    diagonal: Floats  # the ridge, regularised
    ridge: Floats
    has_grams: bool  # whether threads form the blocks' Gram matrices before each factorisation
    root_rows: Floats  # work space for R x
    work: Floats


@linked
def block_curvature(matrix: BlockMatrix, x: Floats, out: Floats) -> None:
    """Write P x."""
    for i in range(matrix.envelope.size):
        out[i] = matrix.ridge[i] * x[i]
    forward(matrix.root, x, matrix.root_rows)
    adjoint(matrix.root, 1.0, matrix.root_rows, out)


@linked
def assemble(matrix: BlockMatrix, weights: Floats, boost: float) -> None:
    """Form the matrix, with its diagonal enlarged by the share `boost`."""
    envelope = matrix.envelope
    fill(envelope.n_values, 0.0, envelope.values)
    for block in range(matrix.rows.count):
        if not matrix.has_grams:
            form_gram(matrix.rows, block, matrix.cones, weights, matrix.work)
        scatter_gram(matrix.rows, block, envelope)
    for block in range(matrix.root.count):
        scatter_gram(matrix.root, block, envelope)
    for i in range(envelope.size):
        origin = envelope.origin[i] if i < envelope.border else envelope.border_origin[i]
        row = envelope.values[origin:]
        row[i] = (1.0 + boost) * (row[i] + matrix.diagonal[i])


@linked
def factorise_blocks(matrix: BlockMatrix, weights: Floats, boost: float) -> bool:
    """Form the matrix and factorise it; False if it is not definite."""
    assemble(matrix, weights, boost)
    return factorise(matrix.envelope)


@linked
def substitute_blocks(matrix: BlockMatrix, x: Floats) -> None:
    """Overwrite x with the matrix's inverse times x."""
    substitute(matrix.envelope, x)
