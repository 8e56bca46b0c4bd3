"""A given kernel's fit meets its equalities far more closely than the solver does."""

import numpy as np
import pytest

import socpkern as sk


@pytest.mark.parametrize("seed", [3, 28, 44, 78, 112, 243])  # which the solver misses by over 1e-7
def test_quantiles_with_a_trend_pass_through_their_point(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 4, n := int(rng.choice([20, 60, 150])))
    y = rng.choice([0, 0.3, 2]) * x + rng.choice([0, 1]) * np.sin(2 * x)
    y += rng.normal(size=n) * rng.choice([0.05, 0.5])
    at = rng.choice([0.0, 2.0, 4.0])
    value = y.mean() + y.std() * rng.normal() * rng.choice([1, 3])
    shapes = [[], [sk.Increasing()], [sk.Concave()], [sk.Increasing(), sk.Convex()]][seed % 4]
    model = sk.JointQuantileRegressor(
        [0.1, 0.5, 0.9],
        [sk.PassesThrough(at, value), *shapes],
        kernel={2: sk.Matern(1.5, nu=3.5), 3: sk.Polynomial(3), 4: 5 * sk.Gaussian(0.5)}[seed % 5],
        lambda_f=10.0 ** rng.integers(-5, 2),
        trend="linear",
        non_crossing=bool(seed % 3),
    )
    assert np.abs(model.fit(x, y).predict([at]) - value).max() <= 2e-8 * y.std()
