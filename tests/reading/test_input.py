import numpy as np
import pandas as pd
import polars as pl
import pytest

import socpkern as sk
from socpkern.reading._columns import Column
from socpkern.reading._input import encoded, read_inputs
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
        sk.JointQuantileRegressor(**GIVEN).fit(*data)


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
        ("smoothing", -1.0),
        ("cv", "five"),
        *(("interactions", value) for value in (-1, "all", [0, 1], [(0, 0)], [(0, 5)], None)),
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
        [1] * 29 + [None],
    ],
    ids=["text", "missing"],
)
def test_a_given_kernel_points_to_the_default(frame, column):
    with pytest.raises((ValueError, TypeError), match=r"X column 'extra'.*The default can"):
        sk.ShapeConstrainedRidge(lambda_f=0.1).fit(frame({**COLUMNS, "extra": column}), Y)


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
    with pytest.raises(ValueError, match=r"missing \[0\], unknown \[2\]"):
        model.predict(data.set_axis([1, 2], axis=1))
    with pytest.raises(ValueError, match=r"feature 1 in .* is ambiguous"):
        sk.ShapeConstrainedRidge([sk.Increasing(1)]).fit(data[[1, 0]], Y)
    for frame, feature in ((data[[1, 0]], "1"), (data.set_axis([10, 20], axis=1)[[20, 10]], 20)):
        model = sk.ShapeConstrainedRidge([sk.Decreasing(feature)], interactions=0).fit(frame, Y)
        assert model.derivative(frame, (1, 0)).max() <= 0.0 < model.derivative(frame, (0, 1)).max()


def test_a_series_of_another_name_is_refused():
    model = sk.ShapeConstrainedRidge().fit(pd.Series(X[:, 0], name="age"), Y)
    assert model.predict(pd.Series([1.0], name="age")) == model.predict(pd.Series([1.0]))
    with pytest.raises(ValueError, match=r"missing \['age'\], unknown \['pay'\]"):
        model.predict(pd.Series([1.0], name="pay"))


def test_use_before_fit():
    with pytest.raises(sk.NotFittedError, match="call fit first"):
        sk.ShapeConstrainedRidge().predict(X)


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int16])
def test_a_large_array_is_read_entry_for_entry(kind):
    X = np.random.default_rng(0).integers(0, 999, (150_001, 15)).astype(kind)[:, ::2]
    raws, _ = read_inputs(X)
    np.testing.assert_array_equal(encoded(raws, [Column.of(raw) for raw in raws]), X)
