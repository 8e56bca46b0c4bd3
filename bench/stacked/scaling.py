"""The time and memory of ordinal and survival fits on one thread, by the rows of ten columns."""

import argparse
import resource
import time

import numpy as np

import socpkern as sk
from bench.timing import ONE_THREAD, duration, in_child, print_table

KINDS = {"5 grades": 5, "100 grades": 100, "survival": 0}


def measure(n_rows, n_grades):
    """Print the seconds of a fit, and the most megabytes of this process. No grades is survival."""
    sk.precompile()
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 10))
    link = np.tanh(X[:, 0]) + 0.5 * X[:, 1] - 0.3 * X[:, 2] + 0.5 * np.sin(X[:, 3] + 0.5 * X[:, 4])
    shapes = [sk.Increasing([0, 1]), sk.Decreasing(2)]
    if n_grades:
        latent = link + rng.logistic(size=n_rows)
        model = sk.ShapeConstrainedOrdinal(shapes)
        y = [np.digitize(latent, np.quantile(latent, np.arange(1, n_grades) / n_grades))]
    else:
        life, end = np.sqrt(rng.exponential(size=n_rows) / np.exp(link)), rng.uniform(0, 3, n_rows)
        model, y = sk.ShapeConstrainedSurvival(shapes), [np.minimum(life, end), life < end]
    start = time.perf_counter(), time.process_time()
    model.fit(X, *y)
    spent = time.perf_counter() - start[0], time.process_time() - start[1]
    assert model.report_.status == "optimal"
    print(*spent, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000, 400_000])
    arguments = parser.parse_args()

    def row(kind, n_rows):
        code = f"from bench.stacked.scaling import measure; measure({n_rows}, {KINDS[kind]})"
        wall, busy, memory = map(float, in_child(code, **ONE_THREAD).split())
        return kind, f"{n_rows:,}", duration(wall), duration(busy), f"{memory:.0f} MB"

    rows = (row(kind, n_rows) for kind in KINDS for n_rows in arguments.rows)
    print_table(["y", "rows", "time", "CPU time", "memory"], rows)


if __name__ == "__main__":
    main()
