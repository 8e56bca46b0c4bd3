"""The shape of the source, and of the tests' own safety net."""

import ast
import collections
import graphlib
import re
import sys
from pathlib import Path

import pytest

import socpkern as sk
from tests.helpers import GIVEN, both_estimators, shop, wavy

ROOT = Path(sk.__file__).parent
# A folder imports only from those before it.
ORDER = ["datasets", "ipm", "kernels", "coverings", "problem", "families", "check", "engines"]
ORDER += ["solve", "reading", "model", "tuning", "bands", "saving", "export", "estimators"]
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
    names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
    return (names | {node.module for node in nodes}) & MODULES.keys()


def rank(module):
    folder = module.split(".")[1]
    return ORDER.index(folder) if folder in ORDER else len(ORDER) if "precompile" in folder else -1


def test_imports_point_one_way_and_make_no_circle():
    graph = {name: imported(tree) for name, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 50
    assert [(a, b) for a, targets in graph.items() for b in targets if rank(b) > rank(a)] == []


def test_the_two_proofs_of_splines_import_nothing_of_each_other():
    """The second takes only the classes in which it finds the saved numbers."""
    ours = {name: imported(module) for name, module in MODULES.items() if ".check." in name}
    assert {
        (name.removeprefix("socpkern."), other.rpartition(".")[2])
        for name, others in ours.items()
        for other in others
        if ".engines." in other or ".kernels.splines." in other
    } == {("check.splines._stored", "_expansion"), ("check.splines._stored", "_factors")}
    engines = [imported(module) for name, module in MODULES.items() if ".engines." in name]
    assert not ours.keys() & set().union(*engines)


def test_verify_runs_none_of_the_code_that_fits_or_evaluates_splines():
    frame, y = shop(100)
    flat = sk.DerivativeBound(1, 0, 0, on=sk.Box(3, 4))
    curve = sk.ShapeConstrainedRidge([sk.Concave(), flat, sk.PassesThrough(0, 0)]).fit(*wavy())
    table = sk.JointQuantileRegressor([0.2, 0.8], [sk.Increasing("size")], interactions=1)
    table.fit(frame, y)
    called = set()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code))
    try:
        outcomes = [curve.verify(), table.verify(), table.verify(sk.Decreasing("size"))]
    finally:
        sys.setprofile(None)
    assert [outcome.holds for outcome in outcomes] == [True, True, False]
    folders = ROOT / "engines", ROOT / "ipm", ROOT / "kernels" / "splines"
    theirs = [code for code in called if any(map(Path(code.co_filename).is_relative_to, folders))]
    assert {code.co_name for code in theirs} <= {"size", "smoothness"}  # which count, and no more


def nodes_of(kind):
    """Return each such node in the source, with its module."""
    pairs = ((name, node) for name, tree in MODULES.items() for node in ast.walk(tree))
    return [(name, node) for name, node in pairs if isinstance(node, kind)]


@pytest.mark.parametrize("engine", ["covering", "spline"])
def test_an_engine_is_reached_only_through_the_interface(engine):
    folder = f"socpkern.engines.{engine}."
    users = {
        name.removeprefix("socpkern.")
        for name, tree in MODULES.items()
        if not name.startswith(folder)
        and any(target.startswith(folder) for target in imported(tree))
    }
    # `Problem.discretized_value` is a quantity of the paper's method.
    assert users <= {"engines._choice", *["solve._problem"] * (engine == "covering")}


def test_callers_do_not_ask_which_kernel_or_link_they_have():
    splines = {"Spline", "Table", "FeatureKernel", "SplineExpansion", "Factor", "Numbers", "Levels"}
    asking = [
        name
        for name, call in nodes_of(ast.Call)
        if ast.unparse(call.func) == "isinstance"
        and splines & set(re.findall(r"\w+", ast.unparse(call.args[1])))
        and not name.startswith(("socpkern.engines.spline.", "socpkern.kernels.splines."))
    ]
    assert len(asking) <= 5, asking
    comparisons = [ast.unparse(node) for _, node in nodes_of(ast.Compare)]
    assert [
        comparison
        for comparison in comparisons
        if re.search(r"link.*'(identity|logit|log)'", comparison)
    ] == []


def test_no_two_classes_share_a_name():
    names = collections.Counter(node.name for _, node in nodes_of(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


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
