"""The variables of a text column's levels, as small blocks beside a dense border.

No row joins two levels of a column, and neither does P. So the reduced matrix is an arrow,

    ■       ▮
      ■     ▮
        ■   ▮
    ▬ ▬ ▬ ▬ ▪

whose blocks are eliminated first, in a time that is linear in their number. A block holds a level's
free variables, and then its features for each curve in turn. P couples a curve's features only to
that curve's part of the border. The rows couple the whole block to a few *linked* variables of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm.native._blas import LOWER, PLAIN, syrk
from socpkern.ipm.native._lanes import accumulate, dot, fill, scale
from socpkern.ipm.native._linking import Struct, linked
from socpkern.ipm.stars._arms import Mixture, gather, scatter


@dataclass(frozen=True, eq=False)
class Arrow(Struct):
    """One column's blocks, whose variables follow each other from `first` on."""

    first: int
    count: int  # the number of blocks
    n_free: int  # the number of free variables in a block
    n_curves: int
    n_features: int  # the number of one curve's features in a block
    width: int  # the size of one curve's part of the border
    n_linked: int
    chunk: int  # how many blocks are eliminated at a time
    border: Mixture  # the linked variables, and then each curve's part
    slots: Indices  # for each variable of the border, its place among the linked ones
    inner: Floats  # P within the blocks: (count, n_curves, n_features, n_features)
    outer: Floats  # P between them and the border: (count, n_curves, n_features, width)
    blocks: Floats  # (count, size, size): the upper triangles, and then their Cholesky factors
    links: Floats  # (count, size, n_linked)
    panel: Floats  # (size, chunk, the border's count)
    local: Floats  # work space for the border's variables, followed by those of one block


@linked
def _size(arrow: Arrow) -> int:
    return arrow.n_free + arrow.n_curves * arrow.n_features


@linked
def arrow_curvature(arrow: Arrow, x: Floats, out: Floats) -> None:
    """Add the blocks' part of P x to out."""
    k, width, size = arrow.n_features, arrow.width, _size(arrow)
    for q in range(arrow.n_curves):
        start = arrow.border.sources[arrow.n_linked + q * width]
        for block in range(arrow.count):
            place = arrow.first + block * size + arrow.n_free + q * k
            row = (block * arrow.n_curves + q) * k
            for i in range(k):
                outer = arrow.outer[(row + i) * width :]
                out[place + i] += dot(k, arrow.inner[(row + i) * k :], x[place:])
                out[place + i] += dot(width, outer, x[start:])
                accumulate(width, x[place + i], outer, out[start:])


@linked
def start_arrow(arrow: Arrow) -> None:
    """Set the blocks to those of P."""
    k, size = arrow.n_features, _size(arrow)
    fill(arrow.count * size * size, 0.0, arrow.blocks)
    fill(arrow.count * size * arrow.n_linked, 0.0, arrow.links)
    for block in range(arrow.count):
        for q in range(arrow.n_curves):
            corner = arrow.blocks[block * size * size + (arrow.n_free + q * k) * (size + 1) :]
            inner = arrow.inner[(block * arrow.n_curves + q) * k * k :]
            for i in range(k):
                scale(k, 1.0, inner[i * k :], corner[i * size :])


@linked
def add_to_arrow(arrow: Arrow, low: int, high: int, value: float) -> None:
    """Add to the entry of two variables in order, of which the second is in a block."""
    size, place = _size(arrow), high - arrow.first
    if low < arrow.first:
        arrow.links[place * arrow.n_linked + arrow.slots[low]] += value
    else:
        arrow.blocks[(low - arrow.first) * size + place % size] += value


@linked
def _factorise_block(size: int, block: Floats, boost: float) -> bool:
    """Overwrite the upper triangle with U, but 1/Uᵢᵢ on the diagonal."""
    for i in range(size):
        block[i * (size + 1)] *= 1.0 + boost
    for i in range(size):
        row = block[i * (size + 1) :]
        if row[0] <= 0.0:
            return False
        inverse = 1.0 / math.sqrt(row[0])
        scale(size - i, inverse, row, row)
        for j in range(1, size - i):
            accumulate(size - i - j, -row[j], row[j:], row[j * (size + 1) :])
        row[0] = inverse
    return True


