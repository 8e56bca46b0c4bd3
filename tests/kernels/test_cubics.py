import numpy as np
import pytest
from scipy.interpolate import BSpline

import socpkern as sk
from socpkern.kernels.splines._cubics import Cubics

KNOTS = np.array([-1.0, 0.0, 0.01, 0.5, 3.0, 40.0])
THEIRS = BSpline(np.r_[[-1.0] * 3, KNOTS, [40.0] * 3], np.eye(8), 3)


@pytest.mark.parametrize("order", range(4))
def test_the_b_splines_are_scipys(order):
    x = np.random.default_rng(0).uniform(-1.2, 4, 200)
    ours = Cubics.spread(*Cubics(KNOTS).local(x, order), 8)
    np.testing.assert_allclose(ours, THEIRS(x, order), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("order", range(3))
def test_bernstein_coefficients_enclose_the_values(order):
    cubics, c = Cubics(KNOTS), np.random.default_rng(order).standard_normal(8)
    stretches, values = (
        cubics.subintervals(-0.3, 7.0),
        THEIRS(np.linspace(-0.3, 7.0, 200_001), order) @ c,
    )
    slack = []
    for _ in range(6):
        piece, arguments = stretches.arguments(3 - order)
        coefficients = Cubics.spread(piece, cubics.blossom(piece, arguments, order)[0], 8) @ c
        slack.append(values.min() - coefficients.min())
        stretches = stretches.halved()
    assert min(slack) > -1e-9 and slack[-1] < 1e-2 * np.ptp(values)


def test_the_kernel_is_materns_on_fine_knots():
    x = np.linspace(0, 2, 17)
    ours = sk.Spline(np.linspace(0, 2, 60), bandwidth=0.5)
    np.testing.assert_allclose(ours(x, x), sk.Matern(1.0, nu=2.5)(x, x), atol=1e-5)
