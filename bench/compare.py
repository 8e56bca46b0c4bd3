"""Our solver beside Clarabel, ECOS, QOCO and SCS, on the same reduced problems."""

import argparse
import functools
import math
import statistics
import warnings

import socpkern as sk
from bench.cases import CASES, Case, available, load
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


def measure(name, program, peers):
    result = solve_program(program)
    if result.status != "optimal":
        raise SystemExit(f"{name} ended with status {result.status}")
    forms = [standard_form(program), standard_form(program, lifted=True)]
    forms = forms[: 1 + (forms[0].A.shape != forms[1].A.shape)]
    times = dict.fromkeys(["socpkern", *peers], math.inf)
    # Solvers take turns, so that a slow spell of the machine does not fall on one of them.
    for turn in range(TURNS):
        ours = best_time(functools.partial(solve_program, program), seconds=SECONDS)[1]
        times["socpkern"] = min(times["socpkern"], ours)
        for peer in peers:
            if not turn or times[peer] <= 2.0 * min(times[other] for other in peers):
                times[peer] = min(times[peer], fastest(PEERS[peer], forms, result.objective))
    return result.iterations, times


def compare(title, cases, peers, programs_of, settings_of):
    """Print a table, a row at a time, and return the times. A case's programs are added up."""
    measured, ratios = {}, []

    def row(case):
        runs = [measure(case.name, program, peers) for program in programs_of(case)]
        times = {solver: sum(by_solver[solver] for _, by_solver in runs) for solver in runs[0][1]}
        measured[case.name] = times
        ratio = min(times[peer] for peer in peers) / times["socpkern"]
        ratios.extend([ratio] if case.levels else [])
        cells = [duration(t) if t < math.inf else f"> {SCS_SECONDS:g} s" for t in times.values()]
        fit = functools.partial(case.estimator(**settings_of(case)).fit, *load(case.name))
        whole = duration(best_time(fit, seconds=SECONDS)[1])
        return [
            case.name,
            " + ".join(str(count) for count, _ in runs),
            *cells,
            f"{ratio:.1f}",
            whole,
        ]

    header = [title, "iterations", "socpkern", *peers, "best peer / ours", "our whole fit"]
    print_table(header, map(row, cases))
    if ratios:
        print(f"\nGeometric mean over the quantile cases: {statistics.geometric_mean(ratios):.1f}")
    return measured


def draw(measured, path):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(7, 3.4), layout="constrained")
    for solver, marker in zip(next(iter(measured.values())), "osD^v", strict=False):
        times = [by_solver[solver] for by_solver in measured.values()]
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
    cases, peers = [CASES[name] for name in available(arguments.cases)], arguments.peers
    warnings.simplefilter("ignore", sk.GapWarning)  # a fixed covering may leave its gap open
    measured = compare("fixed covering", cases, peers, lambda case: [case.program()], Case.fixed)
    compare("adaptive fit", cases, peers, Case.solved_programs, lambda case: {})
    if arguments.plot:
        draw(measured, arguments.plot)


if __name__ == "__main__":
    main()
