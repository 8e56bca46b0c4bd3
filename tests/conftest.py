import os

import pytest

from bench.cases import MissingData
from socpkern.solve import _outcome

os.environ["MPLBACKEND"] = "Agg"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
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
