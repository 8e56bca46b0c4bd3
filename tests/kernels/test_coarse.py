"""The splines on a subset of a column's knots."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from socpkern import Spline
from socpkern.kernels.splines._coarse import coarse_loadings

KNOTS = np.cumsum(np.random.default_rng(0).uniform(0.1, 1.0, 21))


def as_scipy(loadings):
    return BSpline(np.r_[[KNOTS[0]] * 3, KNOTS, [KNOTS[-1]] * 3], loadings, 3)


def test_coarse_features_have_knots_only_at_the_landmarks_and_a_few_others():
    loadings = coarse_loadings(Spline(KNOTS, 0.4, 1.5), 5, KNOTS[[0, 8, -1]], ())
    third = as_scipy(loadings)(0.5 * (KNOTS[1:] + KNOTS[:-1]), nu=3)
    is_knot = np.abs(np.diff(third, axis=0)).max(axis=1) > 1e-9
    assert (1 + np.flatnonzero(is_knot)).tolist() == [4, 8, 12, 16]
    assert np.linalg.matrix_rank(loadings) == 5 + 3


@pytest.mark.parametrize("order", [1, 2])
def test_coarse_features_are_flat_on_a_flat_and_nowhere_else(order):
    flat = order, KNOTS[12], KNOTS[-1]
    features = as_scipy(coarse_loadings(Spline(KNOTS, 0.4, 1.5), 6, KNOTS[[0, 12, -1]], [flat]))
    assert np.abs(features(np.linspace(*flat[1:], 50), nu=order)).max() < 1e-10
    before = features(np.linspace(KNOTS[0], KNOTS[11], 50), nu=order)
    assert np.abs(before).max(axis=1).min() > 1e-3
