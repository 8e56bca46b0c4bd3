"""The blocks of a program as one matrix, packed for compiled code."""

from collections.abc import Sequence

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm._blocks import COLUMNS, HEIGHT, WIDTH, Blocks
from socpkern.ipm._program import Block

# Handling repeated rows costs, for each distinct row, about as much as this many multiplications in
# a Gram matrix. Where repeats would save less than that, the rows are written out instead.
REPEAT_COST = 700
# The most entries of a G that also gets a transposed copy, which speeds up small products.
LARGEST_TRANSPOSED = 1 << 17


def storage_key(block: Block) -> tuple[int, int]:
    """Return what blocks must share to form a batch."""
    return id(block.matrix), id(block.repeats)


def gram_cost(block: Block) -> int:
    """Return about twice the multiplications in a block's Gram matrix."""
    return 0 if block.matrix is None else block.matrix.size * block.matrix.shape[1]


def pack(blocks: Sequence[Block], sign: float, keeps_grams: bool) -> Blocks:
    """Return the tables of sign · matrix · links, for blocks that have been laid out.

    Unless their Gram matrices are to be kept, the blocks take turns in one that stays in cache.
    """
    table: list[int] = []
    links: list[int] = []
    coefficients: list[float] = []
    matrices, repeats = _BufferPool(np.float64), _BufferPool(np.int64)
    cone = gram = grams = inputs = outputs = 0
    for batch in _batches(blocks):
        first, count = batch[0], len(batch)
        n_rows = height = width = len(first.offset)
        places = -1, -1, -1
        if first.matrix is not None:
            G, ends = _without_few_repeats(first.matrix, first.repeats)
            height, width = G.shape
            transpose = G.T if count > 1 and G.size <= LARGEST_TRANSPOSED else None
            places = matrices.add(G), repeats.add(ends), matrices.add(transpose)
        n_cones = 1 if first.kind == "cone" else n_rows // 3 if first.kind == "small_cones" else 0
        inputs, outputs = max(inputs, count * width), max(outputs, count * height)
        for block in batch:
            first_link, mirror = len(coefficients), _add_links(block, sign, links, coefficients)
            table += block.start, n_rows, height, width, *places, count, first_link
            table += len(coefficients), cone if n_cones else -1, gram, mirror
            cone, gram, count = cone + n_cones, gram + keeps_grams * width**2, 0
        grams = max(grams, gram, width**2)
    return Blocks(
        len(blocks),
        max(table[HEIGHT::COLUMNS], default=0),
        max(table[WIDTH::COLUMNS], default=0),
        np.array(table, dtype=np.int64),
        np.array(links, dtype=np.int64),
        np.array(coefficients, dtype=np.float64),
        matrices.joined(),
        repeats.joined(),
        np.zeros(grams),
        np.empty(inputs),
        np.empty(outputs),
    )


def _batches(blocks: Sequence[Block]) -> list[list[Block]]:
    batches: list[list[Block]] = []
    last = None
    for block in blocks:
        key = block.kind, storage_key(block)
        if block.matrix is None or key != last:
            batches.append([])
        batches[-1].append(block)
        last = key
    return batches


def _without_few_repeats(G: Floats, ends: Indices | None) -> tuple[Floats, Indices | None]:
    if ends is None or (ends[-1] - len(G)) * G.shape[1] ** 2 > REPEAT_COST * len(G):
        return G, ends
    return G.repeat(ends[1:] - ends[:-1], axis=0), None


def _add_links(block: Block, sign: float, links: list[int], coefficients: list[float]) -> bool:
    """Add the links, with neighbours joined; say whether any two read a Gram's lower triangle."""
    ordered = [
        (run.start, column, run.size, run.stage, c) for column, run, c in block.links if run.size
    ]
    ordered.sort()
    distinct = len(ordered) < 2 or len({link[0] for link in ordered}) == len(ordered)
    mirror, before, end = not distinct, None, 0
    for start, column, size, stage, coefficient in ordered:
        if distinct and before == (start, column, stage, coefficient):
            links[-1] += size
        else:
            links += column, start, size
            coefficients.append(sign * coefficient)
        mirror, end = mirror or column < end, column + size
        before = start + size, end, stage, coefficient
    return mirror


class _BufferPool:
    """Stores arrays in one flat vector."""

    def __init__(self, dtype: type) -> None:
        self._parts: list[tuple[int, np.ndarray]] = []
        self._dtype, self._size = dtype, 0

    def add(self, array: np.ndarray | None) -> int:
        """Return the array's place, or −1 for None."""
        if array is None:
            return -1
        self._parts.append((self._size, array))
        self._size += array.size
        return self._parts[-1][0]

    def joined(self) -> np.ndarray:
        if len(self._parts) == 1:  # which needs no copy
            return np.ascontiguousarray(self._parts[0][1], self._dtype).ravel()
        flat: np.ndarray = np.empty(self._size, self._dtype)
        for place, array in self._parts:
            flat[place : place + array.size].reshape(array.shape)[:] = array
        return flat
