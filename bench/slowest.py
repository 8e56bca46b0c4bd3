"""The slowest default fits among random small tables, of up to 600 rows and 25 columns."""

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


def close_quantiles():
    """Return quantiles of almost noiseless data, which nearly coincide everywhere."""
    X = np.random.default_rng(0).random((300, 5))
    y = np.sin(5 * X[:, 0]) + 3 * X[:, 0] * X[:, 1] + X[:, 2] * X[:, 3]
    model = sk.JointQuantileRegressor([0.1, 0.5, 0.9], [sk.Increasing(1), sk.Unimodal(0)])
    return model, X, y + 0.01 * np.random.default_rng(1).normal(size=300)


def timed(name, model, X, y):
    start = time.process_time()
    model.fit(X, y)
    seconds = time.process_time() - start
    kinds = ", ".join(dict.fromkeys(type(shape).__name__ for shape in model.constraints))
    curves = len(getattr(model, "quantiles", [0]))
    return seconds, name, *X.shape, curves, model.report_.rank, kinds, f"{model.report_.gap:.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="random tables")
    count = parser.parse_args().count
    warnings.simplefilter("ignore", sk.DirectionWarning)  # many shapes go against the data
    sk.precompile()
    fits = sorted(timed(f"seed {seed}", *draw_table(seed)) for seed in range(count))
    shown = [*fits[:-11:-1], timed("close quantiles", *close_quantiles())]
    print_table(
        ["time", "table", "rows", "columns", "curves", "features", "shapes", "gap"],
        [[duration(seconds), *map(str, rest)] for seconds, *rest in shown],
    )
    times = np.array([each[0] for each in fits])
    print(f"\nMedian {duration(np.median(times))}. Over 5 s: {(times > 5).sum()} of {count} fits.")


if __name__ == "__main__":
    main()
