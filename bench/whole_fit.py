"""A whole fit against the paper's dense form or another checkout, and the cost of a new process."""

import argparse
import contextlib
import functools
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.cases import CASES, MissingData, available, load, standardized
from bench.dense_form import solve_dense_form
from bench.standard_form import standard_form
from bench.timing import ONE_THREAD, best_time, duration, in_child, print_table

FIT_ENGEL = """
import socpkern as sk
shapes = [sk.Increasing(), sk.Concave()]
model = sk.JointQuantileRegressor(constraints=shapes, kernel=sk.Gaussian(1.0), lambda_f=1e-3)
model.fit(*sk.datasets.load_engel())
"""
LOAD_ENGEL = "import socpkern; socpkern.load({path!r}).predict([1000.0])"
CVXPY_ENGEL = """
import pickle, cvxpy as cp
P, q, A, b, _, row, cones, _ = pickle.load(open({path!r}, "rb"))
x = cp.Variable(len(q))
rows = [A[:row] @ x <= b[:row]]
for size in cones:
    s = b[row : row + size] - A[row : row + size] @ x
    rows.append(cp.SOC(s[0], s[1:]))
    row += size
objective = cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x
cp.Problem(cp.Minimize(objective), rows).solve(solver=cp.CLARABEL)
"""
# Answers each line "case covering" with the time and the report of one fit. It uses only what
# every version has.
FIT_ON_REQUEST = """
import functools, sys, time, warnings
import socpkern as sk
from bench.cases import CASES, load
warnings.simplefilter("ignore", sk.GapWarning)
load = functools.cache(load)
for name, covering in map(str.split, sys.stdin):
    case, data = CASES[name], load(name)
    model = case.estimator(covering=sk.VertexGrid(case.cells) if covering == "fixed" else None)
    start = time.process_time()
    report = model.fit(*data).report_
    print(time.process_time() - start, report.objective, report.gap, flush=True)
"""
TURNS = 15


def fitter(stack, root):
    """Start a process on the checkout at `root`; return a function that has it fit a case."""
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(root)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", FIT_ON_REQUEST]
    child = stack.enter_context(subprocess.Popen(command, cwd=root, env=environment, **pipes))

    def fit(name, covering):
        print(name, covering, file=child.stdin, flush=True)
        if not (answer := child.stdout.readline()):
            raise SystemExit(f"the fit of {name} failed in {root}")
        return tuple(map(float, answer.split()))

    return fit


def against_checkout(root, names):
    """Fit in both checkouts in turns, so that a slow spell does not fall on one of them."""
    with contextlib.ExitStack() as stack:
        sides = [
            fitter(stack, checkout.resolve()) for checkout in (Path(__file__).parent.parent, root)
        ]

        def row(name, covering, ratios):
            turns = [[fit(name, covering) for fit in sides] for _ in range(TURNS)]
            ours, theirs = map(min, zip(*turns, strict=True))
            ratios.append(theirs[0] / ours[0])
            times = duration(ours[0]), duration(theirs[0]), f"{ratios[-1]:.2f}"
            return [name, *times, *(f"{side[1]:.6f}, {side[2]:.1e}" for side in (ours, theirs))]

        for covering in ("adaptive", "fixed"):
            ratios = []
            header = [covering, "here", "there", "ratio", "objective and gap here", "there"]
            print_table(header, (row(name, covering, ratios) for name in names))
            print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.2f}")


def against_dense_form(case):
    X, y = load(case.name)
    fit = functools.partial(case.estimator().fit, X, y)
    settings = case.levels, case.bandwidth, case.lambda_f, case.lambda_b, case.cells
    dense = functools.partial(solve_dense_form, standardized(X), standardized(y), *settings)
    fit()
    ours = theirs = float("inf")
    for _ in range(2):  # in turns, so that a slow spell of the machine does not fall on one side
        model, seconds = best_time(fit)
        objective, their_seconds = best_time(dense, most=1)
        ours, theirs = min(ours, seconds), min(theirs, their_seconds)
    objectives = f"{model.report_.objective:.5f}", f"{objective:.5f}"
    return [case.name, duration(ours), duration(theirs), f"{theirs / ours:.0f}", *objectives]


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "engel.pickle")
        path.write_bytes(pickle.dumps(tuple(standard_form(CASES["engel"].program()))))
        saved = str(Path(folder, "engel.json"))
        CASES["engel"].estimator().fit(*load("engel")).save(saved)
        for label, code, runs in (
            ("fits Engel, empty cache", FIT_ENGEL, 1),
            ("fits Engel, warm cache", FIT_ENGEL, 3),
            ("solves that program by CVXPY", CVXPY_ENGEL.format(path=str(path)), 3),
            ("loads a model and predicts", LOAD_ENGEL.format(path=saved), 9),
            ("imports NumPy and scipy.linalg", "import numpy, scipy.linalg", 9),
        ):
            run = functools.partial(in_child, code, NUMBA_CACHE_DIR=folder, **ONE_THREAD)
            yield label, duration(best_time(run, seconds=60.0, most=runs)[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="compare with the checkout in this folder")
    if root := parser.parse_args().against:
        against_checkout(root, available(CASES))
        return
    header = ["case", "our fit", "dense form", "ratio", "our objective", "its objective"]
    try:
        print_table(header, (against_dense_form(CASES[name]) for name in ("mcycle", "caution")))
    except MissingData as reason:
        print(reason)
    print_table(["a new process that", "time"], start_up())


if __name__ == "__main__":
    main()
