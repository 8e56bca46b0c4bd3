"""The blocks of a program as one matrix, packed for compiled code."""

from collections.abc import Sequence

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm._blocks import BATCH, COLUMNS, TRANSPOSE, Blocks
from socpkern.ipm._program import Block

# Repeats cost about as much, for each distinct row, as this many entries of a row's Gram matrix.
REPEAT_COST = 700


def storage_key(block: Block) -> tuple[int, int]:
    """Return what blocks must share to form a batch."""
    return id(block.matrix), id(block.repeats)


def pack(blocks: Sequence[Block], sign: float) -> Blocks:
    """Return the tables of sign · matrix · links, for blocks that have been laid out."""
    table: list[list[int]] = []
    links: list[int] = []
    coefficients: list[float] = []
    matrices, repeats = _Pool(np.float64), _Pool(np.int64)
    stored: dict[tuple[int, int], tuple[Floats, list[int]]] = {}
    cone = gram = head = end = inputs = outputs = 0
    previous = None
    for block in blocks:
        n_rows, first_link, key = len(block.offset), len(coefficients), storage_key(block)
        if block.matrix is None:
            shape = [n_rows, n_rows, -1, -1]
        else:
            if key not in stored:
                G, ends = _without_few_repeats(block.matrix, block.repeats)
                stored[key] = G, [*G.shape, matrices.add(G), repeats.add(ends)]
            G, shape = stored[key]
        mirror = _add_links(block, sign, links, coefficients)
        n_cones = 1 if block.kind == "cone" else n_rows // 3 if block.kind == "small_cones" else 0
        rest = first_link, len(coefficients), cone if n_cones else -1, gram, mirror
        if block.matrix is None or key != previous or block.start != end:
            head = len(table)
        elif table[head][BATCH] == 1:
            table[head][TRANSPOSE] = matrices.add(G.T)
        table.append([block.start, n_rows, *shape, -1, 0, *rest])
        table[head][BATCH] += 1
        count, (height, width) = table[head][BATCH], shape[:2]
        inputs, outputs = max(inputs, count * width), max(outputs, count * height)
        cone, gram, previous, end = cone + n_cones, gram + width * width, key, block.start + n_rows
    return Blocks(
        len(table),
        np.array(table, dtype=np.int64).reshape(-1, COLUMNS),
        np.array(links, dtype=np.int64),
        np.array(coefficients, dtype=np.float64),
        matrices.joined(),
        repeats.joined(),
        np.empty(gram),
        np.empty(inputs),
        np.empty(outputs),
    )


def _without_few_repeats(G: Floats, ends: Indices | None) -> tuple[Floats, Indices | None]:
    if ends is None or (ends[-1] - len(G)) * G.shape[1] ** 2 > REPEAT_COST * len(G):
        return G, ends
    return G.repeat(ends[1:] - ends[:-1], axis=0), None


def _add_links(block: Block, sign: float, links: list[int], coefficients: list[float]) -> bool:
    """Add the links, with neighbours joined; say whether any two read a Gram's lower triangle."""
    own = sorted(
        [(run.start, column, run.size, run.stage, c) for column, run, c in block.links if run.size]
    )
    distinct = len({link[0] for link in own}) == len(own)
    mirror, before, end = not distinct, None, 0
    for start, column, size, stage, coefficient in own:
        if distinct and before == (start, column, stage, coefficient):
            links[-1] += size
        else:
            links += column, start, size
            coefficients.append(sign * coefficient)
        mirror, end = mirror or column < end, column + size
        before = start + size, end, stage, coefficient
    return mirror


class _Pool:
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
        flat: np.ndarray = np.empty(self._size, self._dtype)
        for place, array in self._parts:
            flat[place : place + array.size].reshape(array.shape)[:] = array
        return flat
