"""Test losses on real tables: Labour, Boston, and monotone fits beside pyGAM and boosting."""

import argparse
import contextlib
import functools
import itertools
import operator
import time
import warnings

import numpy as np

import socpkern as sk
from bench.real_data import BOSTON, LABOUR, TABLES
from bench.table1 import linear_quantiles, split, summed_pinball
from bench.timing import duration, print_table

SMALL_SAMPLE = 50


def inside(box, count, seed):
    return np.random.default_rng(seed).uniform(box.lower, box.upper, (count, len(box.lower)))


def rmse(y, predictions):
    return np.sqrt(np.mean((y - predictions) ** 2))


def labour():
    X, y = LABOUR.load()
    shapes, rows = [sk.Increasing(), sk.Concave()], []
    # One firm is several times the size of any other, so the domain must be known in advance.
    ridge = functools.partial(sk.ShapeConstrainedRidge, domain=sk.Box(X.min(), X.max()))
    for label, model in {"increasing and concave": ridge(shapes), "unconstrained": ridge()}.items():
        errors, failures, gaps = [], np.zeros(2, dtype=int), []
        for seed in range(10):
            train, test = split(len(y), seed)
            f = model.fit(X.iloc[train], y[train]).predict
            errors.append(rmse(y[test], f(X.iloc[test])))
            gaps.append(model.report_.gap)
            u, v = np.split(inside(model.domain_, 200_000, seed), 2)
            failures += [
                (f(np.maximum(u, v)) < f(u)).sum(),
                (2 * f((u + v) / 2) < f(u) + f(v)).sum(),
            ]
        rows.append(
            [
                label,
                f"{np.mean(errors):.1f}",
                f"{np.median(errors):.1f}",
                *failures,
                f"{max(gaps):.0e}",
            ]
        )
    header = [
        "Labour",
        "mean test RMSE",
        "median",
        "pairs not increasing",
        "not concave",
        "largest gap",
    ]
    print_table(header, rows)


def boston():
    (X, y), levels = BOSTON.load(), (0.1, 0.5, 0.9)
    model = sk.JointQuantileRegressor(levels, BOSTON.shapes, kernel=sk.Additive())
    box = model.fit(X, y).domain_
    corners = list(itertools.product(*zip(box.lower, box.upper, strict=True)))
    points, gaps = np.vstack([corners, inside(box, 1_000_000, 0)]), [model.report_.gap]
    wrong = (np.diff(model.predict(points)) < 0).sum()
    for order, sign in zip(np.eye(X.shape[1], dtype=int), BOSTON.signs, strict=True):
        wrong += sign and (sign * model.derivative(points, order) < 0).sum()
    losses = []
    for seed in range(10):
        train, test = split(len(y), seed)
        gaps.append(model.fit(X.iloc[train], y[train]).report_.gap)
        fits = model.predict, linear_quantiles(X.iloc[train], y[train], levels)
        losses.append([summed_pinball(y[test], f(X.iloc[test]), levels) for f in fits])
    ours, linear = np.mean(losses, axis=0)
    header = [
        "violations",
        "largest gap",
        "test pinball loss",
        "linear quantile regression",
        "gain",
    ]
    print_table(
        header,
        [[wrong, f"{max(gaps):.0e}", f"{ours:.3f}", f"{linear:.3f}", f"{1 - ours / linear:.1%}"]],
    )


def fit_socpkern(X, y, signs):
    shapes = [
        (sk.Increasing if sign > 0 else sk.Decreasing)(j) for j, sign in enumerate(signs) if sign
    ]
    return sk.ShapeConstrainedRidge(shapes, kernel=sk.Additive()).fit(X, y)


def fit_pygam(X, y, signs):
    from pygam import LinearGAM, s

    names = {1: "monotonic_inc", -1: "monotonic_dec", 0: None}
    terms = functools.reduce(
        operator.add, (s(j, constraints=names[sign]) for j, sign in enumerate(signs))
    )
    with contextlib.redirect_stdout(None):  # it prints a line whenever it does not converge
        return LinearGAM(terms).gridsearch(X, y, lam=np.logspace(-2, 5, 8), progress=False)


def fit_boosting(X, y, signs):
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import GridSearchCV

    model = HistGradientBoostingRegressor(monotonic_cst=signs, min_samples_leaf=5, random_state=0)
    grid = {"max_depth": [2, 4], "max_iter": [30, 100, 300]}
    return GridSearchCV(model, grid, scoring="neg_mean_squared_error").fit(X, y)


def wrong_steps(model, X, signs, seed):
    """Count the small steps, from 10,000 points of the training box, that go the wrong way."""
    box = sk.Box(X.min(axis=0), X.max(axis=0))
    points, count = inside(box, 10_000, seed), 0
    values = model.predict(points)
    for j in np.flatnonzero(signs):
        moved = points.copy()
        moved[:, j] = np.minimum(moved[:, j] + 0.01 * np.ptp(X[:, j]), box.upper[j])
        count += (signs[j] * (model.predict(moved) - values) < -1e-12 * np.abs(values).max()).sum()
    return count


def monotone_rows(n_splits):
    for name, table in TABLES.items():
        frame, y = table.load()
        X = frame.to_numpy()
        for size in (SMALL_SAMPLE, round(0.7 * len(y))):
            cells = []
            for fit in (fit_socpkern, fit_pygam, fit_boosting):
                runs = []
                for seed in range(n_splits):
                    (train, test), start = split(len(y), seed), time.perf_counter()
                    model = fit(X[train[:size]], y[train[:size]], table.signs)
                    seconds = time.perf_counter() - start
                    error = rmse(y[test], model.predict(X[test])) / y.std()
                    wrong = wrong_steps(model, X[train[:size]], table.signs, seed)
                    runs.append([error, wrong, seconds])
                error, wrong, seconds = np.transpose(runs)
                cells.append(
                    f"{error.mean():.3f}, {wrong.sum():.0f}, {duration(np.median(seconds))}"
                )
            yield f"{name} ({X.shape[1]})", size, *cells


def monotone(n_splits=3):
    print_table(["data (inputs)", "rows", "socpkern", "pyGAM", "boosting"], monotone_rows(n_splits))
    print("\nEach cell: test RMSE over the deviation of y, violations found, median time.")


def main():
    parts = {"labour": labour, "boston": boston, "monotone": monotone}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sk.GapWarning)
        for name in parser.parse_args().parts:
            parts[name]()
    print(f"\nFits with an open gap: {sum(each.category is sk.GapWarning for each in caught)}")


if __name__ == "__main__":
    main()
