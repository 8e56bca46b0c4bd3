import re

import joblib
import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import socpkern as sk
from bench.cases import synthetic
from tests.helpers import both_estimators, wavy


@pytest.mark.parametrize(("frequency", "noise"), [(1.0, 0.3), (12.0, 0.3), (3.0, 1e-3)])
def test_auto_follows_the_signal(frequency, noise):
    rng, grid = np.random.default_rng(0), np.linspace(0.1, 3.9, 500)
    x = rng.uniform(0, 4, 400)
    model = sk.ShapeConstrainedRidge().fit(
        x, np.sin(frequency * x) + noise * rng.standard_normal(400)
    )
    assert np.sqrt(np.mean((model.predict(grid) - np.sin(frequency * grid)) ** 2)) < 0.4 * noise


@both_estimators
@pytest.mark.parametrize("settings", [{}, {"cv": 4}, {"kernel": sk.Gaussian()}], ids=str)
def test_the_search_is_seeded_and_exposed(kind, settings, capsys):
    X, y = wavy(40)
    first, second = kind(verbose=1, **settings).fit(X, y), kind(**settings).fit(X[::-1], y[::-1])
    title = "cross-validation" if settings else "smoothness"
    bar = capsys.readouterr().err
    shares = [int(share) for share in re.findall(r"(\d+)%", bar)]
    assert shares == sorted(shares) and shares[-2] < shares[-1] == 100
    assert bar.index(title) < bar.index("fit") and bar.count("\n") == 1
    results = first.cv_results_
    np.testing.assert_array_equal(results["loss"], second.cv_results_["loss"])
    chosen = results["loss"][
        results["bandwidth"] == first.bandwidth_, results["lambda_f"] == first.lambda_f_
    ]
    assert chosen <= 1.1 * np.nanmin(results["loss"])
    given = kind(kernel=first.kernel_, lambda_f=first.lambda_f_)
    given.smoothing = getattr(first, "smoothing_", "auto")
    given.fit(X, y)
    np.testing.assert_array_equal(given.predict(X), first.predict(X))
    assert given.cv_results_ is None


def test_scores_are_held_out_losses():
    """With one fold per row, they are kernel ridge's leave-one-out errors."""
    X, y = wavy(12)
    model = sk.ShapeConstrainedRidge(
        kernel=sk.Gaussian(1.0), standardize=False, fit_intercept=False, cv=12
    )
    results, gram = model.fit(X, y).cv_results_, sk.Gaussian(1.0)(X, X)
    for ridge, loss in zip(results["lambda_f"][:6:2], results["loss"][0, :6:2], strict=True):
        inverse = np.linalg.inv(gram + 11 * ridge * np.eye(12))
        assert loss == pytest.approx(np.mean((inverse @ y / np.diag(inverse)) ** 2), rel=1e-3)


def test_large_data_is_subsampled():
    X, y = synthetic(25_000)
    model = sk.JointQuantileRegressor([0.5], [sk.Increasing()], kernel=sk.Gaussian()).fit(X, y)
    assert np.abs(model.predict(X)[:, 0] - np.tanh(2 * X[:, 0])).mean() < 0.02


@pytest.mark.parametrize("settings", [{}, {"kernel": sk.Gaussian()}], ids=["default", "given"])
@pytest.mark.parametrize("cv", [None, GroupKFold(4)], ids=["groups alone", "splitter"])
def test_groups_keep_their_shared_noise_out_of_the_curve(settings, cv):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(24), 12)
    x = groups / 24 + 1e-3 * rng.random(len(groups))
    y = x + 0.3 * rng.standard_normal(24)[groups] + 0.01 * rng.standard_normal(len(x))
    grouped = sk.ShapeConstrainedRidge(cv=cv, **settings).fit(x, y, groups=groups)
    naive = sk.ShapeConstrainedRidge(**settings).fit(x, y)
    assert np.std(grouped.predict(x) - x) < 0.6 * np.std(naive.predict(x) - x)


@pytest.mark.parametrize(
    "kernel", [sk.Gaussian(1.0), sk.Spline(np.linspace(0, 4, 9), 0.5)], ids=repr
)
def test_a_splitters_scores_are_those_of_refits(kernel, tmp_path):
    (X, y), cv = wavy(40), TimeSeriesSplit(3)
    plain = {"kernel": kernel, "standardize": False}
    model = sk.ShapeConstrainedRidge(cv=cv, **plain).fit(X, y)
    refit = sk.ShapeConstrainedRidge(lambda_f=model.lambda_f_, **plain)
    errors = [
        refit.fit(X[a], y[a]).set_params(extrapolation="kernel").predict(X[b]) - y[b]
        for a, b in cv.split(X)
    ]
    results = model.cv_results_
    assert results["loss"][0, results["lambda_f"] == model.lambda_f_] == pytest.approx(
        np.mean(np.square(errors)), rel=1e-2
    )
    model.save(tmp_path / "model.json")
    assert sk.load(tmp_path / "model.json").predict(X[:1]) == model.predict(X[:1])


def searched(n_jobs):
    return (
        sk.ShapeConstrainedRidge([sk.Increasing()], cv=5, n_jobs=n_jobs)
        .fit(*wavy())
        .cv_results_["loss"]
    )


def test_joblib_gives_the_serial_scores():
    np.testing.assert_array_equal(searched(2), searched(None))


def test_the_search_runs_on_a_dask_cluster():
    from distributed import Client, LocalCluster, get_task_stream

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster),
        get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        scores = searched(-1)
    assert stream.data
    np.testing.assert_array_equal(scores, searched(None))
