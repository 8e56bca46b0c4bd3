"""Fits in slabs with sampled Hessians, against the same fits on one plain matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from threadpoolctl import threadpool_limits

import socpkern as sk
from socpkern.engines.spline.objective import _hessian, _slabs
from socpkern.kernels.splines import _design

SHAPES = [sk.Increasing("a"), sk.Decreasing("b")]
KINDS = {
    "squares": lambda **given: sk.ShapeConstrainedRidge(SHAPES, **given),
    "classes": lambda **given: sk.ShapeConstrainedClassifier(SHAPES, **given),
    "counts": lambda **given: sk.ShapeConstrainedGLM(SHAPES, **given),
    "amounts": lambda **given: sk.ShapeConstrainedGLM(SHAPES, family="tweedie", **given),
    "quantiles": lambda **given: sk.JointQuantileRegressor([0.2, 0.7], SHAPES, **given),
}


def table(kind, n=5000):
    """Return X, y, weights and offsets. There are ties, missing values and a rare level."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((n, 2)).round(2), columns=["a", "b"])
    X["shop"] = rng.choice(list("pqrs"), n, p=[0.5, 0.3, 0.198, 0.002])
    mean = np.sin(2.2 * X.a) * (2 - X.b) + 2.0 * (X.shop == "s") - 1.0
    X.loc[::17, "b"], offset = np.nan, rng.normal(0, 0.2, n)
    mean = mean.to_numpy() + offset
    y = {
        "classes": rng.random(n) < expit(mean),
        "counts": rng.poisson(np.exp(mean)),
        "amounts": rng.poisson(np.exp(mean)) * rng.gamma(2.0, size=n),
    }.get(kind, mean + rng.normal(size=n))
    return X, y, rng.uniform(0.5, 2, n), offset


def resize(monkeypatch, **sizes):
    for module in (_design, _slabs):
        monkeypatch.setattr(module, "SIZES", _design.PassSizes(**sizes))


def fit(kind, given, data):
    X, y, weights, offset = data
    return KINDS[kind](**given).fit(X, y, sample_weight=weights, offset=offset)


@pytest.fixture(scope="module")
def given():
    X, y, *_ = table("squares")
    model = KINDS["squares"](interactions=[("a", "b")]).fit(X, y)
    return {"kernel": model.kernel_, "lambda_f": 1e-5}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("points_per_feature", [5.0, 0.5], ids=["sampled", "starved"])
def test_a_sampled_hessian_reaches_the_exact_optimum(kind, points_per_feature, given, monkeypatch):
    data = table(kind)
    resize(monkeypatch, many_points=10**6)
    exact = fit(kind, given, data).report_
    resize(monkeypatch, points=1000)
    monkeypatch.setattr(_hessian, "SAMPLING", _hessian.HessianSampling(points_per_feature, 0.0))
    report = fit(kind, given, data).report_
    assert report.status == exact.status == "optimal"
    assert report.lower_bound <= exact.objective
    assert exact.lower_bound <= report.objective


@pytest.mark.parametrize("kind", ["squares", "counts"])
def test_the_fit_does_not_depend_on_the_threads_or_on_the_rows_order(kind, given, monkeypatch):
    resize(monkeypatch, points=700, gram_entries=1, gram_points=200)
    monkeypatch.setattr(_hessian, "SAMPLING", _hessian.HessianSampling(5.0, 0.0))
    data = X, y, weights, offset = table(kind)
    results = []
    for count in (1, 2, 3):
        with threadpool_limits(count):
            results.append(fit(kind, given, data).predict(X))
    np.testing.assert_array_equal(results[1:], results[:-1])
    backwards = fit(kind, given, (X[::-1], y[::-1], weights[::-1], offset[::-1]))
    np.testing.assert_allclose(backwards.predict(X), results[0], atol=1e-5)
