import os

import pytest

from bench.cases import MissingData
from socpkern.problem import _problem
from socpkern.problem._verify import MAX_CELLS, verify, worst

os.environ["MPLBACKEND"] = "Agg"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingData as reason:
        pytest.skip(str(reason))


@pytest.fixture(autouse=True)
def every_fit_is_verified(monkeypatch):
    """Branch and bound must prove each fit that any test makes."""
    make_report = _problem.make_report

    def verify_then_report(search, best):
        statement = search.statement
        inputs = [own for own, _ in statement.space.terms]
        required = statement.inequalities, statement.equations
        fit = best.fit.functions, best.fit.biases
        outcome = worst(verify(*fit, inputs, *required, statement.unit, MAX_CELLS))
        assert outcome.holds, outcome
        return make_report(search, best)

    monkeypatch.setattr(_problem, "make_report", verify_then_report)
