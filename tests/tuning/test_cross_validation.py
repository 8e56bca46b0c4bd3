import joblib
import numpy as np
import pytest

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
def test_the_search_is_seeded_and_exposed(kind, capsys):
    X, y = wavy(40)
    first, second = kind(verbose=1).fit(X, y), kind().fit(X[::-1], y[::-1])
    assert "cross-validation [########################] 100%" in capsys.readouterr().err
    results = first.cv_results_
    np.testing.assert_array_equal(results["loss"], second.cv_results_["loss"])
    chosen = results["loss"][
        results["bandwidth"] == first.bandwidth_, results["lambda_f"] == first.lambda_f_
    ]
    assert chosen <= 1.1 * np.nanmin(results["loss"])
    given = kind(kernel=first.kernel_, lambda_f=first.lambda_f_).fit(X, y)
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
    model = sk.JointQuantileRegressor([0.5], [sk.Increasing()]).fit(X, y)
    assert np.abs(model.predict(X)[:, 0] - np.tanh(2 * X[:, 0])).mean() < 0.02


def searched(n_jobs):
    return (
        sk.ShapeConstrainedRidge([sk.Increasing()], n_jobs=n_jobs).fit(*wavy()).cv_results_["loss"]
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
