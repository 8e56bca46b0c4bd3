"""Quantiles at any level, the level of a value, and limits for a new y."""

import warnings

import numpy as np
import pytest
from scipy.stats import norm

import socpkern as sk
from socpkern.estimators.answers._centiles import levels_of
from tests.helpers import GIVEN, both_estimators, wavy

GRID = np.linspace(0.1, 3.9, 200)


@pytest.fixture(scope="module")
def centiles():
    shapes = [sk.Increasing(), sk.Concave(), sk.NonNegative()]
    return sk.JointQuantileRegressor([0.1, 0.5, 0.6, 0.95], shapes).fit(*wavy(150))


def test_quantiles_between_the_fitted_ones_keep_every_shape(centiles):
    curves = centiles.predict_quantiles(GRID, np.linspace(0.1, 0.95, 40))
    assert min(curves.min(), np.diff(curves, axis=0).min(), np.diff(curves, axis=1).min()) >= 0.0
    assert np.diff(curves, 2, axis=0).max() < 1e-12
    fitted = centiles.predict_quantiles(GRID, [0.95, 1 - 0.9], offset=1.0)
    np.testing.assert_array_equal(fitted, centiles.predict(GRID, offset=1.0)[:, [3, 0]])
    with pytest.raises(ValueError, match=r"0\.05 is outside .* add it to quantiles"):
        centiles.predict_quantiles(GRID, [0.5, 0.05])


def test_cdf_inverts_the_quantiles(centiles):
    levels = np.random.default_rng(0).uniform(0.1, 0.95, 200)
    y = np.diag(centiles.predict_quantiles(GRID, levels))
    np.testing.assert_allclose(centiles.cdf(GRID, y + 2.0, offset=2.0), levels)
    far = centiles.cdf([2.0], [-1e308, -3.0, 4.0, 1e308])
    assert far[0] > 0.0 and far[-1] < 1.0 and np.diff(far).min() > 0.0
    with pytest.raises(ValueError, match="X has 200 rows, but y has 2"):
        centiles.cdf(GRID, [1.0, 2.0])


def test_the_levels_of_normal_quantiles_are_exact_and_ties_take_the_middle():
    fitted, y = [0.2, 0.5, 0.8], np.linspace(-5, 9, 15)
    curves = np.tile(norm.ppf(fitted, 2, 3), (15, 1))
    np.testing.assert_allclose(levels_of(curves, fitted, y), norm.cdf(y, 2, 3))
    below, at, above = levels_of(np.ones((3, 3)), fitted, np.arange(3.0))
    assert 0.0 < below < 0.2 and at == pytest.approx(0.5) and 0.8 < above < 1.0
    with pytest.raises(ValueError, match="at least two fitted quantiles"):
        levels_of(np.ones((1, 1)), [0.5], np.ones(1))


@both_estimators
@pytest.mark.parametrize(("level", "least", "most"), [(0.9, 0.86, 0.95), (0.99, 0.97, 0.999)])
def test_a_prediction_band_covers_on_forty_rows(kind, level, least, most):
    (new, new_y), shares = wavy(1000, seed=99), []
    for seed in range(15):
        model = kind(domain=sk.Box(0, 4))
        model.quantiles = (0.5,)
        lower, upper = model.fit(*wavy(40, seed=seed)).prediction_band(new, level).T
        shares.append(np.mean((lower <= new_y) & (new_y <= upper)))
    assert least < np.mean(shares) < most


@pytest.mark.parametrize("settings", [{}, GIVEN], ids=["default", "given"])
def test_a_prediction_band_follows_a_skewed_spread_in_a_column_without_an_effect(settings):
    rng = np.random.default_rng(0)
    X, rows = rng.random((3000, 2)), np.array([[0.5, 0.2], [0.5, 0.8]])
    y = X[:, 0] + 0.1 * np.exp(2 * X[:, 1]) * (rng.exponential(size=3000) - 1)
    model = sk.ShapeConstrainedRidge(**settings).fit(X, y + 5, offset=5.0)
    limits = (model.prediction_band(rows, 0.8, offset=1.0) - 1.5) / (0.1 * np.exp(2 * rows[:, 1:]))
    np.testing.assert_allclose(limits, np.tile(-np.log([0.9, 0.1]) - 1, (2, 1)), atol=0.25)


def test_a_prediction_band_keeps_a_bound_that_y_keeps():
    x = np.random.default_rng(0).random(200)
    y = np.maximum(x - 0.3 + 0.2 * np.random.default_rng(1).standard_normal(200), 0.0)
    model = sk.ShapeConstrainedRidge([sk.NonNegative()])
    assert model.fit(x, y).prediction_band(x).min() == 0.0
    assert model.fit(x, y - 0.1).prediction_band(x).min() < -0.1


def test_a_prediction_band_is_refused_where_it_has_no_meaning():
    with pytest.raises(ValueError, match="at least 5 distinct rows"):
        sk.ShapeConstrainedRidge().fit([1, 2, 3], [1, 3, 2]).prediction_band([2])
    assert not hasattr(sk.ShapeConstrainedClassifier, "prediction_band")


@pytest.mark.parametrize("settings", [{}, GIVEN], ids=["default", "given"])
def test_two_fitted_curves_warn_on_few_rows(settings):
    model = sk.JointQuantileRegressor([0.025, 0.975], **settings)
    with pytest.warns(UserWarning, match="200 rows are too few .* prediction_band"):
        model.fit(*wavy(200)).predict_interval(GRID, 0.95)
    model.fit(*wavy(2500))
    with warnings.catch_warnings(action="error"):
        model.predict_interval(GRID, 0.95)
