"""A whole default fit against the paper's dense form, and the cost of starting a process."""

import functools
import pickle
import tempfile
from pathlib import Path

from bench.cases import CASES, MissingData, load, standardized
from bench.dense_form import solve_dense_form
from bench.standard_form import standard_form
from bench.timing import ONE_THREAD, best_time, duration, in_child, print_table

FIT_ENGEL = """
import socpkern as sk
shapes = [sk.Increasing(), sk.Concave()]
model = sk.JointQuantileRegressor(constraints=shapes, kernel=sk.Gaussian(1.0), lambda_f=1e-3)
model.fit(*sk.datasets.load_engel())
"""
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
        for label, code, runs in (
            ("socpkern, empty cache", FIT_ENGEL, 1),
            ("socpkern, warm cache", FIT_ENGEL, 3),
            ("CVXPY + Clarabel on the reduced problem", CVXPY_ENGEL.format(path=str(path)), 3),
        ):
            run = functools.partial(in_child, code, NUMBA_CACHE_DIR=folder, **ONE_THREAD)
            yield label, duration(best_time(run, seconds=60.0, most=runs)[1])


def main():
    header = ["case", "our fit", "dense form", "ratio", "our objective", "its objective"]
    try:
        print_table(header, (against_dense_form(CASES[name]) for name in ("mcycle", "caution")))
    except MissingData as reason:
        print(reason)
    print_table(["new process that imports and fits Engel", "time"], start_up())


if __name__ == "__main__":
    main()
