"""When two labels are the same level, and how a category of numbers is read."""

import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import socpkern as sk
from socpkern.reading import _labels
from tests.helpers import GIVEN
from tests.reading.frames import LIBRARIES, every_library

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Ridge = sk.ShapeConstrainedRidge
AGE = np.arange(30.0)
FALLING = pd.DataFrame({"band": pd.cut(AGE, 3, labels=[3, 2, 1])})
X = np.linspace(0.0, 1.0, 60)
SHOPS = pd.DataFrame({"x": X, "shop": pd.Categorical([1, 2, 3] * 20)})
SALES = X + np.tile([0, 5, 0], 20)


def with_levels(levels, library=LIBRARIES["pandas"]):
    """Return a model whose prediction at x = 0.5 is 10.5, 20.5 and 30.5 for the three levels."""
    frame = pd.DataFrame({"x": X, "code": pd.Categorical(np.tile(levels, 20))})
    return Ridge([sk.Increasing("x")]).fit(library(frame), X + np.tile([10, 20, 30], 20))


def at(codes):
    return pd.DataFrame({"x": 0.5, "code": codes})


def reopened(model, folder):
    model.save(folder / "model.json")
    return model, sk.load(folder / "model.json"), pickle.loads(pickle.dumps(model))


@every_library
def test_an_ordered_category_of_numbers_has_its_declared_order(library, tmp_path):
    model = Ridge([sk.Increasing()]).fit(library(FALLING), AGE)
    again = Ridge([sk.Increasing()], kernel=model.kernel_, lambda_f=model.lambda_f_)
    for twin in (*reopened(model, tmp_path), again.fit(library(FALLING), AGE)):
        for given in (library(FALLING[::10]), [3, 2, 1], np.array([3.0, 2.0, 1.0])):
            np.testing.assert_allclose(twin.predict(given), [4.5, 14.5, 24.5], atol=0.1)
        assert twin.verify().holds


def test_an_ordered_category_of_dates_has_its_declared_order():
    days = pd.to_datetime(["2024-03-01", "2024-02-01", "2024-01-01"])
    frame = pd.DataFrame({"day": pd.cut(AGE, 3, labels=days)})
    predictions = Ridge([sk.Increasing()]).fit(frame, AGE).predict(frame[::10])
    np.testing.assert_allclose(predictions, [4.5, 14.5, 24.5], atol=0.1)


@pytest.mark.parametrize("ends", [(3, 2), (2, 3), (None, 2), ("3", "2.0")])
def test_between_names_the_levels_of_an_order_of_numbers(ends):
    model = Ridge([sk.Bounded(upper=10, on=sk.Between("band", *ends))]).fit(FALLING, AGE)
    assert model.predict([3, 2]).max() <= 10.0 < 20.0 < model.predict([1])[0]


def test_numbers_in_their_own_order_stay_numbers():
    doses = np.tile([1, 2, 5, 20], 10)
    plain = pd.DataFrame({"dose": doses})
    shapes = [sk.Concave(), sk.Increasing(on=sk.Between("dose", 1.5, 10))]
    for settings in ({}, GIVEN):
        expected = Ridge(shapes, **settings).fit(plain, np.sqrt(doses)).predict([3.0, 7.0])
        for is_ordered in (False, True):
            frame = pd.DataFrame({"dose": pd.Categorical(doses, ordered=is_ordered)})
            model = Ridge(shapes, **settings).fit(frame, np.sqrt(doses))
            np.testing.assert_array_equal(model.predict([3.0, 7.0]), expected)


def test_a_given_kernel_does_not_impose_the_opposite_order():
    with pytest.raises(TypeError, match="'band' is a category whose order is not that of its"):
        Ridge([sk.Increasing()], **GIVEN).fit(FALLING, AGE)
    expected = Ridge(**GIVEN).fit(FALLING.astype(int), AGE).predict(FALLING)
    np.testing.assert_array_equal(Ridge(**GIVEN).fit(FALLING, AGE).predict(FALLING), expected)


