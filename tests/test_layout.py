"""The shape of the source, and of the tests' own safety net."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

import socpkern as sk
from tests.helpers import GIVEN, both_estimators, wavy

ROOT = Path(sk.__file__).parent
# A folder imports only from those before it.
ORDER = [
    "datasets",
    "ipm",
    "kernels",
    "coverings",
    "problem",
    "families",
    "check",
    "engines",
    "solve",
]
ORDER += ["reading", "model", "tuning", "bands", "saving", "estimators"]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(
        path.read_text("utf-8")
    )
    for path in ROOT.rglob("_*.py")
    if path.stem != "__init__"
}


def imported(tree):
    """Return the private modules that a module imports, inside functions too."""
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    names = {f"{node.module}.{each.name}" for node in nodes for each in node.names}
    return (names | {node.module for node in nodes}) & MODULES.keys()


def rank(module):
    folder = module.split(".")[1]
    return ORDER.index(folder) if folder in ORDER else len(ORDER) if "precompile" in folder else -1


def test_imports_point_one_way_and_make_no_circle():
    graph = {name: imported(tree) for name, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 50
    assert [(a, b) for a, own in graph.items() for b in own if rank(b) > rank(a)] == []


def test_a_folder_stays_small():
    folders = collections.Counter(name.rpartition(".")[0] for name in MODULES)
    assert [folder for folder, count in folders.items() if count > 15] == []


@both_estimators
@pytest.mark.parametrize("settings", [GIVEN, {}], ids=["given", "auto"])
def test_the_fixture_verifies_every_estimators_fit(verified_fits, kind, settings):
    kind(constraints=[sk.Increasing()], **settings).fit(*wavy(20))
    assert verified_fits
    assert all(outcome.constraint for outcome in verified_fits)


def test_the_fixture_verifies_every_problems_solution(verified_fits):
    sk.Problem(*wavy(), kernel=sk.Gaussian(1.0), regularizer=sk.Regularizer(1e-2)).solve()
    assert len(verified_fits) == 1
