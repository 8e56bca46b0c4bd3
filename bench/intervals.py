"""The coverage of contrasts, slopes, inverses, effects and prediction bands, and the tests' size.

`python -m bench.bands` runs these cases after those of the bands.
"""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import socpkern as sk

GRID = np.linspace(0.1, 0.9, 9)
TOWNS = np.array(list("abcd"))
TOWN_EFFECTS = np.array([0.0, 0.15, -0.2, 0.3])
NEW_ROWS = 2000  # on which a prediction band is judged
MEASURES = ["band", "contrast", "slope", "inverse", "effect", "new y", "noise", "signal"]


def curve(x):
    return 0.4 * x + 0.6 * special.expit(8 * x - 4)


class Response(NamedTuple):
    """How y depends on a score of about unit range: its link is  base + gain · score."""

    estimator: Callable
    base: float
    gain: float
    mean: Callable
    draw: Callable


def same(link):
    return link


def normal(rng, mean, x):
    return rng.normal(mean, 0.2)


def fanning(rng, mean, x):
    """Draw skewed noise of mean zero, whose deviation grows fourfold along x."""
    return mean + (0.08 + 0.24 * x) * (rng.gamma(4.0, 0.5, len(x)) - 2.0)


def quantiles(**settings):
    return sk.JointQuantileRegressor([0.1, 0.5, 0.9], **settings)


def given(**settings):
    return sk.ShapeConstrainedRidge(kernel=sk.Gaussian(1.0), lambda_f=1e-3, **settings)


RESPONSES = {
    "mean": Response(sk.ShapeConstrainedRidge, 0.0, 1.0, same, normal),
    "fanning mean": Response(sk.ShapeConstrainedRidge, 0.0, 1.0, same, fanning),
    "given kernel": Response(given, 0.0, 1.0, same, normal),
    "median": Response(quantiles, 0.0, 1.0, same, normal),
    "class": Response(
        sk.ShapeConstrainedClassifier,
        -1.5,
        3.0,
        special.expit,
        lambda rng, mean, x: rng.random(len(x)) < mean,
    ),
    "count": Response(
        sk.ShapeConstrainedGLM, 0.0, 1.5, np.exp, lambda rng, mean, x: rng.poisson(mean)
    ),
}


class Study(NamedTuple):
    """A curve in x, or a table that adds a bend, a town and a column of noise.

    With groups, each has a random intercept. Its x varies "within" it, or only "between" groups.
    """

    response: str
    n_rows: int
    is_table: bool = False
    groups: str | None = None

    @property
    def name(self):
        groups = f", 20 groups, x {self.groups}" if self.groups else ""
        return f"{self.response}, {'table' if self.is_table else 'curve'}{groups}"

    def inputs(self, rng, n):
        X = pd.DataFrame({"x": rng.random(n)})
        if self.is_table:
            X = X.assign(bend=rng.random(n), town=rng.choice(TOWNS, n), noise=rng.random(n))
        return X

    def link(self, X):
        score = curve(X.x.to_numpy())
        if self.is_table:
            score = score + 0.25 * np.sin(2 * np.pi * X.bend.to_numpy())
            score += TOWN_EFFECTS[np.searchsorted(TOWNS, X.town.to_numpy(str))]
        return RESPONSES[self.response].base + RESPONSES[self.response].gain * score

    def outcomes(self, rng, X, groups):
        """Draw y. Groups leave its mean as it is, since a fit estimates the mean over them."""
        response = RESPONSES[self.response]
        mean = response.mean(self.link(X))
        if groups is not None and self.response == "class":  # by a Gaussian copula
            shared = 0.45 * rng.standard_normal(groups.max() + 1)[groups]
            return special.ndtr(shared + 0.893 * rng.standard_normal(len(X))) < mean
        if groups is not None and self.response == "count":
            mean = mean * rng.gamma(16.0, 1 / 16, groups.max() + 1)[groups]
        elif groups is not None:
            mean = mean + 0.15 * rng.standard_normal(groups.max() + 1)[groups]
        return response.draw(rng, mean, X.x.to_numpy())

    def fit(self, rng, seed):
        X = self.inputs(rng, self.n_rows)
        groups = np.arange(self.n_rows) % 20 if self.groups else None
        if self.groups == "between":
            X["x"] = X.x.to_numpy()[groups]
        y, response = self.outcomes(rng, X, groups), RESPONSES[self.response]
        settings = {"constraints": [sk.Increasing("x", on=sk.Between("x", 0, 1))]}
        start = time.process_time()
        model = response.estimator(**settings, random_state=seed).fit(X, y, groups=groups)
        return model, time.process_time() - start


