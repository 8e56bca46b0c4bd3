"""The rule of `reading/_labels.py` for one column, as two tables that any language can search."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from socpkern.reading._columns import Column
from socpkern.reading._labels import LARGEST_SINGLE, is_numeral, label_of, value_of
from socpkern.reading._raw import TEXT

REFUSED = math.inf  # the code of an entry at which `predict` raises
EXACT_DIGITS = 15  # a double holds any whole number of so many digits


@dataclass(frozen=True)
class LevelCodes:
    """A label's code is that of its text, or else that of its value, or else `unseen`.

    An entry that is a number, and not text, is looked up by its value first. A whole number of
    more than `EXACT_DIGITS` digits has no value unless `are_rounded`, as a double may confuse it.
    """

    by_text: dict[str, float]
    by_value: dict[float, float]
    unseen: float
    takes_numbers: bool
    are_rounded: bool

    @classmethod
    def of(cls, column: Column) -> LevelCodes:
        """Return the tables of a column that has levels."""

        def code(matches: list[int]) -> float:
            return float(matches[0]) if len(matches) == 1 else REFUSED

        index, by_text, by_value = column.index, {}, {}
        for level in (level for level in column.levels if level is not None):
            for text in _spellings(level):
                if matches := index.matches(text):
                    by_text[text] = code(matches)
            for value in _values(level):
                if matches := index.matches(label_of(value), was_number=True):
                    by_value[value] = code(matches)
        unseen = float(len(column.levels)) if column.kind == TEXT else REFUSED
        return cls(by_text, by_value, unseen, index.has_numerals, column.has_rounded_levels)


def _values(level: str) -> Iterator[float]:
    """Yield the doubles that may have the value of a level."""
    if is_numeral(level) and math.isfinite(value := float(level) + 0.0):
        yield value
        if abs(value) < LARGEST_SINGLE:
            yield float(np.float32(value))


def _spellings(level: str) -> Iterator[str]:
    """Yield a level, and the usual ways to write it that reading a finite number would miss."""
    yield level
    if (value := value_of(level)) is None:
        return
    if is_numeral(level):
        yield from _numerals(value) if "inf" in value else [value]
        return
    lower, upper = map(_numerals, value[1:-1].split(", "))
    for parts in itertools.product(lower, (", ", ","), upper):
        yield value[0] + "".join(parts) + value[-1]


def _numerals(value: str) -> set[str]:
    return {value, repr(float(value)), value.replace("inf", "Inf")}
