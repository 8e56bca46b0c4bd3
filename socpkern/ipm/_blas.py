"""SciPy's BLAS and LAPACK, callable from compiled code.

Routines are linked by name, not by address, so that their callers can be cached. They take
Fortran's arguments in Fortran's order; an array stands for a pointer to its first element.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

PLAIN, TRANSPOSED, UPPER, LEFT, NON_UNIT = (np.uint8(ord(flag)) for flag in "NTULN")


def _routine(library: str, name: str) -> Any:
    """Link a routine that takes a tuple of arguments and returns the last, LAPACK's `info`."""
    symbol = f"socpkern_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        arguments = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], arguments, strict=True):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
                continue
            if isinstance(kind, types.Integer) and kind.bitwidth > 32:
                value = builder.trunc(value, ir.IntType(32))
            pointers.append(cgutils.alloca_once_value(builder, value))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        routine = cgutils.get_or_insert_function(builder.module, prototype, symbol)
        builder.call(routine, [builder.bitcast(each, cgutils.voidptr_t) for each in pointers])
        return builder.load(pointers[-1])

    def call(typing_context: Any, arguments: Any) -> Any:
        return types.int32(arguments), generate

    return intrinsic(call)


gemv, trsv, gemm, syrk, trsm = (
    _routine("cython_blas", name) for name in ("dgemv", "dtrsv", "dgemm", "dsyrk", "dtrsm")
)
potrf = _routine("cython_lapack", "dpotrf")
