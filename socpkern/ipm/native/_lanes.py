"""Passes over short vectors, for linked code.

The compiler's own loops check for overlap, unroll, and finish entry by entry, which on the rows of
a small matrix costs more than the arithmetic. These take whole lanes, then one masked lane.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from socpkern._types import Floats

LANES = 8  # doubles in a lane; a processor with narrower registers takes a lane in pieces
_DOUBLE, INDEX, _INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
LANE, _MASK = ir.VectorType(_DOUBLE, LANES), ir.VectorType(ir.IntType(1), LANES)
_ALIGNMENT = _INT(8)
FUSE = ("contract",)


def aligned_zeros(*shape: int) -> Floats:
    """Return zeros that start where a cache line does, so that no lane straddles two."""
    size = math.prod(shape)
    padded = np.zeros(size + LANES)
    return padded[-(padded.ctypes.data // padded.itemsize) % LANES :][:size].reshape(shape)


def _call(builder: Any, name: str, outcome: Any, *values: Any, fastmath: Any = ()) -> Any:
    prototype = ir.FunctionType(outcome, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}")
    return builder.call(function, values, fastmath=fastmath)


def broadcast(builder: Any, value: Any) -> Any:
    """Return a lane that is full of one value."""
    empty = ir.VectorType(value.type, LANES)(None)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT, LANES)(None))


class _Lane(NamedTuple):
    """The entries from `start` on that the mask selects. The others read as zero."""

    builder: Any
    start: Any
    mask: Any

    def _place(self, vector: Any) -> tuple[Any, ...]:
        entry = self.builder.gep(vector, [self.start])
        return self.builder.bitcast(entry, LANE.as_pointer()), _ALIGNMENT, self.mask

    def load(self, vector: Any) -> Any:
        name = f"masked.load.v{LANES}f64.p0"
        return _call(self.builder, name, LANE, *self._place(vector), LANE(None))

    def store(self, value: Any, vector: Any) -> None:
        name = f"masked.store.v{LANES}f64.p0"
        _call(self.builder, name, ir.VoidType(), value, *self._place(vector))


def lanes(builder: Any, count: Any) -> Iterator[_Lane]:
    """Yield in the body of a loop over the whole lanes, and then in that of the last one."""
    whole = builder.and_(count, INDEX(-LANES))
    with cgutils.for_range_slice(builder, INDEX(0), whole, INDEX(LANES)) as (start, _):
        yield _Lane(builder, start, _MASK([1] * LANES))
    with builder.if_then(builder.icmp_signed("<", whole, count)):
        rest = broadcast(builder, builder.trunc(builder.sub(count, whole), _INT))
        yield _Lane(builder, whole, builder.icmp_signed(">", rest, rest.type(list(range(LANES)))))


def _sum(builder: Any, count: Any, term: Callable[[_Lane], Any]) -> Any:
    sums = cgutils.alloca_once_value(builder, LANE(None))
    for lane in lanes(builder, count):
        builder.store(builder.fadd(term(lane), builder.load(sums), flags=FUSE), sums)
    name, values = f"vector.reduce.fadd.v{LANES}f64", (_DOUBLE(0.0), builder.load(sums))
    return _call(builder, name, _DOUBLE, *values, fastmath=("reassoc", "nsz"))


def _writing(body: Callable[..., None]) -> Any:
    """Return the code generator of a pass that has no value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count, number, *vectors = values
        for lane in lanes(builder, count):
            body(builder, lane, broadcast(builder, number), *vectors)
        return context.get_dummy_value()

    return generate


@intrinsic
def _fill(typing_context: Any, count: Any, a: Any, out: Any) -> Any:
    def body(builder: Any, lane: _Lane, a: Any, out: Any) -> None:
        lane.store(a, out)

    return types.void(types.int64, types.float64, out), _writing(body)


@intrinsic
def _scale(typing_context: Any, count: Any, a: Any, u: Any, out: Any) -> Any:
    def body(builder: Any, lane: _Lane, a: Any, u: Any, out: Any) -> None:
        lane.store(builder.fmul(a, lane.load(u)), out)

    return types.void(types.int64, types.float64, u, out), _writing(body)


@intrinsic
def _accumulate(typing_context: Any, count: Any, a: Any, u: Any, out: Any) -> Any:
    def body(builder: Any, lane: _Lane, a: Any, u: Any, out: Any) -> None:
        product = builder.fmul(a, lane.load(u), flags=FUSE)
        lane.store(builder.fadd(product, lane.load(out), flags=FUSE), out)

    return types.void(types.int64, types.float64, u, out), _writing(body)


@intrinsic
def _total(typing_context: Any, count: Any, u: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _sum(builder, values[0], lambda lane: lane.load(values[1]))

    return types.float64(types.int64, u), generate


@intrinsic
def _dot(typing_context: Any, count: Any, u: Any, v: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count, u, v = values
        return _sum(
            builder, count, lambda lane: builder.fmul(lane.load(u), lane.load(v), flags=FUSE)
        )

    return types.float64(types.int64, u, v), generate


def _extreme(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"{name}.f64", _DOUBLE, *values, fastmath=("nnan", "nsz"))

    def typed(typing_context: Any, a: Any, b: Any) -> Any:
        return types.float64(types.float64, types.float64), generate

    return intrinsic(typed)


# The first argument is the number of entries, and out may be u.
fill = cast(Callable[[int, float, Floats], None], _fill)  # out = a
scale = cast(Callable[[int, float, Floats, Floats], None], _scale)  # out = a u
accumulate = cast(Callable[[int, float, Floats, Floats], None], _accumulate)  # out += a u
total = cast(Callable[[int, Floats], float], _total)
dot = cast(Callable[[int, Floats, Floats], float], _dot)
# max and min of two numbers, in a form that lets the loop around them vectorise.
larger = cast(Callable[[float, float], float], _extreme("maxnum"))
smaller = cast(Callable[[float, float], float], _extreme("minnum"))
