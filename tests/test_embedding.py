"""Life inside someone else's process."""

import compileall
import functools
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl
from scipy.linalg import cython_blas
from threadpoolctl import threadpool_info, threadpool_limits

import socpkern as sk
from bench.cases import synthetic
from socpkern import _threads
from socpkern._blas import require_32_bit_integers
from socpkern.ipm._iteration import Method
from tests.helpers import GIVEN, wavy

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or file modes")

# Prints 1/α for a step to a cone's boundary, and how many functions had to be compiled for it.
STEP = """
import numpy as np
from socpkern.ipm import _cones
point, step = np.array([2.0, 1.0]), np.array([-1.0, 1.0])
rate = _cones.boundary_rate(_cones.make_cones(0, 0, [2]), point, step, point, step)
functions = _cones.boundary_rate, _cones._cone_rate, _cones._determinant
print(round(rate, 6), sum(not each.native.cache_hits for each in functions))
"""
COMPILED = """
import gc, sys, socpkern
from socpkern.ipm.native._linking import Linked
def are_compiled():
    return {each.native is not None for each in gc.get_objects() if isinstance(each, Linked)}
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
assert True not in are_compiled()
socpkern.ShapeConstrainedRidge([socpkern.Increasing()]).fit([1, 2, 3, 4], [1, 3, 2, 4]).verify()
extras = {"sklearn", "pandas", "polars", "matplotlib", "joblib", "cvxpy", "clarabel"}
print(sorted(extras & set(sys.modules)))
"""
    assert python(COMPILED + code).stdout == "[]\n"


def test_using_a_saved_model_needs_no_numba():
    code = """
import pathlib, sys, socpkern
for name in ("curved", "default_quantiles"):
    model = socpkern.load(pathlib.Path("version_2", f"{name}.json"))
    assert model.predict([[1.0] * model.n_features_in_]).size and model.verify().holds
print("numba" in sys.modules)
"""
    assert python(code, Path(__file__).parent / "released").stdout == "False\n"


def test_precompile_reaches_every_compiled_function():
    code = """
socpkern.precompile()
print(are_compiled())
"""
    assert python(COMPILED + code).stdout == "{True}\n"


