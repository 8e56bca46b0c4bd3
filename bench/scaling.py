"""How time and memory grow with rows and quantiles, and what BLAS's threads change."""

import json
import resource
import sys

import numpy as np

import socpkern as sk
from bench.cases import CASES, LEVELS, MissingData, load, reduced_program, synthetic
from bench.timing import ONE_THREAD, best_time, duration, in_child, print_table, solve_program


def increasing(kind):
    settings = {"constraints": [sk.Increasing()], "kernel": sk.Gaussian(0.5), "lambda_f": 1e-5}
    if kind == "ridge":
        return sk.ShapeConstrainedRidge(**settings)
    return sk.JointQuantileRegressor(LEVELS, **settings)


def time_fit(name, n_rows):
    """In a child process: print the time of a fit, the peak memory in MB, and the gap."""
    model = increasing(name) if n_rows else CASES[name].estimator()
    X, y = synthetic(n_rows) if n_rows else load(name)
    model.fit(X[:100], y[:100])  # loads the compiled solver
    seconds = best_time(lambda: model.fit(X, y), seconds=10.0, most=3 if n_rows else 25)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(json.dumps([seconds, peak, model.report_.gap]))


def child_fit(name, n_rows=0, **environment):
    code = f"from bench.scaling import time_fit; time_fit({name!r}, {n_rows})"
    return json.loads(in_child(code, **environment))


def over_rows():
    for kind in ("ridge", "five quantiles"):
        (small, _, _), (large, peak, gap) = (child_fit(kind, n) for n in (100_000, 1_000_000))
        yield (
            kind,
            duration(small),
            duration(large),
            f"{large / small:.1f}",
            f"{peak:.0f} MB",
            f"{gap:.0e}",
        )


def over_quantiles():
    first = None
    for count in (5, 15, 50):
        case = CASES["engel"]._replace(levels=tuple((np.arange(count) + 0.5) / count))
        program = reduced_program(case.problem(), sk.VertexGrid(case.cells), case.rank_tol)
        result, seconds = best_time(lambda program=program: solve_program(program))
        each = seconds / result.iterations
        first = first or each
        yield count, result.iterations, duration(each), f"{each / first:.1f}"


def over_threads():
    for name, n_rows in [
        *((name, 0) for name in CASES),
        ("ridge", 10**6),
        ("five quantiles", 10**6),
    ]:
        try:
            n_rows or load(name)
        except MissingData as reason:
            print(reason)
            continue
        turns = [[child_fit(name, n_rows, **env)[0] for env in (ONE_THREAD, {})] for _ in range(3)]
        one, default = np.min(turns, axis=0)
        label = f"{name}, a million rows" if n_rows else name
        yield label, duration(one), duration(default), f"{default / one:.2f}"


def main():
    print_table(
        ["fit", "100,000 rows", "1,000,000 rows", "ratio", "peak memory", "gap"], over_rows()
    )
    print_table(["quantiles", "iterations", "time per iteration", "ratio"], over_quantiles())
    print_table(["whole fit", "one thread", "default threads", "ratio"], over_threads())


if __name__ == "__main__":
    main()
