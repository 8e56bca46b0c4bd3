"""The coverage and width of 95% bands and other intervals in seeded simulations, and their cost."""

import argparse
import functools
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import joblib
import numpy as np
from scipy import special  # joblib cannot send a bare ufunc from __main__ to its workers
from scipy.stats import norm

import socpkern as sk
from bench import intervals
from bench.timing import print_table

GRID = np.linspace(0.02, 0.98, 25)
RISING = {"constraints": [sk.Increasing()], "domain": sk.Box(0, 1)}


def sigmoid(x):
    return special.expit(8 * x - 4)


def hinge(x):
    return 2 * np.maximum(x - 0.5, 0)


def surface(X):
    """Rises in three columns, two of which interact. It bends in the fourth, and not the fifth."""
    a, b, c, d, _ = X.T
    return 2 * a * b + sigmoid(c) + 0.5 * np.sin(2 * np.pi * d)


def normal(rng, x, truth):
    return rng.normal(truth, 0.2)


def binary(rng, x, truth):
    return rng.random(len(x)) < truth


class Case(NamedTuple):
    """An estimator, the true curve, and a way to draw y about it."""

    estimator: Callable
    truth: Callable
    draw: Callable = normal
    sizes: tuple[int, ...] = (100, 1000)
    n_columns: int = 1

    def data(self, n_rows, seed):
        """Return X, y and the 25 points at which the band is judged."""
        rng = np.random.default_rng([seed, n_rows])
        shape = () if self.n_columns == 1 else (self.n_columns,)
        X = rng.random((n_rows, *shape))
        y = self.draw(rng, X, self.truth(X))
        return X, y, rng.uniform(0.02, 0.98, (len(GRID), *shape)) if shape else GRID


ridge = functools.partial(sk.ShapeConstrainedRidge, **RISING)
classifier = functools.partial(sk.ShapeConstrainedClassifier, **RISING)
CASES = {
    "a smooth rise": Case(ridge, sigmoid, sizes=(15, 100, 1000)),
    "a flat stretch": Case(ridge, hinge),
    "a spread that varies": Case(
        ridge, sigmoid, lambda rng, x, truth: rng.normal(truth, 0.05 + 0.4 * x)
    ),
    "a probability": Case(classifier, lambda x: 0.1 + 0.8 * x**2, binary),
    "a 0.9 quantile": Case(
        functools.partial(sk.JointQuantileRegressor, [0.9], **RISING),
        lambda x: sigmoid(x) + norm.ppf(0.9) * (0.1 + 0.2 * x),
        lambda rng, x, truth: rng.normal(sigmoid(x), 0.1 + 0.2 * x),
    ),
    "a steep probability": Case(classifier, lambda x: special.expit(40 * x - 20), binary, (2000,)),
    "a table with a pair": Case(
        functools.partial(ridge, constraints=[sk.Increasing([0, 1, 2])]),
        surface,
        sizes=(300,),
        n_columns=5,
    ),
    "a given kernel": Case(
        functools.partial(ridge, kernel=sk.Gaussian(1.0), lambda_f=1e-3), sigmoid, sizes=(100,)
    ),
}


def one_run(name, n_rows, seed):
    """Return coverage and width, pointwise and simultaneous, and the times of a fit and a band."""
    case = CASES[name]
    X, y, points = case.data(n_rows, seed)
    truth = case.truth(points)
    start = time.process_time()
    model = case.estimator(random_state=seed).fit(X, y)
    fitted = time.process_time()
    figures = []
    for summary, simultaneous in ((np.mean, False), (np.all, True)):
        lower, upper = model.confidence_band(points, simultaneous=simultaneous).reshape(-1, 2).T
        figures += [summary((lower <= truth) & (truth <= upper)), np.mean(upper - lower)]
    return *figures, fitted - start, (time.process_time() - fitted) / 2


def rows(names, seeds, n_jobs):
    for name in names:
        for n_rows in CASES[name].sizes:
            runs = joblib.Parallel(n_jobs)(
                joblib.delayed(one_run)(name, n_rows, seed) for seed in seeds
            )
            pointwise, width, whole, wider = np.mean(runs, axis=0)[:4]
            fit_time, band_time = np.median(runs, axis=0)[4:]
            yield (
                name,
                n_rows,
                f"{pointwise:.1%}",
                f"{width:.3f}",
                f"{whole:.1%}",
                f"{wider:.3f}",
                f"{band_time / fit_time:.1f}",
            )


def study_rows(pattern, seeds, n_jobs):
    for study in (study for study in intervals.STUDIES if re.search(pattern, study.name)):
        jobs = (joblib.delayed(intervals.one_run)(study, seed) for seed in seeds)
        yield intervals.row_of(study, joblib.Parallel(n_jobs)(jobs))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--studies", default="", help="a pattern for the other intervals' cases")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    header = ["case", "rows", "pointwise", "width", "simultaneous", "width", "cost in fits"]
    print_table(header, rows(arguments.cases, seeds, arguments.jobs))
    print()
    print_table(intervals.HEADER, study_rows(arguments.studies, seeds, arguments.jobs))
    print(
        "\nnoise, signal: how often a column without an effect, and x, have p < 0.05."
        "\nfirst call, later: the cost of a contrast, and then of a slope's band, in fits."
    )


if __name__ == "__main__":
    main()
