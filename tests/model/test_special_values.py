import functools
import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.special import expit
from sklearn.base import clone

import socpkern as sk
from socpkern.saving._encoding import decode, encode
from socpkern.saving._state import describe, migrated, rebuild

CODES = {"months": [-9, -8, -7]}


def accounts(n=600, seed=0):
    """Code 99 lies among the ordinary values, and at -1 the effect of income is reversed."""
    rng = np.random.default_rng(seed)
    months = rng.choice([0, -1, 99, np.nan], n, p=[0.55, 0.15, 0.15, 0.15])
    months = np.where(months == 0, rng.uniform(0, 120, n), months)
    income = rng.random(n)
    states = [months == -1, months == 99, np.isnan(months)]
    y = np.select(states, [2 - 2 * income, 4 + income, income - 2], income - months / 60)
    return pd.DataFrame({"months": months, "income": income}), y + 0.1 * rng.normal(size=n)


X, Y = accounts()
SPECIAL = {"special_values": {"months": [99, -1]}}
STATES = pd.DataFrame({"months": [-1, 99, np.nan], "income": 0.5})
GRID = pd.MultiIndex.from_product(
    [[-1, 99, np.nan, *np.linspace(0.5, 119.5, 30)], np.linspace(0, 1, 101)], names=list(X)
).to_frame(index=False)


def test_each_code_gets_its_observed_rate():
    rng = np.random.default_rng(0)
    code = rng.choice([0, -7, -8, -9], 10_000, p=[0.55, 0.35, 0.05, 0.05])
    months = np.where(code < 0, code, rng.integers(0, 84, 10_000))
    frame = pd.DataFrame({"months": months, "u": rng.random(10_000)})
    known = [code == -7, code == -8, code == -9]
    y = rng.random(10_000) < np.select(known, [0.07, 0.22, 0.39], expit(-0.25 - months / 45))
    model = sk.ShapeConstrainedClassifier([sk.Decreasing("months")], special_values=CODES)
    model.fit(frame, y)
    chances = model.predict_proba(pd.DataFrame({"months": [-9, -8, -7], "u": 0.5}))[:, 1]
    np.testing.assert_allclose(chances, [0.41, 0.21, 0.08], atol=0.025)  # one standard error
    assert (model.domain_.lower[0], model.domain_.upper[0]) == (0, 83)


def test_one_code_is_fitted_as_a_missing_value_is():
    plain = X.assign(months=X.months.where(X.months != -1).where(X.months != 99))
    coded = plain.fillna(55.5)
    shapes = [sk.Decreasing("months"), sk.Bounded(upper=1.5)]
    ours = sk.ShapeConstrainedRidge(shapes, special_values={0: 55.5}).fit(coded, Y)
    theirs = sk.ShapeConstrainedRidge(shapes).fit(plain, Y)
    np.testing.assert_allclose(ours.predict(coded), theirs.predict(plain), atol=1e-9)


def test_a_strong_code_leaves_a_flat_curve_flat():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(2000) < 0.2, -1, rng.random(2000))
    model = sk.ShapeConstrainedRidge(special_values={0: -1})
    model.fit(x, 5 * (x < 0) + rng.normal(size=2000))
    assert np.ptp(model.predict(np.linspace(0, 1, 50))) < 0.2
    assert model.predict([-1]) == pytest.approx(5, abs=0.15)


def test_a_single_column():
    model = sk.ShapeConstrainedRidge([sk.Decreasing()], special_values={0: [99, -1, 7777]})
    model.fit(X.months.to_numpy(), Y)
    means = [Y[rows].mean() for rows in (X.months == -1, X.months == 99, X.months.isna())]
    np.testing.assert_allclose(model.predict([-1, 99, np.nan]), means, atol=0.02)
    np.testing.assert_allclose(model.predict([98.999, 99.001]), 0.5 - 99 / 60, atol=0.1)
    assert model.predict([7777]) == pytest.approx(-0.5, abs=0.1)  # unseen: the curve's average
    np.testing.assert_array_equal(model.predict([-2, 1e308]), model.predict([0, 120]))
    np.testing.assert_array_equal(model.derivative([-1, 99]), 0.0)
    model.set_params(extrapolation="raise").predict([-1, 99, 7777])


