"""Smooth losses on data whose best fit is far away, or infinitely far."""

import numpy as np
import pytest

import socpkern as sk
from socpkern.engines.covering._engine import CoveringEngine
from socpkern.problem._options import Options
from socpkern.tuning.validation._cross_validation import held_out_losses

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 4, 200))
WAVE = X - 2 + np.sin(2 * X)
HARD = {
    "separable": (sk.LogisticLoss(), X, X > 2),
    "one class": (sk.LogisticLoss(), X, X > -1),
    "one event": (sk.LogisticLoss(), X, X[150] == X),
    "all zero": (sk.PoissonLoss(), X, 0 * X),
    "zero group": (sk.PoissonLoss(), X > 2, RNG.poisson(3, 200) * (X > 2)),
    "zero Tweedie group": (sk.TweedieLoss(1.7), X > 2, RNG.gamma(2, size=200) * (X > 2)),
    "huge counts": (sk.PoissonLoss(), X, RNG.poisson(np.exp(3 * WAVE + 8))),
    "tiny amounts": (sk.GammaLoss(), X, 1e-6 * RNG.gamma(0.2, np.exp(3 * WAVE))),
}


def rising(loss, x, y, ridge=1e-3, **more):
    shape = sk.Constraint(1, sk.Box(0, 4))
    given = {"kernel": sk.Gaussian(1.0), "regularizer": sk.Regularizer(ridge), **more}
    return sk.Problem(1.0 * x, 1.0 * y, loss=loss, constraints=[shape], **given)


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize("name", HARD)
def test_the_fit_is_finite_and_closes_its_gap(name, trend):
    loss, x, y = HARD[name]
    solution = rising(loss, x, y, trend=trend).solve()
    predictions = solution.predict(1.0 * x)[:, 0]
    assert solution.report.status == "optimal"
    assert np.isfinite(predictions).all()
    objective = loss(1.0 * y, predictions).mean() + 1e-3 * solution.function().norm ** 2
    assert solution.report.objective == pytest.approx(objective, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_a_group_of_zeros_beside_another_input_closes_its_gap(seed):
    rng = np.random.default_rng(seed)
    Z = np.column_stack([rng.random(100) < 0.7, rng.random(100)])
    loss = [sk.LogisticLoss(), sk.PoissonLoss(), sk.TweedieLoss(1.5)][seed % 3]
    y = Z[:, 0] * (rng.random(100) < Z[:, 1])
    shapes = [sk.Constraint(order, sk.Box([0, 0], [1, 1])) for order in ((1, 0), (0, 1))]
    given = {"kernel": sk.Additive(sk.Gaussian(0.5)), "regularizer": sk.Regularizer(1e-3)}
    solution = sk.Problem(Z, y, loss=loss, constraints=shapes, trend="linear", **given).solve()
    assert solution.report.status == "optimal"
    assert -1e4 < solution.predict([[0.0, 0.5]])[0, 0] < -8


def test_held_out_losses_are_those_of_fits_to_the_other_folds():
    y, folds = np.random.default_rng(1).poisson(np.exp(WAVE)), np.arange(200) % 2
    loss, lambdas = sk.PoissonLoss(), [1e-1, 1e-3]
    scores = held_out_losses(
        CoveringEngine(Options()), rising(loss, X, y).statement, lambdas, folds[None]
    )
    for ridge, score in zip(lambdas, scores, strict=True):
        losses = [
            loss(y[held], rising(loss, X[~held], y[~held], ridge).solve().predict(X[held])[:, 0])
            for held in (folds == 0, folds == 1)
        ]
        assert score == pytest.approx(np.mean(losses), rel=1e-2)
