"""Graphs of Dask that give the same partition of several collections together, as a *bundle*."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from socpkern.reading._shuffles import REMEDY, has_fixed_order, shuffles_of


class Graph(NamedTuple):
    """Tasks, and the key of each partition's result."""

    tasks: dict[Any, Any]
    keys: list[Any]


def bundled(collections: Mapping[str, Any]) -> Graph:
    """Bundle collections that have the same partitions. Errors call them by their keys.

    They make one expression, so that what they share, such as a shuffle, runs once and leaves
    their rows in one order. `simplify` spares unused columns, but may undo that sharing. A full
    optimisation would also join partitions, whose numbers would then not be the user's.
    """
    first, *others = collections.values()
    whole = first.map_partitions(_bundle, *others, meta=(None, float), enforce_metadata=False)
    for looks_for_ties in (False, True):
        for bundles in (whole.simplify(), whole):
            members = bundles.expr.lower_completely().dependencies() if others else []
            shuffles = [shuffles_of(member, looks_for_ties) for member in members]
            if all(of_member == shuffles[0] for of_member in shuffles):
                return _graph_of(bundles)
    names = list(collections)
    stray = next(
        name for name, of_member in zip(names, shuffles, strict=False) if of_member != shuffles[0]
    )
    raise ValueError(
        f"{names[0]} and {stray} do not come from the same shuffle, such as a merge, so their rows "
        f"come in different orders. {REMEDY}"
    )


def _graph_of(bundles: Any) -> Graph:
    delayed = bundles.to_delayed(optimize_graph=False)
    tasks = dict(delayed[0].__dask_graph__())
    # A slice leaves aliases under another key than their own, which an array's optimiser loses.
    for key, task in tasks.items():
        if type(task).__name__ == "Alias" and task.key != key:
            tasks[key] = _same, *task.dependencies
    return Graph(tasks, [partition.key for partition in delayed])


def may_be_cut_otherwise(X: Any, vector: Any) -> bool:
    """Say whether a Series with as many partitions as X may yet need `recut`, and allows it."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    if are_co_aligned(X.expr, vector.expr) or (
        X.known_divisions and X.divisions == vector.divisions
    ):
        return False
    return all(has_fixed_order(rows, looks_for_ties=False) for rows in (X, vector))


def recut(collections: Mapping[str, Any]) -> Graph:
    """Bundle each partition of X, which comes first, with the same rows of the other collections.

    One task gathers each vector. A partition waits only for the lengths of those before it.
    """
    (_, X), *vectors = collections.items()
    (tasks, keys), name = bundled({"X": X}), f"socpkern-recut-{uuid.uuid4().hex}"
    for label, vector in vectors:
        parts = bundled({label: vector})
        tasks |= parts.tasks | {f"{name}-{label}": (_joined, *parts.keys)}
    gathered = {label: f"{name}-{label}" for label, _ in vectors}
    for i, key in enumerate(keys):
        tasks[f"{name}-end", i] = _end, (f"{name}-end", i - 1) if i else 0, key
        cut = functools.partial(_with_rows_of, list(gathered), i == len(keys) - 1)
        tasks[name, i] = cut, key, (f"{name}-end", i), *gathered.values()
    return Graph(tasks, [(name, i) for i in range(len(keys))])


def _bundle(*members: Any) -> tuple[Any, ...]:
    return members


def _same(value: Any) -> Any:
    return value


def _joined(*bundles: tuple[Any]) -> Any:
    return np.concatenate([np.asarray(part) for (part,) in bundles])


def _end(start: int, bundle: tuple[Any]) -> int:
    return start + len(bundle[0])


def _with_rows_of(
    labels: list[str], is_last: bool, bundle: tuple[Any], end: int, *vectors: Any
) -> tuple[Any, ...]:
    for label, vector in zip(labels, vectors, strict=True):
        if len(vector) < end or (is_last and len(vector) > end):
            raise ValueError(
                f"X has {'' if is_last else 'at least '}{end} rows, but {label} has {len(vector)}"
            )
    return *bundle, *(vector[end - len(bundle[0]) : end] for vector in vectors)