def test_pairs_follow_each_code():
    model = sk.ShapeConstrainedRidge([sk.Decreasing("months")], **SPECIAL).fit(X, Y)
    np.testing.assert_allclose(model.predict(STATES), [1, 4.5, -1.5], atol=0.1)
    rises = model.predict(STATES.assign(income=0.9)) - model.predict(STATES.assign(income=0.1))
    np.testing.assert_allclose(rises, [-1.6, 0.8, 0.8], atol=0.2)
    # The verifier finds the one state in which income does not raise y.
    outcome = model.verify(
        sk.DerivativeBound(1, -1.0, feature="income", on=sk.Between(1, 0.3, 0.7))
    )
    assert outcome.holds is False and outcome.witness[0] == -1
    outcome = model.verify(sk.Bounded(upper=3))
    assert outcome.holds is False and outcome.witness[0] == 99
    assert model.verify(sk.Bounded(upper=3, on=sk.Between("months", 10, 110))).holds


@pytest.mark.parametrize("kind", [sk.ShapeConstrainedRidge, sk.JointQuantileRegressor])
def test_shapes_hold_at_the_codes(kind):
    shapes = [sk.Increasing("income"), sk.Bounded(-1.8, 4.2)]
    model = kind(constraints=shapes, interactions=[(0, 1)], **SPECIAL).fit(X, Y)
    values = model.predict(GRID).reshape(33, 101, -1)
    assert np.diff(values, axis=1).min() >= 0 and np.diff(values, axis=2).min(initial=0) >= 0
    assert -1.8 <= values.min() < -1.7 and 4.1 < values[1].max() <= 4.2
    assert model.verify().holds and model.report_.status == "optimal"


def test_a_point_at_a_code():
    shapes = [sk.PassesThrough([-1, 0.5], 0.0)]
    model = sk.ShapeConstrainedRidge(shapes, **SPECIAL).fit(X, Y)
    assert model.predict(STATES)[0] == pytest.approx(0, abs=1e-6) and model.domain_.lower[0] > 0


def test_refits_files_bands_and_cross_validation(tmp_path):
    model = sk.ShapeConstrainedRidge([sk.Decreasing("months")], **SPECIAL).fit(X, Y)
    expected, given = model.predict(GRID), {"kernel": model.kernel_, "lambda_f": model.lambda_f_}
    for special in (SPECIAL["special_values"], None):
        again = clone(model).set_params(special_values=special, **given)
        np.testing.assert_allclose(again.fit(X[["income", "months"]], Y).predict(GRID), expected)
    band = model.confidence_band(STATES, 0.999)
    assert (band[:, 0] < [1, 4.5, -1.5]).all() and (band[:, 1] > [1, 4.5, -1.5]).all()
    assert np.diff(band).max() < 0.5
    model.save(tmp_path / "model.json")
    for again in (sk.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.predict(GRID), expected)
        np.testing.assert_array_equal(again.confidence_band(STATES, 0.999, data=(X, Y)), band)
        assert again.verify().holds and "months = 99" in again.summary()
    crossed = clone(model).set_params(cv=3).fit(X, Y)
    np.testing.assert_allclose(crossed.predict(STATES), [1, 4.5, -1.5], atol=0.1)


def test_a_file_whose_column_and_term_disagree_is_refused():
    model = sk.ShapeConstrainedRidge(interactions=0, **SPECIAL).fit(X, Y)._fitted()
    saved = decode(json.loads(json.dumps(encode(describe(model)))))
    first, second = saved["kinds"]
    with pytest.raises(ValueError, match="special values of its term"):
        rebuild(saved | {"kinds": (replace(first, special_values=(-1,)), second)})


