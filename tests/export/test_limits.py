"""Large models stay within each engine's default limits, and extreme rows break none."""

import functools
import sqlite3

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.export.large import large_model
from tests.export.targets import (
    assert_agrees,
    connect,
    every_dialect,
    every_target,
    fetch,
    predicted,
    run,
    store,
)

SIZES = {
    "pairs": {"n_numeric": 9, "n_pairs": 30, "n_levels": 40, "n_curves": 2},
    "levels": {"n_numeric": 1, "n_pairs": 1, "n_levels": 3_000, "n_curves": 1},
    "columns": {"n_numeric": 65, "n_pairs": 1, "n_levels": 3, "n_curves": 1},
}


@functools.cache
def sized(name):
    return large_model(**SIZES[name], n_knots=3, n_rows=20)


@every_target
@pytest.mark.parametrize("size", SIZES)
def test_a_large_model_runs(size, target):
    model, frame = sized(size)
    assert np.array_equal(run(target, model, frame), predicted(model, frame))


def unit_curve():
    model = sk.ShapeConstrainedGLM(kernel=sk.Spline([0, 1], 1.0), lambda_f=1.0)
    return model.fit([0.0, 0.5, 1.0], [1.0, 2.0, 1.0])


@every_target
def test_the_exponential_is_accurate_and_never_falls(target):
    model = unit_curve()
    borders = 8.0 * np.arange(-20, 20) - model.derivative([0.5], 0)
    near = borders[:, None] + np.abs(borders[:, None]) * 1e-16 * np.arange(-6, 7)
    offset = np.sort(np.append(np.linspace(-760, 720, 500), near))
    frame = pd.DataFrame({"x": np.full(len(offset), 0.5)})
    values = run(target, model, frame, offset)
    np.testing.assert_allclose(values, predicted(model, frame, offset), rtol=1e-14, atol=1e-300)
    assert (values[1:] >= values[:-1]).all()
    assert values[[0, -1], 0].tolist() == [0.0, np.inf]


def test_splines_need_none_of_sqlites_optional_functions():
    used = set()

    def note(action, _, function, *others):
        used.update([function] if action == sqlite3.SQLITE_FUNCTION else [])
        return sqlite3.SQLITE_OK

    with connect("sqlite") as database:
        store(database, "sqlite", pd.DataFrame({"x": [0.5]}))
        database.set_authorizer(note)
        database.execute(unit_curve().to_sql("new", "sqlite"))
    assert {"substr"} <= used <= {"abs", "length", "max", "min", "substr", "typeof"}


def test_sqlite_gives_null_in_a_database_of_utf_16():
    with connect("sqlite") as database:
        database.execute("PRAGMA encoding = 'UTF-16'")
        store(database, "sqlite", pd.DataFrame({"x": [0.5]}))
        assert np.isnan(fetch(database, unit_curve().to_sql("new", "sqlite"), 1)[1]).all()


@every_dialect
def test_no_row_makes_the_query_fail(dialect):
    model, frame = large_model(2, 2, 3, 1, n_knots=3, n_rows=9)
    model.set_params(extrapolation="kernel")
    frame["v2"] = frame["v3"] = [5e-324, -1e-300, 1e-110, 1e-31, 1e20, -np.inf, 0.5, 1e200, -1e308]
    assert_agrees(run(dialect, model, frame)[:7], predicted(model, frame[:7]))


@pytest.mark.parametrize("dialect", ["duckdb", "postgresql"])
def test_nan_is_a_missing_value_like_null(dialect):
    model, frame = large_model(1, 1, 3, 1, n_knots=3, n_rows=4)
    with connect(dialect) as database:
        store(database, dialect, frame)
        database.execute("UPDATE new SET v2 = 'NaN'")
        values = fetch(database, model.to_sql("new", dialect), 1)[1]
    assert np.array_equal(values, predicted(model, frame.assign(v2=np.nan)))


def test_postgresql_runs_a_wide_model():
    model, frame = large_model(200, 1, 3, 1, n_knots=3, n_rows=4)
    frame = frame.fillna(0.5)  # rows of one size keep their order in the table
    assert np.array_equal(run("postgresql", model, frame), predicted(model, frame))