@every_library
@pytest.mark.parametrize("shape", [sk.Increasing(), sk.Convex(), sk.Increasing(on=sk.Box(0, 1))])
def test_a_shape_without_a_feature_passes_over_an_unordered_category(library, shape):
    assert Ridge([shape]).fit(library(SHOPS), SALES).score(library(SHOPS), SALES) > 0.999


@pytest.mark.parametrize(
    ("shapes", "settings"),
    [
        ([sk.Increasing("shop")], {}),
        ([sk.Increasing(on=sk.Box([0, 1], [1, 2]))], {}),
        ([sk.Increasing("x", on=sk.Between("shop", 1, 2))], {}),
        ([sk.Increasing()], GIVEN),
    ],
)
def test_a_category_is_numbers_for_a_shape_that_names_it_or_a_given_kernel(shapes, settings):
    models = [Ridge(shapes, **settings).fit(frame, SALES) for frame in (SHOPS, SHOPS.astype(float))]
    np.testing.assert_array_equal(models[0].predict(SHOPS), models[1].predict(SHOPS))


@every_library
@pytest.mark.parametrize(
    ("levels", "respelled"),
    [
        (["01", "02", "03"], [1, 3]),
        (["1.0", "2.0", "3.0"], [1, 3]),
        (["1", "other", "3"], [1.0, 3.0]),
        ([1, 2, 3], ["1.0", "3.0"]),
        ([0.1, 0.2, 0.3], np.float32([0.1, 0.3])),
        (np.float32([0.1, 0.2, 0.3]), [0.1, 0.3]),
        ([0.1, 0.2, 0.3], [decimal.Decimal("0.10"), decimal.Decimal("0.30")]),
        ([10**17, 10**17 + 1, 10**17 + 2], [10**17, 10**17 + 2]),
    ],
)
def test_a_level_is_found_by_its_value(library, levels, respelled, tmp_path):
    for model in reopened(with_levels(levels, library), tmp_path):
        for given in (library(at(respelled)), [[0.5, spelling] for spelling in respelled]):
            np.testing.assert_allclose(model.predict(given), [10.5, 30.5], atol=1e-3)


def test_a_kernel_finds_its_levels_by_their_value():
    model = with_levels(["01", "02", "03"])
    again = Ridge([sk.Increasing("x")], kernel=model.kernel_, lambda_f=model.lambda_f_)
    again.fit(pd.DataFrame({"x": X, "code": [1, 2, 3] * 20}), X + np.tile([10, 20, 30], 20))
    np.testing.assert_allclose(again.predict(at(["01", "03"])), [10.5, 30.5], atol=1e-3)


def test_text_keeps_levels_of_one_value_apart():
    model = with_levels(["1", "01", "2"])
    np.testing.assert_allclose(model.predict(at(["1", "01"])), [10.5, 20.5], atol=1e-3)
    np.testing.assert_allclose(model.predict(at([2])), [30.5], atol=1e-3)
    with pytest.raises(ValueError, match="'code' holds 1, which could be the level '01' or '1'"):
        model.predict(at([1]))


@every_library
def test_an_interval_is_found_by_its_ends(library):
    x = np.linspace(0.1, 8.9, 90)
    model = Ridge([sk.Increasing()]).fit(
        library(pd.DataFrame({"band": pd.cut(x, [0, 3, 6, 9])})), x
    )
    for given in (
        library(pd.DataFrame({"band": pd.cut([1, 8], [0.0, 3.0, 6.0, 9.0])})),
        [pd.Interval(0.0, 3.0), pd.Interval(6, 9)],
        ["(0,3]", "(6,9]"],
    ):
        np.testing.assert_allclose(model.predict(given), [1.5, 7.5], atol=0.06)
    with pytest.raises(ValueError, match=r"unseen level '\(6, 10\]', which has no place"):
        model.predict(library(pd.DataFrame({"band": pd.cut([1, 8], [0, 3, 6, 10])})))
    with pytest.raises(ValueError, match=r"unseen level '\[0, 3\)'"):
        model.predict(library(pd.DataFrame({"band": pd.cut([1], [0, 3], right=False)})))


