"""The predictor as one SELECT."""

from __future__ import annotations

from collections.abc import Sequence

from socpkern.export._graph import rewritten
from socpkern.export._predictor import Predictor
from socpkern.export.sql._dialect import Dialect
from socpkern.export.sql._duckdb import DuckDB
from socpkern.export.sql._entries import read_entry
from socpkern.export.sql._postgresql import PostgreSQL
from socpkern.export.sql._sqlite import SQLite
from socpkern.reading._columns import Column

DIALECTS = {dialect.name: dialect for dialect in (DuckDB(), SQLite(), PostgreSQL())}


def sql_query(
    predictor: Predictor, table: str | Sequence[str], dialect: str, offset: str | None, name: str
) -> str:
    """Return the query. `offset` names a column if the predictor takes one."""
    if not isinstance(dialect, str) or dialect not in DIALECTS:
        raise ValueError(f"dialect must be one of {tuple(DIALECTS)}, got {dialect!r}")
    language, model = DIALECTS[dialect], predictor.model
    columns = [model.units.name(j) for j in range(predictor.n_inputs)]
    inputs = _identifiers(language, columns, "a column's name")
    parts = table if isinstance(table, tuple | list) and table else [table]
    source = ".".join(_identifier(language, part, "table") for part in parts)
    _identifier(language, name, "name")
    names = [name + suffix for suffix in predictor.suffixes]
    offset_name = "" if offset is None else _identifier(language, offset, "offset")
    rules = {
        "input": lambda x: read_entry(language, inputs[x.data], model.units.columns[x.data]),
        "offset": lambda _: read_entry(language, offset_name, Column()),
    }
    outputs = rewritten(predictor.outputs, rules)
    return language.query(source, outputs, _identifiers(language, names, "name"))


def _identifier(dialect: Dialect, name: object, what: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be text, got {name!r}")
    if not name or "\0" in name or not dialect.can_hold(name):
        raise ValueError(f"{what} is {name!r}, which SQL does not allow as a name")
    return '"' + name.replace('"', '""') + '"'


def _identifiers(dialect: Dialect, names: list[str], what: str) -> list[str]:
    """Quote names, which the engine must tell apart."""
    identifiers = [_identifier(dialect, name, what) for name in names]
    first: dict[bytes, int] = {}
    for j, name in enumerate(names):
        if (i := first.setdefault(dialect.folded(name), j)) != j:
            raise ValueError(
                f"{dialect.name} takes {names[i]!r} and {name!r} for the same column: rename one"
            )
    return identifiers
