"""Regions whose ends nearly coincide give the fit that equal ends give."""

import numpy as np
import pytest

import socpkern as sk

R, Box = sk.ShapeConstrainedRidge, sk.Box
X = np.linspace(0, 1, 200)
NOISE = 0.01 * np.random.default_rng(0).normal(size=200)
CASES = {
    "bounds": (
        lambda a, b: [sk.Convex(), sk.Increasing(on=Box(a, 1)), sk.Bounded(upper=2, on=Box(0, b))],
        lambda a: X * X,
    ),
    "valley": (
        lambda a, b: [sk.Convex(), sk.Decreasing(on=Box(0, a)), sk.Increasing(on=Box(b, 1))],
        lambda a: (X - a) ** 2,
    ),
    "inflection": (
        lambda a, b: [sk.Convex(on=Box(0, a)), sk.Concave(on=Box(b, 1))],
        lambda a: np.tanh(6 * (X - a)),
    ),
    "domain": (lambda a, b: [sk.Convex(on=Box(b - a, 1 + a - b))], lambda a: X * X),
}


@pytest.mark.parametrize("end", [0.1, 0.3, 0.45, 0.7])
@pytest.mark.parametrize("case", CASES)
def test_a_curve(case, end):
    shapes, truth = CASES[case]
    plain = R(shapes(end, end)).fit(X, truth(end) + NOISE).predict(X)
    for other in (np.float32(end), end - 1e-10):
        model = R(shapes(end, float(other))).fit(X, truth(end) + NOISE)
        assert model.report_.gap < 1e-3
        np.testing.assert_allclose(model.predict(X), plain, atol=5e-3)


@pytest.mark.parametrize("end", [0.1, 0.3, 0.45, 0.7])
def test_a_table(end):
    rows = np.column_stack([X, np.random.default_rng(1).random(200)])
    shapes = [sk.Convex(0), sk.Increasing(0, on=sk.Between(0, end))]
    shapes += [sk.Increasing(1, on=sk.Between(0, None, np.float32(end)))]
    model = R(shapes).fit(rows, X * X + rows[:, 1] + NOISE)
    assert model.report_.gap < 1e-3 and model.score(rows, X * X + rows[:, 1]) > 0.999
