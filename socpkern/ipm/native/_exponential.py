"""The exponential function on whole lanes. The maths library takes one number at a time."""

import math
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from socpkern._types import Floats
from socpkern.ipm.native._lanes import FUSE, INDEX, LANE, LANES, broadcast, lanes

# Exponents are raised to this, to keep products out of the slow subnormal range. That errs by less
# than 1e-130.
LEAST_EXPONENT = -300.0
# log 2 in two parts. The first has 32 bits, so that its product with a small integer is exact.
LOG_TWO = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
# The degree of Taylor's polynomial. Its remainder is below 1e-17 where |r| ≤ log 2 / 2.
DEGREE = 13
# Adding this rounds a number to an integer, which the last bits of the sum then hold.
ROUNDER = 1.5 * 2.0**52
_INTEGERS = ir.VectorType(INDEX, LANES)


def _exp(builder: Any, x: Any) -> Any:
    """Return 2^k exp(r), where x = k log 2 + r. Each step has flags, lest it be reordered."""

    def full(number: float) -> Any:
        return LANE([number] * LANES)

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=FUSE), c, flags=FUSE)

    x = builder.select(builder.fcmp_ordered("<", x, full(LEAST_EXPONENT)), full(LEAST_EXPONENT), x)
    shifted = multiply_add(x, full(1.0 / math.log(2.0)), full(ROUNDER))
    k = builder.fsub(shifted, full(ROUNDER), flags=FUSE)
    for part in LOG_TWO:
        x = multiply_add(k, full(-part), x)
    value = full(1.0 / math.factorial(DEGREE))
    for power in reversed(range(DEGREE)):
        value = multiply_add(value, x, full(1.0 / math.factorial(power)))
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _INTEGERS([52] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), exponent), LANE)


@intrinsic
def _decay(typing_context: Any, count: Any, a: Any, rate: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count, a, rate, out = values
        for lane in lanes(builder, count):
            x = builder.fmul(broadcast(builder, rate), lane.load(out), flags=FUSE)
            lane.store(builder.fmul(broadcast(builder, a), _exp(builder, x), flags=FUSE), out)
        return context.get_dummy_value()

    return types.void(types.int64, types.float64, types.float64, out), generate


# out = a exp(rate · out), for exponents that are not positive. It errs by at most two last places.
decay = cast(Callable[[int, float, float, Floats], None], _decay)
