"""Compilation with Numba, behind a cache that survives damage and read-only installs."""

import contextlib
import functools
import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import caching
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. No bound rests on the solver's arithmetic: its
# answers are checked afterwards in strict IEEE arithmetic.
_FASTMATH = {"reassoc", "contract", "nsz", "nnan"}

_InTreeLocator: Any = getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator  # type: ignore[attr-defined]


class _ReadOnlyLocator(_InTreeLocator):
    """The last resort: the package's own cache, which `precompile` may have filled."""

    def ensure_cache_path(self) -> None:
        """Accept a folder that cannot be written."""


class _CacheImplementation(caching.CompileResultCacheImpl):
    _locator_classes = [*caching.CompileResultCacheImpl._locator_classes, _ReadOnlyLocator]  # noqa: RUF012


class _Cache(caching.FunctionCache):
    """Numba's cache, where a file that cannot be read or written costs only a compilation."""

    _impl_class = _CacheImplementation

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba watches a function's own file, but not the files of the functions it calls.
        return (*super()._index_key(sig, codegen), _source_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's wrapper would first import all that it can compile, which takes longer than
            # most fits. Loading code that allocates nothing needs none of it.
            return self._load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            _warn_uncached()


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@functools.cache
def _warn_uncached() -> None:
    warnings.warn(
        "socpkern cannot cache its compiled solver, so every process compiles it again. Set "
        "NUMBA_CACHE_DIR to a writable folder, or call socpkern.precompile() when installing.",
        RuntimeWarning,
        stacklevel=2,
    )


def _jit(function: Function, **options: bool) -> Any:
    # With no allocator, a function that would allocate fails to compile, and slices cost nothing.
    options |= {"nogil": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.jit(nopython=True, error_model="numpy", fastmath=_FASTMATH, **options)(function)  # type: ignore[call-overload]


def compiled(function: Function) -> Function:
    """Compile on first use, to run without the GIL and without allocating, and cache on disk."""
    dispatcher = _jit(function)
    dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code may call, which takes less time."""
    return cast(Function, _jit(function, no_cpython_wrapper=True))


@intrinsic
def _larger(typing_context: Any, a: Any, b: Any) -> Any:
    """Return max(a, b) in compiled code, in a form that lets the loop around it vectorise."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        double = values[0].type
        maximum = builder.module.declare_intrinsic(
            "llvm.maxnum", [double], ir.FunctionType(double, [double] * 2)
        )
        return builder.call(maximum, values, fastmath=("nnan", "nsz"))

    return numba.float64(numba.float64, numba.float64), generate


larger = cast(Callable[[float, float], float], _larger)

_entry_points: dict[Any, Any] = {}


def direct(function: Function) -> Function:
    """Return a compiled function's entry point, once it has one.

    That skips Numba's look-up of the arguments' types, a quarter of a small iteration's time. It
    is only for the solver's own work space: contiguous vectors, of the same types in every call.
    """
    if function not in _entry_points:
        overloads = list(getattr(function, "overloads", {}).values())
        if len(overloads) != 1:
            return function
        _entry_points[function] = overloads[0].entry_point
    return _entry_points[function]
