"""A Dask DataFrame with its y, weights and offset, and passes over their partitions.

Dask is imported late: whoever passes one of its collections has it.
"""

from __future__ import annotations

import functools
import itertools
import numbers
import pickle
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from socpkern._checks import finite_array, weight_array
from socpkern._threads import serial_blas
from socpkern._types import Floats
from socpkern.reading._bundles import Graph, bundled, may_be_cut_otherwise, recut
from socpkern.reading._order import check_row_order
from socpkern.reading._shuffles import as_series, check_fixed_order, has_fixed_order, is_partitioned

__all__ = ["Partition", "Partitions", "check_memory", "computed", "is_partitioned"]

Result = TypeVar("Result")

# One task combines this many results, so that neither a worker nor the client holds many.
FAN_IN = 8
NAMES = "X", "y", "sample_weight", "offset"


class Partition(NamedTuple):
    """One partition, in memory. A pass that does not read X has None for it."""

    number: int
    n_rows: int
    X: Any
    y: Any
    sample_weight: Any
    offset: Any

    def weights(self) -> Floats | None:
        """Return the rows' weights, unless all are zero."""
        given = self.sample_weight
        if given is not None and not finite_array(given, "sample_weight").any():
            return None
        return weight_array(given, self.n_rows)


class _MisalignedError(ValueError):
    """The same partition of two collections has different lengths."""


def computed(value: Any) -> Any:
    """Return a collection of Dask's in memory, and any other value as it is."""
    return value.compute() if hasattr(value, "__dask_graph__") else value


def check_memory(n_entries: float, max_memory: float, reason: str, remedy: str) -> None:
    """Refuse to gather `n_entries` doubles if they would exceed `max_memory`."""
    if (needed := 8.0 * n_entries) > max_memory:
        raise ValueError(
            f"{reason} in memory. That takes about {needed:.2g} bytes, above "
            f"max_memory={max_memory:.2g}: {remedy}"
        )


