"""Compilation with Numba. Its internals make that quick and cached, but a fit can do without."""

import contextlib
import functools
import gc
import hashlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba

try:
    from numba.core.compiler_lock import global_compiler_lock as compiler_lock
except ImportError:
    compiler_lock = threading.RLock()  # type: ignore[assignment]

__all__ = ["Function", "c_function", "compiler_lock"]

Function = TypeVar("Function", bound=Callable[..., Any])

# The files of compiled code outside ipm/.
COMPILED_ELSEWHERE = "kernels/_compiled_gaussian.py", "kernels/splines/_passes.py"
_OPTIONS = {
    "error_model": "numpy",
    # Sums may be reordered so that they vectorise. No bound rests on the solver's arithmetic: its
    # answers are checked afterwards, by NumPy and by strict functions.
    "fastmath": {"reassoc", "contract", "nsz", "nnan"},
}
_INTERNAL_OPTIONS = {
    # With no allocator, a function that would allocate fails to compile, and slices cost nothing.
    "_nrt": False,
    "no_rewrites": True,  # those passes serve array expressions, and only take time here
}
_NO_FOLDER = (
    "Set NUMBA_CACHE_DIR to a writable folder, or call socpkern.precompile() when installing. The "
    "package's .py files must be installed too."
)

if hasattr(os, "register_at_fork"):
    # A child would inherit the lock from a thread that it does not have. So a fork waits.
    os.register_at_fork(
        before=compiler_lock.acquire,
        after_in_parent=compiler_lock.release,
        after_in_child=compiler_lock.release,
    )


@functools.cache
def _source_digest() -> str:
    """Return a digest of all files that compiled code comes from."""
    folder = Path(__file__).parent
    sources = [
        *sorted(folder.rglob("*.py")),
        *(folder.parent / name for name in COMPILED_ELSEWHERE),
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


@functools.cache
def _warn_uncached(remedy: str) -> None:
    warnings.warn(
        f"socpkern cannot cache its compiled solver, so every process compiles it again. {remedy}",
        RuntimeWarning,
        stacklevel=2,
    )


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT, which people set to debug their own functions.

    Code on raw pointers cannot run as Python, and the switch would keep Numba from compiling the
    built-in functions that it calls.
    """
    options: Any = numba.config
    with compiler_lock:
        disabled = getattr(options, "DISABLE_JIT", False)
        options.DISABLE_JIT = False
        try:
            yield
        finally:
            options.DISABLE_JIT = disabled


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Suspend the garbage collector, which would walk all of Numba's objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def c_function(function: Callable[..., Any], arguments: Any, outcome: Any, strict: bool) -> Any:
    """Compile now, or load from the cache, with C's calling convention.

    A `strict` function's arithmetic is done as it is written, but for fused multiply-adds.
    """
    options: Any = _OPTIONS | ({"fastmath": {"contract"}} if strict else {})
    with _jit_enabled(), _collector_paused():
        try:
            native, is_cached = _through_internals(function, arguments, outcome, options)
            remedy = _NO_FOLDER
        except (ImportError, AttributeError, KeyError, TypeError):
            native, is_cached = numba.cfunc(outcome(*arguments), **options)(function), False
            remedy = f"It does not know Numba {numba.__version__}: upgrade socpkern, or pin Numba."
    if not is_cached:
        _warn_uncached(remedy)
    return native


def _through_internals(
    function: Callable[..., Any], arguments: Any, outcome: Any, options: dict[str, Any]
) -> tuple[Any, bool]:
    """Return the compiled function, and whether the cache holds it."""
    from numba.core.ccallback import CFunc

    from socpkern.ipm.native._cache import CodeCache
    from socpkern.ipm.native._pipeline import ShortPipeline

    options = options | _INTERNAL_OPTIONS
    native: Any = CFunc(function, (arguments, outcome), {}, options, ShortPipeline)
    if __file__.endswith(".py"):  # without sources, nothing could tell that cached code is stale
        with contextlib.suppress(RuntimeError, OSError):
            native._cache = CodeCache(function, _source_digest())
    native.compile()
    return native, getattr(native._cache, "holds_code", False)
