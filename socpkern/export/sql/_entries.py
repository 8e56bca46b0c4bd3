"""From an entry of the table to an input of the predictor."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from socpkern.export._graph import INDEX, TRUTH, Node, as_node, call, select, window
from socpkern.export._levels import EXACT_DIGITS, REFUSED, LevelCodes
from socpkern.export._printing import verbatim
from socpkern.export._twins import with_exact_codes
from socpkern.export.sql._dialect import ROW, TEXT, Dialect, fragment
from socpkern.reading._columns import Column
from socpkern.reading._raw import NUMBER

MOST_CASES = 32  # more labels than this are searched, and not compared one by one
LARGEST_WHOLE = 9e18  # no larger double is cast to BIGINT

_NULL = as_node(math.nan)


def read_entry(dialect: Dialect, quoted_name: str, column: Column) -> Node:
    """Return the number, the days or the level's code that a column of the row holds."""
    entry = dialect.entry_of(f"{ROW}.{quoted_name}")
    if column.kind == NUMBER:
        is_single = call("is single", entry, kind=TRUTH)
        return with_exact_codes(dialect.number_in(entry), column, is_single)
    if not column.levels:
        return dialect.days_in(entry, "zoned date" if column.has_zone else column.kind)
    codes = LevelCodes.of(column)
    label = call("label", entry, kind=TEXT)
    is_number = call("is number", entry, kind=TRUTH)
    code = _code_of_text(dialect, label, codes.by_text)
    padded = {text: code for text, code in codes.by_text.items() if text.endswith(" ")}
    if padded and "padded label" in dialect.templates:
        padded_label = call("padded label", entry, kind=TEXT)
        code = _first_known(_code_of_text(dialect, padded_label, padded), code)
    if codes.by_value:
        value = dialect.value_of(label, entry)
        if not codes.are_rounded:
            is_long = f"ltrim({{0}}, '+-0123456789') = '' AND length({{0}}) > {EXACT_DIGITS}"
            value = select(fragment(is_long, label, kind=TRUTH), _NULL, value)
        by_value = _code_of_value(dialect, value, codes.by_value)
        code = _first_known(select(is_number, by_value, _NULL), code, by_value)
    code = _first_known(code, as_node(codes.unseen))
    if not codes.takes_numbers:
        code = select(is_number, REFUSED, code)
    return select(call("is missing", label, kind=TRUTH), _NULL, code)


def _first_known(*values: Node) -> Node:
    return fragment(f"coalesce({', '.join(f'{{{i}}}' for i in range(len(values)))})", *values)


def _cases(dialect: Dialect, key: Node, codes: Mapping[str, float]) -> Node:
    """Return the code of the first expression that equals the key, or NULL."""
    cases = " ".join(
        f"WHEN {literal} THEN {dialect.number(code)}" for literal, code in codes.items()
    )
    return fragment(f"CASE {{0}} {verbatim(cases)} END", key) if codes else _NULL


def _code_of_text(dialect: Dialect, label: Node, codes: Mapping[str, float]) -> Node:
    labels = list(filter(dialect.can_hold, codes))
    searched = [text for text in labels if "\0" not in text] if len(labels) > MOST_CASES else []
    others = sorted(set(labels) - set(searched))
    compared = _cases(dialect, label, {dialect.string(text): codes[text] for text in others})
    if not searched:
        return compared
    searched_codes = np.array([codes[text] for text in searched])
    position = dialect.position(label, searched)
    if np.array_equal(searched_codes, np.arange(len(searched_codes))):
        return _first_known(as_node(1.0) * position, compared)
    is_unknown = call("is missing", position, kind=TRUTH)
    near = window(searched_codes, select(is_unknown, 0, position, INDEX), 1)
    return select(is_unknown, compared, near[0])


def _code_of_value(dialect: Dialect, value: Node, codes: Mapping[float, float]) -> Node:
    """Whole numbers, of which there may be thousands, are searched by their digits."""
    whole = {number for number in codes if number.is_integer() and abs(number) < LARGEST_WHOLE}
    if len(whole) <= MOST_CASES:
        whole = set()
    others = {dialect.number(number): code for number, code in codes.items() if number not in whole}
    compared = _cases(dialect, value, others)
    if not whole:
        return compared
    bounded = select(call("abs", value) <= LARGEST_WHOLE, value, 0.5)
    integer = "CAST({0} AS BIGINT)"
    digits = f"CASE WHEN {integer} = {{0}} THEN CAST({integer} AS TEXT) END"
    by_digits = {str(int(number)): code for number, code in codes.items() if number in whole}
    searched = _code_of_text(dialect, fragment(digits, bounded, kind=TEXT), by_digits)
    return _first_known(searched, compared)
