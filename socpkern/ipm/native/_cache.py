"""A cache of machine code that survives damage and read-only installs.

It rests on Numba's internals. Importing it fails if one of them is gone.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from typing import Any

from numba.core import caching, serialize

_InTreeLocator: Any = getattr(caching, "InTreeCacheLocator", None) or caching._InTreeCacheLocator  # type: ignore[attr-defined]

# What is overridden here would go unused without an error, and stale code might be loaded.
for _name in ("_impl_class", "_index_key", "_load_overload", "save_overload", "flush"):
    getattr(caching.FunctionCache, _name)


class _ReadOnlyLocator(_InTreeLocator):
    """The last resort: the package's own cache, which `precompile` may have filled."""

    def ensure_cache_path(self) -> None:
        """Accept a folder that cannot be written."""


class _CacheImplementation(caching.CompileResultCacheImpl):
    """Stores machine code with a checksum: damaged code would crash the process, not raise."""

    _locator_classes = [*caching.CompileResultCacheImpl._locator_classes, _ReadOnlyLocator]  # noqa: RUF012
    source_digest = ""

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self.source_digest.encode() + payload).digest()

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        payload = serialize.dumps(super().reduce(result))
        return self._checksum(payload), payload

    def rebuild(self, target_context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, payload = stored
        if checksum != self._checksum(payload):
            raise ValueError("the cached code is damaged, or comes from other sources")
        return super().rebuild(target_context, pickle.loads(payload))


class CodeCache(caching.FunctionCache):
    """Numba's cache, where a file that cannot be read or written costs only a compilation."""

    _impl_class = _CacheImplementation
    _impl: Any

    def __init__(self, function: Callable[..., Any], source_digest: str) -> None:
        super().__init__(function)
        self._impl.source_digest = source_digest
        self.holds_code = False

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        # Numba watches a function's own file, but not the files of the functions it calls.
        return (*super()._index_key(sig, codegen), self._impl.source_digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba's wrapper would first import all that it can compile, which takes longer than
            # most fits. Loading code that allocates nothing needs none of it.
            code = self._load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None
        self.holds_code = code is not None
        return code

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)
            self.holds_code = True
