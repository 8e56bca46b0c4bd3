"""Rows that are not in memory, and can only be summed over."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from socpkern.problem._samples import Samples

Sums = tuple[Any, ...]  # numbers, arrays, or lists, which add up by joining


def add_sums(first: Sums, second: Sums) -> Sums:
    """Return the sums of two parts of the rows together."""
    return tuple(ours + theirs for ours, theirs in zip(first, second, strict=True))


class RowStream(NamedTuple):
    """All rows of a statement whose samples are only some of them.

    `total(visit)` reads the rows once, and adds up `visit(part)` over their parts. The parts' rows
    are neither sorted nor merged, and their weights add up to 1 over all parts together. A visit
    may be pickled and run elsewhere, more than once.
    """

    n_rows: int
    total: Callable[[Callable[[Samples], Sums]], Sums]
