"""Compilation with Numba, behind a cache that survives damage and read-only installs."""

import contextlib
import functools
import gc
import hashlib
import pickle
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from numba.core import caching, config, serialize
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

# The files of compiled code outside ipm/.
COMPILED_ELSEWHERE = "kernels/_compiled_gaussian.py", "kernels/splines/_passes.py"
_OPTIONS = {
    "error_model": "numpy",
    # Sums may be reordered so that they vectorise. No bound rests on the solver's arithmetic: its
    # answers are checked afterwards, by NumPy and by strict functions.
    "fastmath": {"reassoc", "contract", "nsz", "nnan"},
    # With no allocator, a function that would allocate fails to compile, and slices cost nothing.
    "_nrt": False,
    "no_rewrites": True,  # those passes serve array expressions, and only take time here
}

_InTreeLocator: Any = getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator  # type: ignore[attr-defined]


class _ReadOnlyLocator(_InTreeLocator):
    """The last resort: the package's own cache, which `precompile` may have filled."""

    def ensure_cache_path(self) -> None:
        """Accept a folder that cannot be written."""


class _CacheImplementation(caching.CompileResultCacheImpl):
    """Stores machine code with a checksum: damaged code would crash the process, not raise."""

    _locator_classes = [*caching.CompileResultCacheImpl._locator_classes, _ReadOnlyLocator]  # noqa: RUF012

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        payload = serialize.dumps(super().reduce(result))
        return _checksum(payload), payload

    def rebuild(self, target_context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, payload = stored
        if checksum != _checksum(payload):
            raise ValueError("the cached code is damaged, or comes from other sources")
        return super().rebuild(target_context, pickle.loads(payload))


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


class _NoCache(caching.NullCache):
    """For an install without sources, where nothing could tell that cached code is stale."""

    def save_overload(self, sig: Any, data: Any) -> None:
        _warn_uncached()


def _cache_for(function: Callable[..., Any]) -> Any:
    if __file__.endswith(".py"):
        with contextlib.suppress(RuntimeError, OSError):
            return _Cache(function)
    return _NoCache()


@functools.cache
def _source_digest() -> str:
    """Return a digest of all files that compiled code comes from."""
    folder = Path(__file__).parent
    sources = [
        *sorted(folder.rglob("*.py")),
        *(folder.parent / name for name in COMPILED_ELSEWHERE),
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _checksum(payload: bytes) -> bytes:
    return hashlib.sha256(_source_digest().encode() + payload).digest()


@functools.cache
def _warn_uncached() -> None:
    warnings.warn(
        "socpkern cannot cache its compiled solver, so every process compiles it again. Set "
        "NUMBA_CACHE_DIR to a writable folder, or call socpkern.precompile() when installing. "
        "The package's .py files must be installed too.",
        RuntimeWarning,
        stacklevel=2,
    )


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT, which people set to debug their own functions.

    Code on raw pointers cannot run as Python, and the switch would keep Numba from compiling the
    built-in functions that it calls.
    """
    options: Any = config
    with global_compiler_lock:
        disabled = options.DISABLE_JIT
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
    options = _OPTIONS | ({"fastmath": {"contract"}} if strict else {})
    with _jit_enabled(), _collector_paused():
        native: Any = CFunc(function, (arguments, outcome), locals={}, options=options)
        native._cache = _cache_for(function)
        native.compile()
    return native
