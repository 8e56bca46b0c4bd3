"""Grades and survival on known truths: beside statsmodels, under changing effects, coverage."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import socpkern as sk
from bench.stacked.tables import TIMES
from bench.timing import print_table

SLOPES, CUTS = np.array([0.8, -0.5, 0.6]), np.array([-2.0, -0.5, -0.3, 1.0, 2.5])
SHAPES = [sk.Increasing(0), sk.Decreasing(1)]
BASE = np.array([-0.5, -0.5, 0.0])
STEPS = BASE + np.eye(3)  # their contrasts with the base are the slopes


def columns(rng, n):
    return np.column_stack([rng.normal(size=n), rng.uniform(-1, 1, n), rng.integers(0, 2, n)])


def linear_grades(rng, n, cuts=CUTS):
    X = columns(rng, n)
    return X, np.digitize(X @ SLOPES + rng.logistic(size=n), cuts)


def linear_times(rng, n, spacing=0.0, is_late=False):
    """Return X, time, event and entry, under a Weibull hazard. `spacing` rounds the times up."""
    X, entry = columns(rng, n), rng.uniform(0, 0.7, n) * is_late
    life = (entry**1.5 + rng.exponential(size=n) / np.exp(X @ SLOPES)) ** (1 / 1.5)
    end = entry + rng.uniform(0, 3, n)
    time = np.minimum(life, end)
    return X, np.ceil(time / spacing) * spacing if spacing else time, life < end, entry


def crossing_times(rng, n):
    """Arm a has the hazard 1, and arm b the hazard 2t. They cross at ½, and the survival at 1."""
    is_b = rng.random(n) < 0.5
    life, end = rng.exponential(size=n) ** np.where(is_b, 0.5, 1.0), rng.uniform(0, 4, n)
    X = pd.DataFrame({"arm": np.where(is_b, "b", "a"), "noise": rng.normal(size=n)})
    return X, np.minimum(life, end), life < end


def uneven_chances(x):
    """Return P(y > k) under slopes that grow from cut to cut."""
    return expit(np.array([2.5, 0.0, -2.5]) + np.outer(x, [0.2, 1.0, 2.0]))


def uneven_grades(rng, n):
    X = rng.uniform(-1, 1, (n, 2))
    return X, (rng.random((n, 1)) < uneven_chances(X[:, 0])).sum(axis=1)


def agreement(n=20_000):
    from statsmodels.duration.hazard_regression import PHReg
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    def row(name, model, theirs):
        ours = model.contrast(STEPS, BASE)[:, 0]
        return name, *(
            ", ".join(f"{slope:.3f}" for slope in slopes[:3]) for slopes in (ours, theirs)
        )

    rng = np.random.default_rng(0)
    X, y = linear_grades(rng, n)
    theirs = OrderedModel(y, X, distr="logit").fit(method="bfgs", disp=False)
    yield row("six grades", sk.ShapeConstrainedOrdinal(SHAPES).fit(X, y), theirs.params)
    cases = {"times": {}, "late entry": {"is_late": True}, "12 tied times": {"spacing": 0.25}}
    for name, options in cases.items():
        X, time, event, entry = linear_times(rng, n, **options)
        theirs = PHReg(time, X, event, entry if entry.any() else None, ties="efron").fit()
        model = sk.ShapeConstrainedSurvival(SHAPES).fit(X, time, event, entry)
        yield row(name, model, theirs.params)


def doubled_pieces():
    """Compare the hazard ratios between each numeric column's quartiles, or its two values."""
    for source in TIMES:
        X, time, event = source.load()
        fits = [
            sk.ShapeConstrainedSurvival(source.shapes, time_pieces=count).fit(X, time, event)
            for count in (24, 48)
        ]
        moves = []
        for name in X.select_dtypes("number"):
            ends = X[name].quantile([0.25, 0.75] if X[name].nunique() > 2 else [0.0, 1.0])
            low, high = (fits[0].reference_ | {name: end} for end in ends)
            ratios = [fit.contributions(high, low).sum() for fit in fits]
            moves.append(abs(np.expm1(ratios[1] - ratios[0])))
        changed = set.symmetric_difference(*(set(fit.terms_) for fit in fits))
        yield (
            source.name,
            f"{np.median(moves):.1%}",
            f"{max(moves):.1%}",
            ", ".join(sorted(changed)),
        )


