"""The dialect of DuckDB."""

from __future__ import annotations

import math
from typing import ClassVar

from socpkern._types import Floats
from socpkern.export._graph import INDEX, Node
from socpkern.export._printing import verbatim
from socpkern.export.sql._dialect import (
    LAST_STEP,
    NUMERAL,
    ROW,
    Dialect,
    fragment,
    listed,
    quoted,
)


def _days(sql_type: str) -> str:
    """Return the template of an entry of this type in days, without its nanoseconds."""
    return f"CAST(epoch_us(TRY_CAST({{0}} AS {sql_type})) AS DOUBLE) / 864e8"


class DuckDB(Dialect):
    """DuckDB reads 1.5 as a decimal, and 1.5e0 as a double."""

    name = "duckdb"
    _INFINITY = "CAST('inf' AS DOUBLE)"
    _IS_NUMBER = "(typeof({0}) SIMILAR TO 'BOOLEAN|[A-Z]*INT(EGER)?|FLOAT|DOUBLE|DECIMAL.*')"
    _TEXT = "CAST({0} AS TEXT)"
    _IS_ZONED = "typeof({0}) = 'TIMESTAMP WITH TIME ZONE'"
    _ZONED_CASE = f"WHEN {_IS_ZONED} THEN {_days('TIMESTAMPTZ')}"
    _NANOSECONDS = "TRY_CAST({0} AS TIMESTAMP_NS)"
    # Left to itself, DuckDB would cast seconds to nanoseconds, which end in the year 2262.
    _DATE_CASES = (
        f"{_ZONED_CASE} WHEN typeof({{0}}) = 'TIMESTAMP_NS' THEN {_days('TIMESTAMP_NS')} "
        f"+ (epoch_ns({_NANOSECONDS}) - 1000 * epoch_us({_NANOSECONDS})) / 1e3 / 864e8 "
        f"WHEN typeof({{0}}) SIMILAR TO 'DATE|TIMESTAMP.*' THEN {_days('TIMESTAMP')}"
    )
    _DAYS = f"CASE WHEN {{0}} IS NOT NULL THEN coalesce(CASE CASES END, {_INFINITY}) END"
    templates: ClassVar[dict[str, str]] = Dialect.templates | {
        "number": f"CASE WHEN {_IS_NUMBER} THEN nullif(CAST({{0}} AS DOUBLE), "
        f"CAST('nan' AS DOUBLE)) WHEN {{0}} IS NOT NULL THEN {_INFINITY} END",
        "date": _DAYS.replace("CASES", _DATE_CASES),
        "zoned date": _DAYS.replace("CASES", _ZONED_CASE),
        "duration": _DAYS.replace(
            "CASES", f"WHEN typeof({{0}}) = 'INTERVAL' THEN {_days('INTERVAL')}"
        ),
        "is number": _IS_NUMBER,
        "is single": "(typeof({0}) = 'FLOAT')",
        "label": f"(CASE WHEN NOT {_IS_NUMBER} THEN {_TEXT} WHEN {_TEXT} = 'true' THEN '1' "
        f"WHEN {_TEXT} = 'false' THEN '0' WHEN {_TEXT} NOT LIKE '%nan' THEN {_TEXT} END "
        'COLLATE "C")',
        "value": f"CASE WHEN {{0}} SIMILAR TO '{NUMERAL}' THEN TRY_CAST({{0}} AS DOUBLE) END",
    }

    def number(self, value: float) -> str:
        if not math.isfinite(value):
            return "NULL::DOUBLE" if math.isnan(value) else self._INFINITY
        text = repr(float(value))
        return text if "e" in text else text + "e0"

    def string(self, text: str) -> str:
        return " || chr(0) || ".join(map(quoted, text.split("\0")))

    def position(self, label: Node, labels: list[str]) -> Node:
        members = verbatim(", ".join(map(quoted, labels)))
        code = f"enum_code(TRY_CAST({{0}} AS ENUM({members})))"
        return fragment(f"CAST({code} AS INTEGER)", label, kind=INDEX)

    def window(self, table: Floats, length: int) -> str:
        # A slice would copy the whole list for each row.
        positions = f"generate_series({{0}} + 1, {{0}} + {length})"
        return f"list_select(CAST('{listed(table)}' AS DOUBLE[]), {positions})"

    def centre(self, j: int) -> str:
        return f"centre[{j + 1}]"

    def loop(self, body: str, rows: Floats) -> str:
        return f"list_sum([{body} FOR centre IN CAST('{listed(rows)}' AS DOUBLE[][])])"

    def query(self, table: str, outputs: list[Node], names: list[str]) -> str:
        # A correlated subquery would become a join. As one struct, the row has no name to collide.
        rows = f"(SELECT struct_pack(*COLUMNS(*)) AS {ROW} FROM {table})"
        last = LAST_STEP
        while last in table.lower():  # before version 1.4, a step would hide a table of its name
            last += "_"
        steps, results = self.steps(outputs, rows, last)
        columns = "".join(
            f",\n  {code} AS {name}" for code, name in zip(results, names, strict=True)
        )
        return f"{steps}\nSELECT {ROW}.*{columns}\nFROM {last}"
