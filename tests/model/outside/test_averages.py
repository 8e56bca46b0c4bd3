"""`missing="average"`."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score

import socpkern as sk
from tests.export.targets import assert_agrees, every_target, predicted, run
from tests.helpers import open_gap, shop

AVERAGE = {"missing": "average"}
RELEASED = Path(__file__).parents[2] / "released"


def bowl(n=400):
    """The skewed column "a" has a U-shaped effect, so its mean has no average effect."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": 4 * rng.beta(2, 4, n), "b": rng.uniform(0, 1, n)})
    return X, np.square(X.a - 1.3) + X.b + 0.05 * rng.normal(size=n)


def mean_over(model, X, name, rows, weights=None):
    """Return each row's prediction, averaged over the values that X has in one column."""
    means = []
    for i in range(len(rows)):
        copies = rows.iloc[[i] * len(X)].assign(**{name: X[name].array})
        means.append(np.average(model.predict(copies), axis=0, weights=weights))
    return np.array(means)


@pytest.mark.parametrize(
    ("settings", "tolerance"),
    [
        ({"interactions": 0}, 1e-6),
        ({"interactions": [("a", "b")]}, 0.03),
        ({"kernel": sk.Gaussian(1.5), "lambda_f": 1e-4}, 0.03),
        ({"kernel": sk.Additive(sk.Matern(2.0)), "lambda_f": 1e-4, "trend": "linear"}, 0.01),
    ],
)
def test_a_missing_value_has_the_columns_average_effect(settings, tolerance):
    X, y = bowl()
    weights = np.where(X.a > 2, 3.0, 1.0)
    model = sk.ShapeConstrainedRidge(**settings, **AVERAGE).fit(X, y, weights)
    expected = mean_over(model, X, "a", X[:5], weights)
    gaps = X[:5].assign(a=np.nan)
    np.testing.assert_allclose(model.predict(gaps), expected, atol=tolerance)
    assert not model.derivative(gaps, feature="a").any()
    assert np.abs(model.predict(X[:5].assign(a=X.a.mean())) - expected).min() > 0.3


def test_a_single_curve_gives_its_mean():
    X, y = bowl()
    model = sk.ShapeConstrainedRidge(**AVERAGE).fit(X.a, y)
    assert model.predict([np.nan])[0] == pytest.approx(model.predict(X.a).mean(), abs=0.01)


@pytest.fixture(scope="module")
def shop_model():
    frame, y = shop(300)
    frame["town"] = frame.town.fillna("west")
    frame.loc[:20, "size"] = -9.0
    frame["flat"] = 1.0
    model = sk.ShapeConstrainedRidge(special_values={"size": [-9]}, interactions=0, **AVERAGE)
    return model.fit(frame, y), frame


@pytest.mark.parametrize("name", ["size", "town", "grade", "is_new", "sold", "flat"])
def test_every_kind_of_column_has_an_average(shop_model, name):
    model, frame = shop_model
    rows, known = frame[30:32], frame[frame["size"] > 0] if name == "size" else frame
    expected = mean_over(model, known, name, rows)
    for mode in ("raise", "kernel", "linear", "clip"):
        model.set_params(extrapolation=mode)
        np.testing.assert_allclose(model.predict(rows.assign(**{name: None})), expected, atol=1e-6)
    assert model.predict(rows.iloc[0].to_dict() | {name: None}) == pytest.approx(expected[0])


def test_a_column_that_had_missing_values_keeps_their_effect(shop_model):
    model, frame = shop_model
    strict = pickle.loads(pickle.dumps(model)).set_params(missing="raise")
    assert np.array_equal(model.predict(frame), strict.predict(frame))


@every_target
def test_every_kind_of_average_is_exported(shop_model, target):
    model, frame = shop_model
    rows = frame[15:36].astype({"is_new": float})
    rows = rows.mask(np.random.default_rng(0).random(rows.shape) < 0.4)
    expected = predicted(model, rows)
    assert np.isfinite(expected).all()
    assert_agrees(run(target, model, rows), expected, 0.0)


@open_gap
@pytest.mark.parametrize(
    "settings", [{"interactions": [("a", "b")]}, {"kernel": sk.Gaussian(1.5), "lambda_f": 1e-3}]
)
def test_the_shapes_hold_in_rows_with_a_missing_value(settings):
    X, y = bowl(120)
    shapes = [sk.Increasing("b"), sk.Bounded(0.6, 1.1)]
    model = sk.JointQuantileRegressor([0.4, 0.5, 0.6], shapes, gap_tol=0.1, **settings, **AVERAGE)
    rows = pd.DataFrame({"a": np.nan, "b": np.linspace(-1, 2, 200)})
    values = model.fit(X, y + np.sin(9 * X.b)).predict(rows)
    assert np.diff(values, axis=0).min() >= 0.0 <= np.diff(values, axis=1).min()
    assert 0.6 <= values.min() <= values.max() <= 1.1
    assert model.derivative(rows, feature="b").min() >= 0.0


def test_one_missing_value_does_not_end_a_cross_validation():
    X, y = bowl(150)
    X.loc[3, "a"] = np.nan
    with pytest.raises(ValueError, match=r"'a' contains NaN .* set missing=\"average\""):
        cross_val_score(sk.ShapeConstrainedRidge(), X, y, cv=2, error_score="raise")
    assert cross_val_score(sk.ShapeConstrainedRidge(**AVERAGE), X, y, cv=2).min() > 0.8


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
@pytest.mark.parametrize("settings", [{}, {"kernel": sk.Gaussian(1.5), "lambda_f": 1e-3}])
def test_the_option_can_be_set_on_a_loaded_model(columns, settings, tmp_path):
    X, y = bowl(100)
    model = sk.ShapeConstrainedRidge(**settings).fit(X[columns], y)
    model.save(tmp_path / "model.json")
    sk.load(tmp_path / "model.json").save(tmp_path / "again.json")
    again, gaps = sk.load(tmp_path / "again.json"), X[columns][:3].assign(a=np.nan)
    expected = model.set_params(**AVERAGE).predict(gaps)
    assert np.array_equal(again.set_params(**AVERAGE).predict(gaps), expected)


def test_a_released_model_has_averages_or_says_why_not():
    table = sk.load(RELEASED / "version_2" / "table.json")._fitted()
    gaps = np.full((1, table.units.n_inputs), np.inf)
    assert np.isfinite(table.evaluate(table.operator(0), gaps, "clip")).all()

    kernel = sk.load(RELEASED / "version_1" / "curved.json").set_params(**AVERAGE)
    means = kernel._fitted().units.x_shift[None]
    np.testing.assert_allclose(kernel.predict(means * np.nan), kernel.predict(means), rtol=1e-6)

    curve = sk.load(RELEASED / "version_3" / "falling.json").set_params(**AVERAGE)
    for use in (lambda: curve.predict([np.nan]), curve.to_c):
        with pytest.raises(ValueError, match="saved without, by an earlier socpkern: fit it again"):
            use()


def test_an_unknown_rule_is_refused():
    model = sk.ShapeConstrainedRidge().fit([1, 2, 3], [1, 2, 3]).set_params(missing="mean")
    for use in (lambda: model.predict([1]), lambda: model.fit([1, 2], [1, 2]), model.to_c):
        with pytest.raises(ValueError, match="missing must be one of"):
            use()