def changing_effects(runs, n=3_000):
    times, arms = np.linspace(0.05, 2.0, 40), pd.DataFrame({"arm": ["a", "b"], "noise": 0.0})
    points = np.column_stack([np.linspace(-0.9, 0.9, 19), np.zeros(19)])
    errors = np.zeros((runs, 2, 2))
    for run, rng in enumerate(map(np.random.default_rng, range(runs))):
        spells, grades = crossing_times(rng, n), uneven_grades(rng, n)
        for i, pairs in enumerate(["auto", 0]):
            model = sk.ShapeConstrainedSurvival(interactions=pairs).fit(*spells)
            curves = model.predict_survival(arms, times)
            errors[run, 0, i] = np.abs(curves - np.exp([-times, -(times**2)])).max()
            model = sk.ShapeConstrainedOrdinal([sk.Increasing(0)], interactions=pairs).fit(*grades)
            chances = model.predict_above(points)
            errors[run, 1, i] = np.abs(chances - uneven_chances(points[:, 0])).max()
    for name, means in zip(["crossing hazards", "uneven odds"], errors.mean(axis=0), strict=True):
        yield name, *(f"{mean:.3f}" for mean in means)


def clustered_times(rng, n, size=10):
    """The rows of a group share their columns and, by a Gaussian copula, much of their luck."""
    from scipy.special import log_ndtr

    groups = np.arange(n) // size
    X = columns(rng, n // size)[groups]
    luck = np.sqrt(0.5) * (rng.normal(size=n // size)[groups] + rng.normal(size=n))
    life, end = -log_ndtr(luck) / np.exp(X @ SLOPES), rng.uniform(0, 3, n)
    return (X, np.minimum(life, end), life < end), groups


def coverage(runs):
    survival, ordinal = sk.ShapeConstrainedSurvival(SHAPES), sk.ShapeConstrainedOrdinal(SHAPES)

    def grouped(rng):
        data, groups = clustered_times(rng, 600)
        return survival.fit(*data, groups=groups).contrast(STEPS, BASE)

    many_cuts = np.linspace(-3, 3, 19)
    cases = {
        "hazard ratio, 200 rows": lambda rng: survival.fit(*linear_times(rng, 200)),
        "hazard ratio, 1,000 rows": lambda rng: survival.fit(*linear_times(rng, 1000)),
        "late entry, 500 rows": lambda rng: survival.fit(*linear_times(rng, 500, is_late=True)),
        "odds ratio, 6 grades, 300 rows": lambda rng: ordinal.fit(*linear_grades(rng, 300)),
        "20 grades, 300 rows": lambda rng: ordinal.fit(*linear_grades(rng, 300, many_cuts)),
    }
    for name, fit in cases.items():
        yield name, *covered(lambda rng, fit=fit: fit(rng).contrast(STEPS, BASE), SLOPES, runs)
    yield from changing_coverage(runs)
    yield "60 groups of 10 rows, half the runs", *covered(grouped, SLOPES, runs // 2)


def covered(contrasts, truth, runs):
    """Return how often each contrast's limits hold the truth, and how often all do on average."""
    limits = np.array([contrasts(np.random.default_rng(run)) for run in range(runs)])
    covers = (limits[..., 1] <= truth) & (truth <= limits[..., 2])
    return [f"{share:.1%}" for share in [*covers.mean(axis=0), covers.mean()]]


def changing_coverage(runs, n=1_000):
    times, arms = np.array([0.2, 0.5, 1.0]), pd.DataFrame({"arm": ["a", "b"], "noise": 0.0})

    def hazards(rng):
        model = sk.ShapeConstrainedSurvival().fit(*crossing_times(rng, n))
        return model.contrast(arms[1:], arms[:1], at=times)

    def odds(rng):
        model = sk.ShapeConstrainedOrdinal([sk.Increasing(0)]).fit(*uneven_grades(rng, n))
        return model.contrast([[0.5, 0.0]], [-0.5, 0.0], at=[0, 1, 2])

    cases = {"crossing hazards, at three times": (hazards, np.log(2.0 * times))}
    cases["uneven odds, at three cuts"] = odds, np.array([0.2, 1.0, 2.0])
    for name, (contrasts, truth) in cases.items():
        yield name, *covered(contrasts, truth, runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["agreement", "pieces", "changes", "coverage"])
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tables = {
        "agreement": (["slopes 0.8, −0.5, 0.6", "socpkern", "statsmodels"], agreement()),
        "pieces": (
            ["24 pieces to 48", "median move", "largest", "in one fit only"],
            doubled_pieces(),
        ),
        "changes": (["largest error", "default", "proportional"], changing_effects(10)),
        "coverage": (["95% covers", "first", "second", "third", "mean"], coverage(arguments.runs)),
    }
    for name, (header, rows) in tables.items():
        if arguments.only in (None, name):
            print_table(header, rows)


if __name__ == "__main__":
    main()
