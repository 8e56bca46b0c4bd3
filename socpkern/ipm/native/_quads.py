"""Four doubles in one register, for linked code. A cubic spline has four B-splines at a point."""

from collections.abc import Callable
from typing import Any, NewType, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from socpkern._types import Floats
from socpkern.ipm.native._lanes import FUSE

Quad = NewType("Quad", object)
_VECTOR, _INT = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)


class _QuadType(types.Type):
    pass


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_QUAD = _QuadType("Quad")


def _place(builder: Any, vector: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(vector, [start]), _VECTOR.as_pointer())


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, 4)(None))


@intrinsic
def _zeros(typing_context: Any) -> Any:
    return _QUAD(), lambda context, builder, signature, values: _VECTOR(None)


@intrinsic
def _load(typing_context: Any, vector: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_place(builder, *values), align=8)

    return _QUAD(vector, types.int64), generate


@intrinsic
def _store(typing_context: Any, vector: Any, start: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _place(builder, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.void(vector, types.int64, _QUAD), generate


@intrinsic
def _multiply_add(typing_context: Any, a: Any, u: Any, v: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, u, v = values
        a = a if signature.args[0] == _QUAD else _broadcast(builder, a)
        return builder.fadd(builder.fmul(a, u, flags=FUSE), v, flags=FUSE)

    return _QUAD(a if a == _QUAD else types.float64, _QUAD, _QUAD), generate


@intrinsic
def _total(typing_context: Any, u: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (builder.extract_element(values[0], _INT(i)) for i in range(4))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(_QUAD), generate


zeros = cast(Callable[[], Quad], _zeros)
load = cast(Callable[[Floats, int], Quad], _load)  # the four entries from an index on
store = cast(Callable[[Floats, int, Quad], None], _store)
multiply_add = cast(Callable[[float | Quad, Quad, Quad], Quad], _multiply_add)  # a u + v
total = cast(Callable[[Quad], float], _total)
