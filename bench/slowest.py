"""The slowest default fits among random small problems, of up to 600 rows and 25 columns."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import socpkern as sk
from bench.timing import duration, print_table

CURVES = [np.square, np.sqrt, lambda u: np.sin(5 * u), lambda u: 1.0 * (u > 0.5), lambda u: -u]


def draw_table(seed, rows=(30, 100, 300, 600), columns=(2, 3, 5, 10, 25)):
    """Return an estimator, X and y. The shapes are drawn apart from the truth, so many bind."""
    rng = np.random.default_rng(seed)
    n, d = rng.choice(rows), rng.choice(columns)
    ranks = rng.random((n, d))
    y = sum(rng.exponential() * CURVES[rng.integers(5)](u) for u in ranks.T[: rng.integers(2, 26)])
    for _ in range(rng.integers(5)):
        a, b = rng.choice(min(d, 6), 2, replace=False)
        y = y + rng.normal(0, 3) * ranks[:, a] * ranks[:, b]
    X = pd.DataFrame(np.where(rng.random(d) < 0.3, np.exp(4 * ranks), ranks)).add_prefix("x")
    if d > 4 and rng.random() < 0.4:
        X[X.columns[-1]] = rng.choice(list("abcdefg"), n)
        y = y + (X[X.columns[-1]] == "a").to_numpy()
    y = (y - y.mean()) / y.std()
    noise = rng.choice([0.01, 0.1, 0.5]) * rng.normal(size=n) * (1 + rng.integers(2) * ranks[:, 0])

    free = list(rng.permutation(X.select_dtypes("number").columns[:8]))
    shapes = [[sk.Increasing, sk.Decreasing][int(rng.random() < 0.2)](free.pop())]
    if rng.random() < 0.5:
        shapes.append([sk.Unimodal, sk.UShaped, sk.SShaped][rng.integers(3)](free.pop()))
    if free and rng.random() < 0.5:
        shapes.append([sk.Convex, sk.Concave][rng.integers(2)](free.pop()))
    shapes += [sk.Increasing(name) for name in free if rng.random() < 0.3]
    if rng.random() < 0.4:
        shapes.append(sk.Bounded(rng.choice([-1.0, -2.5]), [None, 1.5, 3.0][rng.integers(3)]))

    kind = rng.integers(6)
    if kind == 0:
        return sk.ShapeConstrainedRidge(shapes), X, y + noise
    unbounded = [shape for shape in shapes if not isinstance(shape, sk.Bounded)]
    if kind == 1:
        return sk.ShapeConstrainedClassifier(unbounded), X, y + noise > 0
    if kind == 2:
        return sk.ShapeConstrainedGLM(unbounded), X, rng.poisson(np.exp(1 + y))
    levels = [[0.1, 0.5, 0.9], [0.25, 0.75], [0.05, 0.25, 0.5, 0.75, 0.95]][kind - 3]
    return sk.JointQuantileRegressor(levels, shapes), X, y + noise


def draw_contact(rng, d):
    """Return shapes in the first of d inputs, most of which leave each other no room."""
    cut = rng.choice([0.3, 0.6, 0.8])
    beyond = sk.Box([cut] + [0] * (d - 1), [1] * d)
    origin, inside = ([first] + [0.5] * (d - 1) for first in (0, cut))
    return [
        [sk.DerivativeBound(1, 0, 0, feature=0, on=beyond)],
        [sk.Bounded(0.5, 0.5, on=beyond)],
        [sk.DerivativeBound(2, 0, 0, feature=0, on=beyond)],
        [sk.PassesThrough(origin, 0), sk.NonNegative()],
        [sk.PassesThrough(inside, 1), sk.Bounded(0, 1)],
        [sk.Bounded(0, 1)],
        [],
    ][rng.integers(7)]


def estimator(count, shapes):
    """Return so many evenly spaced quantiles, or in place of one the mean."""
    if count == 1:
        return sk.ShapeConstrainedRidge(shapes)
    return sk.JointQuantileRegressor(list(np.arange(1, count + 1) / (count + 1)), shapes)


def draw_touching_curves(seed, rows=(40, 200, 600), counts=(1, 3, 5, 9, 15)):
    """Return an estimator, X and y. A third have no noise, so that their quantiles coincide."""
    rng = np.random.default_rng([1, seed])
    x = rng.random(n := rng.choice(rows))
    x[:2] = 0, 1
    y = CURVES[rng.integers(5)](x) + rng.choice([0, 0.01, 0.3]) * rng.normal(size=n)
    count, shapes, rising = rng.choice(counts), draw_contact(rng, 1), [sk.Increasing()]
    shapes += [[], rising, rising, [*rising, sk.Concave()], [sk.Unimodal()]][rng.integers(5)]
    return estimator(count, shapes), x[:, None], y


def draw_touching_table(seed, rows=(100, 300, 600), columns=(2, 3, 5, 10), counts=(1, 3, 5)):
    """Return an estimator, X and y. Most have a pair with the input in which the shapes touch."""
    rng = np.random.default_rng([2, seed])
    X = rng.random((n := rng.choice(rows), d := rng.choice(columns)))
    X[:2] = [[0], [1]]
    y = sum(CURVES[rng.integers(5)](u) for u in X.T[:4]) / 2
    y += rng.choice([0, 1, 2]) * X[:, 0] * X[:, 1]
    y += rng.choice([0, 0.01, 0.1, 0.3]) * rng.normal(size=n)
    count, shapes, rising = rng.choice(counts), draw_contact(rng, d), [sk.Increasing(0)]
    shapes += [[], rising, [*rising, sk.Increasing(1)], [sk.Concave(0)]][rng.integers(4)]
    return estimator(count, shapes), X, y


DRAWS = {
    "tables": draw_table,
    "touching-curves": draw_touching_curves,
    "touching-tables": draw_touching_table,
}


def close_quantiles():
    """Return quantiles of almost noiseless data, which nearly coincide everywhere."""
    X = np.random.default_rng(0).random((300, 5))
    y = np.sin(5 * X[:, 0]) + 3 * X[:, 0] * X[:, 1] + X[:, 2] * X[:, 3]
    model = sk.JointQuantileRegressor([0.1, 0.5, 0.9], [sk.Increasing(1), sk.Unimodal(0)])
    return model, X, y + 0.01 * np.random.default_rng(1).normal(size=300)


def timed(name, model, X, y):
    start = time.process_time()
    report = model.fit(X, y).report_
    seconds = time.process_time() - start
    kinds = ", ".join(dict.fromkeys(type(shape).__name__ for shape in model.constraints))
    return (
        seconds,
        report.gap,
        name,
        *X.shape,
        len(getattr(model, "quantiles", [0])),
        report.rank,
        kinds,
    )


def show(fits):
    print_table(
        ["time", "gap", "problem", "rows", "columns", "curves", "features", "shapes"],
        [[duration(seconds), f"{gap:.0e}", *map(str, rest)] for seconds, gap, *rest in fits],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="problems of each kind")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--kinds", nargs="+", choices=DRAWS, default=list(DRAWS))
    options = parser.parse_args()
    for warning in (sk.DirectionWarning, sk.InteractionWarning):  # many shapes go against the data
        warnings.simplefilter("ignore", warning)
    sk.precompile()
    show([timed("close quantiles", *close_quantiles())])
    for kind in options.kinds:
        seeds = range(options.first, options.first + options.count)
        fits = sorted(timed(f"{kind} {seed}", *DRAWS[kind](seed)) for seed in seeds)
        times, gaps = np.array([fit[:2] for fit in fits]).T
        print(f"\n{kind}: median {duration(np.median(times))}. Of {len(fits)} fits,", end=" ")
        print(f"{(times > 5).sum()} take over 5 s, and {(gaps > 1e-3).sum()} leave a gap.\n")
        show(fits[:-11:-1])


if __name__ == "__main__":
    main()
