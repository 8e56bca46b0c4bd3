"""Table 1 of the paper: the test pinball loss of five quantiles on nine data sets."""

import argparse
import statistics
import time
import warnings

import numpy as np

import socpkern as sk
from bench.cases import LEVELS, MissingData, load, standardized
from bench.timing import print_table

# The paper's means for PDCD and for SOC.
PAPER = {
    "engel": (48, 53),
    "GAGurine": (61, 65),
    "geyser": (105, 108),
    "mcycle": (66, 62),
    "ftcollinssnow": (154, 148),
    "CobarOre": (159, 151),
    "topo": (69, 62),
    "caution": (88, 98),
    "ufc": (81, 87),
}
PROBES = 2000


def split(n_rows, seed, share=0.7):
    """Return the training rows and the test rows."""
    return np.split(np.random.default_rng(seed).permutation(n_rows), [round(share * n_rows)])


def summed_pinball(y, predictions, levels):
    errors = y[:, None] - predictions
    return np.maximum(errors * levels, errors * (np.array(levels) - 1)).mean(axis=0).sum()


def linear_quantiles(X, y, levels):
    """Return the predictor of scikit-learn's unpenalised linear quantile regression."""
    from sklearn.linear_model import QuantileRegressor

    models = [QuantileRegressor(quantile=level, alpha=0.0).fit(X, y) for level in levels]
    return lambda points: np.column_stack([model.predict(points) for model in models])


def boosted_quantiles(X, y, levels):
    """Return the predictor of gradient boosting, with its size chosen by 5-fold validation."""
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.model_selection import KFold

    def fit(rows, depth, trees):
        settings = {
            "max_depth": depth,
            "n_estimators": trees,
            "min_samples_leaf": 5,
            "random_state": 0,
        }
        return [
            GradientBoostingRegressor(loss="quantile", alpha=a, **settings).fit(X[rows], y[rows])
            for a in levels
        ]

    losses = np.zeros((2, 100))
    for train, test in KFold(5, shuffle=True, random_state=0).split(X):
        for i, depth in enumerate((1, 3)):
            stages = zip(
                *(model.staged_predict(X[test]) for model in fit(train, depth, 100)), strict=True
            )
            losses[i] += [
                summed_pinball(y[test], np.column_stack(curves), levels) for curves in stages
            ]
    i, stage = np.unravel_index(losses.argmin(), losses.shape)
    models = fit(slice(None), (1, 3)[i], stage + 1)
    return lambda points: np.column_stack([model.predict(points) for model in models])


def one_split(name, seed, peers):
    """Return (100 × loss, whether curves cross) by method, and whether our gap stayed open."""
    X, y = map(standardized, load(name))
    train, test = split(len(y), seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sk.GapWarning)
        ours = sk.JointQuantileRegressor(LEVELS).fit(X[train], y[train])
    others = [method(X[train], y[train], LEVELS) for method in peers.values()]
    inside = np.random.default_rng(seed).uniform(X.min(axis=0), X.max(axis=0), (PROBES, X.shape[1]))
    scores = [
        (
            100 * summed_pinball(y[test], predict(X[test]), LEVELS),
            (np.diff(predict(inside)) < -1e-9 * (i > 0)).any(),
        )
        for i, predict in enumerate([ours.predict, *others])
    ]
    return scores, ours.report_.status != "optimal"


def main():
    import joblib

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=20)
    parser.add_argument("--no-peers", action="store_true")
    arguments, start = parser.parse_args(), time.perf_counter()
    n_splits, peers = arguments.splits, {"boosting": boosted_quantiles, "linear": linear_quantiles}
    peers = {} if arguments.no_peers else peers
    rows, ratios, open_gaps = [], [], 0
    for name, (pdcd, soc) in PAPER.items():
        try:
            load(name)
        except MissingData as reason:
            print(reason)
            continue
        runs = joblib.Parallel(n_jobs=-1)(
            joblib.delayed(one_split)(name, seed, peers) for seed in range(n_splits)
        )
        losses, crossed = np.array([scores for scores, _ in runs]).T
        open_gaps += sum(is_open for _, is_open in runs)
        ratios.append(losses[0].mean() / soc)
        cells = [
            f"{by_split.mean():.1f} ± {by_split.std():.0f} ({count:.0f})"
            for by_split, count in zip(losses, crossed.sum(axis=1), strict=True)
        ]
        rows.append([name, pdcd, soc, cells[0], f"{ratios[-1]:.3f}", *cells[1:]])
    print_table(["data", "PDCD", "SOC", "socpkern", "socpkern / SOC", *peers], rows)
    print(f"\nIn brackets: the splits, of {n_splits}, whose curves cross.")
    print(f"Geometric mean of the ratio: {statistics.geometric_mean(ratios):.3f}")
    print(f"Fits with an open gap: {open_gaps}. Minutes: {(time.perf_counter() - start) / 60:.1f}")


if __name__ == "__main__":
    main()
