"""Held-out scores on public tables, beside an ordered logit, monotone LightGBM and Cox's model."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.stats import gmean

import socpkern as sk
from bench.stacked.tables import GRADES, TIMES
from bench.tables import fit_lightgbm
from bench.timing import print_table

FOLDS, BRIER_TIMES = 5, 30


def folds(X, kinds):
    """Yield training and test rows. The first of a kind, or to lack a value, always trains."""
    deal = np.random.default_rng(0).permutation(len(X)) % FOLDS
    deal[[X[name].isna().argmax() for name in X if X[name].isna().any()]] = -1
    deal[np.unique(kinds, return_index=True)[1]] = -1
    return ((deal != i, deal == i) for i in range(FOLDS))


def design(X, like):
    """Return standardised numbers, with the median for a missing one, and indicators of levels."""

    def coded(table):
        text = like.select_dtypes(exclude="number")
        kinds = {name: pd.CategoricalDtype(text[name].fillna("?").unique()) for name in text}
        table = table.fillna(like.median(numeric_only=True)).fillna("?")
        known = {name: table[name].where(table[name].isin(kinds[name].categories)) for name in text}
        return pd.get_dummies(table.assign(**known).astype(kinds), drop_first=True, dtype=float)

    return ((coded(X) - coded(like).mean()) / coded(like).std()).to_numpy()


def proven(model):
    if model.report_.gap > 1e-2 or not model.verify().holds:
        raise AssertionError(model.report_)
    return model


def our_grades(source, X, y, new):
    return proven(sk.ShapeConstrainedOrdinal(source.shapes).fit(X, y)).predict_above(new)


def ordered_logit(source, X, y, new):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    fit = OrderedModel(y, design(X, X), distr="logit").fit(method="bfgs", maxiter=500, disp=False)
    return 1.0 - np.cumsum(fit.predict(design(new, X)), axis=1)[:, :-1]


def boosted_cuts(source, X, y, new):
    table = argparse.Namespace(task="class", signs=source.signs)
    return np.column_stack([fit_lightgbm(table, X, 1.0 * (y > k))(new) for k in range(y.max())])


def ranked_probability_score(source, method):
    X, y, _ = source.load()
    squares = [
        (method(source, X[train], y[train], X[test]) - (y[test, None] > np.arange(y.max()))) ** 2
        for train, test in folds(X, y)
    ]
    return np.vstack(squares).mean()


def our_survival(source, X, time, event, new, times):
    model = proven(sk.ShapeConstrainedSurvival(source.shapes).fit(X, time, event))
    return model.predict_survival(new, times), -model.predict(new)


def cox(source, X, time, event, new, times):
    """Efron's rule for ties, and Breslow's baseline."""
    from statsmodels.duration.hazard_regression import PHReg

    model = PHReg(time, design(X, X), event.astype(int), ties="efron")
    slopes = model.fit(method="bfgs", maxiter=500).params  # Newton's steps overshoot on two tables
    risks, new_risks = (np.exp(design(rows, X) @ slopes) for rows in (X, new))
    steps = np.array([1.0 / risks[time >= at].sum() for at in time[event]])
    return np.exp(-np.outer(new_risks, steps @ (time[event, None] <= times))), new_risks


def brier_score(survival, time, event, times):
    """Graf's score, weighted by Kaplan and Meier's estimate of censoring, averaged over times."""
    ends, counts = np.unique(time[~event], return_counts=True)
    at_risk = np.array([((time > at) | ((time == at) & ~event)).sum() for at in ends])
    uncensored = np.append(1.0, np.cumprod(1.0 - counts / at_risk))
    has_died = event[:, None] & (time[:, None] <= times)
    died = has_died * survival**2 / uncensored[np.searchsorted(ends, time), None]
    lives = (time[:, None] > times) * (1.0 - survival) ** 2
    return (died + lives / uncensored[np.searchsorted(ends, times, "right")]).mean()


def harrell(risks, time, event):
    is_later = (time > time[event, None]) | ((time == time[event, None]) & ~event)
    return 0.5 + 0.5 * np.sign(risks[event, None] - risks)[is_later].mean()


def survival_scores(source, method):
    """Return the Brier score up to the events' last decile, and the concordance."""
    X, time, event = source.load()
    times = np.linspace(0.0, np.quantile(time[event], 0.9), BRIER_TIMES + 1)[1:]
    scores = []
    for train, test in folds(X, event):
        survival, risks = method(source, X[train], time[train], event[train], X[test], times)
        held = time[test], event[test]
        scores.append((brier_score(survival, *held, times), harrell(risks, *held)))
    return np.mean(scores, axis=0)


def grades_table(sources, methods):
    scores = np.array([[ranked_probability_score(s, m) for m in methods.values()] for s in sources])
    rows = [
        [source.name, f"{len(y):,}", str(y.max() + 1), *(f"{score:.4f}" for score in row)]
        for source, row in zip(sources, scores, strict=True)
        for y in source.load()[1:2]
    ]
    ratios = (f"{ratio:.3f}" for ratio in gmean(scores[:, :1] / scores))
    rows.append(["ours over it, geometric mean", "", "", *ratios])
    print_table(["table", "rows", "grades", *methods], rows)


def survival_table(sources):
    scores = np.array(
        [np.ravel([survival_scores(s, m) for m in (our_survival, cox)], "F") for s in sources]
    )
    rows = [
        [source.name, f"{len(event):,}", f"{event.sum():,}", *(f"{score:.4f}" for score in row)]
        for source, row in zip(sources, scores, strict=True)
        for event in source.load()[2:]
    ]
    rows.append(["geometric mean", "", "", *(f"{mean:.4f}" for mean in gmean(scores))])
    print_table(["table", "rows", "events", "Brier", "Cox's", "concordance", "Cox's"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["grades", "survival"])
    parser.add_argument("--tables", choices=["first", "further"])
    parser.add_argument("--no-lightgbm", action="store_true", help="it takes most of the time")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    methods = {"socpkern": our_grades, "ordered logit": ordered_logit}
    methods |= {} if arguments.no_lightgbm else {"LightGBM": boosted_cuts}
    for further in {"first": [False], "further": [True], None: [False, True]}[arguments.tables]:
        if arguments.only != "survival":
            grades_table([source for source in GRADES if source.further == further], methods)
        if arguments.only != "grades":
            survival_table([source for source in TIMES if source.further == further])


if __name__ == "__main__":
    main()
