"""Run an exported model on a frame: through a C compiler, and through each database."""

import contextlib
import ctypes
import itertools
import os
import shutil
import sqlite3
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

DIALECTS = ["sqlite", "duckdb", "postgresql"]
TARGETS = ["c", *DIALECTS]
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
DAY, EPOCH = pd.Timedelta(days=1), pd.Timestamp(0)

every_target = pytest.mark.parametrize("target", TARGETS)
every_dialect = pytest.mark.parametrize("dialect", DIALECTS)


def compiler(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def compiled(source, *options):
    """Return the source as a library. It must also pass as C++."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.c")
        path.write_bytes(source.encode("ascii"))
        library = path.with_suffix(".so")
        for command in (
            [compiler("cc"), "-std=c99", *options, "-shared", "-fPIC", path, "-o", library, "-lm"],
            [compiler("c++"), "-x", "c++", "-fsyntax-only", path],
        ):
            done = subprocess.run([*command, *STRICT], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr[:3000]
        return ctypes.CDLL(str(library))


def c_rows(library, model, frame):
    """Return the frame as the function takes it."""
    code = library.predict_code
    code.restype, code.argtypes = ctypes.c_double, [ctypes.c_int, ctypes.c_char_p]
    x = np.empty(frame.shape)
    for j, (_, column) in enumerate(frame.items()):
        if column.dtype.kind == "M":
            x[:, j] = (pd.to_datetime(column, utc=True).dt.tz_localize(None) - EPOCH) / DAY
        elif column.dtype.kind == "m":
            x[:, j] = column / DAY
        elif not model._fitted().units.columns[j].levels:
            x[:, j] = column.to_numpy(float, na_value=np.nan)
        else:
            x[:, j] = [code(j, None if pd.isna(label) else str(label).encode()) for label in column]
    return x


def n_curves(model):
    return len(getattr(model, "quantiles", [0]))


def run_c(model, frame, offset=None):
    library = compiled(model.to_c())
    x, out = c_rows(library, model, frame), np.empty((len(frame), n_curves(model)))
    for i in range(len(frame)):
        row, result = (ctypes.c_void_p(array[i].ctypes.data) for array in (x, out))
        if offset is None:
            library.predict(row, result)
        else:
            library.predict_offset(row, ctypes.c_double(offset[i]), result)
    return out


def connect(dialect):
    """Return a connection whose temporary tables end with it."""
    if dialect == "sqlite":
        return contextlib.closing(sqlite3.connect(":memory:"))
    if dialect == "duckdb":
        return pytest.importorskip("duckdb").connect(config={"threads": 1})
    if not (server := os.environ.get("SOCPKERN_POSTGRES")):
        pytest.skip("SOCPKERN_POSTGRES names no server: .ci/with-postgres starts one")
    return pytest.importorskip("psycopg").connect(server, autocommit=True)


def sql_type(column):
    dtype = column.cat.categories.dtype if column.dtype == "category" else column.dtype
    if dtype.kind == "M":
        return "TIMESTAMP" if column.dt.tz is None else "TIMESTAMPTZ"
    if dtype == np.float32:
        return "REAL"
    types = {"b": "BOOLEAN", "i": "BIGINT", "f": "DOUBLE PRECISION", "m": "INTERVAL"}
    return types.get(dtype.kind, "TEXT")


def sql_entry(entry, dialect):
    if pd.isna(entry):
        return None
    if isinstance(entry, pd.Timestamp):
        return entry.isoformat(" ") if dialect == "sqlite" else entry.to_pydatetime()
    if isinstance(entry, pd.Timedelta):
        return entry / DAY if dialect == "sqlite" else entry.to_pytimedelta()
    return str(entry) if isinstance(entry, pd.Interval) else entry


def quoted(name):
    return '"' + str(name).replace('"', '""') + '"'


def store(database, dialect, frame, table="new"):
    columns = ", ".join(f"{quoted(name)} {sql_type(column)}" for name, column in frame.items())
    database.execute(f"CREATE TEMPORARY TABLE {quoted(table)} ({columns})")
    entries = [
        [sql_entry(entry, dialect) for entry in column.tolist()] for _, column in frame.items()
    ]
    rows = list(zip(*entries, strict=True))
    if dialect == "postgresql":
        with database.cursor().copy(f"COPY {quoted(table)} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)
        database.execute(f"ANALYZE {quoted(table)}")
    elif dialect == "duckdb":
        marks = ", ".join(["unnest(?)"] * len(entries))
        database.execute(f"INSERT INTO {quoted(table)} SELECT {marks}", entries)
    else:
        marks = ", ".join("?" * len(entries))
        database.executemany(f"INSERT INTO {quoted(table)} VALUES ({marks})", rows)


def fetch(database, query, count):
    """Return the names of the result's columns, and the values of the last few."""
    is_duckdb = hasattr(database, "sql")
    result = database.sql(query) if is_duckdb else database.execute(query)
    names = [column[0] for column in result.description]
    if is_duckdb:  # which needs pytz to give dates as objects
        columns = result.to_arrow_table().columns[-count:]
        return names, np.array([column.to_pylist() for column in columns], dtype=float).T
    return names, np.array([row[-count:] for row in result.fetchall()], dtype=float)


def run_sql(dialect, model, frame, offset=None, table="new"):
    with connect(dialect) as database:
        frame = frame if offset is None else frame.assign(known=offset)
        store(database, dialect, frame, table)
        query = model.to_sql(table, dialect=dialect, offset=None if offset is None else "known")
        names, values = fetch(database, query, n_curves(model))
    added = [f"prediction_{q}" for q in range(n_curves(model))]
    assert names[frame.shape[1] :] == (added if hasattr(model, "quantiles") else ["prediction"])
    assert all(map(str.startswith, map(str, frame), names))  # PostgreSQL cuts long names
    return values


def run(target, model, frame, offset=None):
    """Return (n, Q) predictions, with NaN for NULL."""
    return run_c(model, frame, offset) if target == "c" else run_sql(target, model, frame, offset)


def predicted(model, frame, offset=None):
    """Return (n, Q) predictions by Python, with NaN in each row that it refuses."""
    try:
        with warnings.catch_warnings(), np.errstate(over="ignore"):
            warnings.simplefilter("ignore", UserWarning)  # of unseen levels
            if hasattr(model, "predict_proba"):
                return model.predict_proba(frame, offset=offset)[:, 1:]
            return model.predict(frame, offset=offset).reshape(len(frame), -1)
    except (ValueError, TypeError):
        if len(frame) == 1:
            return np.full((1, n_curves(model)), np.nan)
    halves = itertools.starmap(slice, itertools.pairwise([0, len(frame) // 2, len(frame)]))
    return np.vstack(
        [predicted(model, frame[half], None if offset is None else offset[half]) for half in halves]
    )


def assert_agrees(values, expected, tolerance=1e-12):
    """The scale is the median size of the predictions, or a row's own if that is larger."""
    scale = np.nanmedian(np.abs(expected)) or np.nanmax(np.abs(expected))
    np.testing.assert_allclose(values, expected, rtol=tolerance, atol=tolerance * scale)
