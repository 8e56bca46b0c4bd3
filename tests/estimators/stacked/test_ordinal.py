import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import socpkern as sk
from bench.stacked import simulations
from bench.stacked.simulations import BASE, SHAPES, STEPS, linear_grades


def rng(seed=0):
    return np.random.default_rng(seed)


def test_linear_effects_agree_with_the_ordered_logit():
    ordinal = pytest.importorskip("statsmodels.miscmodels.ordinal_model")
    X, y = linear_grades(rng(), 4000)
    theirs = ordinal.OrderedModel(y, X, distr="logit").fit(method="bfgs", disp=False)
    model = sk.ShapeConstrainedOrdinal(SHAPES).fit(X, y)
    assert not any("cut" in term for term in set(model.terms_) - {"cut"})
    assert np.abs(model.predict_proba(X) - theirs.predict(X)).mean() < 0.005
    contrasts = model.contrast(STEPS, BASE)
    np.testing.assert_allclose(contrasts[:, 0], theirs.params[:3], atol=0.1)
    # Were the five rows of an observation independent, the limits would be far too near.
    assert np.ptp(contrasts[2, 1:]) == pytest.approx(np.ptp(theirs.conf_int()[2]), rel=0.12)


def test_odds_that_are_not_proportional_are_recovered():
    model = sk.ShapeConstrainedOrdinal([sk.Increasing(0)])
    model.fit(*simulations.uneven_grades(rng(), 3000))
    points = np.column_stack([np.linspace(-0.9, 0.9, 7), np.zeros(7)])
    assert (
        np.abs(model.predict_above(points) - simulations.uneven_chances(points[:, 0])).max() < 0.06
    )
    slopes = model.contrast([[0.5, 0]], [-0.5, 0], at=[0, 1, 2])
    np.testing.assert_allclose(slopes[:, 0], [0.2, 1, 2], atol=0.25)
    assert (slopes[:-1, 2] < slopes[1:, 1]).all()


def test_many_cuts_are_not_taken_for_many_observations():
    """Were its 29 rows independent, an observation's noise would be followed by dozens of terms."""
    for seed in range(3):
        X, y = rng(seed).normal(size=(200, 3)), rng(seed + 9).integers(0, 30, 200)
        model = sk.ShapeConstrainedOrdinal().fit(X, y)
        table = model.term_table()
        assert table["df"].sum() < 12.0
        assert model.score(X, y) < 0.06


@pytest.mark.parametrize("seed", range(4))
def test_probabilities_are_ordered_and_monotone_where_the_cuts_would_cross(seed):
    X = rng(seed).uniform(-1, 1, (400, 2))
    latent = 3 * X[:, 0] + np.exp(2 * X[:, 1]) * rng(seed + 9).logistic(size=400)
    y = np.digitize(latent, [-2, -0.1, 0, 2])
    model = sk.ShapeConstrainedOrdinal([sk.Increasing(0)], interactions=[(0, "cut"), (1, "cut")])
    ticks = np.linspace(-1.2, 1.2, 50)
    grid = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    chances, above = model.fit(X, y).predict_proba(grid), model.predict_above(grid)
    assert chances.min() >= 0.0
    np.testing.assert_allclose(chances.sum(axis=1), 1.0, rtol=1e-15)
    assert np.diff(above, axis=1).max() <= 0.0
    assert np.diff(above.reshape(50, 50, -1), axis=0).min() >= 0.0
    medians = model.predict(grid)
    assert np.diff(medians.reshape(50, 50), axis=0).min() >= 0
    np.testing.assert_array_equal(medians, (np.cumsum(chances, axis=1) < 0.5).sum(axis=1))


