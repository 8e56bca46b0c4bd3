import itertools
import tracemalloc

import numpy as np
import pytest

import socpkern as sk
from bench.cases import synthetic
from bench.real_data import BOSTON, LABOUR
from tests.helpers import GIVEN, dense_grid, open_gap, wavy


def random_points(model, count):
    box = model.domain_
    return np.random.default_rng(0).uniform(box.lower, box.upper, (count, len(box.lower)))


def test_a_trend_takes_a_line_for_free():
    x = np.linspace(0, 1, 30)
    shapes = [sk.Increasing(), sk.Convex(), sk.Concave()]
    model = sk.ShapeConstrainedRidge(shapes, trend="linear", **GIVEN).fit(x, 3 * x + 1)
    np.testing.assert_allclose(model.predict(x), 3 * x + 1, atol=1e-3)
    assert not model.derivative(x, 2).any()


@pytest.mark.parametrize("trend", [None, "linear"])
def test_an_additive_bound_splits_exactly(trend):
    """A term over both inputs that weighs next to nothing forces the joint covering."""
    X, y = wavy(80, 2)
    additive = sk.Additive(sk.Gaussian(1.0))
    settings = {
        "constraints": [sk.Bounded(upper=3.5)],
        "lambda_f": 1e-2,
        "trend": trend,
        "gap_tol": 2e-4,
    }
    split, joint = (
        sk.JointQuantileRegressor([0.4, 0.6], kernel=kernel, **settings).fit(X, y).report_
        for kernel in (additive, additive + 1e-12 * sk.Gaussian(1.0))
    )
    assert split.objective == pytest.approx(joint.objective, rel=4e-4)
    assert split.n_points < joint.n_points / 3


def test_a_shape_in_one_input_covers_only_its_term():
    X, y = wavy(200, 8)
    X[:, 7] = X[:, 7] > 2
    kernel = sk.Additive(sk.Gaussian(0.8))
    one, flag = (
        sk.ShapeConstrainedRidge([sk.Increasing(j)], kernel=kernel, lambda_f=1e-3).fit(X, y)
        for j in (0, 7)
    )
    assert max(one.report_.n_points, flag.report_.n_points) < 200
    assert flag.derivative(random_points(flag, 9999), np.eye(8, dtype=int)[7]).min() >= 0.0


@open_gap
def test_an_additive_kernel_on_a_ball_is_still_guaranteed():
    ball = sk.Ball([2, 2], 1.5)
    model = sk.ShapeConstrainedRidge(
        [sk.Bounded(upper=2, on=ball)], kernel=sk.Additive(sk.Gaussian(1.0)), lambda_f=1e-2
    )
    grid = dense_grid(model.fit(*wavy(d=2)).domain_)
    assert model.predict(grid[ball.contains(grid)]).max() <= 2.0


def test_twenty_inputs_are_proven_by_norms():
    X, y = synthetic(400, 20)
    model = sk.JointQuantileRegressor(
        [0.2, 0.5, 0.8], [sk.Increasing(0)], trend="linear", kernel=sk.Gaussian(4.0), lambda_f=1e-3
    )
    tracemalloc.start()
    with pytest.warns(sk.GapWarning, match="Additive"):
        model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e8
    assert model.report_.covering_free == ("Increasing(feature=0)", "NonCrossing()")
    assert "no covering" in str(model.report_)
    points = random_points(model, 20_000)
    assert np.diff(model.predict(points)).min() >= 0.0
    assert model.derivative(points, np.eye(20, dtype=int)[0]).min() >= 0.0
    assert np.corrcoef(model.predict(X)[:, 1], y)[0, 1] > 0.7


def test_boston():
    X, y = BOSTON.load()
    model = sk.JointQuantileRegressor(
        [0.1, 0.5, 0.9], BOSTON.shapes, kernel=sk.Additive(sk.Gaussian(1.5)), lambda_f=3e-3
    )
    box = model.fit(X, y).domain_
    corners = list(itertools.product(*zip(box.lower, box.upper, strict=True)))
    points = np.vstack([corners, random_points(model, 50_000)])
    assert np.diff(model.predict(points)).min() >= 0.0
    for name, sign in BOSTON.signs.items():
        assert (sign * model.derivative(points, feature=name)).min() >= 0.0


def test_labour():
    shapes = [sk.Increasing(), sk.Concave()]
    model = sk.ShapeConstrainedRidge(
        shapes, kernel=sk.Gaussian(20.0), lambda_f=1e-3, trend="linear"
    ).fit(*LABOUR.load())
    u, v = np.split(random_points(model, 200_000), 2)
    assert (2 * model.predict((u + v) / 2) >= model.predict(u) + model.predict(v)).all()
    assert (model.predict(np.maximum(u, v)) >= model.predict(u)).all()