STUDIES = [
    Study("mean", 40),
    Study("mean", 300),
    Study("fanning mean", 40),
    Study("fanning mean", 300),
    Study("given kernel", 100),
    Study("median", 40),
    Study("median", 300),
    Study("class", 500),
    Study("count", 300),
    Study("mean", 40, True),
    Study("mean", 300, True),
    Study("fanning mean", 300, True),
    Study("median", 300, True),
    Study("class", 1000, True),
    Study("count", 500, True),
    Study("mean", 300, False, "within"),
    Study("mean", 300, False, "between"),
    Study("class", 300, False, "within"),
    Study("count", 300, False, "within"),
    Study("mean", 300, True, "within"),
    Study("class", 300, True, "within"),
    Study("count", 300, True, "within"),
]


def share_inside(limits, truth):
    """Return how often limits hold the truth. Of three quantiles, the median's are judged."""
    lower, upper = (limits[:, 1] if limits.ndim == 3 else limits)[:, -2:].T
    return np.mean((lower <= truth) & (truth <= upper))


def effect_coverage(study, model, row):
    shares = []
    for term in ["x", "bend", "town"] if study.is_table else ["x"]:
        table = pd.DataFrame(model.effect_table(term))
        table = table[table["quantile"] == 0.5] if "quantile" in table else table
        links = study.link(row.iloc[[0] * len(table)].assign(**{term: table[term].to_numpy()}))
        is_base = ((table.lower == 0) & (table.upper == 0)).to_numpy()
        truth = links - links[is_base][0]
        shares.append(share_inside(table[["lower", "upper"]].to_numpy()[~is_base], truth[~is_base]))
    return np.mean(shares)


def one_run(study, seed):
    """Return each of `MEASURES`, and the times of the fit, its first interval and a later one."""
    warnings.simplefilter("ignore")
    rng, response = np.random.default_rng([seed, study.n_rows]), RESPONSES[study.response]
    model, fit_time = study.fit(rng, seed)
    X, others = (study.inputs(rng, len(GRID)).assign(x=x) for x in (GRID, np.roll(GRID, 3)))
    if study.is_table:
        X["bend"], others["bend"] = rng.uniform(0.1, 0.9, (2, len(GRID)))
    links, means, times = study.link(X), response.mean(study.link(X)), [time.process_time()]
    contrasts = model.contrast(X, others)
    times.append(time.process_time())
    slopes = model.confidence_band(X, order=1, feature="x")
    times.append(time.process_time())
    true_slopes = (study.link(X.assign(x=GRID + 1e-6)) - links) / 1e-6
    results = dict.fromkeys(MEASURES, np.nan) | {
        "band": share_inside(model.confidence_band(X), means),
        "contrast": share_inside(contrasts, links - study.link(others)),
        "slope": share_inside(slopes, true_slopes),
        "inverse": share_inside(model.inverse_interval(means, X, "x"), GRID),
        "effect": effect_coverage(study, model, X),
    }
    if hasattr(model, "prediction_band"):
        new = study.inputs(rng, NEW_ROWS)
        y = study.outcomes(rng, new, np.arange(NEW_ROWS) if study.groups else None)
        results["new y"] = share_inside(model.prediction_band(new), y)
    table = model.term_table()
    is_found = dict(zip(table["term"], table["p_value"] < 0.05, strict=True))
    results |= {"noise": is_found.get("noise", np.nan), "signal": is_found["x"]}
    return *results.values(), fit_time, *np.diff(times)


def row_of(study, runs):
    """Return a study's line of the table, from its runs."""
    shares = np.mean(runs, axis=0)[: len(MEASURES)]
    fit_time, first, later = np.median(runs, axis=0)[len(MEASURES) :]
    cells = ("" if np.isnan(share) else f"{share:.1%}" for share in shares)
    return study.name, study.n_rows, *cells, f"{first / fit_time:.1f}", f"{later / fit_time:.2f}"


HEADER = ["case", "rows", *MEASURES, "first call", "later"]
