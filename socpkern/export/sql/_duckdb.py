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


class DuckDB(Dialect):
    """DuckDB reads 1.5 as a decimal, and 1.5e0 as a double."""

    name = "duckdb"
    _INFINITY = "CAST('inf' AS DOUBLE)"
    _IS_NUMBER = "(typeof({0}) SIMILAR TO 'BOOLEAN|[A-Z]*INT(EGER)?|FLOAT|DOUBLE|DECIMAL.*')"
    _TEXT = "CAST({0} AS TEXT)"
    _DAYS = (
        "coalesce(CAST(epoch_us({0}) AS DOUBLE) / 864e8 + CASE typeof({0}) WHEN 'TIMESTAMP_NS' "
        f"THEN (epoch_ns({{0}}) - 1000 * epoch_us({{0}})) / 1e3 / 864e8 ELSE 0e0 END, {_INFINITY})"
    )
    _IS_NAIVE = "typeof({0}) <> 'TIMESTAMP WITH TIME ZONE'"
    _DATE = f"CASE WHEN {{0}} IS NULL THEN NULL WHEN REFUSED THEN {_INFINITY} ELSE {_DAYS} END"
    templates: ClassVar[dict[str, str]] = Dialect.templates | {
        "number": f"CASE WHEN {_IS_NUMBER} THEN nullif(CAST({{0}} AS DOUBLE), "
        f"CAST('nan' AS DOUBLE)) WHEN {{0}} IS NOT NULL THEN {_INFINITY} END",
        "date": _DATE.replace("REFUSED", "typeof({0}) = 'INTERVAL'"),
        "zoned date": _DATE.replace("REFUSED", _IS_NAIVE),
        "duration": _DATE.replace("REFUSED", "typeof({0}) <> 'INTERVAL'"),
        "is number": _IS_NUMBER,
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
        steps, results = self.steps(outputs, rows)
        columns = "".join(f",\n  {own} AS {name}" for own, name in zip(results, names, strict=True))
        return f"{steps}\nSELECT {ROW}.*{columns}\nFROM {LAST_STEP}"
