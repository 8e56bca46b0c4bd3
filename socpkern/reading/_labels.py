"""When two labels are the same level. This is the whole rule, for fits, predictions and files.

1. Every entry has a label, which is text: see `label_of`. A fit's levels are its distinct labels.
2. A label is the level of exactly that text.
3. Failing that, a number or an interval is the one level of the same value: see `value_of`.
"""

from __future__ import annotations

import decimal
import functools
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

EXACT_INTEGERS = 2**53  # doubles hold every whole number up to this one
LARGEST_SINGLE = float(np.finfo(np.float32).max)

_NUMERAL = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?|[iI]nf)"
_NUMBER = re.compile(_NUMERAL)
_INTERVAL = re.compile(rf"([(\[])({_NUMERAL}), ?({_NUMERAL})([)\]])")
LONGEST_NUMERAL = 400  # characters; no double has a longer label


def is_number(kind: type) -> bool:
    """Say whether a type's entries are real numbers or booleans."""
    is_real = issubclass(kind, numbers.Real | decimal.Decimal | np.bool_)
    return is_real and not issubclass(kind, np.timedelta64)


def label_of(entry: Any) -> str:
    """Return an entry's label. Text is its own label, and equal numbers have the same one."""
    if type(entry) is str:
        return entry
    if isinstance(entry, bytes):
        return entry.decode(errors="replace")
    return _label_of_number(entry) if is_number(type(entry)) else str(entry)


def _label_of_number(number: Any) -> str:
    """Write a whole number with all its digits, and any other as its shortest decimal."""
    double = float(number)
    if double.is_integer():
        return str(int(number))
    if abs(double) < LARGEST_SINGLE and float(np.float32(double)) == double:
        # 0.1 in single precision is the level 0.1, also after it was cast to a double.
        return repr(float(np.format_float_scientific(np.float32(double))))
    return repr(double)


def value_of(label: str) -> str | None:
    """Return the one spelling of a number or an interval of numbers, and None for other text.

    Examples
    --------
    >>> value_of("01"), value_of("1.0"), value_of("(0.0,2.50]"), value_of("one")
    ('1', '1', '(0, 2.5]', None)
    """
    if len(label) > LONGEST_NUMERAL:
        return None
    if _NUMBER.fullmatch(label):
        return _label_of_number(decimal.Decimal(label))
    if interval := _INTERVAL.fullmatch(label):
        opening, lower, upper, closing = interval.groups()
        return f"{opening}{value_of(lower)}, {value_of(upper)}{closing}"
    return None


def is_numeral(label: str | None) -> bool:
    """Say whether a label spells a number."""
    return label is not None and _NUMBER.fullmatch(label) is not None


def _long_integers(labels: Iterable[str | None]) -> list[int]:
    digits = (label.removeprefix("-") for label in labels if label and 15 < len(label) < 300)
    whole = (int(text) for text in digits if text.isascii() and text.isdigit())
    return [integer for integer in whole if integer > EXACT_INTEGERS]


def look_rounded(labels: Iterable[str | None]) -> bool:
    """Say whether there are whole numbers beyond 2⁵³, and every one of them is a double."""
    long = _long_integers(labels)
    return bool(long) and all(float(integer) == integer for integer in long)


class LevelIndex:
    """Finds the level of a label.

    With `are_rounded`, the levels were made of doubles, so a long whole number is rounded too.
    """

    def __init__(self, levels: tuple[str | None, ...], are_rounded: bool = False) -> None:
        self.levels, self.are_rounded = levels, are_rounded
        self.positions = {level: i for i, level in enumerate(levels)}

    @functools.cached_property
    def _by_value(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for i, level in enumerate(self.levels):
            if level is not None and (value := value_of(level)) is not None:
                positions.setdefault(value, []).append(i)
        return positions

    @functools.cached_property
    def has_numerals(self) -> bool:
        """Whether a number could be one of the levels."""
        return any(map(is_numeral, self.levels))

    def matches(self, label: str, was_number: bool = False) -> list[int]:
        """Return the positions of the levels that a label may be. Several mean it is ambiguous.

        A number has lost its spelling, so 1 may be "1" as well as "01".
        """
        if not was_number and label in self.positions:
            return [self.positions[label]]
        if (value := label if was_number else value_of(label)) is None:
            return []
        if self.are_rounded and was_number and _long_integers([value]):
            value = label_of(float(value))
        return self._by_value.get(value, [])
