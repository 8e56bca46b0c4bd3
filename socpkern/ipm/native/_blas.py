"""SciPy's BLAS, callable from compiled code.

Routines are linked by name, not by address, so that their callers can be cached. They take
Fortran's arguments in Fortran's order; flags and numbers are passed by reference for them.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from socpkern._blas import address_of

PLAIN, TRANSPOSED, LOWER = (np.uint8(ord(flag)) for flag in "NTL")


def _routine(name: str) -> Any:
    """Link a routine that takes a tuple of arguments."""
    symbol = f"socpkern_{name}"
    binding.add_symbol(symbol, address_of(name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        arguments = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], arguments, strict=True):
            if isinstance(kind, types.CPointer):
                pointers.append(value)
                continue
            if kind == types.int64 or isinstance(kind, types.IntegerLiteral):
                value = builder.trunc(value, ir.IntType(32))
            pointers.append(cgutils.alloca_once_value(builder, value))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        routine = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(routine, [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers])
        return context.get_dummy_value()

    def call(typing_context: Any, arguments: Any) -> Any:
        return types.void(arguments), generate

    return intrinsic(call)


gemv, gemm, syrk = map(_routine, ("dgemv", "dgemm", "dsyrk"))