@every_library
@pytest.mark.parametrize("is_ordered", [False, True])
def test_levels_keep_all_their_digits(library, is_ordered):
    ids = pd.Categorical([10**17 + 1, 10**17 + 2] * 20, ordered=is_ordered)
    frame, y = library(pd.DataFrame({"id": ids})), [0, 1] * 20
    assert Ridge().fit(frame, y).score(frame, y) > 0.99


@every_library
def test_long_integers_beside_missing_values_keep_their_digits(library):
    model = with_levels(np.array([10**17 + 1, 10**17 + 2, None]))
    given = library(at(pd.array([10**17 + 2, None, 10**17 + 1], dtype="Int64")))
    np.testing.assert_allclose(model.predict(given), [20.5, 30.5, 10.5], atol=1e-3)


@every_library
def test_unseen_levels_get_a_warning_if_they_are_respelled_or_many(library):
    model = with_levels(np.array(["New York", "Zürich", None]), library)
    known = ["Zürich"] * 3
    model.predict(library(at([*known, "Oslo"])))
    for typed in ("new_york", "NewYork", "Zurich", "\ufeffNew York"):
        with pytest.warns(UserWarning, match="'code' has the levels .* differ only in spelling"):
            model.predict(library(at([*known, typed])))
    with pytest.warns(UserWarning, match="'nan': is it a missing value"):
        model.predict(library(at([*known, "nan"])))
    with pytest.warns(UserWarning, match="such as 'Oslo', in 4 of 7 rows") as caught:
        model.predict(library(at([*known, "Rome", "Oslo", "Oslo", "Oslo"])))
    assert caught[0].filename == __file__


@every_library
def test_no_rows_give_no_predictions(library):
    model = with_levels(np.array(["a", "b", None]))
    assert model.predict(library(at(pd.array(["a", None], dtype="string")))[:0]).shape == (0,)


def test_chunks_may_have_dictionaries_of_their_own():
    model = with_levels(["a", "b", "c"])
    parts = [pl.Series(part, dtype=pl.Categorical) for part in (["c", "a"], ["b"])]
    for chunks in (
        [pa.array(part.to_list()).dictionary_encode() for part in parts],
        [pa.table(part.to_frame("code"))["code"].chunk(0) for part in parts],
    ):
        table = pa.table({"x": [0.5] * 3, "code": pa.chunked_array(chunks)})
        np.testing.assert_allclose(model.predict(table), [30.5, 10.5, 20.5], atol=1e-3)


@every_library
def test_a_small_prediction_labels_only_its_own_entries(library, monkeypatch):
    model = with_levels(["01", "02", "03"])
    model.predict(at([1]))
    calls, label = [], _labels._label_of_number
    monkeypatch.setattr(_labels, "_label_of_number", lambda n: calls.append(n) or label(n))
    model.predict(library(at(pd.Categorical([2] * 500, categories=range(1000)))))
    assert len(calls) == 1


@every_library
@pytest.mark.parametrize(
    ("labels", "first"), [(["low", "mid", "high"], "low"), (list("cba"), 0), ([3, 2, 1], 3)]
)
def test_passes_through_takes_levels(library, labels, first, tmp_path):
    frame = pd.DataFrame({"x": X, "band": pd.cut(np.tile(AGE, 2), 3, labels=labels)})
    frame["town"] = ["north", "south"] * 30
    shapes = [sk.Increasing(), sk.PassesThrough([0, first, "south"], 1.0)]
    model = Ridge(shapes).fit(library(frame), X + np.tile(AGE, 2))
    for twin in reopened(model, tmp_path):
        assert twin.predict([[0, labels[0], "south"]]) == pytest.approx(1.0, abs=1e-6)
        assert twin.verify().holds


def test_passes_through_names_what_is_no_level():
    for x in ("top", 0):
        with pytest.raises(ValueError, match=r"in PassesThrough.* is no level of column 'band'"):
            Ridge([sk.PassesThrough(x, 0)]).fit(FALLING, AGE)
    model = Ridge([sk.PassesThrough([3, 1], [0, 30])]).fit(FALLING, AGE)
    np.testing.assert_allclose(model.predict([3, 1]), [0, 30], atol=1e-6)
