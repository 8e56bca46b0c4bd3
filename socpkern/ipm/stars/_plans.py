"""The parts of a program of stars, before and after they have their places in it."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm.stars._arms import Arm, Mixture
from socpkern.ipm.stars._arrow import Arrow
from socpkern.ipm.stars._cone_grids import ConeGrid, grid_adjoint, grid_forward, grid_gram
from socpkern.ipm.stars._rows import Star

PANEL_ROWS = 128  # about so many features of one curve are eliminated from an arrow at a time


def make_arm(left: Floats, right: Floats, left_picks: Indices, right_picks: Indices) -> Arm:
    """Return the rows  Σ_f y_f · left[a, left_picks[f]] · right[b, right_picks[f]]."""
    if not len(left_picks):  # BLAS refuses a matrix without columns
        left, right = np.zeros((len(left), 1)), np.zeros((len(right), 1))
    first, second = np.tril_indices(left.shape[1])
    arrays = left, right.T, left_picks, right_picks, left[:, first] * left[:, second]
    sizes = len(right), left.shape[1], right.shape[1], len(left_picks)
    return Arm(*sizes, *map(np.ascontiguousarray, arrays))


class StarPlan(NamedTuple):
    """A star before it has its place in a program; see `Star` and `Mixture`."""

    top: Floats
    arms: tuple[Arm, ...]
    sources: Indices  # (count, fan), or with a first axis for the copies
    mixing: Floats
    shared_floors: Indices = np.zeros(0, dtype=np.int64)


class GridPlan(NamedTuple):
    """A grid of cones before it has its place in a program; see `ConeGrid` and `Mixture`."""

    entries: tuple[Arm, ...]
    sources: Indices
    mixing: Floats


class ArrowPlan(NamedTuple):
    """The sizes of an `Arrow`."""

    n_blocks: int
    n_free: int
    n_features: int


def make_star(plan: StarPlan, row: int, floor: int, firsts: Indices) -> Star:
    """Return a star whose rows start at `row`, and whose floors at the variable `floor`.

    `firsts` holds the first variable of each arrow.
    """
    top, arms, sources, mixing, floors = plan
    (height, n_top), (count, fan) = top.shape, mixing.shape
    copies = sources.size // mixing.size
    arrow = int(firsts.searchsorted(sources.max(), "right")) - 1
    n_rows = height * (1 + sum(arm.length for arm in arms))
    sizes = copies, arrow, n_rows, height, n_top, count, len(arms), row, floor
    kept = (np.empty(copies * height * size) for size in (count, len(arms), 1))
    return Star(
        *sizes,
        np.ascontiguousarray(top),
        arms,
        Mixture(count, fan, sources, mixing),
        len(floors),
        floors,
        *kept,
    )


def make_arrow(
    plan: ArrowPlan, first: int, linked: Indices, parts: Indices, n_shared: int
) -> Arrow:
    """Return an arrow whose border has these linked variables, and a part for each curve."""
    (count, n_free, k), (n_curves, width) = plan, parts.shape
    size, sources = n_free + n_curves * k, np.append(linked, parts)
    chunk, slots = min(max(PANEL_ROWS // k, 1), count), np.zeros(n_shared, dtype=np.int64)
    slots[linked] = np.arange(len(linked))
    sizes = first, count, n_free, n_curves, k, width, len(linked), chunk
    border = Mixture(len(sources), 1, sources, np.ones(len(sources)))
    matrix = np.tile(np.eye(k), (count, n_curves, 1, 1)), np.zeros((count, n_curves, k, width))
    work = count * size * size, count * size * len(linked), size * chunk * len(sources)
    return Arrow(*sizes, border, slots, *matrix, *map(np.empty, (*work, len(sources) + size)))


def make_grid(plan: GridPlan, row: int, cone: int) -> ConeGrid:
    """Return a grid whose rows start at `row`, and whose cones at `cone`."""
    entries, sources, mixing = plan
    pairs = list(itertools.combinations_with_replacement(entries, 2))
    lefts = np.array([one.left[:, :, None] * other.left[:, None] for one, other in pairs])
    rights = np.array([one.right.T[:, :, None] * other.right.T[:, None] for one, other in pairs])
    variables = Mixture(len(sources), sources.shape[1], sources, mixing)
    functions = grid_forward, grid_adjoint, grid_gram
    return ConeGrid(len(entries[0].left), row, cone, variables, entries, lefts, rights, *functions)
