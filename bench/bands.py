"""The coverage and width of 95% bands, in seeded simulations, and what a band costs."""

import argparse
import time

import joblib
import numpy as np
from scipy.stats import norm

import socpkern as sk
from bench.timing import print_table

GRID = np.linspace(0.02, 0.98, 25)
SETTINGS = {"constraints": [sk.Increasing()], "domain": sk.Box(0, 1)}


def sigmoid(x):
    return 1 / (1 + np.exp(4 - 8 * x))


def hinge(x):
    return 2 * np.maximum(x - 0.5, 0)


# Each case has an estimator, the true curve, and a way to draw y.
CASES = {
    "a smooth rise": (
        sk.ShapeConstrainedRidge,
        sigmoid,
        lambda rng, x: rng.normal(sigmoid(x), 0.2),
    ),
    "a flat stretch": (sk.ShapeConstrainedRidge, hinge, lambda rng, x: rng.normal(hinge(x), 0.2)),
    "a spread that varies": (
        sk.ShapeConstrainedRidge,
        sigmoid,
        lambda rng, x: rng.normal(sigmoid(x), 0.05 + 0.4 * x),
    ),
    "a probability": (
        sk.ShapeConstrainedClassifier,
        lambda x: 0.1 + 0.8 * x**2,
        lambda rng, x: rng.random(len(x)) < 0.1 + 0.8 * x**2,
    ),
    "a 0.9 quantile": (
        lambda **settings: sk.JointQuantileRegressor([0.9], **settings),
        lambda x: sigmoid(x) + norm.ppf(0.9) * (0.1 + 0.2 * x),
        lambda rng, x: rng.normal(sigmoid(x), 0.1 + 0.2 * x),
    ),
}


def one_run(name, n_rows, seed):
    """Return coverage and width, pointwise and simultaneous, and the times of a fit and a band."""
    (kind, truth, draw), rng = CASES[name], np.random.default_rng([seed, n_rows])
    x, start = rng.random(n_rows), time.process_time()
    model = kind(**SETTINGS, random_state=seed).fit(x, draw(rng, x))
    fitted, found = time.process_time(), []
    for summary, simultaneous in ((np.mean, False), (np.all, True)):
        lower, upper = model.confidence_band(GRID, simultaneous=simultaneous).reshape(-1, 2).T
        found += [summary((lower <= truth(GRID)) & (truth(GRID) <= upper)), np.mean(upper - lower)]
    return *found, fitted - start, (time.process_time() - fitted) / 2


def rows(seeds, n_jobs):
    for name in CASES:
        for n_rows in (100, 1000):
            runs = joblib.Parallel(n_jobs)(
                joblib.delayed(one_run)(name, n_rows, seed) for seed in seeds
            )
            (each, width, whole, wider), times = (
                np.mean(runs, axis=0)[:4],
                np.median(runs, axis=0)[4:],
            )
            yield (
                name,
                n_rows,
                f"{each:.1%}",
                f"{width:.3f}",
                f"{whole:.1%}",
                f"{wider:.3f}",
                f"{times[1] / times[0]:.0f}",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    header = ["case", "rows", "pointwise", "width", "simultaneous", "width", "cost in fits"]
    print_table(
        header,
        rows(range(arguments.first_seed, arguments.first_seed + arguments.runs), arguments.jobs),
    )


if __name__ == "__main__":
    main()
