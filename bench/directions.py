"""How often a fit warns that a shape goes against the data: falsely, and rightly.

Run as ``python -m bench.directions [runs]``. Every run has three columns, of which the first two
are correlated by 0.9. The second is asked to rise, and has no effect or a falling one.
"""

import sys
import warnings

import numpy as np
from scipy.special import expit

import socpkern as sk

SHAPES = [sk.Increasing(1)]


def normal(rng, p):
    return sk.ShapeConstrainedRidge(SHAPES), p + rng.normal(size=len(p)), None


def wild_and_weighted(rng, p):
    y = p + np.exp(0.5 * p) * rng.standard_t(2, len(p))
    return sk.ShapeConstrainedRidge(SHAPES), y, rng.lognormal(size=len(p))


def rare_class(rng, p):
    y = rng.random(len(p)) < expit(p - 3)
    y[:2] = True, False
    return sk.ShapeConstrainedClassifier(SHAPES, class_weight="balanced"), y, None


def claims(rng, p):
    y = rng.poisson(np.exp(p - 1.5)) * rng.lognormal(0, 1.3, len(p))
    y[0] = 1.0
    return sk.ShapeConstrainedGLM(SHAPES, "tweedie"), y, None


def tied_quantiles(rng, p):
    return sk.JointQuantileRegressor([0.5, 0.9], SHAPES), rng.poisson(np.exp(0.5 * p)), None


KINDS = normal, wild_and_weighted, rare_class, claims, tied_quantiles


def warns(kind, n_rows, effect, seed):
    """Say whether one simulated fit warns. The first column falls, so both go with a falling y."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 3))
    X[:, 1] = 0.9 * X[:, 0] + np.sqrt(0.19) * X[:, 1]
    model, y, weights = kind(rng, -1.5 * np.tanh(X[:, 0]) + effect * X[:, 1])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.set_params(interactions=0).fit(X, y, weights)
    return any(warning.category is sk.DirectionWarning for warning in seen)


def main(runs=100):
    print(
        "| data | rows | warnings with no effect | with a falling one |\n| --- | --- | --- | --- |"
    )
    for kind in KINDS:
        for n_rows in (20, 200, 2000):
            false = sum(warns(kind, n_rows, 0.0, seed) for seed in range(runs))
            right = sum(warns(kind, n_rows, -1.0, seed) for seed in range(runs // 10))
            name = kind.__name__.replace("_", " ")
            print(
                f"| {name} | {n_rows} | {false} of {runs} | {right} of {runs // 10} |", flush=True
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
