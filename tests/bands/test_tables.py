"""Bands of several inputs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.isotonic import isotonic_regression

import socpkern as sk
from bench.bands import CASES
from socpkern.bands import _ridges, _scoring
from socpkern.bands._isotonic import isotonic

PAIR = CASES["a table with a pair"]


def lines(rows, j, steps=40):
    """Return each row with column j running from 0 to 1."""
    points = np.repeat(rows, steps, axis=0)
    points[:, j] = np.tile(np.linspace(0, 1, steps), len(rows))
    return points


@pytest.mark.parametrize(
    "model",
    [
        sk.ShapeConstrainedRidge(interactions=[(0, 1), (1, 3)]),
        sk.JointQuantileRegressor([0.4, 0.5], interactions=[(0, 1)]),
        sk.ShapeConstrainedRidge(kernel=sk.Additive(sk.Gaussian(1.0)), lambda_f=1e-3),
    ],
    ids=["table", "quantiles", "given"],
)
def test_limits_are_monotone_and_bounded_along_any_line(model):
    X, y, rows = PAIR.data(200, 0)
    shapes = [sk.Increasing([0, 1]), sk.Decreasing(4), sk.Bounded(lower=-0.3)]
    shapes.append(sk.Bounded(upper=2.0, on=sk.Between(0, 0.3, 0.5)))
    model.set_params(constraints=shapes, domain=sk.Box(0, 1)).fit(X, y)
    points = np.vstack([lines(rows, j) for j in (0, 1, 4)])
    band, fitted = model.confidence_band(points), model.predict(points)
    steps = np.diff(band.reshape(3, len(rows), 40, -1), axis=2)
    assert steps[:2].min() >= 0.0 and steps[2].max() <= 0.0
    assert band.min() >= -0.3 and band[(points[:, 0] >= 0.3) & (points[:, 0] <= 0.5)].max() <= 2.0
    assert (band[..., 0] <= fitted).all() and (fitted <= band[..., 1]).all()
    assert band.ndim == 2 or np.diff(band, axis=1).min() >= 0.0
    np.testing.assert_allclose(model.confidence_band(points[7:9]), band[7:9], atol=1e-12)


def test_a_table_with_a_pair_is_covered():
    pointwise, whole = [], []
    for seed in range(5):
        X, y, points = PAIR.data(300, seed)
        model, truth = PAIR.estimator().fit(X, y), PAIR.truth(points)
        for hits, is_simultaneous in ((pointwise, False), (whole, True)):
            lower, upper = model.confidence_band(points, 0.8, is_simultaneous).T
            hits.append((lower <= truth) & (truth <= upper))
    assert 0.72 < np.mean(pointwise) < 0.94 and np.all(whole, axis=1).sum() >= 4


@pytest.mark.parametrize("shapes", [[], [sk.Increasing("x")]], ids=["free", "monotone"])
@pytest.mark.parametrize("n_levels", [5, 700])
def test_a_rare_level_has_a_wider_band(shapes, n_levels):
    rng = np.random.default_rng(0)
    codes = np.concatenate([np.zeros(400, int), np.repeat(np.arange(1, n_levels), 4)])
    frame = pd.DataFrame({"x": rng.random(len(codes)), "shop": [f"s{code}" for code in codes]})
    y = frame.x + 3 * rng.standard_normal(n_levels)[codes] + rng.standard_normal(len(codes))
    model = sk.ShapeConstrainedRidge(shapes, interactions=0).fit(frame, y)
    asked = pd.DataFrame({"x": 0.5, "shop": [f"s{code}" for code in range(5)]})
    common, *rare = np.diff(model.confidence_band(asked))[:, 0]
    assert 0.18 < common < 0.5  # without x, it would be 0.2 for 400 rows, and 2 for 4
    assert 1.5 < np.mean(rare) < 2.4


def test_sampled_grams_and_random_probes_give_about_the_exact_band(monkeypatch):
    X, y, points = PAIR.data(8000, 0)
    model = sk.ShapeConstrainedRidge(interactions=[(0, 1)]).fit(X, y)
    exact = model.confidence_band(points)
    monkeypatch.setattr(_ridges, "GRAMS", replace(_ridges.GRAMS, points=(1, 3000)))
    monkeypatch.setattr(_scoring, "ERRORS", replace(_scoring.ERRORS, exact_width=0))
    model.fit(X, y)  # which forgets the covariance
    rough = model.confidence_band(points)
    assert 0.0 < np.abs((rough - exact) / np.diff(exact)).max() < 0.12
    np.testing.assert_array_equal(model.confidence_band(points), rough)
    assert (model.set_params(random_state=1).confidence_band(points) != rough).any()


def test_isotonic_regression_is_scikit_learns():
    values, weights = np.random.default_rng(0).random((2, 200))
    values += np.linspace(0, 2, 200)
    expected = isotonic_regression(values, sample_weight=weights)
    np.testing.assert_allclose(isotonic(values, weights), expected)


def test_a_flag_that_the_fit_shrank_away_has_limits_that_reach_those_of_least_squares():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(400), rng.integers(0, 2, 400)])
    y = 2.0 * X[:, 0] + 0.3 * X[:, 1] + rng.normal(size=400)
    chosen = sk.ShapeConstrainedRidge(interactions=0).fit(X, y)
    kernel = replace(chosen.kernel_, weights=(1.0, 0.01 * chosen.lambda_f_))
    model = sk.ShapeConstrainedRidge(kernel=kernel, lambda_f=chosen.lambda_f_).fit(X, y)
    fitted, lower, upper = model.contrast([[0.5, 1.0]], [0.5, 0.0])[0]
    slope, error = np.linalg.lstsq(np.c_[X, np.ones(400)], y)[0][1], 2.0 / np.sqrt(400)
    assert lower <= fitted < 0.1 * slope
    assert upper == pytest.approx(slope + 1.96 * error, abs=error)
