"""Fits with an unknown turning point beside the unconstrained default, on simulated curves."""

import argparse
import time

import numpy as np

import socpkern as sk
from bench.timing import print_table

GRID = np.linspace(0.02, 0.98, 97)
NOISE = 0.15


def hump(x, at, width):
    """It is wider to the right of its peak than to the left."""
    return np.exp(-0.5 * ((x - at) / np.where(x < at, width, 1.5 * width)) ** 2)


def s_curve(x, at, width):
    return 1 / (1 + np.exp(-2 * (x - at) / width))


CASES = {"humps": (hump, sk.Unimodal), "S-curves": (s_curve, sk.SShaped)}


def one_run(truth, shape, n_rows, seed):
    """Return the error and the time with the shape and without, and the turning point's error."""
    rng = np.random.default_rng([seed, n_rows])
    at, width, x = rng.uniform(0.25, 0.75), rng.uniform(0.06, 0.2), rng.random(n_rows)
    y, figures = truth(x, at, width) + NOISE * rng.standard_normal(n_rows), []
    for shapes in ([], [shape()]):
        start = time.process_time()
        model = sk.ShapeConstrainedRidge(shapes).fit(x, y)
        seconds = time.process_time() - start
        figures += [np.sqrt(np.mean((model.predict(GRID) - truth(GRID, at, width)) ** 2)), seconds]
    return *figures, abs(model.turning_points_["x"] - at)


def rows(n_runs):
    for name, (truth, shape) in CASES.items():
        for n_rows in (100, 1000, 10_000):
            runs = [one_run(truth, shape, n_rows, seed) for seed in range(n_runs)]
            free, free_time, shaped, shaped_time, miss = np.mean(runs, axis=0)
            errors = f"{shaped:.4f}", f"{shaped / free:.2f}", f"{miss:.4f}"
            yield name, n_rows, *errors, f"{shaped_time / free_time:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    sk.precompile()
    header = [
        "truth",
        "rows",
        "RMSE",
        "over unconstrained",
        "turning point's error",
        "cost in fits",
    ]
    print_table(header, rows(parser.parse_args().runs))


if __name__ == "__main__":
    main()
