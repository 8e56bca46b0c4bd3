"""Fits whose curves cross many samples on their way take few iterations."""

import numpy as np
import pytest

import socpkern as sk
from bench.cases import load
from socpkern.ipm._iteration import Method

MOST_ITERATIONS = 50


@pytest.fixture
def runs(monkeypatch):
    """The status and the iterations of every run of the solver."""
    results, run = [], Method.run

    def recorded(method):
        result = run(method)
        results.append((result.status, result.iterations))
        return result

    monkeypatch.setattr(Method, "run", recorded)
    return results


def assert_quick(runs):
    assert {status for status, _ in runs} == {"optimal"}
    assert max(count for _, count in runs) <= MOST_ITERATIONS


@pytest.mark.parametrize("lambda_f", [1e-6, 1e-7, 1e-8, 1e-9])
def test_outer_quantiles_of_a_wind_turbines_power(runs, lambda_f):
    given = {"kernel": sk.Gaussian(1.13), "lambda_f": lambda_f}
    sk.JointQuantileRegressor([0.05, 0.5, 0.95], [sk.Increasing()], **given).fit(*load("wind"))
    assert_quick(runs)


@pytest.mark.parametrize("name", ["growth_head", "growth_bmi"])
def test_seven_centiles_of_growth(runs, name):
    levels = [0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97]
    sk.JointQuantileRegressor(levels, kernel=sk.Gaussian(2.0), lambda_f=1e-6).fit(*load(name))
    assert_quick(runs)


@pytest.mark.parametrize(
    "loss",
    [sk.PinballLoss(0.01), sk.AbsoluteLoss(), sk.HuberLoss(0.01), sk.EpsilonInsensitiveLoss(0.3)],
    ids=lambda loss: type(loss).__name__,
)
def test_heavy_tails_and_ties_under_each_loss_with_kinks(runs, loss):
    rng = np.random.default_rng(0)
    X = rng.random((3000, 1))
    y = (np.tanh(8.0 * X[:, 0] - 4.0) + 0.1 * rng.standard_cauchy(len(X))).round(1)
    given = {"kernel": sk.Gaussian(0.2), "regularizer": sk.Regularizer(1e-7), "loss": loss}
    sk.Problem(X, y, constraints=[sk.Constraint(1, sk.Box(0.0, 1.0))], **given).solve()
    assert_quick(runs)
