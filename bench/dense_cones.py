"""`ipm.solve` beside Clarabel, on many three-dimensional cones with dense rows."""

import functools

import numpy as np
from scipy import sparse

from bench.peers import PEERS
from bench.standard_form import StandardForm
from bench.timing import best_time, duration, least_of, print_table
from socpkern import ipm

SIZES = ((30, 200), (120, 800))  # variables, cones
AGREEMENT = 1e-6


def cone_program(n_variables, n_cones, seed=0):
    """Return the arguments of `ipm.solve` for a projection onto random cones around x = 0."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3 * n_cones, n_variables)) / np.sqrt(n_variables)
    b = np.tile([1.0, 0.0, 0.0], n_cones)
    return np.eye(n_variables), rng.normal(size=n_variables), A, b, 0, 0, [3] * n_cones


def measure(n_variables, n_cones):
    P, *rest = program = cone_program(n_variables, n_cones)
    result, ours = best_time(functools.partial(ipm.solve, *program))
    form = StandardForm(sparse.csc_matrix(P), *rest, 0.0)
    runs = [least_of(functools.partial(run, form)) for run in PEERS["Clarabel"]]
    objective, theirs = min(runs, key=lambda run: run[1])
    if not abs(result.objective - objective) <= AGREEMENT * abs(objective):
        raise SystemExit(f"objectives differ: ours is {result.objective}, Clarabel's {objective}")
    times = duration(ours), duration(theirs), f"{theirs / ours:.1f}"
    return n_variables, n_cones, result.iterations, *times


if __name__ == "__main__":
    header = ["variables", "cones", "iterations", "socpkern", "Clarabel", "Clarabel / ours"]
    print_table(header, (measure(*size) for size in SIZES))
