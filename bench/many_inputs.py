"""Shapes in several inputs at once: joint concavity on Labour, and quantiles on Boston."""

import argparse
import functools
import itertools
import warnings

import numpy as np

import socpkern as sk
from bench.real_data import BOSTON, LABOUR
from bench.table1 import linear_quantiles, split, summed_pinball
from bench.timing import print_table


def inside(box, count, seed):
    return np.random.default_rng(seed).uniform(box.lower, box.upper, (count, len(box.lower)))


def rmse(y, predictions):
    return np.sqrt(np.mean((y - predictions) ** 2))


def labour():
    X, y = LABOUR.load()
    y = y.to_numpy()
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
            surpluses = f(np.maximum(u, v)) - f(u), 2 * f((u + v) / 2) - f(u) - f(v)
            failures += np.sum(np.less(surpluses, -1e-12 * y.max()), axis=1)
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
    model = sk.JointQuantileRegressor(levels, BOSTON.shapes)
    y = y.to_numpy()
    box = model.fit(X, y).domain_
    corners = list(itertools.product(*zip(box.lower, box.upper, strict=True)))
    points, gaps = np.vstack([corners, inside(box, 1_000_000, 0)]), [model.report_.gap]
    wrong = (np.diff(model.predict(points)) < 0).sum()
    for name, sign in BOSTON.signs.items():
        wrong += (sign * model.derivative(points, feature=name) < 0).sum()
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


def main():
    parts = {"labour": labour, "boston": boston}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(parts), choices=list(parts))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sk.GapWarning)
        for name in parser.parse_args().parts:
            parts[name]()
    print(
        f"\nFits with an open gap: {sum(warning.category is sk.GapWarning for warning in caught)}"
    )


if __name__ == "__main__":
    main()
