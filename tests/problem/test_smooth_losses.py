import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from sklearn.metrics import log_loss, mean_tweedie_deviance

import socpkern as sk
from socpkern.problem._smooth_losses import SmoothedLoss

P = np.array([-1.3, 0.2, 0.9, 2.0])
CASES = [
    (sk.LogisticLoss(), [0.0, 1.0, 0.3, 1.0]),
    (sk.PoissonLoss(), [0.0, 1.0, 4.0, 0.5]),
    (sk.GammaLoss(), [0.1, 1.0, 4.0, 0.5]),
    (sk.TweedieLoss(1.4), [0.0, 1.0, 4.0, 0.5]),
    (SmoothedLoss(sk.PinballLoss(0.8), 0.5), [-1.0, 1.0, 0.7, 2.5]),
    (SmoothedLoss(sk.AbsoluteLoss(), 0.5), [-1.0, 1.0, 0.7, 2.5]),
]
every_loss = pytest.mark.parametrize(("loss", "y"), [(k, np.array(y)) for k, y in CASES], ids=repr)


def test_values_are_half_deviances():
    for loss, y in CASES[1:4]:
        expected = mean_tweedie_deviance(y, np.exp(P), power=loss.power) / 2
        assert loss(y, P).mean() == pytest.approx(expected)
    labels = [0, 1, 0, 1]
    assert sk.LogisticLoss()(labels, P).mean() == pytest.approx(
        log_loss(labels, 1 / (1 + np.exp(-P)))
    )


@every_loss
def test_derivatives_agree_with_finite_differences(loss, y):
    low, middle, high = (loss(y, P + step) for step in (-1e-4, 0.0, 1e-4))
    first, second = loss.derivatives(y, P)
    np.testing.assert_allclose(first, (high - low) / 2e-4, atol=1e-7)
    np.testing.assert_allclose(second, (high - 2 * middle + low) / 1e-8, atol=1e-5)


@every_loss
def test_the_conjugate_is_a_tight_upper_bound(loss, y):
    slopes = loss.derivatives(y, P + 0.05)[0]
    for bound, slope, target in zip(loss.conjugate(y, slopes, P), slopes, y, strict=True):
        best = minimize_scalar(lambda p, g=slope, t=target: loss([t], [p])[0] - g * p, (-2, 3))
        assert -best.fun - 1e-12 <= bound <= -best.fun + 1e-5


@pytest.mark.parametrize(
    ("loss", "y"), [(sk.LogisticLoss(), -1), (sk.PoissonLoss(), -1), (sk.GammaLoss(), 0)]
)
def test_targets_out_of_range_are_refused(loss, y):
    with pytest.raises(ValueError, match="y must"):
        loss([y], [0.0])