def test_heaped_grades_keep_their_shares():
    shares = np.where(np.arange(41) % 5, 1.0, 20.0)
    y = rng().choice(41, 1500, p=shares / shares.sum())
    model = sk.ShapeConstrainedOrdinal().fit(x := rng(1).normal(size=1500), y)
    seen = np.unique(y, return_counts=True)[1] / 1500
    np.testing.assert_allclose(model.predict_proba(x).mean(axis=0), seen, rtol=0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda y, levels: pd.Series(pd.Categorical(y, levels, ordered=True)),
        lambda y, levels: pd.Categorical(y, levels, ordered=True),
        lambda y, levels: pl.Series(y, dtype=pl.Enum(levels)),
        lambda y, levels: pa.array(pd.Categorical(y, levels, ordered=True)),
    ],
)
def test_a_declared_grade_without_rows_keeps_its_column(make):
    levels, (X, codes) = ["none", "low", "mid", "high", "top"], linear_grades(rng(), 150, [0.0])
    y = make(np.array(["low", "high"])[codes].tolist(), levels)
    model = sk.ShapeConstrainedOrdinal(SHAPES).fit(X, y)
    assert model.classes_.tolist() == levels
    assert model.predict_proba(X)[:, [0, 2, 4]].mean(axis=0).max() < 0.01
    assert model.score(X, y) > 0.05


def test_only_the_order_of_the_grades_matters():
    X, y = linear_grades(rng(), 150, [-1.0, 1.0])
    falling = pd.Categorical(3 - y, [3, 2, 1], ordered=True)
    fits = [
        sk.ShapeConstrainedOrdinal(SHAPES).fit(X, grades) for grades in (y, 0.5 * 9.0**y, falling)
    ]
    assert [fit.classes_.tolist() for fit in fits] == [[0, 1, 2], [0.5, 4.5, 40.5], [3, 2, 1]]
    for fit in fits[1:]:
        np.testing.assert_array_equal(fit.predict_proba(X), fits[0].predict_proba(X))


def test_two_grades_are_the_classifier():
    X, y = linear_grades(rng(), 300, [0.0])
    kinds = sk.ShapeConstrainedOrdinal, sk.ShapeConstrainedClassifier
    ours, theirs = (kind(SHAPES, interactions=0).fit(X, y == 1) for kind in kinds)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=2e-3)


def test_the_score_is_the_skill_in_ranked_probability():
    X, y = linear_grades(rng(), 150, [-1.0, 1.0])
    model = sk.ShapeConstrainedOrdinal().fit(X, y)
    truth = np.cumsum(np.eye(3)[y], axis=1)
    error = ((np.cumsum(model.predict_proba(X), axis=1) - truth) ** 2).mean(axis=0).sum()
    assert model.score(X, y) == pytest.approx(1.0 - error / truth.var(axis=0).sum())
    with pytest.raises(ValueError, match=r"y holds 3, but the grades are \[0, 1, 2\]"):
        model.score(X, y + 1)


def test_the_band_holds_every_cut_in_order():
    X, y = linear_grades(rng(), 150, [-1.0, 0.0, 1.0])
    model = sk.ShapeConstrainedOrdinal(SHAPES).fit(X, y)
    limits, above = model.confidence_band(X), model.predict_above(X)
    assert ((limits[..., 0] < above) & (above < limits[..., 1])).all()
    assert np.diff(limits, axis=1).max() <= 0.0
    np.testing.assert_allclose(model.confidence_band(X, at=1), limits[:, 1])


def test_a_column_may_be_called_cut():
    X, y = linear_grades(rng(), 150, [-1.0, 1.0])
    table = pd.DataFrame(X, columns=["cut", "b", "c"])
    model = sk.ShapeConstrainedOrdinal([sk.Increasing("cut")], interactions=0).fit(table, y)
    assert sorted(model.terms_) == ["b", "c", "cut", "cut_"]
    assert model.effect_table("cut_")["cut_"] == [0, 1]
    assert model.derivative(table, feature="cut").min() > 0.0


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["low", "high"] * 60, "text without an order"),
        (pd.Categorical(["low", "high"] * 60), "text without an order"),
        ([3] * 120, "only one grade, 3"),
        (pd.Categorical(["a"] * 120, ["a", "b"], ordered=True), "only one grade, 'a'"),
        (np.arange(120), "120 grades, above the limit of 100"),
        ([1, 2, np.nan] * 40, "NaN .* in row 2"),
        (pd.Categorical(["a", "b", None] * 40, ordered=True), "NaN .* in row 2"),
        ([1, 2], "X has 120 rows, but y has 2"),
    ],
)
def test_bad_grades_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        sk.ShapeConstrainedOrdinal().fit(np.arange(120), y)
