"""Threads: BLAS runs on one, and large jobs are split over our own.

NumPy and SciPy each bring a pool of BLAS threads that spin while they wait. On our small
matrices the pools only fight. Splitting by job instead also makes results independent of the
number of threads.
"""

import collections
import contextlib
import ctypes
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MAX_WORKERS = 8
LONG_COLUMN = 20_000  # rows, from which NumPy's work on a column outlasts its hold on the GIL
# A block of rows fits in the second cache, and a thread's turn at them takes a millisecond or so.
BLOCK_ENTRIES, FEWEST_BLOCK_ROWS, BLOCKS_PER_TURN = 1 << 16, 1024, 16
_SYMBOLS = [
    f"{prefix}openblas_{{}}_num_threads{suffix}"
    for prefix in ("scipy_", "")
    for suffix in ("", "64_")
]
Pool = tuple[Callable[[], int], Callable[[int], Any]]  # reads and sets its number of threads


@functools.cache
def _pools() -> list[Pool]:
    """Return the thread pools of the BLAS that NumPy and SciPy use."""
    core = "_core" if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else "core"
    found = [_openblas(f"numpy.{core}._multiarray_umath"), _openblas("scipy.linalg.cython_blas")]
    # The search by symbol takes no time, but knows only OpenBLAS and finds nothing on Windows.
    if not all(found):
        with contextlib.suppress(ImportError, AttributeError):  # absent, or older than version 3
            import threadpoolctl

            libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
            pools = [
                (own.get_num_threads, own.set_num_threads) for own in libraries.lib_controllers
            ]
            return [pool for pool in pools if pool[0]()]
    return [pool for own in found for pool in own]


def _openblas(module: str) -> list[Pool]:
    """Return the pool of the OpenBLAS that an extension module is linked with, if there is one."""
    path = importlib.import_module(module).__file__
    try:
        library = ctypes.CDLL(path)
    except OSError:
        return []
    symbols = [symbol for symbol in _SYMBOLS if hasattr(library, symbol.format("get"))]
    return [(library[symbol.format("get")], library[symbol.format("set")]) for symbol in symbols]


class _Limit:
    """Holds the pools at one thread from the first caller's entry to the last caller's exit."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers: list[object] = []
        self.saved: list[int] = []

    def enter(self, caller: object) -> None:
        with self.lock:
            if not self.callers:
                self.saved = [getter() for getter, _ in _pools()]
                self._resize([1] * len(self.saved))
            self.callers.append(caller)

    def leave(self, caller: object) -> None:
        with self.lock:
            if caller in self.callers:  # unless a fork has come between
                self.callers.remove(caller)
                if not self.callers:
                    self._resize(self.saved)

    def _resize(self, sizes: list[int]) -> None:
        for (_, setter), size in zip(_pools(), sizes, strict=True):
            setter(size)

    def release_in_child(self) -> None:
        """Forget the parent's callers: their threads are gone, or may never leave their block."""
        if self.callers:
            self.callers.clear()
            self._resize(self.saved)
        self.lock.release()


_limit = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_limit.lock.acquire,
        after_in_parent=_limit.lock.release,
        after_in_child=_limit.release_in_child,
    )


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread inside this block."""
    caller = object()
    try:
        _limit.enter(caller)
        yield
    finally:
        _limit.leave(caller)


def workers() -> int:
    """Return how many threads to use: as many as the user allowed BLAS."""
    return min([*_limit.saved, MAX_WORKERS]) if _limit.saved else 1


_worker = threading.local()


def _mark_worker() -> None:
    _worker.is_ours = True


def parallel_results(
    function: Callable[[Item], Outcome], items: Sequence[Item]
) -> Iterator[Outcome]:
    """Apply a function that releases the GIL to each item, in threads that start no more threads.

    The outcomes come in order, and only a few are held at a time.
    """
    if len(items) < 2 or hasattr(_worker, "is_ours"):
        yield from map(function, items)
        return
    with serial_blas():
        if workers() == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(workers(), initializer=_mark_worker)
        running: collections.deque[Future[Outcome]] = collections.deque()
        try:
            for item in items:
                running.append(pool.submit(function, item))
                if len(running) >= 2 * workers():
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def parallel_map(
    function: Callable[[Item], Outcome], items: Sequence[Item], fewest: int = 2
) -> list[Outcome]:
    """Return all `parallel_results`. Fewer than `fewest` items get no threads."""
    return list(map(function, items) if len(items) < fewest else parallel_results(function, items))


def map_columns(
    function: Callable[[Item], Outcome], columns: Sequence[Item], n_rows: int
) -> list[Outcome]:
    """Apply a function to each column, in threads if they are long."""
    return parallel_map(function, columns) if n_rows >= LONG_COLUMN else [*map(function, columns)]


def map_blocks(function: Callable[[slice], Outcome], n_rows: int, width: int) -> list[Outcome]:
    """Apply a function to blocks of rows that stay in cache, in threads if there are many."""
    step = max(BLOCK_ENTRIES // width, FEWEST_BLOCK_ROWS)
    if n_rows <= step:
        return [function(slice(None))]

    def take_turn(first: int) -> list[Outcome]:
        tops = range(first, min(first + BLOCKS_PER_TURN * step, n_rows), step)
        return [function(slice(top, top + step)) for top in tops]

    turns = parallel_map(take_turn, range(0, n_rows, BLOCKS_PER_TURN * step))
    return [outcome for own in turns for outcome in own]
