"""The default fit on simulated loan portfolios and insurance books, beside a constant and a GLM."""

import argparse
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import socpkern as sk
from bench.timing import print_table

RATE, TEST_ROWS = 0.1, 20_000  # events in a row, on average
REPEATS = {50: 12, 500: 4, 5000: 1}  # for each number of events
REGIONS = np.array(list("ABCDEFGH"))
SIGNALS = {
    "none": lambda X, region: 0.0 * X.a,
    "weak": lambda X, region: 0.5 * X.a,
    "linear": lambda X, region: 2.0 * X.a - X.b + 0.3 * np.sin(region),
    "curved": lambda X, region: 3.0 * X.a**4 + np.sin(7.0 * X.b) + 0.3 * np.sin(region),
}
KINDS = {
    "defaults": {},
    "defaults, balanced weights": {"balanced": True},
    "defaults, survey weights": {"survey": 1.0},  # the deviation of the weights' logarithm
    "claim counts, exposure": {"power": 1.0},
    "premiums, light tail": {"power": 1.5, "tail": 0.5},  # that of a claim's logarithm
    "premiums, heavy tail": {"power": 1.5, "tail": 1.5},
}


class Book(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray


def simulate(rng, n, signal, power=None, tail=0.0, balanced=False, survey=0.0):
    """Return a book of four numeric columns and a region. Without a power, y is 0 or 1."""
    X, region = pd.DataFrame(rng.random((n, 4)), columns=list("abcd")), rng.integers(8, size=n)
    effect = np.exp(SIGNALS[signal](X, region).to_numpy())
    X["region"] = REGIONS[region]
    effect /= effect.mean()
    if power is None:
        y = rng.random(n) < expit(logit(RATE) + np.log(effect))
        weights = np.where(y, 1.0 / RATE - 1.0, 1.0) if balanced else rng.lognormal(0, survey, n)
        return Book(X, y.astype(float), weights)
    exposure = rng.uniform(0.05, 1.0, n)
    rows = np.repeat(np.arange(n), rng.poisson(2.0 * RATE * exposure * effect))
    return Book(X, np.bincount(rows, rng.lognormal(0, tail, len(rows)), n) / exposure, exposure)


def loss_of(power):
    return sk.LogisticLoss() if power is None else sk.TweedieLoss(power)


def deviance(book, links, power):
    return 2.0 * np.average(loss_of(power)(book.y, links + 0.0 * book.y), weights=book.weights)


def default_links(book, X, power):
    shapes = [sk.Increasing("a")]
    if power is None:
        return sk.ShapeConstrainedClassifier(shapes).fit(*book).decision_function(X)
    return np.log(sk.ShapeConstrainedGLM(shapes, "tweedie", power=power).fit(*book).predict(X))


def constant_links(book, X, power):
    return (logit if power is None else np.log)(np.average(book.y, weights=book.weights))


def glm_links(book, X, power):
    """Fit a linear GLM, whose ridge comes from 5-fold cross-validation."""
    loss = loss_of(power)

    def coded(frame):
        regions = frame.region.to_numpy()[:, None] == REGIONS
        return np.column_stack([np.sqrt(12.0) * frame.iloc[:, :4], regions, np.ones(len(frame))])

    def links(ridge, rows, points):
        F, y, weights = features[rows], book.y[rows], book.weights[rows] / book.weights[rows].sum()
        ridges, w = np.append(np.full(12, ridge), 0.0), np.zeros(13)
        w[-1] = constant_links(book, X, power)
        for _ in range(50):  # Newton's method, with steps of at most 1 on the link's scale
            slopes, curvatures = loss.derivatives(y, F @ w)
            hessian = (F.T * (weights * curvatures)) @ F + np.diag(ridges)
            step = np.linalg.solve(hessian, F.T @ (weights * slopes) + ridges * w)
            longest = np.abs(F @ step).max()
            w -= step / max(longest, 1.0)
            if longest < 1e-4:
                break
        return points @ w

    def held_out(ridge):
        fold_links = np.empty(len(book.y))
        for fold in range(5):
            fold_links[folds == fold] = links(ridge, folds != fold, features[folds == fold])
        return deviance(book, fold_links, power)

    features, folds = coded(book.X), np.arange(len(book.y)) % 5
    return links(min(10.0 ** np.arange(-4.0, 2.0), key=held_out), slice(None), coded(X))


def mean_deviance(method, kind, signal, events, seed=0):
    """Return a method's mean test deviance in one cell. All methods see the same books."""
    settings, deviances = KINDS[kind], []
    test = simulate(np.random.default_rng([seed, 0]), TEST_ROWS, signal, **settings)
    for repeat in range(REPEATS[events]):
        rng = np.random.default_rng([seed, events, repeat])
        book, power = simulate(rng, round(events / RATE), signal, **settings), settings.get("power")
        deviances.append(deviance(test, method(book, test.X, power), power))
    return np.mean(deviances)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed

    def ratio(*cell):
        methods = default_links, constant_links, glm_links
        ours, *others = (mean_deviance(method, *cell, seed) for method in methods)
        return f"{ours / min(others):.3f}"

    rows = (
        [kind, f"{events:,}", *(ratio(kind, signal, events) for signal in SIGNALS)]
        for kind, events in itertools.product(KINDS, REPEATS)
    )
    print_table(["data", "events", *SIGNALS], rows)
    print("\nEach cell: the mean test deviance over that of the better of a constant and a GLM.")


if __name__ == "__main__":
    main()
