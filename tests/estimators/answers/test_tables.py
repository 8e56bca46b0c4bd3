import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import socpkern as sk
from tests.helpers import shop, wavy

Ridge = sk.ShapeConstrainedRidge


def p_values(model):
    table = model.term_table()
    return dict(zip(table["term"], table["p_value"], strict=True))


def test_noise_has_about_uniform_p_values_and_an_effect_small_ones():
    chances = []
    for rng in map(np.random.default_rng, range(15)):
        X = rng.random((200, 7))
        y = np.sin(6 * X[:, 0]) + 1.4 * X[:, 1] + rng.standard_normal(200)
        chances.append(Ridge(interactions=0).fit(X, y).term_table()["p_value"])
    effects, noise = np.hsplit(np.array(chances), [2])
    assert effects.max() < 0.05 and np.mean(noise < 0.05) < 0.1 and 0.3 < np.mean(noise < 0.5) < 0.6


def test_a_flag_has_the_p_value_of_a_regression():
    rng = np.random.default_rng(3)
    X = np.column_stack([rng.random(2000), rng.integers(0, 2, 2000)])
    y = X @ [1.0, 0.05] + rng.standard_normal(2000)
    expected = sm.OLS(y, sm.add_constant(X)).fit().pvalues[2]
    assert 1e-3 < expected < 0.3
    assert p_values(Ridge(interactions=0).fit(X, y))["x1"] == pytest.approx(expected, rel=0.3)


def test_only_a_pair_that_is_named_is_tested():
    frame, y = shop(300)
    chosen = Ridge().fit(frame, y)
    assert np.isnan(p_values(chosen)["size × town"]) and "has no p-value" in chosen.summary()
    named = p_values(Ridge(interactions=[("size", "town"), ("age", "sold")]).fit(frame, y))
    assert max(named["size"], named["size × town"]) < 1e-6 and named["age × sold"] > 0.01
    assert chosen.summary().splitlines()[3].split()[::3] == ["size", "<0.001"]


def test_a_columns_effect_is_not_hidden_by_the_curves_of_levels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, 600), "site": rng.choice(list("abc"), 600)})
    y = frame.x * frame.site.map({"a": -1.0, "b": 1.0, "c": 3.0}) + rng.standard_normal(600)
    assert p_values(Ridge(interactions=[("x", "site")]).fit(frame, y))["x"] < 1e-6


def test_a_given_kernels_terms_have_degrees_of_freedom_and_tests():
    X, y = wavy(200, 2)
    X = np.column_stack([X, np.random.default_rng(1).random(200)])
    model = sk.JointQuantileRegressor(
        [0.3, 0.7], kernel=sk.Additive(sk.Gaussian(1.0)), lambda_f=1e-3
    )
    table = pd.DataFrame(model.fit(X, y).term_table())
    assert table.term.tolist() == model.terms_ and table.df.between(2, 9).all()
    assert (table.p_value < 0.01).tolist() == [True, True, False]


def test_effects_are_contrasts_with_the_commonest_value_for_every_kind_of_column():
    frame, y = shop(300)
    frame["size"] = frame["size"].mask(np.arange(300) % 10 == 0, -9.0)
    frame["sold"] = frame.sold.dt.tz_localize("Europe/Paris")
    weights = np.random.default_rng(0).uniform(1, 2, 300)
    model = sk.ShapeConstrainedGLM(
        [sk.Decreasing("age")], "gamma", interactions=0, special_values={"size": [-9]}
    ).fit(frame, np.exp(y / 3), weights)
    for term in model.terms_:
        table = model.effect_table(term, 0.9)
        assert list(table) == [term, "effect", "lower", "upper", "weight", "ratio"]
        assert pl.DataFrame(table).shape == pd.DataFrame(table).shape
        rows = [model.reference_ | {term: entry} for entry in table[term]]
        expected = model.contrast(rows, rows[table["weight"].argmax()], 0.9)
        results = [table[name] for name in ("effect", "lower", "upper")]
        np.testing.assert_allclose(results, expected.T, atol=1e-9)
        np.testing.assert_allclose(table["ratio"], np.exp(table["effect"]))
        assert table["weight"].sum() == pytest.approx(weights.sum())
    assert model.effect_table("size")["size"][-1] == -9 and np.isnan(
        model.effect_table(1)["age"][-1]
    )
    assert model.effect_table("town")["town"] == ["east", "north", "south", None]


def test_the_tables_of_all_terms_add_up_to_the_prediction():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"weight": rng.integers(0, 5, 400), "use": rng.choice(list("pqr"), 400)})
    y = rng.random(400) < 0.15 + 0.15 * frame.weight * (frame.use == "q")
    model = sk.ShapeConstrainedClassifier(interactions=[("weight", "use")], class_weight="balanced")
    model.fit(frame, y)
    total, rows = 0.0, frame.rename(columns={"weight": "weight_"}).astype({"weight_": float})
    for term in ("weight", "use", ["use", "weight"]):
        table = pd.DataFrame(model.effect_table(term))
        total += rows.merge(table, "left").effect
    assert np.ptp(model.decision_function(frame) - total) < 1e-9
    np.testing.assert_allclose(model.effect_table("use")["weight"], frame.groupby("use").size())


def test_quantiles_have_a_row_for_each_level():
    model = sk.JointQuantileRegressor([0.2, 0.8]).fit(*wavy(100))
    table = pd.DataFrame(model.effect_table("x")).pivot(
        index="x", columns="quantile", values="effect"
    )
    assert np.ptp(model.predict(table.index) - table.to_numpy(), axis=0).max() < 1e-9


def test_a_term_without_a_table_is_named():
    model = Ridge(kernel=sk.Gaussian(1.0), lambda_f=1e-2).fit(*wavy(40, 3))
    for term in ("x0", 7, None, 1.5):
        with pytest.raises(ValueError, match=r"has no term .*; its terms are"):
            model.effect_table(term)
    with pytest.raises(ValueError, match="one or two columns"):
        model.effect_table(model.terms_[0])
