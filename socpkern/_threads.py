"""Threads: BLAS runs on one, and large jobs are split over our own.

NumPy and SciPy each bring a pool of BLAS threads that spin while they wait. On our small
matrices the pools only fight. Splitting by job instead also makes results independent of the
number of threads.
"""

import contextlib
import ctypes
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MAX_WORKERS = 8
_SYMBOLS = [
    f"{prefix}openblas_{{}}_num_threads{suffix}"
    for prefix in ("scipy_", "")
    for suffix in ("", "64_")
]


@functools.cache
def _pools() -> list[tuple[Any, Any]]:
    """Return the getter and setter of each OpenBLAS that can be found."""
    core = "_core" if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else "core"
    pools = []
    for module in (f"numpy.{core}._multiarray_umath", "scipy.linalg.cython_blas"):
        with contextlib.suppress(OSError, ImportError):
            library = ctypes.CDLL(importlib.import_module(module).__file__)
            pools += [
                (library[symbol.format("get")], library[symbol.format("set")])
                for symbol in _SYMBOLS
                if hasattr(library, symbol.format("get"))
            ]
    return pools


class _Limit:
    """Holds the pools at one thread from the first caller's entry to the last caller's exit."""

    def __init__(self) -> None:
        self.lock, self.callers = threading.Lock(), 0
        self.saved: list[int] = []

    def resize(self, sizes: list[int]) -> None:
        for (_, setter), size in zip(_pools(), sizes, strict=True):
            setter(size)

    def after_fork(self) -> None:
        self.lock = threading.Lock()


_limit = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread inside this block."""
    with _limit.lock:
        if not _limit.callers:
            _limit.saved = [getter() for getter, _ in _pools()]
            _limit.resize([1] * len(_limit.saved))
        _limit.callers += 1
    try:
        yield
    finally:
        with _limit.lock:
            _limit.callers -= 1
            if not _limit.callers:
                _limit.resize(_limit.saved)


def workers() -> int:
    """Return how many threads to use: as many as the user allowed BLAS."""
    return min([*_limit.saved, MAX_WORKERS]) if _limit.saved else 1


def parallel_map(
    function: Callable[[Item], Outcome], items: Sequence[Item], fewest: int = 2
) -> list[Outcome]:
    """Apply a function that releases the GIL to each item, in threads from `fewest` items on."""
    if len(items) < fewest:
        return [function(item) for item in items]
    with serial_blas():
        if workers() == 1:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(workers())
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)
