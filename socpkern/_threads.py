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
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import numpy as np

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MAX_WORKERS = 8
# From this many rows on, NumPy's work on a column outlasts its hold on the GIL.
LONG_COLUMN = 20_000
# A block of rows fits in the level 2 cache, and a thread's turn at them takes a millisecond or so.
BLOCK_ENTRIES, FEWEST_BLOCK_ROWS, BLOCKS_PER_TURN = 1 << 16, 1024, 16
_SYMBOLS = [
    f"{prefix}openblas_{{}}_num_threads{suffix}"
    for prefix in ("scipy_", "")
    for suffix in ("", "64_")
]


class Pool(NamedTuple):
    """The threads of one BLAS."""

    size: Callable[[], int]
    resize: Callable[[int], Any]
    is_shared: bool = True  # whether its size is the process's, and not the calling thread's


@functools.cache
def _pools() -> list[Pool]:
    """Return the thread pools of the BLAS that NumPy and SciPy use."""
    core = "_core" if np.lib.NumpyVersion(np.__version__) >= "2.0.0" else "core"
    by_library = [
        _openblas(f"numpy.{core}._multiarray_umath"),
        _openblas("scipy.linalg.cython_blas"),
    ]
    # The search by symbol takes no time, but knows only OpenBLAS and finds nothing on Windows.
    if not all(by_library):
        with contextlib.suppress(ImportError, AttributeError):  # absent, or older than version 3
            import threadpoolctl

            libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
            by_library = [
                _controlled(library) for library in libraries if library.get_num_threads()
            ]
    return [pool for pools in by_library for pool in pools]


def _openblas(module: str) -> list[Pool]:
    """Return the pool of the OpenBLAS that an extension module is linked with, if there is one."""
    return _by_symbols(importlib.import_module(module).__file__)


def _by_symbols(path: str | None) -> list[Pool]:
    try:
        library = ctypes.CDLL(path)
    except OSError:
        return []
    symbols = [symbol for symbol in _SYMBOLS if hasattr(library, symbol.format("get"))]
    return [Pool(library[name.format("get")], library[name.format("set")]) for name in symbols]


def _controlled(library: Any) -> list[Pool]:
    """Return the pool of a library that threadpoolctl has found.

    threadpoolctl lets only one thread resize the pool of OpenBLAS, but the first of our callers to
    come need not be the last to go. So that pool is resized by its own symbols.
    """
    has_own_threads = getattr(library, "threading_layer", None) != "openmp"
    if has_own_threads and (pools := _by_symbols(library.filepath)):
        return pools
    pool = Pool(library.get_num_threads, library.set_num_threads)
    return [pool._replace(is_shared=_is_seen_by_others(pool))]


def _is_seen_by_others(pool: Pool) -> bool:
    """Try whether resizing a pool reaches another thread. Versions of threadpoolctl differ."""
    size = pool.size()
    with ThreadPoolExecutor(1) as other:
        before = other.submit(pool.size).result()
        try:
            pool.resize(2 if before == 1 else 1)
            return other.submit(pool.size).result() != before
        finally:
            pool.resize(size)


class _Limit:
    """Holds some pools at one thread from the first caller's entry to the last caller's exit."""

    def __init__(self, of_shared_pools: bool) -> None:
        self.of_shared_pools = of_shared_pools
        self.callers: list[object] = []
        self.saved: list[tuple[Pool, int]] = []

    def enter(self, caller: object) -> None:
        is_first = not self.callers
        if is_first:
            pools = [pool for pool in _pools() if pool.is_shared == self.of_shared_pools]
            self.saved = [(pool, pool.size()) for pool in pools]
        self.callers.append(caller)
        for pool, _ in self.saved if is_first else ():
            pool.resize(1)

    def leave(self, caller: object) -> None:
        if caller in self.callers:  # unless a fork has come between
            self.callers.remove(caller)
            for pool, size in () if self.callers else self.saved:
                pool.resize(size)


class _Workers:
    """The threads that work for one thread, until its outermost `serial_blas` ends.

    A new thread has to fault in its memory and BLAS's buffer, which takes longer than many a job.
    """

    def __init__(self) -> None:
        self.executor: ThreadPoolExecutor | None = None

    def submit(self, function: Callable[[Item], Outcome], item: Item) -> Future[Outcome]:
        self.executor = self.executor or ThreadPoolExecutor(workers(), initializer=_mark_worker)
        return self.executor.submit(function, item)

    def dismiss(self) -> None:
        executor, self.executor = self.executor, None
        if executor:
            executor.shutdown()


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.limit, self.workers = _Limit(of_shared_pools=False), _Workers()
        self.is_worker = False


_lock, _limit, _thread = threading.Lock(), _Limit(of_shared_pools=True), _ThreadState()


def _release_in_child() -> None:
    """Forget the parent's callers: their threads are gone, or may never leave their block."""
    for limit in (_limit, _thread.limit):
        for caller in limit.callers.copy():
            limit.leave(caller)
    _thread.workers.executor = None
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_release_in_child
    )


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread inside this block."""
    caller, limit, its_workers = object(), _thread.limit, _thread.workers
    try:
        with _lock:
            _limit.enter(caller)
            limit.enter(caller)
        yield
    finally:
        with _lock:
            limit.leave(caller)
            _limit.leave(caller)
        if not limit.callers:
            its_workers.dismiss()


def workers() -> int:
    """Return how many threads to use: as many as the user allowed BLAS."""
    sizes = [size for _, size in _limit.saved + _thread.limit.saved]
    return min([*sizes, MAX_WORKERS]) if sizes else 1


def _mark_worker() -> None:
    _thread.is_worker = True
    _thread.limit.enter(_mark_worker)  # for as long as the thread lives


def parallel_results(
    function: Callable[[Item], Outcome], items: Sequence[Item]
) -> Iterator[Outcome]:
    """Apply a function that releases the GIL to each item, in threads that start no more threads.

    The outcomes come in order, and only a few are held at a time.
    """
    if len(items) < 2 or _thread.is_worker:
        yield from map(function, items)
        return
    with serial_blas():
        if workers() == 1:
            yield from map(function, items)
            return
        running: collections.deque[Future[Outcome]] = collections.deque()
        try:
            for item in items:
                running.append(_thread.workers.submit(function, item))
                if len(running) >= 2 * workers():
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            wait([job for job in running if not job.cancel()])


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
    return [outcome for turn in turns for outcome in turn]
