"""The default fit on real tables, as they come, beside tuned monotone LightGBM and pyGAM."""

import argparse
import contextlib
import functools
import operator
import statistics
import time
import warnings

import numpy as np
import pandas as pd

import socpkern as sk
from bench.cases import MissingData, shared_file
from bench.real_data import TABLES, Table
from bench.table1 import split
from bench.timing import duration, print_table

OBJECTIVES = {"mean": "l2", "class": "binary", "count": "poisson"}
PROBES = 1_000_000


def error(task, y, means, weights=None):
    """Return the RMSE, or the root of the mean deviance."""
    if task == "class":
        means = np.clip(means, 1e-12, 1 - 1e-12)
        squares = 2 * sk.LogisticLoss()(y, np.log(means / (1 - means)))
    else:
        squares = (y - means) ** 2 if task == "mean" else 2 * sk.PoissonLoss()(y, np.log(means))
    return np.sqrt(np.average(squares, weights=weights))


def fit_socpkern(table, X, y, weights=None):
    model = table.estimator().fit(X, y, weights)
    if model.report_.gap > 1e-2 or not model.verify().holds:
        raise AssertionError(model.report_)
    return (lambda X: model.predict_proba(X)[:, 1]) if table.task == "class" else model.predict


def as_categories(X, like):
    text = [name for name in like if not pd.api.types.is_numeric_dtype(like[name])]
    return X.astype(
        {name: pd.CategoricalDtype(sorted(like[name].dropna().unique())) for name in text}
    )


