"""How time and memory grow with rows and quantiles, and what BLAS's threads change."""

import json
import resource
import sys

import numpy as np

import socpkern as sk
from bench.cases import CASES, LEVELS, available, load, reduced_program, synthetic
from bench.timing import ONE_THREAD, best_time, duration, in_child, print_table, solve_program
from socpkern._threads import serial_blas

GIVEN = {"kernel": sk.Gaussian(0.5), "lambda_f": 1e-5}
LARGE = {  # an estimator, its inputs, and its most rows
    "ridge, given kernel": (sk.ShapeConstrainedRidge(**GIVEN), 1, 10**6),
    "five quantiles, given kernel": (sk.JointQuantileRegressor(LEVELS, **GIVEN), 1, 10**6),
    "default ridge": (sk.ShapeConstrainedRidge(), 1, 10**6),
    "default five quantiles": (sk.JointQuantileRegressor(LEVELS), 1, 10**6),
    "default ridge, 20 columns": (sk.ShapeConstrainedRidge(), 20, 10**6),
    "default ridge, 100 columns": (sk.ShapeConstrainedRidge(), 100, 10**5),
}


def time_fit(name, n_rows):
    """In a child process: print the time of a fit, the peak memory in MB, and the gap."""
    if n_rows:
        model, n_inputs, _ = LARGE[name]
        model.constraints, (X, y) = [sk.Increasing(0)], synthetic(n_rows, n_inputs)
    else:
        model, (X, y) = CASES[name].estimator(), load(name)
    model.fit(X[:100, :4], y[:100])  # loads the compiled solver
    seconds = best_time(lambda: model.fit(X, y), seconds=10.0, most=3 if n_rows else 25)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(json.dumps([seconds, peak, model.report_.gap]))


def child_fit(name, n_rows=0, **environment):
    code = f"from bench.scaling import time_fit; time_fit({name!r}, {n_rows})"
    return json.loads(in_child(code, **environment))


def over_rows():
    for name, (_, _, most) in LARGE.items():
        (small, _, _), (large, peak, gap) = (child_fit(name, n) for n in (most // 10, most))
        times = duration(large), f"{large / small:.1f}"
        yield name, f"{most:,}", *times, f"{peak:.0f} MB", f"{gap:.0e}"


def over_quantiles():
    first = None
    for count in (5, 15, 50):
        case = CASES["engel"]._replace(levels=tuple((np.arange(count) + 0.5) / count))
        program = reduced_program(case.problem(), sk.VertexGrid(case.cells), case.rank_tol)
        result, seconds = best_time(lambda program=program: solve_program(program))
        per_iteration = seconds / result.iterations
        first = first or per_iteration
        yield count, result.iterations, duration(per_iteration), f"{per_iteration / first:.1f}"


def over_arithmetic():
    """Beside an iteration, time its products' arithmetic at the rate of one large product."""
    square = np.ones((1000, 1000))
    with serial_blas():
        rate = 2e9 / best_time(lambda: square @ square)[1]
    for name in available(CASES):
        program = CASES[name].program()
        shapes = [block.matrix.shape for block in program.blocks if block.matrix is not None]
        flops = sum(height * width * (width + 12) for height, width in shapes)
        result, seconds = best_time(lambda program=program: solve_program(program))
        per_iteration = seconds / result.iterations
        yield name, duration(per_iteration), f"{per_iteration * rate / flops:.1f}"


def over_threads():
    fits = [(name, 0) for name in available(CASES)]
    fits += [("five quantiles, given kernel", 10**6), ("default ridge, 20 columns", 10**5)]
    for name, n_rows in fits:
        turns = [[child_fit(name, n_rows, **env)[0] for env in (ONE_THREAD, {})] for _ in range(3)]
        one, default = np.min(turns, axis=0)
        label = f"{name}, {n_rows:,} rows" if n_rows else name
        yield label, duration(one), duration(default), f"{default / one:.2f}"


def main():
    print_table(["fit", "rows", "time", "over a tenth's", "peak memory", "gap"], over_rows())
    print_table(["quantiles", "iterations", "time per iteration", "ratio"], over_quantiles())
    print_table(["case", "time per iteration", "over its arithmetic"], over_arithmetic())
    print_table(["whole fit", "one thread", "default threads", "ratio"], over_threads())


if __name__ == "__main__":
    main()