@pytest.fixture
def install(tmp_path):
    """A folder that holds a copy of the package, with no cache."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(sk.__file__).parent, tmp_path / "socpkern", ignore=ignore)
    return tmp_path


def test_the_cache_survives_no_home_damage_and_a_read_only_install(install):
    uncached = python(REFUSE_WRITES + STEP, install)
    assert (uncached.stdout, uncached.stderr.count("cannot cache")) == ("2.0 3\n", 1)

    assert python(STEP, install).stdout == "2.0 3\n"
    (index,), (code,) = install.rglob("*_determinant*.nbi"), install.rglob("*_cone_rate*.nbc")
    index.write_bytes(index.read_bytes()[: index.stat().st_size // 2])
    # Zeros inside the machine code leave a file that unpickles.
    whole = code.read_bytes()
    start = len(whole) // 20
    code.write_bytes(whole[:start] + bytes(256) + whole[start + 256 :])
    assert python(STEP, install).stdout == "2.0 2\n"

    cached = python(REFUSE_WRITES + STEP, install)
    assert (cached.stdout, cached.stderr) == ("2.0 0\n", "")


def test_an_install_without_sources_runs_uncached(install):
    assert compileall.compile_dir(install, quiet=1, legacy=True)
    for source in list(install.rglob("*.py")):
        source.unlink()
    done = python(STEP + "print(_cones.__file__[-4:])", install)
    assert (done.stdout, done.stderr.count("cannot cache")) == ("2.0 3\n.pyc\n", 1)


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.caching.Cache._load_overload",
        "del numba.core.caching.CompileResultCacheImpl",
        "del numba.core.cpu._options_mixin._nrt",
    ],
)
def test_a_numba_without_one_of_its_internals_compiles_uncached(change, tmp_path):
    setting = f"import os; os.environ['NUMBA_CACHE_DIR'] = {str(tmp_path)!r}"
    done = python(f"{setting}\nimport numba.core.ccallback\n{change}\n{STEP}")
    assert (done.stdout, done.stderr.count("does not know Numba")) == ("2.0 3\n", 1)


@pytest.mark.parametrize("integer", ["long", "int64_t", "__pyx_t_5scipy_6linalg_blas_int"])
def test_a_blas_with_other_integers_is_refused(integer):
    declaration = repr(cython_blas.__pyx_capi__["dgemv"])
    require_32_bit_integers(declaration)
    with pytest.raises(ImportError, match="32-bit integers"):
        require_32_bit_integers(declaration.replace("int *", f"{integer} *"))


def blas_threads():
    """Return the sizes of NumPy's and SciPy's pools. Other packages may bring a BLAS too."""
    pools = [pool for pool in threadpool_info() if re.search("numpy|scipy", pool["filepath"])]
    return {pool["num_threads"] for pool in pools}


@pytest.fixture
def through_threadpoolctl(monkeypatch):
    """Take the path of Windows and of MKL."""
    monkeypatch.setattr(_threads, "_openblas", lambda module: [])
    monkeypatch.setattr(_threads, "_pools", functools.cache(_threads._pools.__wrapped__))
    for limit in (_threads._limit, _threads._thread.limit):
        monkeypatch.setattr(limit, "saved", [])


def sizes_in_overlapping_calls(size):
    """Return what two threads see inside their blocks, and after. The first to come goes first."""
    with ThreadPoolExecutor(1) as other:
        second = _threads.serial_blas()
        with _threads.serial_blas():
            other.submit(second.__enter__).result()
            seen = [size()]
        seen.append(other.submit(size).result())
        other.submit(second.__exit__, None, None, None).result()
        return [*seen, size(), other.submit(size).result()]


def test_threadpoolctl_finds_the_pools_where_symbols_cannot_be_looked_up(through_threadpoolctl):
    with threadpool_limits(2):
        assert sizes_in_overlapping_calls(blas_threads) == [{1}, {1}, {2}, {2}]


@pytest.mark.parametrize("scope", [threading.local, SimpleNamespace], ids=["thread", "process"])
def test_a_limit_for_each_thread_or_for_all_is_set_back(scope, through_threadpoolctl, monkeypatch):
    state = scope()
    blas = SimpleNamespace(
        filepath="no such library",
        get_num_threads=lambda: getattr(state, "size", 3),
        set_num_threads=lambda size: setattr(state, "size", size),
    )
    chosen = SimpleNamespace(lib_controllers=[blas])
    monkeypatch.setattr(threadpoolctl.ThreadpoolController, "select", lambda *_, **__: chosen)
    assert sizes_in_overlapping_calls(blas.get_num_threads) == [1, 1, 3, 3]
    seen = _threads.parallel_map(lambda _: (threading.get_ident(), state.size), range(4))
    assert {size for _, size in seen} == {1}
    assert threading.get_ident() not in dict(seen)


def threads_around_a_block():
    before = blas_threads()
    with _threads.serial_blas():
        inside = blas_threads()
    return before, inside, blas_threads()


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_a_call_gets_its_threads_back():
    with threadpool_limits(2), _threads.serial_blas():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(threads_around_a_block).get(60) == ({2}, {1}, {2})
        assert blas_threads() == {1}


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
def test_a_child_that_is_forked_while_a_thread_compiles_can_compile():
    code = """
import os, signal, threading, time
from socpkern.ipm import _cones, _jit
is_compiling = threading.Event()
def compile_slowly():
    with _jit.compiler_lock:
        is_compiling.set()
        time.sleep(0.2)
threading.Thread(target=compile_slowly).start()
is_compiling.wait()
if not (child := os.fork()):
    signal.alarm(60)
    _cones._determinant.link()
    os._exit(0)
print(os.waitpid(child, 0)[1])
"""
    assert python(code).stdout == "0\n"


@pytest.fixture
def ctrl_c():
    """A shell starts a job in the background with this signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@posix
def test_ctrl_c_ends_a_fit_within_an_iteration_and_keeps_the_earlier_model(monkeypatch, ctrl_c):
    X, y = wavy()
    model = sk.JointQuantileRegressor(**GIVEN).fit(X, y)
    before, advance, steps = model.predict(X), Method.advance, []

    def interrupted(state):
        steps.append(state)
        if len(steps) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return advance(state)

    monkeypatch.setattr(Method, "advance", interrupted)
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
