"""A family that the package lacks, defined in one place and fitted by both engines."""

import cvxpy as cp
import numpy as np
import pytest

import socpkern as sk
from socpkern.families._family import Family
from socpkern.kernels._operators import along
from tests.helpers import shop, wavy


class Robust(sk.ShapeConstrainedRidge):
    loss = sk.HuberLoss(0.1)

    def _family(self):
        return Family((self.loss,))


def spoiled(y):
    """Move every twelfth value far up."""
    return y + 8.0 * (np.arange(len(y)) % 12 == 0)


@pytest.mark.parametrize(
    "settings",
    [{}, {"cv": 3}, {"kernel": sk.Gaussian()}, {"trend": "linear"}],
    ids=["splines", "splines by folds", "covering by folds", "covering"],
)
def test_huber_resists_outliers_that_move_a_mean(settings):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 240)
    y = spoiled(np.tanh(2 * x - 4) + 0.1 * rng.standard_normal(240))
    grid = np.linspace(0.2, 3.8, 50)
    robust, plain = (
        kind([sk.Increasing()], **settings).fit(x, y) for kind in (Robust, sk.ShapeConstrainedRidge)
    )
    errors = [np.abs(fit.predict(grid) - np.tanh(2 * grid - 4)).mean() for fit in (robust, plain)]
    assert errors[0] < 0.06 and errors[1] > 0.4
    assert robust.report_.status == "optimal"
    assert (robust.report_.eta > 0.0) == bool(settings.keys() - {"cv"})  # only coverings have one


def test_huber_takes_tables_turning_points_and_bands():
    (frame, y), (test, truth) = shop(), shop(seed=1)
    model = Robust([sk.Increasing("size"), sk.Unimodal("sold")]).fit(frame, spoiled(y))
    assert np.abs(model.predict(test) - truth).mean() < 0.4
    low, high = model.confidence_band(test[:20]).T
    assert (low < high).all() and np.median(high - low) < 2.0


@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        (sk.HuberLoss(0.1), lambda e: cp.huber(e, 0.1) / 2),
        (sk.HuberLoss(1e-3), lambda e: cp.huber(e, 1e-3) / 2),
        (sk.AbsoluteLoss(), cp.abs),
        (sk.EpsilonInsensitiveLoss(0.2), lambda e: cp.pos(cp.abs(e) - 0.2)),
    ],
    ids=lambda value: getattr(value, "description", ""),
)
def test_a_robust_loss_on_a_spline_brackets_cvxpys_optimum(loss, formula, monkeypatch):
    monkeypatch.setattr(Robust, "loss", loss)
    (X, y), kernel = wavy(), sk.Spline(np.linspace(0, 4, 9), 0.5)
    given = {"kernel": kernel, "lambda_f": 1e-4, "standardize": False}
    report = Robust([sk.Increasing(on=sk.Box(0, 4))], **given).fit(X, spoiled(y)).report_
    w, b = cp.Variable(11), cp.Variable()
    residuals = spoiled(y) - kernel.features(along(1), X).T @ w - b
    slopes = kernel.features(along(1, 0), np.linspace(0, 4, 2001)[:, None]).T @ w
    objective = cp.sum(formula(residuals)) / len(y) + 1e-4 * cp.sum_squares(w)
    best = cp.Problem(cp.Minimize(objective), [slopes >= 0]).solve(cp.CLARABEL)
    assert report.lower_bound * (1 - 1e-6) <= best <= report.objective * (1 + 1e-6)
    assert report.gap <= 1e-3