@pytest.mark.parametrize("band", [None, 0.9])
def test_a_plot_shows_them_beside_the_curve(band):
    model = sk.ShapeConstrainedRidge(special_values={"months": [99, -1]}).fit(X[["months"]], Y)
    ax = model.plot(band=band)
    (strip,) = ax.child_axes
    assert [label.get_text() for label in strip.get_xticklabels()] == ["-1", "99", "missing"]
    np.testing.assert_allclose(strip.lines[0].get_ydata(), model.predict(STATES[["months"]]))
    assert -10 < ax.get_xlim()[0] < ax.get_xlim()[1] < 130


def test_a_column_of_nothing_but_codes():
    frame = pd.DataFrame({"a": [9.9, 9.8] * 20, "b": np.arange(40.0)})
    model = sk.ShapeConstrainedRidge([sk.Increasing()], special_values={"a": [9.9, 9.8]})
    np.testing.assert_allclose(model.fit(frame, [0, 1] * 20).predict(frame[:2]), [0, 1], atol=0.01)
    model.fit(frame.astype(np.float32), [1, 0] * 20)
    np.testing.assert_allclose(model.predict(frame[:2]), [1, 0], atol=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"special_values": [-1]}, "must be a dict"),
        ({"special_values": {"age": [-1]}}, "unknown feature 'age'"),
        ({"special_values": {"size": ["none"]}}, "holds text"),
        ({"special_values": {"size": [np.nan]}}, "NaN"),
        ({"special_values": {"town": [-1]}}, "are for numbers"),
        ({"special_values": {"size": [-1]}, "lambda_f": 0.1}, "has the special value -1"),
        ({"special_values": {"size": [-1]}, "trend": "linear"}, "special values, text"),
    ],
)
def test_bad_special_values_are_named(settings, message):
    frame = pd.DataFrame({"size": [-1, 2, 3, 4], "town": list("abab")})
    with pytest.raises((TypeError, ValueError), match=message):
        sk.ShapeConstrainedRidge(**settings).fit(frame, [1, 2, 3, 4])


@functools.cache
def with_rounded_codes(code, dtype):
    x = np.r_[np.full(30, code), np.linspace(0, 1, 70)].astype(dtype)
    y = np.r_[np.full(30, 3.0), np.linspace(0, 1, 70)]
    return sk.ShapeConstrainedRidge(special_values={"x": {code}}).fit(pd.DataFrame({"x": x}), y)


@pytest.mark.parametrize("code", [-99.9, float(np.float32(-99.9)), 999_999_999.0])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_code_is_found_in_either_precision(code, dtype, tmp_path):
    with_rounded_codes(code, dtype).save(tmp_path / "model.json")
    model, written = sk.load(tmp_path / "model.json"), round(code, 1)
    single = pd.DataFrame({"x": np.float32([written])})
    tables = [single, single.astype("Float32"), single.astype("float32[pyarrow]"), single.values]
    tables += [pl.from_pandas(single), pa.table(single), {"x": written}, [written]]
    np.testing.assert_allclose([model.predict(table)[0] for table in tables], 3.0, atol=0.01)
    assert model.predict([1e9])[0] == pytest.approx(1.0, abs=0.01)


def test_an_earlier_fit_that_took_a_rounded_code_for_a_number_goes_on_doing_so():
    column = {"type": "Column", "special_values": [-99.9]}
    for lower, has_exact_codes in ((float(np.float32(-99.9)), True), (0.0, False)):
        saved = {"kinds": [column], "domain": {"lower": [lower], "upper": [1.0]}}
        (kind,) = decode(migrated(saved, 3)["kinds"])
        assert bool(kind.twins(are_single=True)) != has_exact_codes


@pytest.mark.parametrize(
    ("settings", "name"),
    [({"constraints": [sk.NMonotone(3, "size")]}, "NMonotone"), ({"trend": "linear"}, "trend")],
)
def test_what_splines_cannot_prove_is_named_beside_the_column_that_needs_them(settings, name):
    X = pd.DataFrame({"size": np.arange(40.0), "kind": np.tile(["a", "b"], 20)})
    with pytest.raises(ValueError, match=f"{name}.* cannot be combined .* column 'kind' has"):
        sk.ShapeConstrainedRidge(**settings).fit(X, X["size"])
