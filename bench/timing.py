"""Clocks, child processes and tables for the benchmark scripts."""

import os
import subprocess
import sys
import time
from pathlib import Path

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def solve_program(program):
    """Run our solver, set-up included, at its default tolerance of 1e-8."""
    # Imported late, so that the clocks and tables serve at any revision.
    from socpkern._threads import serial_blas
    from socpkern.ipm._iteration import SolverSettings
    from socpkern.ipm._lagrangian import solve_structured
    from socpkern.ipm._structured import StructuredSystem

    with serial_blas():
        return solve_structured(StructuredSystem(program), SolverSettings())


def least_of(run, seconds=2.0, most=25):
    """Repeat `run`, which returns (result, time), for a while; return the fastest pair."""
    pairs = [run()]
    while len(pairs) < most and sum(spent for _, spent in pairs) < seconds:
        pairs.append(run())
    return min(pairs, key=lambda pair: pair[1])


def best_time(function, **limits):
    """Return the function's result and its least wall time."""

    def run():
        start = time.perf_counter()
        return function(), time.perf_counter() - start

    return least_of(run, **limits)


def in_child(code, **environment):
    """Run code in a new process with default threads unless told otherwise; return its output."""
    inherited = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    options = {"env": inherited | environment, "cwd": Path(__file__).parent.parent, "text": True}
    return subprocess.check_output([sys.executable, "-c", code], **options)


def print_table(header, rows):
    """Print Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1.0 else f"{1e3 * seconds:.3g} ms"
