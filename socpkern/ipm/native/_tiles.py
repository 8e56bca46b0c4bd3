"""Products of small matrices, a tile of registers at a time.

On most processors BLAS first copies its operands into a layout of its own, which at our usual
sizes takes as long as the arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from socpkern._types import Floats
from socpkern.ipm.native._blas import PLAIN, TRANSPOSED, gemm
from socpkern.ipm.native._lanes import FUSE, INDEX, LANE, broadcast, lanes
from socpkern.ipm.native._linking import linked

# Triangles are updated in strips of rows. A matrix of up to SMALL rows takes strips of STRIP rows,
# in registers. A larger one takes strips of WIDE_STRIP rows, by BLAS.
STRIP, SMALL, WIDE_STRIP = 8, 200, 64


@intrinsic
def _add_tiles(typing_context: Any, sizes: Any, sign: Any, left: Any, right: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (count, length, depth, width, stride) = cgutils.unpack_tuple(builder, values[0])
        sign, left, right, out = values[1:]
        # A tile's sums must fit in the registers, and leave some for the operands.
        height = 8 if "+avx512f" in context.codegen().magic_tuple()[2] else 4
        sums = [cgutils.alloca_once(builder, LANE) for _ in range(height)]
        with cgutils.for_range_slice(builder, INDEX(0), count, INDEX(height)) as (top, _):
            rows = [builder.add(top, INDEX(i)) for i in range(height)]
            exists = [builder.icmp_signed("<", row, count) for row in rows]
            # Beyond the last row, the tile's first one is computed again and not stored.
            rows = [
                builder.select(is_row, row, top) for is_row, row in zip(exists, rows, strict=True)
            ]
            for lane in lanes(builder, length):
                for row_sum in sums:
                    builder.store(LANE(None), row_sum)
                with cgutils.for_range(builder, depth) as loop:
                    place = builder.mul(loop.index, width)
                    across = lane.load(builder.gep(right, [place]))
                    down = builder.gep(left, [place])
                    for row, row_sum in zip(rows, sums, strict=True):
                        factor = broadcast(builder, builder.load(builder.gep(down, [row])))
                        term = builder.fmul(factor, across, flags=FUSE)
                        builder.store(
                            builder.fadd(builder.load(row_sum), term, flags=FUSE), row_sum
                        )
                for is_row, row, row_sum in zip(exists, rows, sums, strict=True):
                    with builder.if_then(is_row):
                        target = builder.gep(out, [builder.mul(row, stride)])
                        term = builder.fmul(
                            broadcast(builder, sign), builder.load(row_sum), flags=FUSE
                        )
                        lane.store(builder.fadd(lane.load(target), term, flags=FUSE), target)
        return context.get_dummy_value()

    return types.void(sizes, types.float64, left, right, out), generate


_tiles = cast(Callable[[tuple[int, ...], float, Floats, Floats, Floats], None], _add_tiles)


@linked
def add_products(
    count: int,
    length: int,
    depth: int,
    sign: float,
    left: Floats,
    right: Floats,
    width: int,
    out: Floats,
    stride: int,
) -> None:
    """Add sign · leftᵀ right to `count` rows and `length` columns of out.

    left and right are parts of one row-major matrix, of `depth` rows that are `width` apart. The
    rows of out are `stride` apart.
    """
    if count <= STRIP and depth <= SMALL:
        _tiles((count, length, depth, width, stride), sign, left, right, out)
    else:
        gemm(
            (
                PLAIN,
                TRANSPOSED,
                length,
                count,
                depth,
                sign,
                right,
                width,
                left,
                width,
                1.0,
                out,
                stride,
            )
        )
