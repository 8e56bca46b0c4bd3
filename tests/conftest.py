import contextlib
import ctypes
import os
import tempfile

import pytest

from bench.cases import MissingData
from socpkern.solve import _outcome

os.environ["MPLBACKEND"] = "Agg"


@contextlib.contextmanager
def no_native_output():
    """Fail on what is written past sys.stdout and sys.stderr, as BLAS does with a bad argument."""
    with tempfile.TemporaryFile() as caught:
        saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        for descriptor in saved:
            os.dup2(caught.fileno(), descriptor)
        try:
            yield
        finally:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            for descriptor, copy in saved.items():
                os.dup2(copy, descriptor)
                os.close(copy)
        caught.seek(0)
        assert not (text := caught.read(1000)), f"native code has printed {text!r}"


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_call(item):
    is_captured = item.config.getoption("capture") == "fd"
    try:
        with no_native_output() if is_captured else contextlib.nullcontext():
            return (yield)
    except MissingData as reason:
        pytest.skip(str(reason))


@pytest.fixture(autouse=True)
def verified_fits(monkeypatch):
    """Branch and bound must prove each fit that any test makes. Returns the outcomes so far."""
    outcomes, solution_of = [], _outcome.solution_of

    def verified(statement, *parts):
        solution = solution_of(statement, *parts)
        outcomes.append(solution.examine(statement.inequalities, statement.equations))
        assert outcomes[-1].holds, outcomes[-1]
        return solution

    monkeypatch.setattr(_outcome, "solution_of", verified)
    return outcomes
