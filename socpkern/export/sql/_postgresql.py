"""The dialect of PostgreSQL."""

from __future__ import annotations

import json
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
from socpkern.reading._labels import LONGEST_NUMERAL


class PostgreSQL(Dialect):
    """PostgreSQL reads 1.5e0 as a decimal too, and raises an error at overflow and underflow."""

    name = "postgresql"
    LONGEST_NAME = 63  # bytes; it cuts longer ones

    _TYPE = "CAST(pg_typeof({0}) AS TEXT)"
    _NUMBER_TYPES = (
        "'boolean', 'smallint', 'integer', 'bigint', 'real', 'double precision', 'numeric'"
    )
    _IS_NUMBER = f"({_TYPE} IN ({_NUMBER_TYPES}))"
    _TEXT = "CAST({0} AS TEXT)"
    _DAYS = "CAST(extract(epoch FROM {0}) * 1000000 AS float8) / 864e8::float8"
    _DATE = f"CASE WHEN {{0}} IS NULL THEN NULL WHEN REFUSED THEN 'Infinity' ELSE {_DAYS} END"
    templates: ClassVar[dict[str, str]] = Dialect.templates | {
        # Only the cast to text is allowed for booleans and numbers alike.
        "number": f"nullif(CASE WHEN {{0}} IS NULL THEN NULL WHEN NOT {_IS_NUMBER} THEN 'Infinity' "
        f"WHEN {_TYPE} = 'boolean' THEN {_TEXT}::boolean::integer::float8 "
        f"WHEN {_TYPE} = 'real' THEN {_TEXT}::real::float8 ELSE {_TEXT}::float8 END, 'NaN')",
        "date": _DATE.replace("REFUSED", f"{_TYPE} = 'interval'"),
        "zoned date": _DATE.replace("REFUSED", f"{_TYPE} <> 'timestamp with time zone'"),
        "duration": _DATE.replace("REFUSED", f"{_TYPE} <> 'interval'"),
        "is number": _IS_NUMBER,
        "label": f"(CASE WHEN NOT {_IS_NUMBER} THEN {_TEXT} WHEN {_TEXT} = 'true' THEN '1' "
        f"WHEN {_TEXT} = 'false' THEN '0' ELSE nullif({_TEXT}, 'NaN') END COLLATE \"C\")",
        "value": f"CASE WHEN {{0}} !~ '^{NUMERAL}$' OR length({{0}}) > {LONGEST_NUMERAL} "
        "THEN NULL WHEN {0}::numeric = 0 "
        "OR abs({0}::numeric) BETWEEN 1e-307 AND 1e308 THEN {0}::float8 END",
        "exp": "CASE WHEN {0} > 709.782712893383::float8 THEN 'Infinity' "
        "WHEN {0} < (-745)::float8 THEN 0 ELSE exp({0}) END",
        # A pair multiplies two cubics. The sixth power of these limits is far within range.
        "flush": "CASE WHEN abs({0}) < 1e-30::float8 * {1} THEN 0 ELSE {0} END",
        "is moderate": "(abs({0}) < 1e30::float8 * {1})",
    }

    def number(self, value: float) -> str:
        if not math.isfinite(value):
            return "NULL::float8" if math.isnan(value) else "'Infinity'::float8"
        return f"'{float(value)!r}'::float8"

    def string(self, text: str) -> str:
        # An escaped string means the same under any setting of standard_conforming_strings.
        return "E" + quoted(text.replace("\\", "\\\\")) if "\\" in text else quoted(text)

    def can_hold(self, text: str) -> bool:
        return super().can_hold(text) and "\0" not in text

    def folded(self, name: str) -> bytes:
        return name.encode()[: self.LONGEST_NAME].decode(errors="ignore").encode()

    def position(self, label: Node, labels: list[str]) -> Node:
        members = json.dumps({own: i for i, own in enumerate(labels)}, ensure_ascii=False)
        found = f"{verbatim(self.string(members))}::jsonb ->> {{0}}"
        return fragment(f"CAST({found} AS INTEGER)", label, kind=INDEX)

    def _array(self, values: Floats) -> str:
        return f"'{{{{{listed(values)[1:-1]}}}}}'::float8[]"

    def window(self, table: Floats, length: int) -> str:
        return f"({self._array(table)})[{{0}} + 1 : {{0}} + {length}]"

    def search(self, knots: Floats) -> str:
        return f"width_bucket({{0}}, {self._array(knots)})"

    def loop(self, body: str, rows: Floats) -> str:
        arrays = ", ".join(map(self._array, rows.T))
        names = ", ".join(map(self.centre, range(rows.shape[1])))
        return f"(SELECT sum({body}) FROM unnest({arrays}) AS centres ({names}))"

    def query(self, table: str, outputs: list[Node], names: list[str]) -> str:
        steps, results = self.steps(outputs)
        columns = ",\n  ".join(f"{own} AS {name}" for own, name in zip(results, names, strict=True))
        return (
            f"SELECT {ROW}.*, socpkern_outputs.*\nFROM {table} AS {ROW} CROSS JOIN LATERAL (\n"
            f"{steps}\nSELECT {columns}\nFROM {LAST_STEP} {self.fence}\n) AS socpkern_outputs"
        )
