"""The choice on a sample of the rows, and on a sampled Gram matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import socpkern as sk
from socpkern.families._likelihoods import Binomial
from socpkern.families._working import regression
from socpkern.kernels._operators import along
from socpkern.kernels.splines._design import table_design
from socpkern.problem._samples import merge_samples
from socpkern.tuning import _subsample
from socpkern.tuning.terms._gram import _inverse_root
from socpkern.tuning.terms._ridges import TermRegression, line_places


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(_subsample, "FEWEST_ROWS", 3000)
    monkeypatch.setattr(_subsample, "MOST_ROWS", 3000)


def table(n):
    rng = np.random.default_rng(0)
    X = rng.random((n, 4))
    return X, np.sin(5 * X[:, 0]) + 4 * X[:, 1] * X[:, 2] + 0.5 * rng.standard_normal(n)


def test_a_sample_keeps_rare_events_and_nearly_all_their_information(small_samples):
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 2, (50_000, 20)) * 1.0, rng.random((50_000, 1)) < 0.01
    drawn, information = _subsample.subsample(
        merge_samples(X, y * 1.0, np.ones(50_000)), 50_000, Binomial()
    )
    assert len(drawn) == pytest.approx(3000, rel=0.05)
    assert drawn.y.sum() == len(np.unique(X[y[:, 0]], axis=0))
    assert drawn.weights @ drawn.y[:, 0] == pytest.approx(y.mean(), rel=0.05)
    np.testing.assert_allclose(drawn.weights @ drawn.points[drawn.places], 0.5, atol=0.04)
    # With k others for each event, a case-control study keeps k / (k + 1) of the information.
    assert information == pytest.approx(5 / 6, abs=0.03)


def test_the_order_of_rows_and_columns_does_not_matter(small_samples):
    (X, y), order = table(8000), [2, 0, 3, 1]
    first = sk.ShapeConstrainedRidge().fit(X, y)
    second = sk.ShapeConstrainedRidge().fit(X[::-1, order], y[::-1])
    assert second.lambda_f_ == pytest.approx(first.lambda_f_, rel=1e-2)
    np.testing.assert_allclose(second.predict(X[:, order]), first.predict(X), atol=1e-3)


def test_a_sample_chooses_the_penalty_for_all_rows(request):
    X, y = table(20_000)
    whole = sk.ShapeConstrainedRidge(interactions=1).fit(X, y)
    request.getfixturevalue("small_samples")
    sampled = sk.ShapeConstrainedRidge(interactions=1).fit(X, y)
    assert sampled.terms_ == whole.terms_
    assert 0.5 < sampled.lambda_f_ / whole.lambda_f_ < 2


def test_a_level_that_the_sample_lacks_is_fitted(small_samples):
    X, y = table(20_000)
    frame = pd.DataFrame({"x": X[:, 0], "shop": np.where(X[:, 3] < 0.5, "a", "b")}, dtype=object)
    frame.loc[:19, "shop"] = [f"rare {i}" for i in range(20)]
    frame["x"] = X[:, 0]
    model = sk.ShapeConstrainedClassifier().fit(frame, X[:, 1] < expit(y - 2))
    assert sum(len(column.labels) for column in model.kernel_.columns[1:]) == 22


@pytest.mark.parametrize("n", [500, 12_000])
def test_the_score_is_that_of_the_exact_gram_matrix(n):
    X, y = table(n)
    kernel = sk.ShapeConstrainedRidge(interactions=[(1, 2)]).fit(X, y).kernel_
    kernel = replace(kernel, weights=(1.0,) * 5)
    samples = merge_samples(X, y[:, None], np.ones(n))
    working = regression(samples, n, samples.y.T, samples.weights)
    terms = TermRegression(table_design(kernel, samples.points, True, 1e7), working)
    fit = terms.optimise(working, np.full(len(line_places(kernel)) + 5, 1e-3), None)

    F = kernel.features(along(4), X).T
    F = (F - F.mean(axis=0)) / np.sqrt(n * fit.ridges[terms.ridge_of])
    inner, cross = np.eye(F.shape[1]) + F.T @ F, F.T @ y / np.sqrt(n)
    residual = y.var() - cross @ np.linalg.solve(inner, cross)
    exact = (n - 1) * np.log(residual) + np.linalg.slogdet(inner)[1]
    assert fit.score == pytest.approx(exact, abs=1e-5 if n < 2000 else 5.0)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_gram_matrix_that_rounding_left_indefinite_is_factorised(kind):
    gram = np.ones((40, 40), kind) - kind(50 * np.finfo(kind).eps) * np.eye(40, dtype=kind)
    root = _inverse_root(gram)
    assert root.dtype == kind
    assert np.sum(root.sum(axis=1) ** 2) == pytest.approx(1.0, rel=1e-3)  # 1ᵀ(11ᵀ + εI)⁻¹1


@pytest.mark.parametrize("seed", range(2))
def test_straight_effects_stay_nearly_straight_on_many_rows_and_beside_a_flag(seed):
    rng, n = np.random.default_rng(seed), 50_000
    X = np.column_stack([rng.normal(size=n), rng.random((n, 2)), rng.integers(0, 2, n)])
    truth = X @ [0.5, -0.8, 0.6, 0.4]
    y, design = truth + rng.normal(size=n), np.column_stack([X, np.ones(n)])
    model = sk.ShapeConstrainedRidge(interactions=0).fit(X, y)
    least_squares = design @ np.linalg.lstsq(design, y, rcond=None)[0]
    assert np.sum(model.term_table()["df"]) < 11
    assert np.std(model.predict(X) - truth) < 1.7 * np.std(least_squares - truth)
