"""Data on which a band easily goes wild, collapses, or loses its shapes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import socpkern as sk
from bench.cases import shared_file

Ridge, GLM = sk.ShapeConstrainedRidge, sk.ShapeConstrainedGLM
FEW_X, FEW_Y = [0, 15, 195, 602, 278, 611], [3, 6, 2, 3, 2, 3]


@pytest.mark.parametrize(("seed", "slope"), [(0, 20), (1, 20), (2, 20), (3, -20), (4, 60)])
def test_a_steep_probability_has_about_the_band_of_a_logistic_regression(seed, slope):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 2000)
    chances, shape = expit(slope * x), sk.Increasing() if slope > 0 else sk.Decreasing()
    model = sk.ShapeConstrainedClassifier([shape]).fit(x, rng.random(2000) < chances)
    low, middle, high = model.confidence_band(np.sign(slope) * np.array([-0.5, 0, 0.5]))
    assert low[1] < 0.08 and high[0] > 0.92
    textbook = 2 * 1.96 * 0.25 / np.sqrt(np.sum(chances * (1 - chances)))
    assert 0.8 * textbook < middle[1] - middle[0] < 1.5 * textbook
    if not seed:
        np.testing.assert_allclose(middle, [0.47, 0.63], atol=0.015)


@pytest.mark.parametrize(
    "model",
    [
        GLM([sk.Concave()]),
        Ridge([sk.Concave()]),
        GLM(),
        GLM(family="gamma"),
        Ridge(),
        Ridge(kernel=sk.Gaussian(0.5), lambda_f=1e-10),
        sk.JointQuantileRegressor([0.5]),
    ],
    ids=repr,
)
def test_six_rows_give_limits_of_the_datas_size(model):
    lower, upper = model.fit(FEW_X, FEW_Y).confidence_band([100]).ravel()
    assert lower > -6 and upper < 15 and upper - lower > 1


@pytest.mark.parametrize("n_rows", [1, 2, 3])
@pytest.mark.parametrize("y", [[1.0, 3.0, 2.0], [2.0, 2.0, 2.0]], ids=["varying", "constant"])
def test_the_fewest_rows_give_a_band(n_rows, y):
    model = Ridge([sk.Increasing()], domain=sk.Box(0, 2)).fit(np.arange(n_rows), y[:n_rows])
    for is_simultaneous in (False, True):
        band = model.confidence_band([0.0, 0.5], simultaneous=is_simultaneous)
        assert np.isfinite(band).all() and (band[:, 0] <= band[:, 1]).all()


def test_precise_rows_give_a_precise_band():
    x = np.linspace(0, 1, 12)
    y = x + x**2 + 1e-3 * np.random.default_rng(0).standard_normal(12)
    assert np.diff(Ridge([sk.Increasing()]).fit(x, y).confidence_band(x)).max() < 1e-2


def test_a_pin_on_a_bound_closes_the_band_beyond_it():
    shapes = [sk.Decreasing(), sk.Convex(), sk.NonNegative(), sk.PassesThrough(2, 0)]
    band = Ridge(shapes).fit([0, 1, 2, 3, 4, 5], [-1, 0, 0, 0, 0, 0]).confidence_band([1, 2, 4])
    assert band.min() >= 0.0 and 0.05 < band[0, 1] < 2.0 and band[1:].max() < 1e-6


@pytest.mark.parametrize("shapes", [[], [sk.Increasing()]], ids=["free", "monotone"])
@pytest.mark.parametrize("given", [{}, {"kernel": sk.Gaussian(2.0), "lambda_f": 1e-3}], ids=str)
@pytest.mark.parametrize("n_inputs", [1, 2])
def test_a_band_narrows_to_a_pin(shapes, given, n_inputs):
    rng = np.random.default_rng(0)
    X = rng.random((80, n_inputs))
    pin, far = np.zeros((1, n_inputs)), np.full((1, n_inputs), 0.7)
    model = Ridge([*shapes, sk.PassesThrough(pin, 0)], **given)
    model.fit(X, np.sqrt(X + 0.25).sum(axis=1) - 0.5 * n_inputs + 0.1 * rng.standard_normal(80))
    at_pin, away = model.confidence_band(np.vstack([pin, far]))
    assert np.abs(at_pin).max() < 1e-6 and 0.04 < away[1] - away[0] < 0.25


def test_an_integral_narrows_a_band_and_is_no_shape_of_its_limits():
    rng = np.random.default_rng(0)
    x, grid = rng.random(100), np.linspace(0, 1, 101)
    y = 2 * x + 0.3 * rng.standard_normal(100)
    free, held = (
        Ridge([sk.Increasing(), *more], domain=sk.Box(0, 1)).fit(x, y).confidence_band(grid)
        for more in ([], [sk.Integral(1.0)])
    )
    assert np.diff(held).mean() < 0.9 * np.diff(free).mean()
    assert held[:, 0].mean() < 0.97 and held[:, 1].mean() > 1.03


def test_the_band_of_mcycle_is_about_as_smooth_as_its_curve():
    x, y = pd.read_csv(shared_file("data/mcycle.csv")).to_numpy().T
    model, grid = Ridge().fit(x, y), np.linspace(x.min(), x.max(), 400)
    curves = np.column_stack([model.predict(grid), model.confidence_band(grid)])
    curve, *limits = np.linalg.norm(np.diff(curves, 2, axis=0), axis=0)
    assert max(limits) < 1.4 * curve
