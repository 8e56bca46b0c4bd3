"""The blocks of a program as one matrix: packed for compiled code, and shared among threads."""

import functools
from collections.abc import Sequence

import numpy as np

from socpkern._threads import parallel_map, workers
from socpkern._types import Floats, Indices
from socpkern.ipm._blocks import (
    CHUNK,
    CONE,
    GRAM,
    HEIGHT,
    MATRIX,
    WIDTH,
    Blocks,
    adjoint,
    cone_grams,
    forward,
    linear_grams,
    scatter_grams,
    small_cone_grams,
)
from socpkern.ipm._cones import Cones
from socpkern.ipm._envelope import Envelope
from socpkern.ipm._jit import direct
from socpkern.ipm._program import Block

THREADED_WORK = 3e8  # height · width² over all blocks, from which threads pay
LONGEST_JOB = 1e10  # beyond it there are more jobs than threads, so that Ctrl-C gets through

Job = tuple[Indices, Indices, Floats]  # blocks of linear rows, blocks of small cones, work space


class BlockMatrix:
    """A = sign · (matrix · links) of blocks that have been laid out."""

    def __init__(self, blocks: Sequence[Block], sign: float) -> None:
        self._blocks, gram_size = _pack(blocks, sign)
        self._grams = np.zeros(gram_size)
        self._whole_cones = np.flatnonzero(self._blocks.table[:, MATRIX] < 0)
        self._jobs = _share_out(self._blocks)

    def times(self, x: Floats, out: Floats) -> None:
        """Write A x to the blocks' rows of out."""
        direct(forward)(self._blocks, x, out)

    def add_transposed(self, factor: float, z: Floats, out: Floats) -> None:
        """Add factor · Aᵀz to out."""
        direct(adjoint)(self._blocks, factor, z, out)

    def weigh(self, cones: Cones, weights: Floats) -> None:
        """Form each block's Gram matrix, under the linear rows' weights and cones' scaling."""
        direct(cone_grams)(self._blocks, self._whole_cones, cones, self._grams)
        parallel_map(functools.partial(self._run, cones, weights), self._jobs)

    def _run(self, cones: Cones, weights: Floats, job: Job) -> None:
        linear, conic, work = job
        direct(linear_grams)(self._blocks, linear, weights, self._grams, work)
        if len(conic):
            direct(small_cone_grams)(self._blocks, conic, cones, self._grams, work)

    def add_gram_to(self, matrix: Envelope) -> None:
        """Add AᵀW⁻²A, as last weighed."""
        direct(scatter_grams)(self._blocks, self._grams, matrix)


def _share_out(blocks: Blocks) -> list[Job]:
    """Split the Gram matrices into jobs of similar cost."""
    table, work = blocks.table, CHUNK * len(blocks.inputs) + len(blocks.outputs)
    dense = np.flatnonzero(table[:, MATRIX] >= 0)
    cost, groups = table[:, HEIGHT] * table[:, WIDTH] ** 2, [dense]
    if (total := cost[dense].sum()) >= THREADED_WORK:
        shares: list[list[int]] = [[] for _ in range(max(workers(), int(total // LONGEST_JOB)))]
        for block in dense[np.argsort(-cost[dense])]:
            min(shares, key=lambda share: cost[share].sum()).append(block)
        groups = [np.array(share) for share in shares if share]
    return [
        (own[table[own, CONE] < 0], own[table[own, CONE] >= 0], np.zeros(work)) for own in groups
    ]


def _pack(blocks: Sequence[Block], sign: float) -> tuple[Blocks, int]:
    """Return the tables of sign · matrix · S for laid-out blocks, and the size of their Grams."""
    table, coefficients = [], []
    links: list[tuple[int, int, int]] = []
    matrices, repeats = _Pool(np.float64), _Pool(np.int64)
    cone = gram = 0
    for block in blocks:
        n_rows, first_link = len(block.offset), len(links)
        height, width = (n_rows, n_rows) if block.matrix is None else block.matrix.shape
        for column, run, coefficient in block.links:
            if run.size:
                links.append((column, run.start, run.size))
                coefficients.append(sign * coefficient)
        n_cones = {"cone": 1, "small_cones": n_rows // 3}.get(block.kind, 0)
        places = matrices.place(block.matrix), repeats.place(block.repeats)
        rest = first_link, len(links), cone if n_cones else -1, gram
        table.append((block.start, n_rows, height, width, *places, *rest))
        cone += n_cones
        gram += width * width
    packed = Blocks(
        np.array(table, dtype=np.int64).reshape(-1, GRAM + 1),
        np.array(links, dtype=np.int64).reshape(-1, 3),
        np.array(coefficients, dtype=np.float64),
        matrices.joined(),
        repeats.joined(),
        np.zeros(max((row[WIDTH] for row in table), default=0)),
        np.zeros(max((row[HEIGHT] for row in table), default=0)),
    )
    return packed, gram


class _Pool:
    """Stores each distinct array once in a flat vector."""

    def __init__(self, dtype: type) -> None:
        self._parts: list[np.ndarray] = [np.zeros(0, dtype)]
        self._places: dict[int, int] = {}
        self._size = 0

    def place(self, array: np.ndarray | None) -> int:
        if array is None:
            return -1
        if id(array) not in self._places:
            self._places[id(array)] = self._size
            self._parts.append(array.ravel())
            self._size += array.size
        return self._places[id(array)]

    def joined(self) -> np.ndarray:
        return np.concatenate(self._parts)