def fit_lightgbm(table, X, y, weights=None):
    """Its depth and number of trees come from 5-fold cross-validation."""
    import lightgbm

    settings = {
        "objective": OBJECTIVES[table.task],
        "monotone_constraints": [table.signs.get(name, 0) for name in X],
        "learning_rate": 0.05,
        "min_data_in_leaf": int(np.clip(len(y) // 40, 3, 20)),
        "num_threads": 1,
        "verbose": -1,
    }
    data = lightgbm.Dataset(as_categories(X, X), y, weight=weights, free_raw_data=False)
    options, stop = [], [lightgbm.early_stopping(50, verbose=False)]
    for depth in (2, 4, 6):
        at_depth = settings | {"max_depth": depth, "num_leaves": 2**depth}
        path = next(
            iter(lightgbm.cv(at_depth, data, 2000, stratified=False, callbacks=stop).values())
        )
        options.append((path[-1], len(path), at_depth))
    _, trees, at_depth = min(options, key=operator.itemgetter(0))
    model = lightgbm.train(at_depth, data, trees)
    return lambda points: model.predict(as_categories(points, X))


def fit_pygam(table, X, y, weights=None):
    """It takes only numbers, so levels become indicators and a missing value the median."""
    import pygam

    def numbers(points):
        return pd.get_dummies(as_categories(points, X), dtype=float).fillna(
            X.median(numeric_only=True)
        )

    coded, names = numbers(X), {1: "monotonic_inc", -1: "monotonic_dec", 0: None}
    terms = (
        pygam.s(j, constraints=names[table.signs.get(name, 0)]) if name in X else pygam.l(j)
        for j, name in enumerate(coded)
    )
    kind = {"mean": pygam.LinearGAM, "class": pygam.LogisticGAM, "count": pygam.PoissonGAM}
    model = kind[table.task](functools.reduce(operator.add, terms))
    with contextlib.redirect_stdout(None), warnings.catch_warnings(action="ignore"):
        model.gridsearch(coded.to_numpy(), y, lam=np.logspace(-1, 5, 4), progress=False)
    return lambda points: model.predict_mu(numbers(points).to_numpy())


def violations(predict, X, signs, count):
    """Count the steps that go the wrong way, from rows that mix levels and (missing) values."""
    rng, wrong = np.random.default_rng(0), 0
    for name, sign in signs.items():
        size = count // len(signs)
        rows = pd.DataFrame({key: X[key].to_numpy()[rng.integers(len(X), size=size)] for key in X})
        low, high = np.sort(rng.uniform(X[name].min(), X[name].max(), (2, size)), axis=0)
        before, after = (
            predict(rows.assign(**{name: end})) for end in (low, low + (high - low) / 8)
        )
        wrong += np.count_nonzero(sign * (after - before) < -1e-12 * np.abs(before).max())
    return wrong


def compare(table, methods, probes):
    """Return each method's mean error, violations on the first split, and mean time."""
    X, y = table.load()
    y = (y == max(y) if table.task == "class" else y).to_numpy(dtype=float)
    figures = np.zeros((len(methods), 3))
    for seed in range(n_splits := 5 if len(y) < 1_500 else 2 if len(y) < 10_000 else 1):
        train, test = split(len(y), seed)
        for of_method, fit in zip(figures, methods, strict=True):
            start = time.perf_counter()
            predict = fit(table, X.iloc[train], y[train])
            of_method[2] += (time.perf_counter() - start) / n_splits
            of_method[0] += error(table.task, y[test], predict(X.iloc[test])) / n_splits
            if not seed and probes:
                count = probes if fit is fit_socpkern else probes // 100
                of_method[1] = violations(predict, X.iloc[train], table.signs, count)
    return figures


def tables(names, methods, probes):
    ratios = []

    def rows():
        for name in names:
            figures = compare(TABLES[name], methods, probes)
            ratios.append((TABLES[name].task, *(figures[0] / np.maximum(figures[1], 1e-300))))
            cells = [
                f"{e / figures[1, 0]:.3f}, {wrong:.0f}, {duration(t)}" for e, wrong, t in figures
            ]
            yield name, f"{figures[1, 0]:.4g}", *cells

    print_table(
        ["table", "LightGBM's error", "socpkern", "LightGBM", "pyGAM"][: 2 + len(methods)], rows()
    )
    print("\nEach cell: test error over LightGBM's, violations, and the time of a fit.")
    if means := [entry[1:] for entry in ratios if entry[0] == "mean"]:
        errors, _, times = zip(*means, strict=True)
        ratio, speed = statistics.geometric_mean(errors), 1 / statistics.geometric_mean(times)
        print(f"Geometric means on the mean tables: error {ratio:.3f}, {speed:.1f} times as fast")


def claims():
    from sklearn.linear_model import PoissonRegressor

    X = pd.read_csv(shared_file("claims.csv"))
    exposure = X.pop("exposure").to_numpy()
    y, table = X.pop("numclaims").to_numpy() / exposure, Table("", "", "", "agecat", task="count")
    train, test = split(len(y), 0)
    coded = pd.get_dummies(X.astype({"agecat": str, "veh_age": str}), dtype=float)
    glm = PoissonRegressor(alpha=1e-5, solver="newton-cholesky").fit(
        coded.iloc[train], y[train], exposure[train]
    )
    fits = [
        fit(table, X.iloc[train], y[train], exposure[train]) for fit in (fit_socpkern, fit_lightgbm)
    ]
    means = [*(predict(X.iloc[test]) for predict in fits), glm.predict(coded.iloc[test])]
    cells = [
        f"{error('count', y[test], predicted, exposure[test]) ** 2:.5f}" for predicted in means
    ]
    balance = exposure[train] @ fits[0](X.iloc[train]) / (exposure[train] @ y[train])
    header = [
        "test deviance: socpkern",
        "LightGBM",
        "Poisson GLM",
        "predicted over observed claims",
    ]
    print_table(header, [[*cells, f"{balance:.6f}"]])


def networks():
    """Use the splits of the papers on certified monotone networks."""
    for name, published in {"compas": 0.692, "heart": 0.885, "auto": 8.37}.items():
        train, test = (
            pd.read_csv(shared_file(f"monotone/{name}_{part}.csv")) for part in ("train", "test")
        )
        target, lower = train.columns[-1], [key.lower() for key in train]
        if name == "auto":
            inputs = [lower.index(key) for key in ("displacement", "horsepower", "weight")]
            model = sk.ShapeConstrainedRidge([sk.Decreasing(inputs)])
        else:
            inputs = ["trestbps", "chol"] if name == "heart" else [k for k in train if "count" in k]
            model = sk.ShapeConstrainedClassifier([sk.Increasing(inputs)])
        y, truth = train.pop(target), test.pop(target)
        predictions = model.fit(train, y).predict(test)
        score = np.mean((predictions - truth) ** 2 if name == "auto" else predictions == truth)
        yield name, "MSE" if name == "auto" else "accuracy", f"{score:.3f}", published


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", default=list(TABLES), choices=list(TABLES))
    parser.add_argument("--no-pygam", action="store_true")
    parser.add_argument("--probes", type=int, default=PROBES)
    arguments = parser.parse_args()
    sk.precompile()
    methods = [fit_socpkern, fit_lightgbm, fit_pygam][: 3 - arguments.no_pygam]
    tables(arguments.tables, methods, arguments.probes)
    try:
        claims()
        print_table(["data", "measure", "socpkern", "published"], networks())
    except MissingData as reason:
        print(reason)


if __name__ == "__main__":
    main()
