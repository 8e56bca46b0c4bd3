import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import socpkern as sk
from tests.helpers import GIVEN, wavy

X, Y = wavy(30, 2)
COLUMNS = {"age": X[:, 0], "income": X[:, 1]}
frames = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])


def spoiled(values, bad):
    values = values.copy()
    values.flat[-1] = bad
    return values


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((spoiled(X, np.nan), Y), "X column 1 contains NaN .* row 29"),
        ((spoiled(X, np.inf), Y), "X column 1 contains infinity"),
        ((X, spoiled(Y, np.nan)), "y contains NaN"),
        ((X, spoiled(Y, -np.inf)), "y contains infinity"),
        (([], []), "X is empty"),
        ((X, Y[:-1]), "X has 30 rows, but y has 29"),
        ((X, X), "y must be one column"),
        ((X[None], Y), "X must have shape"),
        (([[1, 2], [3]], [1, 2]), "X must be a rectangular"),
        (([[1, "a"], [2, "b"]], [1, 2]), "X column 1 holds text"),
        (([[1, None], [2, 3]], [1, 2]), "X column 1 .* missing"),
        ((np.ma.masked_greater(X, 3.0), Y), "masked"),
        ((X, Y, spoiled(np.ones(30), -1)), "sample_weight is negative in row 29"),
        ((X, Y, spoiled(np.ones(30), np.nan)), "sample_weight contains NaN"),
        ((X, Y, np.zeros(30)), "sample_weight is zero"),
        ((X, Y, np.ones(3)), "sample_weight has shape"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sk.JointQuantileRegressor().fit(*data)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(
            ("quantiles", levels)
            for levels in ([0.0, 0.5], [1.0], [0.5, 0.5], [0.9, 0.1], [], [np.nan])
        ),
        *(("lambda_f", value) for value in (-1.0, 0.0, np.inf, "best", None)),
        *(("constraints", value) for value in ("increasing", [sk.Increasing])),
        *(
            (name, -1)
            for name in ("lambda_b", "norm_bound", "bias_bound", "gap_tol", "rank_tol", "epsilon")
        ),
        *((name, 0) for name in ("max_points", "max_rank", "max_memory", "cv", "n_jobs")),
        *(
            (name, "yes")
            for name in ("kernel", "trend", "domain", "extrapolation", "covering", "standardize")
        ),
        ("random_state", 0.5),
    ],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        sk.JointQuantileRegressor(**{name: value}).fit(X, Y)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (lambda: sk.Increasing(2), "unknown feature 2"),
        (lambda: sk.Convex("height"), "unknown feature 'height'.*age"),
        (lambda: sk.Increasing(0.5), "feature must be"),
        (lambda: sk.Increasing(on=(0, 1)), "on must be"),
        (lambda: sk.Increasing(on=sk.Box([0, 0, 0], 1)), "3 entries"),
        (lambda: sk.Bounded(), "lower or upper"),
        (lambda: sk.Bounded(1, 0), "exceeds upper"),
        (lambda: sk.DerivativeBound(1, lower=0), "operator must be a multi-index"),
        (lambda: sk.NMonotone(0), "n must be"),
    ],
)
def test_bad_shapes_are_named(shape, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sk.ShapeConstrainedRidge([shape()]).fit(pd.DataFrame(COLUMNS), Y)


@frames
@pytest.mark.parametrize(
    "column",
    [
        ["a"] * 30,
        ["1.5"] * 30,
        [datetime.date(2020, 1, 1)] * 30,
        [datetime.datetime(2020, 1, 1)] * 30,
        [1] * 29 + [None],
    ],
    ids=["text", "digits", "date", "time", "missing"],
)
def test_a_bad_column_is_named(frame, column):
    with pytest.raises((ValueError, TypeError), match="X column 'extra'"):
        sk.ShapeConstrainedRidge().fit(frame({**COLUMNS, "extra": column}), Y)


@frames
def test_columns_go_by_name(frame):
    data = frame(COLUMNS)
    model = sk.ShapeConstrainedRidge([sk.Increasing("income")], **GIVEN).fit(
        data, frame({"y": Y})["y"]
    )
    expected = sk.ShapeConstrainedRidge([sk.Increasing(1)], **GIVEN).fit(X, Y).predict(X)
    assert model.feature_names_in_.tolist() == ["age", "income"]
    for given in (data, data[["income", "age"]], X):
        np.testing.assert_allclose(model.predict(given), expected, rtol=1e-12)
    with pytest.raises(ValueError, match=r"missing \['income'\], unknown \['pay'\]"):
        model.predict(frame({"age": X[:, 0], "pay": X[:, 1]}))
    assert not hasattr(model.set_params(constraints=()).fit(X, Y), "feature_names_in_")


def test_numbered_columns_are_not_misread():
    data = pd.DataFrame(X)
    model = sk.ShapeConstrainedRidge(**GIVEN).fit(data, Y)
    np.testing.assert_allclose(model.predict(data[[1, 0]]), model.predict(X), rtol=1e-12)


def test_use_before_fit():
    with pytest.raises(sk.NotFittedError, match="call fit first"):
        sk.ShapeConstrainedRidge().predict(X)
