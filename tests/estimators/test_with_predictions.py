"""A table comes back as it was, with the columns that the SQL would add."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import socpkern as sk
from tests.export.targets import run_sql
from tests.helpers import shop

X, Y = shop(120)
X = X[["size", "age", "town"]]
TABLE = X[X.columns[::-1]].assign(known=Y / 9, note="kept").set_axis(np.arange(120) // 2 + 7)
KINDS = {
    "pandas": (pd.DataFrame.copy, lambda table: table),
    "polars": (pl.from_pandas, pl.DataFrame.to_pandas),
    "table": (lambda table: pa.Table.from_pandas(table, preserve_index=False), pa.Table.to_pandas),
    "batch": (pa.RecordBatch.from_pandas, pa.RecordBatch.to_pandas),
    "dask": (lambda table: dd.from_pandas(table, 3), lambda table: table.compute()),
    "dict": (lambda table: table.to_dict("list"), pd.DataFrame),
}


@pytest.fixture(scope="module")
def model():
    return sk.ShapeConstrainedRidge(interactions=0).fit(X, Y)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("offset", [None, "known", TABLE.known.to_numpy(), 0.5], ids=type)
def test_a_table_keeps_its_kind_and_its_columns(model, kind, offset):
    convert, back = KINDS[kind]
    table = convert(TABLE)
    scored = model.with_predictions(table, "value", offset)
    assert type(scored) is type(table)
    rows = back(scored)
    expected = model.predict(X, offset=TABLE.known.array if isinstance(offset, str) else offset)
    assert np.array_equal(rows.pop("value"), expected)
    pd.testing.assert_frame_equal(rows, back(table))


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_without_rows_gets_its_column(model, kind):
    convert, back = KINDS[kind]
    assert back(model.with_predictions(convert(TABLE[:0]))).prediction.shape == (0,)


@pytest.mark.parametrize(
    ("estimator", "y", "names"),
    [
        (sk.JointQuantileRegressor([0.2, 0.8]), Y, ["prediction_0", "prediction_1"]),
        (sk.ShapeConstrainedClassifier(), np.where(Y > 1, "dear", "cheap"), ["prediction"]),
        (sk.ShapeConstrainedGLM(), np.exp(Y / 5), ["prediction"]),
    ],
)
def test_the_columns_are_those_of_the_sql(estimator, y, names):
    estimator.set_params(interactions=0).fit(X, y)
    scored = estimator.with_predictions(TABLE, offset="known")
    assert list(scored.columns) == [*TABLE.columns, *names]
    np.testing.assert_allclose(scored[names], run_sql("sqlite", estimator, X, Y / 9), rtol=1e-12)


@pytest.mark.parametrize("other", [["new", "sale"], [[1], [2, 3]], []])
def test_one_row_gets_a_number_whatever_passes_through(model, other):
    scored = model.with_predictions({"tags": other, **X.iloc[0].to_dict()})
    assert scored["tags"] is other
    assert type(scored["prediction"]) is float
    assert scored["prediction"] == model.predict(X[:1])[0]


def test_one_row_a_series_and_columns_without_names(model):
    row = {"id": 4, **X.iloc[0].to_dict()}
    assert model.with_predictions(row) == row | {"prediction": model.predict(X[:1])[0]}
    curve = sk.ShapeConstrainedRidge().fit(X["size"].to_numpy(), Y)
    for table in (X["size"], pl.from_pandas(X["size"]), X.rename(columns={"size": "x"})):
        assert np.array_equal(curve.with_predictions(table)["prediction"], curve.predict(X["size"]))
    with pytest.raises(ValueError, match=r"had no names.* or name them \['x'\]"):
        curve.with_predictions(X)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((X.to_numpy(),), TypeError, "for an array, use predict"),
        ((pl.from_pandas(X).lazy(),), TypeError, "collect it first"),
        ((X.drop(columns="age"),), ValueError, r"lacks columns of the fit: \['age'\]"),
        ((dd.from_pandas(X, 2), "age"), ValueError, "already has a column 'age'"),
        ((X, 3), TypeError, "name must be text"),
        ((X, "value", "exposure"), ValueError, "offset names the column 'exposure'"),
        ((X, "value", [1.0]), ValueError, "X has 120 rows, but offset has 1"),
    ],
)
def test_what_cannot_be_scored_is_refused(model, arguments, error, message):
    with pytest.raises(error, match=message):
        model.with_predictions(*arguments)
