"""Times, digits, amounts, and rows and columns that hold nothing."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.utils import get_tags

import socpkern as sk
from tests.helpers import GIVEN
from tests.reading.frames import every_library

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Ridge = sk.ShapeConstrainedRidge
KINDS = Ridge, sk.JointQuantileRegressor, sk.ShapeConstrainedGLM, sk.ShapeConstrainedClassifier
every_estimator = pytest.mark.parametrize("kind", KINDS)
HOURS = pd.DataFrame({"t": pd.date_range("2024-06-01", periods=72, freq="h", tz="Asia/Tokyo")})


@every_library
def test_a_fit_in_a_time_zone_refuses_dates_without_one(library, tmp_path):
    model = Ridge([sk.Increasing()]).fit(library(HOURS), np.arange(72.0))
    model.save(tmp_path / "model.json")
    noon = pd.DataFrame({"t": [pd.Timestamp("2024-06-02 12:00")]})
    in_paris = noon.t.dt.tz_localize("Asia/Tokyo").dt.tz_convert("Europe/Paris").to_frame()
    for twin in (model, sk.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        for given in (library(in_paris), [in_paris.t[0].to_pydatetime()]):
            assert twin.predict(given) == pytest.approx(36.0, abs=0.01)
        for given in (library(noon), noon.to_numpy(), [datetime.date(2024, 6, 2)]):
            with pytest.raises(TypeError, match="without a time zone, but in the fit they had one"):
                twin.predict(given)


@every_library
def test_a_fit_without_a_time_zone_warns_of_dates_with_one(library):
    model = Ridge().fit(library(HOURS.t.dt.tz_localize(None).to_frame()), np.arange(72.0))
    with pytest.warns(UserWarning, match="'t' holds dates with a time zone.* taken as UTC"):
        model.predict(library(HOURS))


@pytest.mark.parametrize(
    "shape",
    [
        lambda noon: sk.Increasing(on=sk.Between("t", noon)),
        lambda noon: sk.Increasing(on=sk.Box(noon, HOURS.t.max())),
        lambda noon: sk.Unimodal(at=noon),
        lambda noon: sk.PassesThrough(noon, 0),
    ],
)
def test_a_shapes_date_needs_the_zone_of_its_column(shape):
    y = -np.abs(np.arange(72.0) - 36)
    Ridge([shape(pd.Timestamp("2024-06-02 12:00", tz="Asia/Tokyo"))]).fit(HOURS, y)
    with pytest.warns(UserWarning, match="date without a time zone, .* column 't' has a zone"):
        Ridge([shape("2024-06-02 12:00")]).fit(HOURS, y)


def test_dates_with_and_without_a_zone_do_not_mix():
    with pytest.raises(TypeError, match="dates with a time zone and dates without"):
        Ridge().fit([HOURS.t[0], datetime.datetime(2024, 6, 2)], [0, 1])


@every_library
def test_durations_keep_their_nanoseconds(library):
    delays = pd.DataFrame({"t": pd.to_timedelta(np.arange(0, 1000, 25), unit="ns")})
    model = Ridge([sk.Increasing()]).fit(library(delays), np.arange(40.0))
    for given in (library(delays), delays.to_numpy(), delays.t.tolist()):
        np.testing.assert_allclose(model.predict(given), np.arange(40.0), atol=0.01)


@every_library
@pytest.mark.parametrize(
    "values", [10**17 + np.arange(40), pd.date_range("2024-01-01", periods=40, freq="25ns")]
)
def test_values_that_doubles_confuse_are_refused(library, values):
    with pytest.raises(ValueError, match=r"'t' holds .* beyond double precision: subtract"):
        Ridge().fit(library(pd.DataFrame({"t": values})), np.arange(40.0))


def test_long_integers_that_differ_enough_are_numbers():
    stamps = 10**18 + 10**9 * np.arange(40) + 1
    assert Ridge().fit(stamps, np.arange(40.0)).score(stamps, np.arange(40.0)) > 0.999


def spelled(pattern):
    amounts = [f"{value:,.2f}" for value in (1500, 25, 310.5, 12000)]
    return pd.DataFrame({"price": [pattern.format(amount) for amount in amounts] * 10})


@every_library
@pytest.mark.parametrize(
    "pattern",
    ["{} kr.", "kr {}", "USD {}", "{} EUR", "R$ {}", "{} zł", "Rs.{}", "₩{}", "{} euros", "-{} €"],
)
def test_amounts_with_a_currency_are_refused(library, pattern):
    with pytest.raises(TypeError, match="'price' holds text that is mostly numbers"):
        Ridge().fit(library(spelled(pattern)), np.arange(40.0))


@pytest.mark.parametrize(
    "levels",
    [["36 months", "60 months"], ["RM1", "RM2"], ["Top 10", "Top 20"], ["1.6 L", "2.0 L"]],
)
def test_levels_may_hold_digits(levels):
    np.testing.assert_allclose(
        Ridge().fit(levels * 9, [0, 1] * 9).predict(levels), [0, 1], atol=0.01
    )


def test_many_numbers_with_one_unit_get_a_warning():
    weights = np.tile(np.arange(30) / 2, 2)
    with pytest.warns(UserWarning, match="numbers with a unit, such as '0.0 kg'"):
        Ridge().fit([f"{weight} kg" for weight in weights], weights)


@every_estimator
@pytest.mark.parametrize("nothing", [np.nan, np.inf, None])
def test_a_row_of_weight_zero_may_hold_nothing(kind, nothing):
    x, y, weights = [1, 2, 3, 4, 5], [0, 1, 0, 1, 1], [1, 1, 2, 1, 1]
    expected = kind(constraints=[sk.Increasing()]).fit(x, y, weights)
    model = kind(constraints=[sk.Increasing()]).fit([nothing, *x], [nothing, *y], [0, *weights])
    np.testing.assert_array_equal(model.derivative(x, 0), expected.derivative(x, 0))
    score = model.score([1, *x], [nothing, *y], [0, *weights])
    assert score == pytest.approx(expected.score(x, y, weights))
    with pytest.raises(ValueError, match=r"y contains .* in row 2"):
        model.fit(x, [nothing, 1, nothing, 0, 1], [0, 1, 1, 1, 1])


@every_library
def test_a_rate_without_exposure_is_dropped(library):
    frame = pd.DataFrame({"x": [1, 2, 3, 4], "rate": [np.nan, 1, 2, 4], "exposure": [0, 1, 1, 1]})
    table, model = library(frame), sk.ShapeConstrainedGLM([sk.Increasing()])
    expected = model.fit([2, 3, 4], [1, 2, 4]).predict([3])
    assert model.fit(table["x"], table["rate"], table["exposure"]).predict([3]) == expected


@every_estimator
def test_the_tags_say_whether_missing_values_are_taken(kind):
    for settings in ({}, {"kernel": sk.Spline()}, {"kernel": sk.Spline(), "lambda_f": 1e-3}):
        assert get_tags(kind(**settings)).input_tags.allow_nan
    for settings in (GIVEN, {"lambda_f": 1e-3}, {"trend": "linear"}, {"norm_bound": 1.0}):
        assert not get_tags(kind(**settings)).input_tags.allow_nan


@every_estimator
def test_features_are_selected_among_missing_values(kind):
    X = np.random.default_rng(0).random((60, 2))
    y = (X[:, 1] > 0.5).astype(float)
    X[::7, 1] = np.nan
    selector = SequentialFeatureSelector(kind(), n_features_to_select=1, cv=2).fit(X, y)
    assert selector.get_support().tolist() == [False, True]
    assert np.isnan(selector.transform(X)).any()


def wide_table(n_columns):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((100, n_columns)), columns=list("abcdef")[:n_columns])
    return X, np.sin(5 * X).sum(axis=1) + 4 * X.a + 0.1 * rng.normal(size=100)


@pytest.mark.parametrize("n_columns", [1, 2, 3, 6])
def test_an_empty_column_changes_nothing(n_columns):
    X, y = wide_table(n_columns)
    expected = Ridge([sk.Increasing(0)]).fit(X, y).predict(X)
    for position, padded in enumerate([np.c_[X, [np.nan] * 100], np.c_[[np.nan] * 100, X]]):
        model = Ridge([sk.Increasing(position)]).fit(padded, y)
        np.testing.assert_allclose(model.predict(padded), expected, atol=1e-9)


@every_library
@pytest.mark.parametrize("nothing", [None, "", pd.NaT])
def test_an_empty_column_may_be_of_any_type_and_be_filled_later(library, nothing, tmp_path):
    X, y = wide_table(1)
    expected = Ridge([sk.Concave()]).fit(X, y).predict(X)
    padded = library(X.assign(note=nothing))
    model = Ridge([sk.Concave()]).fit(padded, y)
    model.save(tmp_path / "model.json")
    refit = Ridge([sk.Concave()], kernel=model.kernel_, lambda_f=model.lambda_f_).fit(padded, y)
    for twin in (model, sk.load(tmp_path / "model.json"), refit):
        for given in (padded, X.assign(note="late"), X.assign(note=3.0)):
            np.testing.assert_allclose(twin.predict(given), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("n_columns", "settings"),
    [
        (1, {"constraints": [sk.Unimodal()]}),
        (1, {"constraints": [sk.Bounded(0, 1.2, on=sk.Box(0, 2))], "fit_intercept": False}),
        (1, {"constraints": [sk.Increasing(on=sk.Between("a", 0.5))], "cv": 3}),
        (2, {"constraints": [sk.Convex()], "domain": sk.Box(-1, 2), "interactions": 0}),
        (2, {"trend": "linear"}),
        (4, {"trend": "linear"}),
        (4, {"interactions": [("a", "c")]}),
    ],
)
def test_an_empty_column_changes_nothing_under_any_settings(n_columns, settings):
    X, y = wide_table(n_columns)
    padded = X.assign(note=np.nan)[["note", *X]]
    expected = Ridge(**settings).fit(X, y).predict(X)
    np.testing.assert_allclose(
        Ridge(**settings).fit(padded, y).predict(padded), expected, atol=1e-9
    )


def test_a_given_kernel_takes_an_empty_column():
    X, y = wide_table(2)
    reports = [Ridge(**GIVEN).fit(frame, y).report_ for frame in (X, X.assign(note=np.nan))]
    assert reports[1].objective == pytest.approx(reports[0].objective, rel=1e-3)


def test_an_empty_column_changes_nothing_in_a_cross_validation_by_groups():
    rng = np.random.default_rng(0)
    X, groups = rng.uniform(0, 4, (60, 2)), np.arange(60) // 5
    y, wider = np.sin(X).sum(axis=1) + 0.1 * rng.normal(size=60), np.insert(X, 0, np.nan, axis=1)
    fits = [sk.ShapeConstrainedRidge().fit(rows, y, groups=groups) for rows in (X, wider)]
    np.testing.assert_allclose(fits[1].predict(wider), fits[0].predict(X), atol=1e-6)
