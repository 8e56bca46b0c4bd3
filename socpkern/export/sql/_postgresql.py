"""The dialect of PostgreSQL."""

from __future__ import annotations

import json
import math
from typing import ClassVar

from socpkern._types import Floats
from socpkern.export._graph import INDEX, TRUTH, Node, call, select
from socpkern.export._printing import verbatim
from socpkern.export.sql._dialect import (
    LAST_STEP,
    NUMERAL,
    ROW,
    TEXT,
    Dialect,
    fragment,
    listed,
    quoted,
)
from socpkern.reading._labels import LONGEST_NUMERAL


def _of_bits(exponent_bits: int) -> str:
    """Return the template of the IEEE number whose bits lead the bigint {1}. NaN is NULL."""
    shift, top = 63 - exponent_bits, 2**exponent_bits - 1
    exponent, fraction = f"({{1}} >> {shift} & {top})", f"({{1}} & {2**shift - 1})"
    return (
        f"CASE {exponent} WHEN {top} THEN CASE {fraction} WHEN 0 THEN 'Infinity'::float8 END "
        f"ELSE ({fraction} + (least({exponent}, 1) << {shift})) * ({{1}} >> 63 | 1) "
        f"* 2::float8 ^ (greatest({exponent}, 1) - {top // 2 + shift}) END"
    )


class PostgreSQL(Dialect):
    """PostgreSQL reads 1.5e0 as a decimal too, and raises an error at overflow and underflow."""

    name = "postgresql"
    LONGEST_NAME = 63  # bytes; it cuts longer ones

    # The planner copies a nested step with all that it holds, so its memory would grow with the
    # square of their number.
    most_nested = 4

    _TYPE = "CAST(pg_typeof({0}) AS TEXT)"
    _FLOAT_TYPES = "'real', 'double precision'"
    _NUMBER_TYPES = f"'boolean', 'smallint', 'integer', 'bigint', 'numeric', {_FLOAT_TYPES}"
    _IS_NUMBER = f"({_TYPE} IN ({_NUMBER_TYPES}))"
    _TEXT = "CAST({0} AS TEXT)"
    _DAYS = "CAST(extract(epoch FROM {0}) * 1000000 AS float8) / 864e8::float8"
    _DATE = f"CASE WHEN {{0}} IS NULL THEN NULL WHEN REFUSED THEN 'Infinity' ELSE {_DAYS} END"
    _DATE_TYPES = "'date', 'timestamp without time zone', 'timestamp with time zone'"
    templates: ClassVar[dict[str, str]] = Dialect.templates | {
        # No cast to a double is allowed for booleans and numbers alike, and the text of a float is
        # rounded as the setting extra_float_digits says. So a float is read from its bits, which
        # follow a header of 12 bytes, and any other number from its text.
        "bits": f"CASE WHEN {_TYPE} IN ({_FLOAT_TYPES}) AND {{0}} IS NOT NULL THEN "
        "('x' || encode(substr(record_send(ROW({0})), 13), 'hex'))::bit(64)::bigint END",
        "number": f"CASE WHEN {{0}} IS NULL THEN NULL ELSE CASE {_TYPE} "
        f"WHEN 'double precision' THEN {_of_bits(11)} WHEN 'real' THEN {_of_bits(8)} "
        f"WHEN 'boolean' THEN {_TEXT}::boolean::integer::float8 "
        f"WHEN 'numeric' THEN CASE WHEN {_TEXT} = 'NaN' THEN NULL "
        f"WHEN abs({_TEXT}::numeric) > 1e308 THEN 'Infinity' "
        f"WHEN abs({_TEXT}::numeric) < 1e-307 THEN 0 ELSE {_TEXT}::float8 END "
        f"ELSE CASE WHEN {_IS_NUMBER} THEN {_TEXT}::float8 ELSE 'Infinity' END END END",
        "date": _DATE.replace("REFUSED", f"{_TYPE} NOT IN ({_DATE_TYPES})"),
        "zoned date": _DATE.replace("REFUSED", f"{_TYPE} <> 'timestamp with time zone'"),
        "duration": _DATE.replace("REFUSED", f"{_TYPE} <> 'interval'"),
        "is number": _IS_NUMBER,
        "is float": f"({_TYPE} IN ({_FLOAT_TYPES}))",
        "is single": f"({_TYPE} = 'real')",
        "label": f"(CASE WHEN NOT {_IS_NUMBER} THEN {_TEXT} WHEN {_TEXT} = 'true' THEN '1' "
        f"WHEN {_TEXT} = 'false' THEN '0' ELSE nullif({_TEXT}, 'NaN') END COLLATE \"C\")",
        # A client reads char(n) with its spaces, which a cast to text drops.
        "padded label": f"(CASE WHEN {_TYPE} = 'character' THEN concat({{0}}) END COLLATE \"C\")",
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

    def entry_of(self, column: str) -> Node:
        # Beside a NULL without a type, a domain takes its base type. The column is named only here,
        # as each mention of the outer row is a parameter, of which the executor may allow 1,664.
        return fragment("coalesce({0}, NULL)", super().entry_of(column), kind=TEXT)

    def number_in(self, entry: Node) -> Node:
        return call("number", entry, call("bits", entry, kind=INDEX))

    def value_of(self, label: Node, entry: Node) -> Node:
        is_float = call("is float", entry, kind=TRUTH)
        return select(is_float, self.number_in(entry), super().value_of(label, entry))

    def position(self, label: Node, labels: list[str]) -> Node:
        members = json.dumps({text: i for i, text in enumerate(labels)}, ensure_ascii=False)
        lookup = f"{verbatim(self.string(members))}::jsonb ->> {{0}}"
        return fragment(f"CAST({lookup} AS INTEGER)", label, kind=INDEX)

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
        columns = ",\n  ".join(
            f"{code} AS {name}" for code, name in zip(results, names, strict=True)
        )
        return (
            f"SELECT {ROW}.*, socpkern_outputs.*\nFROM {table} AS {ROW} CROSS JOIN LATERAL (\n"
            f"{steps}\nSELECT {columns}\nFROM {LAST_STEP} {self.fence}\n) AS socpkern_outputs"
        )