@linked
def _write_panel(arrow: Arrow, block: int, panel: Floats, stride: int) -> None:
    """Write U⁻ᵀ times a block's coupling to the border. A row ends with its own curve's part."""
    k, width, size, length = arrow.n_features, arrow.width, _size(arrow), arrow.n_linked
    root = arrow.blocks[block * size * size :]
    for i in range(size):
        row, feature = panel[i * stride :], i - arrow.n_free
        scale(arrow.n_linked, 1.0, arrow.links[(block * size + i) * arrow.n_linked :], row)
        if feature >= 0:
            length = arrow.n_linked + (feature // k + 1) * width
            fill(length - arrow.n_linked, 0.0, row[arrow.n_linked :])
            outer = arrow.outer[(block * arrow.n_curves * k + feature) * width :]
            scale(width, 1.0, outer, row[length - width :])
        for j in range(i):
            reach = arrow.n_linked + max((j - arrow.n_free) // k + 1, 0) * width
            if root[j * size + i] != 0.0:
                accumulate(reach, -root[j * size + i], panel[j * stride :], row)
        scale(length, root[i * (size + 1)], row, row)


@linked
def eliminate_arrow(arrow: Arrow, boost: float, gram: Floats) -> bool:
    """Factorise the blocks, and write the upper triangle of what that adds to the border."""
    size, border_size = _size(arrow), arrow.border.count
    fill(border_size * border_size, 0.0, gram)
    for top in range(0, arrow.count, arrow.chunk):
        count = min(arrow.chunk, arrow.count - top)
        for block in range(top, top + count):
            if not _factorise_block(size, arrow.blocks[block * size * size :], boost):
                return False
            _write_panel(
                arrow, block, arrow.panel[(block - top) * border_size :], count * border_size
            )
        first = 0
        for q in range(arrow.n_curves + 1):
            length, stop = arrow.n_linked + q * arrow.width, arrow.n_free + q * arrow.n_features
            panel, depth = arrow.panel[first * count * border_size :], (stop - first) * count
            syrk((LOWER, PLAIN, length, depth, -1.0, panel, border_size, 1.0, gram, border_size))
            first = stop
    return True


@linked
def _solve_block(size: int, root: Floats, x: Floats) -> None:
    for i in range(size):
        x[i] *= root[i * (size + 1)]
        for j in range(i + 1, size):
            x[j] -= x[i] * root[i * size + j]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            x[i] -= x[j] * root[i * size + j]
        x[i] *= root[i * (size + 1)]


@linked
def substitute_arrow(arrow: Arrow, x: Floats, is_back: bool) -> None:
    """Pass the blocks' right sides on to the border; or, on the way back, solve for them."""
    k, width, size, n_linked = arrow.n_features, arrow.width, _size(arrow), arrow.n_linked
    border, solved = arrow.local, arrow.local[arrow.border.count :]
    if is_back:
        gather(arrow.border, 0, x, border)
    else:
        fill(arrow.border.count, 0.0, border)
    for block in range(arrow.count):
        side, root = x[arrow.first + block * size :], arrow.blocks[block * size * size :]
        links = arrow.links[block * size * n_linked :]
        outer = arrow.outer[block * arrow.n_curves * k * width :]
        if is_back:
            for i in range(size):
                side[i] -= dot(n_linked, links[i * n_linked :], border)
            for f in range(arrow.n_curves * k):
                side[arrow.n_free + f] -= dot(
                    width, outer[f * width :], border[n_linked + f // k * width :]
                )
            _solve_block(size, root, side)
        else:
            scale(size, 1.0, side, solved)
            _solve_block(size, root, solved)
            for i in range(size):
                accumulate(n_linked, -solved[i], links[i * n_linked :], border)
            for f in range(arrow.n_curves * k):
                part = border[n_linked + f // k * width :]
                accumulate(width, -solved[arrow.n_free + f], outer[f * width :], part)
    if not is_back:
        scatter(arrow.border, 0, border, x)
