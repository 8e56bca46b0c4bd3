"""A true shape improves a fit with pairs, and a warning says where one cannot."""

import numpy as np
import pandas as pd
import pytest

import socpkern as sk

pytestmark = pytest.mark.filterwarnings("error::socpkern.InteractionWarning")
R = sk.ShapeConstrainedRidge


def error(model, X, y, truth):
    return float(np.sqrt(np.mean((model.fit(X, y).predict(X) - truth) ** 2)))


def unit_square(n, d=2, seed=0):
    rng = np.random.default_rng(seed)
    return np.r_[np.zeros((1, d)), np.ones((1, d)), rng.random((n - 2, d))], rng.standard_normal(n)


def test_a_concave_column_keeps_a_good_pair():
    X, noise = unit_square(600)
    truth = (1 + X[:, 1]) * (1 - np.exp(-4 * X[:, 0]))
    shapes = [sk.Increasing(0), sk.Concave(0)]
    free, shaped = (error(R(asked), X, truth + 0.1 * noise, truth) for asked in ([], shapes))
    assert shaped < 0.95 * free


@pytest.mark.parametrize("interactions", ["auto", [(0, 1)]], ids=str)
@pytest.mark.parametrize(
    "shapes",
    [
        [sk.Bounded(1, 1, on=sk.Box([0.6, 0], [1, 1]))],
        [sk.DerivativeBound(1, 0, 0, feature=0, on=sk.Between(0, 0.6))],
        [sk.Increasing(0), sk.Bounded(upper=1), sk.PassesThrough([0.6, 0.5], 1)],
    ],
)
def test_a_pair_follows_a_plateau(shapes, interactions):
    X, noise = unit_square(300)
    truth = 1 - np.maximum(0.6 - X[:, 0], 0) ** 3 * (1 + 9 * X[:, 1])
    y = truth + 0.03 * noise
    paired, additive = (error(R(shapes, interactions=i), X, y, truth) for i in (interactions, 0))
    assert paired < 0.012 and additive > 0.1


def kinked_curves(n_rows):
    rng = np.random.default_rng(0)
    x, level = rng.random(n_rows), rng.integers(5, size=n_rows)
    truth = np.clip(8 * (x - np.linspace(0.2, 0.6, 5)[level]), 0, 1)
    X = pd.DataFrame({"x": x, "unit": np.array(list("abcde"))[level]})
    return X, truth + 0.03 * rng.standard_normal(n_rows), truth


def test_curves_per_level_follow_kinks_as_well_as_separate_fits():
    X, y, truth = kinked_curves(5000)
    apart = [
        error(R(), X.x[rows], y[rows], truth[rows]) for rows in X.groupby("unit").indices.values()
    ]
    assert error(R(), X, y, truth) < 1.25 * np.sqrt(np.mean(np.square(apart)))


def test_few_rows_get_no_finer_pair():
    assert not any(R().fit(*kinked_curves(60)[:2]).kernel_.doublings)


def test_a_peak_keeps_its_pair():
    X, noise = unit_square(500)
    truth = (1 + 2 * X[:, 1]) * np.exp(-20 * (X[:, 0] - 0.4) ** 2)
    free, shaped = (error(R(s), X, truth + 0.1 * noise, truth) for s in ([], [sk.Unimodal(0)]))
    assert shaped < 1.05 * free


@pytest.mark.parametrize(
    ("shape", "truth", "message"),
    [
        (
            sk.Unimodal("a"),
            "exp(-20 * (a - 0.2 - 0.6 * b) ** 2)",
            r"Unimodal.* one turning point for all values of b.* a × b is bent\. Fit the values",
        ),
        (
            sk.NonNegative(),
            "a * b + b * c + a * c",
            r"want . × ., but under NonNegative\(\) .* no circle.* Drop that shape",
        ),
        (sk.Convex(), "(a + b + c) ** 2", r"Convex\(\) is fitted as a sum .* . × . stronger"),
    ],
    ids=["turning point", "circle", "joint convexity"],
)
def test_a_lost_pair_is_named_with_its_shape_and_remedy(shape, truth, message):
    X, noise = unit_square(400, 3)
    frame = pd.DataFrame(X, columns=list("abc"))
    with pytest.warns(sk.InteractionWarning, match=message):
        R([shape]).fit(frame, frame.eval(truth) + 0.05 * noise)


def test_quantiles_warn_of_a_bent_pair_only_if_the_turning_point_moves():
    X, noise = unit_square(400)
    (a, b), model = X.T, sk.JointQuantileRegressor((0.1, 0.5, 0.9), [sk.Unimodal(0)])
    assert len(model.fit(X, -4 * (a - 0.5) ** 2 * (1 + 2 * b) + 0.05 * noise).terms_) == 3
    with pytest.warns(sk.InteractionWarning, match="one turning point for all values"):
        model.fit(X, -4 * (a - 0.2 - 0.6 * b) ** 2 + 0.05 * noise)


@pytest.mark.parametrize(("d", "limit"), [(1, 1.1), (2, 1.3)])
@pytest.mark.parametrize(
    ("curve", "shapes"),
    [
        (lambda x: np.exp(3 * x) / 4, [sk.Increasing(0), sk.Convex(0)]),
        (lambda x: 3 * np.log1p(5 * x), [sk.Increasing(0), sk.Concave(0)]),
        (lambda x: 5 * np.exp(-3 * x), [sk.Decreasing(0), sk.Convex(0), sk.NonNegative()]),
    ],
    ids=["growth", "saturation", "decay"],
)
def test_a_wider_domain_hardly_changes_the_fit_on_the_data(curve, shapes, d, limit):
    X, noise = unit_square(200, d)
    truth = curve(X[:, 0]) * (1 + X[:, 1:].sum(axis=1))
    narrow, wide = (
        error(
            R(shapes, domain=sk.Box([start, 0][:d], [stop, 1][:d])), X, truth + 0.2 * noise, truth
        )
        for start, stop in ((0, 1), (-2, 5))
    )
    assert wide < limit * narrow


def test_a_wider_domain_keeps_its_band_of_use():
    X, noise = unit_square(100, 1)
    model = R([sk.Convex()], domain=sk.Box(0, 1.5)).fit(X, X[:, 0] ** 2 + 0.05 * noise)
    assert np.ptp(model.confidence_band([1.5])) < 5.0
