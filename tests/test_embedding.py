"""Life inside someone else's process."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import socpkern as sk
from bench.cases import synthetic
from socpkern.ipm._iteration import Iteration
from tests.helpers import GIVEN, wavy

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or file modes")

# Prints the objective of a tiny program, and how many functions had to be compiled for it.
SOLVE = """
import socpkern
from socpkern.ipm import _cones, _vectors
objective = socpkern.ipm.solve(None, [1.0], [[-1.0]], [-2.0], nonneg=1).objective
functions = _cones.update_scaling, _vectors.residual
print(round(objective, 6), sum(len(each.stats.cache_misses) for each in functions))
"""
COMPILED = """
import gc, sys, numba, socpkern
def compiled():
    functions = [f for f in gc.get_objects() if isinstance(f, numba.core.dispatcher.Dispatcher)]
    return [f for f in functions if f.__module__.startswith("socpkern")]
"""
# File modes do not bind root, so writing is refused at its source.
REFUSE_WRITES = """
import os, sys
def refuse(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise PermissionError(13, "read-only file system")
sys.addaudithook(refuse)
"""


def python(code, folder=None):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-W", "always::RuntimeWarning", "-c", code]
    return subprocess.run(
        command, cwd=folder, env=inherited, capture_output=True, text=True, check=True
    )


def fitted(seed, n_predictions=50):
    X, y = synthetic(60, seed=seed)
    return (
        sk.JointQuantileRegressor(constraints=[sk.Increasing()], **GIVEN)
        .fit(X, y)
        .predict(np.linspace(-2, 2, n_predictions))
    )


def test_importing_compiles_nothing_and_fitting_needs_no_extra():
    code = """
assert not [each for each in compiled() if each.signatures]
socpkern.ShapeConstrainedRidge([socpkern.Increasing()]).fit([1, 2, 3, 4], [1, 3, 2, 4]).verify()
extras = {"sklearn", "pandas", "polars", "matplotlib", "joblib", "cvxpy", "clarabel"}
print(sorted(extras & set(sys.modules)))
"""
    assert python(COMPILED + code).stdout == "[]\n"


def test_precompile_reaches_every_compiled_function_with_one_signature():
    code = """
socpkern.precompile()
print({len(each.signatures) for each in compiled() if each.stats.cache_path})
"""
    assert python(COMPILED + code).stdout == "{1}\n"


def test_the_cache_survives_no_home_truncation_and_a_read_only_install(tmp_path):
    shutil.copytree(
        Path(sk.__file__).parent,
        tmp_path / "socpkern",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    uncached = python(REFUSE_WRITES + SOLVE, tmp_path)
    assert (uncached.stdout, uncached.stderr.count("cannot cache")) == ("2.0 2\n", 1)

    assert python(SOLVE, tmp_path).stdout == "2.0 2\n"
    for pattern in ("*update_scaling*.nbi", "*residual*.nbc"):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert python(SOLVE, tmp_path).stdout == "2.0 2\n"

    cached = python(REFUSE_WRITES + SOLVE, tmp_path)
    assert (cached.stdout, cached.stderr) == ("2.0 0\n", "")


def test_eight_threads_match_the_serial_results_and_leave_blas_as_it_was():
    before = [pool["num_threads"] for pool in threadpool_info()]
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(fitted, range(16)))
    np.testing.assert_array_equal(together, [fitted(seed) for seed in range(16)])
    assert [pool["num_threads"] for pool in threadpool_info()] == before


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fit_fork_fit():
    expected = fitted(0, 1_000_000)  # enough to use threads
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(fitted, (0, 1_000_000)).get(120), expected)


@posix
def test_ctrl_c_ends_a_fit_within_an_iteration_and_keeps_the_earlier_model(monkeypatch):
    X, y = wavy()
    model = sk.JointQuantileRegressor(**GIVEN).fit(X, y)
    before, advance, steps = model.predict(X), Iteration.advance, []

    def interrupted(state):
        steps.append(state)
        if len(steps) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return advance(state)

    monkeypatch.setattr(Iteration, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(*wavy(500, 2))
    assert len(steps) == 3
    np.testing.assert_array_equal(model.predict(X), before)
    np.testing.assert_array_equal(model.fit(X, y).predict(X), before)


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"constraints": [sk.Bounded(lower=1), sk.Bounded(upper=0)]}, sk.InfeasibleError),
        ({"constraints": [sk.Increasing(7)]}, ValueError),
        ({"max_rank": 2}, sk.GapWarning),  # an error in these tests
    ],
)
def test_a_failed_fit_leaves_the_earlier_model_whole(change, error):
    X, y = wavy()
    model = sk.JointQuantileRegressor(**GIVEN).fit(X, y)
    before = model.predict(X), model.report_, model.n_features_in_
    with pytest.raises(error):
        model.set_params(**change).fit(*wavy(d=2))
    np.testing.assert_equal((model.predict(X), model.report_, model.n_features_in_), before)
    assert model.verify().holds
