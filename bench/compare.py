"""Our solver beside Clarabel, ECOS, QOCO and SCS, on the same reduced problems."""

import argparse
import functools
import math
import statistics

from bench.cases import CASES, MissingData
from bench.peers import PEERS, SCS_SECONDS
from bench.standard_form import standard_form
from bench.timing import best_time, duration, least_of, print_table, solve_program

AGREEMENT = 1e-6
TURNS, SECONDS = 4, 0.5


def fastest(variants, forms, objective):
    """Return the least time among the runs that reach our objective; inf if none finishes."""
    runs = [least_of(functools.partial(run, form), SECONDS) for run in variants for form in forms]
    finished = [(value, seconds) for value, seconds in runs if seconds < math.inf]
    agreeing = [seconds for value, seconds in finished if abs(value - objective) <= AGREEMENT]
    if finished and not agreeing:
        raise SystemExit(f"objectives differ: ours is {objective}, a peer's runs gave {finished}")
    return min(agreeing, default=math.inf)


def measure(case, peers):
    program = case.program()
    result = solve_program(program)
    if result.status != "optimal":
        raise SystemExit(f"{case.name} ended with status {result.status}")
    forms = [standard_form(program), standard_form(program, lifted=True)]
    forms = forms[: 1 + (forms[0].A.shape != forms[1].A.shape)]
    times = dict.fromkeys(["socpkern", *peers], math.inf)
    # Solvers take turns, so that a slow spell of the machine does not fall on one of them.
    for turn in range(TURNS):
        ours = best_time(functools.partial(solve_program, program), seconds=SECONDS)[1]
        times["socpkern"] = min(times["socpkern"], ours)
        for name in peers:
            if not turn or times[name] <= 2.0 * min(times[peer] for peer in peers):
                times[name] = min(times[name], fastest(PEERS[name], forms, result.objective))
    return result.iterations, times


def draw(measured, path):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(7, 3.4), layout="constrained")
    for solver, marker in zip(next(iter(measured.values())), "osD^v", strict=False):
        times = [own[solver] for own in measured.values()]
        ax.plot(times, list(measured), marker, label=solver, alpha=0.85)
    ax.set(xscale="log", xlabel="seconds on the same reduced problem (one thread)")
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--peers", nargs="+", default=list(PEERS), choices=list(PEERS))
    parser.add_argument("--plot", help="write a figure to this path")
    arguments = parser.parse_args()
    measured, rows, ratios = {}, [], []
    for name in arguments.cases:
        try:
            iterations, times = measure(CASES[name], arguments.peers)
        except MissingData as reason:
            print(reason)
            continue
        measured[name] = times
        ratio = min(times[peer] for peer in arguments.peers) / times["socpkern"]
        ratios += [ratio] if CASES[name].levels else []
        cells = [duration(t) if t < math.inf else f"> {SCS_SECONDS:g} s" for t in times.values()]
        rows.append([name, iterations, *cells, f"{ratio:.1f}"])
    print_table(["case", "iterations", "socpkern", *arguments.peers, "best peer / ours"], rows)
    if ratios:
        print(f"\nGeometric mean over the quantile cases: {statistics.geometric_mean(ratios):.1f}")
    if arguments.plot:
        draw(measured, arguments.plot)


if __name__ == "__main__":
    main()
