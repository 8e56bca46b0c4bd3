"""The dialect of SQLite."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from socpkern._types import Floats
from socpkern.export._graph import INDEX, Node, call, clip, horner, rewritten, window
from socpkern.export.sql._dialect import (
    LAST_STEP,
    ROW,
    TEXT,
    Dialect,
    fragment,
    quoted,
)
from socpkern.reading._raw import DURATION

_IS_UTF8 = "length(CAST('a' AS BLOB)) = 1"  # in a database of UTF-16 the blobs would be misread
_EXPONENTS = np.arange(-752.0, 721.0, 8.0)  # outside this range, exp is 0 or infinite
_TAYLOR = [1.0 / math.factorial(n) for n in range(19)]  # exp's series, exact for |x| ≤ 1


class SQLite(Dialect):
    """SQLite has no arrays. A table is a blob of numerals of one width, which `substr` indexes."""

    name = "sqlite"
    fence = "LIMIT -1 OFFSET 0"
    WIDTH = 24  # the length of the longest numeral of 17 digits

    _IS_NUMBER = "(typeof({0}) IN ('integer', 'real'))"
    _NUMBER = f"CASE WHEN {_IS_NUMBER} THEN CAST({{0}} AS REAL) WHEN {{0}} NOTNULL THEN 9e999 END"
    # strftime rounds to milliseconds, so the fraction of a second is read apart from the rest.
    _SECONDS = (
        "CASE substr({0}, 20, 1) WHEN '.' THEN strftime('%s', substr({0}, 1, 19) || "
        "ltrim(substr({0}, 21), '0123456789')) * 1e6 "
        "+ round(CAST(substr({0}, 20) AS REAL) * 1e6, 3) ELSE strftime('%s', {0}) * 1e6 END"
    )
    _DATE = (
        "CASE WHEN {0} ISNULL THEN NULL WHEN {0} NOT GLOB '[0-9][0-9][0-9][0-9]-*' THEN 9e999 "
        f"ELSE coalesce({_SECONDS} / 864e8, 9e999) END"
    )
    templates: ClassVar[dict[str, str]] = Dialect.templates | {
        "min": "min({0}, {1})",
        "max": "max({0}, {1})",
        "number": _NUMBER,
        "date": _DATE,
        "zoned date": _DATE,
        "duration": _NUMBER,
        "is number": _IS_NUMBER,
        "is single": "(0 = 1)",
        # ISO 8601 also writes the offset +01:00 as +01 and +0100, and a decimal point as a comma.
        "plain date": "replace(CASE WHEN {0} GLOB '*:*[+-][0-9][0-9]' THEN {0} || ':00' "
        "WHEN {0} GLOB '*:*[+-][0-9][0-9][0-9][0-9]' "
        "THEN substr({0}, 1, length({0}) - 2) || ':' || substr({0}, -2) ELSE {0} END, ',', '.')",
        "label": "(CAST({0} AS TEXT) COLLATE BINARY)",
        # The comparison turns text into a number only if all of it is one.
        "value": "CASE WHEN typeof({1}) = 'real' THEN {1} WHEN {0} NOT GLOB '*[^0-9.eE+-]*' "
        "AND {0} NOT GLOB '*[eE]*[0-9][0-9][0-9][0-9]' "
        "AND CAST({0} AS NUMERIC) = {0} THEN CAST({0} AS REAL) END",
    }

    def number(self, value: float) -> str:
        if not math.isfinite(value):
            return "NULL" if math.isnan(value) else "9e999"
        # SQLite may misread the last bit of the shortest numeral, but not of one of 17 digits.
        text = f"{value:.17g}"
        return text + ".0" if text.lstrip("-").isdigit() else text

    def string(self, text: str) -> str:
        return " || char(0) || ".join(map(quoted, text.split("\0")))

    def days_in(self, entry: Node, kind: str) -> Node:
        return call(kind, entry if kind == DURATION else call("plain date", entry, kind=TEXT))

    def position(self, label: Node, labels: list[str]) -> Node:
        # A CASE picks one of about √n sorted buckets, and `instr` searches that.
        entries = sorted((text.encode().hex().upper(), i) for i, text in enumerate(labels))
        size = math.isqrt(len(entries))
        cases = []
        for top in range(0, len(entries), size):
            bucket = entries[top : top + size]
            text = "".join(f"|{key}={i}" for key, i in bucket)
            cases.append(f"WHEN {{0}} <= '{bucket[-1][0]}' THEN '{text}'")
        key = fragment("hex({0})", label, kind=TEXT)
        chosen = fragment(f"CASE {' '.join(cases)} END", key, kind=TEXT)
        start = "nullif(instr({0}, '|' || {1} || '='), 0) + length({1}) + 2"
        return fragment(f"CAST(substr({{0}}, {start}, 9) AS INTEGER)", chosen, key, kind=INDEX)

    def window(self, table: Floats, length: int) -> str:
        text = "".join(self.number(value).rjust(self.WIDTH) for value in table.tolist())
        start = f"({{0}}) * {self.WIDTH} + 1"
        return f"substr(CAST('{text}' AS BLOB), {start}, {length * self.WIDTH})"

    def entry(self, position: int) -> str:
        return f"CAST(substr({{0}}, {position * self.WIDTH + 1}, {self.WIDTH}) AS REAL)"

    def loop(self, body: str, rows: Floats) -> str:
        values = ", ".join(f"({', '.join(map(self.number, row))})" for row in rows.tolist())
        return f"(SELECT sum({body}) FROM (VALUES {values}))"

    def query(self, table: str, outputs: list[Node], names: list[str]) -> str:
        # Only a subquery of one value can hide its steps from the columns of the result.
        columns = []
        for output, name in zip(rewritten(outputs, {"exp": _exponential}), names, strict=True):
            steps, (result,) = self.steps([output])
            columns.append(
                f"(\n{steps}\nSELECT {result}\nFROM {LAST_STEP} WHERE {_IS_UTF8}\n) AS {name}"
            )
        return f"SELECT {ROW}.*, {', '.join(columns)}\nFROM {table} AS {ROW}"


def _exponential(node: Node) -> Node:
    """Return exp by arithmetic alone, as SQLite's mathematical functions are optional.

    With x = 8k + r, it is exp(8k) · exp(r / 8)⁸, from a table and a Taylor polynomial. Every step
    keeps order also in rounding, and the result stays below exp(8k + 8), so it never falls.
    """
    x = clip(node.operands[0], _EXPONENTS[0], _EXPONENTS[-1] - 1.0)
    k = Node("search", (x,), INDEX, _EXPONENTS[1:])
    with np.errstate(over="ignore", under="ignore"):
        record = window(np.column_stack([_EXPONENTS, np.exp(_EXPONENTS)]), k * 2, 4)
    power = horner(_TAYLOR, (x - record[0]) / 8.0)
    for _ in range(3):
        power *= power
    return call("min", record[1] * power, record[3])