class Partitions:
    """Each pass computes the partitions anew, on Dask's present scheduler.

    A Series in the partitions of X travels with it, as one computation. Any other vector is
    gathered and cut to match, which needs rows that come in a fixed order.
    """

    def __init__(self, X: Any, y: Any, weights: Any, offset: Any, max_memory: float) -> None:
        self.X, self.vectors, self.max_memory = X, [y, weights, offset], max_memory
        # The arguments that come from Dask by their position, and all others for each partition.
        self._lazy: dict[int, Any] = {0: X}
        self._cut: dict[int, Sequence[Any]] = {}
        self._graphs: dict[bool, Graph] = {}
        for place, vector in enumerate(self.vectors, 1):
            is_array = hasattr(vector, "__dask_graph__") and not is_partitioned(vector)
            if is_array and not has_fixed_order(vector):
                vector = as_series(vector, X)
            if is_partitioned(vector) and vector.npartitions == X.npartitions:
                self._lazy[place] = vector
            else:
                self._cut[place] = self._cut_like_inputs(vector, NAMES[place])
        # A sort draws the borders of its partitions anew for each expression that it is in.
        is_any_cut = any(np.ndim(parts[0]) for parts in self._cut.values())
        if is_any_cut and not has_fixed_order(X, looks_for_ties=False):
            self._realign()

    def reduce(
        self,
        visit: Callable[[Partition], Result | None],
        combine: Callable[[Result, Result], Result],
        reads_inputs: bool = True,
    ) -> Result | None:
        """Combine what a visit returns for each partition with rows, always in the same order."""
        from dask.base import get_scheduler

        graph, keys = self._tasks(visit, *self._bundles(reads_inputs))
        name, counter = f"socpkern-combine-{uuid.uuid4().hex}", itertools.count()
        while len(keys) > 1:
            groups = [keys[top : top + FAN_IN] for top in range(0, len(keys), FAN_IN)]
            keys = [(name, next(counter)) for _ in groups]
            for key, group in zip(keys, groups, strict=True):
                graph[key] = functools.partial(_combine, combine), *group
        try:
            return get_scheduler(collections=[self.X])(graph, keys)[0]
        except _MisalignedError:
            self._realign()
            return self.reduce(visit, combine, reads_inputs)

    def map(self, visit: Callable[[Partition], Any], like: Any) -> Any:
        """Return what a visit gives for each row, as a lazy array. `like` is one without rows."""
        from dask.array import Array

        zeros = (0,) * (like.ndim - 1)
        graph, keys = self._mapped(visit, like, zeros)
        chunks = (np.nan,) * len(keys), *((size,) for size in like.shape[1:])
        return Array(graph, keys[0][0], chunks, meta=like)

    def map_frames(self, visit: Callable[[Partition], Any], like: Any) -> Any:
        """Do as `map`, for a visit that returns a pandas frame with the partition's index."""
        from dask.dataframe import from_graph

        graph, keys = self._mapped(visit, like)
        is_same = len(keys) == self.X.npartitions  # a filter may have dropped whole files
        divisions = self.X.divisions if is_same else (None,) * (len(keys) + 1)
        return from_graph(graph, like, divisions, keys, "socpkern-frame")

    def _mapped(self, visit: Callable[..., Any], like: Any, zeros: tuple[int, ...] = ()) -> Graph:
        """Return the graph of a lazy result. It has no second try, as `reduce` has."""
        places = tuple(self._lazy)
        if any(may_be_cut_otherwise(self.X, self._lazy[place]) for place in places[1:]):
            source = recut({NAMES[place]: self._lazy[place] for place in places})
            graph, keys = self._tasks(visit, source, places)
        else:
            graph, keys = self._tasks(visit, *self._bundles(True))
        name = f"socpkern-rows-{uuid.uuid4().hex}"
        results = [(name, i, *zeros) for i in range(len(keys))]
        for result, key in zip(results, keys, strict=True):
            graph[result] = functools.partial(_or_else, like), key
        return Graph(graph, results)

    def _bundles(self, reads_inputs: bool) -> tuple[Graph, tuple[int, ...]]:
        """Return the graph of the lazy arguments that a pass needs, and their positions."""
        lazy = self._lazy
        if not reads_inputs and len(lazy) > 1:
            lazy = {place: collection for place, collection in lazy.items() if place}
        if (0 in lazy) not in self._graphs:
            self._graphs[0 in lazy] = bundled({NAMES[place]: lazy[place] for place in lazy})
        return self._graphs[0 in lazy], tuple(lazy)

    def _tasks(self, visit: Callable[..., Any], source: Graph, places: tuple[int, ...]) -> Graph:
        """Return a graph that visits each partition."""
        import cloudpickle

        # The visit travels once to each worker, and each task has its own copy.
        name = f"socpkern-pass-{uuid.uuid4().hex}"
        graph = source.tasks | {name: (functools.partial(bytes, cloudpickle.dumps(visit)),)}
        for i, bundle in enumerate(source.keys):
            given = {place: parts[i] for place, parts in self._cut.items()}
            graph[name, i] = functools.partial(_visit, i, places, given), name, bundle
        return Graph(graph, [(name, i) for i in range(len(source.keys))])

    @functools.cached_property
    def _ends(self) -> list[int]:
        """A 0, and then the row at which each partition of X ends."""
        lengths = [0] * self.X.npartitions
        alone = Partitions(self.X, None, None, None, self.max_memory)
        for number, n_rows in alone.reduce(_length, list.__add__) or ():
            lengths[number] = n_rows
        return [0, *itertools.accumulate(lengths)]

    def _cut_like_inputs(self, vector: Any, name: str) -> Sequence[Any]:
        if vector is None or isinstance(vector, numbers.Real):
            return [vector] * self.X.npartitions
        check_fixed_order(self.X, vector, name)
        if hasattr(vector, "__dask_graph__"):
            reason = f"{name} is not a Dask Series in X's partitions, so it must be"
            check_memory(self._ends[-1], self.max_memory, reason, "take both from one DataFrame")
        entries = np.asanyarray(computed(vector))
        if not entries.ndim or len(entries) != self._ends[-1]:
            raise ValueError(f"X has {self._ends[-1]} rows, but {name} has shape {entries.shape}")
        return [entries[start:stop] for start, stop in itertools.pairwise(self._ends)]

    def _realign(self) -> None:
        for place in [position for position in self._lazy if position]:
            self._cut[place] = self._cut_like_inputs(self._lazy[place], NAMES[place])
        self._lazy, self._graphs = {0: self.X}, {}


def _visit(
    number: int, places: Sequence[int], given: dict[int, Any], visit: bytes, members: Sequence[Any]
) -> Any:
    if len(set(map(len, members))) > 1:
        lengths = (
            f"{NAMES[i]} has {len(member)}" for i, member in zip(places, members, strict=True)
        )
        raise _MisalignedError(f"in partition {number}, {' and '.join(lengths)} rows")
    if not (n_rows := len(members[0])):
        return None
    arguments = given | dict(zip(places, members, strict=True))
    check_row_order(
        arguments.get(0), **{NAMES[place]: arguments[place] for place in places if place}
    )
    try:
        with serial_blas():
            return pickle.loads(visit)(Partition(number, n_rows, *map(arguments.get, range(4))))
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in partition {number}, {error}") from error


def _combine(combine: Callable[[Any, Any], Any], *results: Any) -> Any:
    known = [result for result in results if result is not None]
    return functools.reduce(combine, known) if known else None


def _or_else(default: Any, result: Any) -> Any:
    return default if result is None else result


def _length(partition: Partition) -> list[tuple[int, int]]:
    return [(partition.number, partition.n_rows)]
