"""Inverting a link rounds, but no mean or probability passes its bound."""

import numpy as np
import pytest

import socpkern as sk

X = np.linspace(0, 1, 40)
GRID = np.linspace(-0.5, 1.5, 201)


@pytest.mark.parametrize("top", [3.0, 10.0, 11.0, 0.1, 1e5])
@pytest.mark.parametrize("is_pinned", [True, False])
def test_a_mean_and_its_band_keep_their_bounds(top, is_pinned):
    low = 0.3 * top
    shapes = [sk.Bounded(low, top)] + [sk.PassesThrough([0, 1], [low, top])] * is_pinned
    model = sk.ShapeConstrainedGLM(shapes).fit(X, top * np.round(15 * X) / 10)
    for values in [model.predict(GRID)] + [model.confidence_band(GRID)] * (top in (3, 10)):
        assert low <= values.min() < 1.001 * low and 0.999 * top < values.max() <= top


@pytest.mark.parametrize(("low", "top"), [(0.1, 0.9), (0.05, 0.7), (0.3, 0.6), (1e-9, 1 - 1e-9)])
def test_a_probability_keeps_its_bounds(low, top):
    shapes = [sk.Bounded(low, top), sk.PassesThrough([0, 1], [low, top])]
    model = sk.ShapeConstrainedClassifier(shapes).fit(X, X > 0.5)
    both = model.predict_proba(GRID)
    assert low <= both[:, 1].min() and both[:, 1].max() <= top
    np.testing.assert_allclose(both.sum(axis=1), 1.0, rtol=1e-15)
    np.testing.assert_allclose(both[[0, -1], 1], [low, top], rtol=1e-7)


def test_a_bound_leaves_means_outside_its_region_alone():
    shapes = [sk.Bounded(upper=5, on=sk.Box(0, 0.5)), sk.PassesThrough(0.5, 5)]
    model = sk.ShapeConstrainedGLM(shapes).fit(X, np.round(15 * X))
    assert model.predict([0.5])[0] <= 5 < model.predict([0.5 + 1e-6])[0]
