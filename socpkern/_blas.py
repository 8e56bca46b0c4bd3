"""SciPy's BLAS on views of row-major matrices, in place and without the GIL.

NumPy's products allocate their result, and SciPy's wrappers copy views and hold the GIL. On a Gram
matrix that is added up in parts, either costs a third as much as the arithmetic.

Operands are all of single or all of double precision. Symmetric results fill the upper triangle.
"""

import ctypes
import functools
import re
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from socpkern._types import Floats

MIRROR_TILE = 128  # the side of the tiles that are mirrored at a time, so that they stay in cache

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def require_32_bit_integers(declaration: str) -> None:
    """Refuse a routine whose C declaration has any integer but `int`: it would misread sizes."""
    arguments = declaration.partition("(")[2].partition(")")[0].split(", ")
    if not all(re.fullmatch(r"(char|int|double|float|\w+_[ds]) \*", kind) for kind in arguments):
        raise ImportError(
            "socpkern needs a SciPy whose scipy.linalg.cython_blas takes 32-bit integers, as that "
            f"of the wheels on PyPI does. This one declares {declaration}"
        )


@functools.cache
def address_of(routine: str) -> int:
    """Return where a routine's machine code is."""
    capsule = cython_blas.__pyx_capi__[routine]
    declaration = _capsule_name(capsule)  # a capsule is named by its type
    require_32_bit_integers(declaration.decode())
    return int(_capsule_pointer(capsule, declaration))


def _call(routine: str, dtype: Any, *arguments: Any) -> None:
    """Pass Fortran's arguments by reference, and after each matrix its leading dimension.

    To Fortran, a row-major matrix is its transpose.
    """
    prefix, number = {"f": ("s", ctypes.c_float), "d": ("d", ctypes.c_double)}[dtype.char]
    passed: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            stride = _row_stride(argument, dtype)
            passed += ctypes.c_void_p(argument.ctypes.data), ctypes.byref(ctypes.c_int(stride))
        elif isinstance(argument, bytes):
            passed.append(argument)
        else:
            kind = ctypes.c_int if isinstance(argument, int) else number
            passed.append(ctypes.byref(kind(argument)))
    ctypes.CFUNCTYPE(None)(address_of(prefix + routine))(*passed)


def _row_stride(matrix: Floats, dtype: Any) -> int:
    (height, width), (down, across) = matrix.shape, matrix.strides
    stride = down // matrix.itemsize if height > 1 else width
    if matrix.dtype != dtype or (width > 1 and across != matrix.itemsize) or stride < width:
        raise TypeError(f"BLAS needs a row-major matrix of {dtype}")
    return int(stride)


def add_gram(out: Floats, rows: Floats, factor: float = 1.0) -> None:
    """Add factor · rowsᵀ rows to the upper triangle of out."""
    depth, width = rows.shape
    assert out.shape == (width, width)
    if rows.size:
        _call("syrk", out.dtype, b"L", b"N", width, depth, float(factor), rows, 1.0, out)


def add_inner_products(out: Floats, left: Floats, right: Floats, factor: float = 1.0) -> None:
    """Add factor · leftᵀ right to out."""
    height, width = out.shape
    assert (left.shape, right.shape) == ((len(left), height), (len(left), width))
    if left.size and right.size:
        sizes = width, height, len(left)
        _call("gemm", out.dtype, b"N", b"T", *sizes, float(factor), right, left, 1.0, out)


def add_row_products(out: Floats, left: Floats, right: Floats) -> None:
    """Add left rightᵀ to out."""
    (height, width), depth = out.shape, left.shape[1]
    assert (left.shape, right.shape) == ((height, depth), (width, depth))
    if left.size and right.size:
        _call("gemm", out.dtype, b"T", b"N", width, height, depth, 1.0, right, left, 1.0, out)


def solve_lower(lower: Floats, sides: Floats) -> None:
    """Overwrite sides with lower⁻¹ sides. The triangle may be the transpose of a row-major one."""
    height, width = sides.shape
    assert lower.shape == (height, height)
    is_transpose = lower.strides[1] > lower.itemsize
    flags, stored = ((b"L", b"T"), lower.T) if is_transpose else ((b"U", b"N"), lower)
    if sides.size:
        _call("trsm", sides.dtype, b"R", *flags, b"N", width, height, 1.0, stored, sides)


def mirror(matrix: Floats) -> Floats:
    """Copy the upper triangle onto the lower one, and return the matrix."""
    for top in range(0, len(matrix), MIRROR_TILE):
        strip = slice(top, end := top + MIRROR_TILE)
        corner = matrix[strip, strip]
        np.copyto(corner, corner.T.copy(), where=np.tri(len(corner), k=-1, dtype=bool))
        matrix[end:, strip] = matrix[strip, end:].T
    return matrix
