"""Text, categories, dates and missing values, from each library."""

import datetime
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import socpkern as sk
from tests.helpers import shop

FRAME, Y = shop()
SHAPES = [sk.Increasing(["size", "grade", "sold"]), sk.Decreasing("age")]


def fit(frame, y=Y, shapes=SHAPES, **settings):
    return sk.ShapeConstrainedRidge(shapes, **settings).fit(frame, y)


@pytest.fixture(scope="module")
def model():
    return fit(FRAME)


def in_polars(frame):
    return pl.from_pandas(frame).with_columns(
        pl.col("grade").cast(pl.Enum(["poor", "fair", "good"]))
    )


FORMS = {
    "polars": in_polars,
    "polars categorical": lambda f: in_polars(f).with_columns(
        pl.col("town").cast(pl.Categorical), pl.col("sold").dt.date()
    ),
    "pyarrow": pa.Table.from_pandas,
    "pandas on pyarrow": lambda f: pa.Table.from_pandas(f).to_pandas(types_mapper=pd.ArrowDtype),
    "nullable": lambda f: f.convert_dtypes(),
    "objects": lambda f: f.astype(dict.fromkeys(["size", "age", "town", "is_new", "sold"], object)),
    "category": lambda f: f.astype({"town": "category"}),
    "decimal": lambda f: f.assign(size=[decimal.Decimal(size) for size in f["size"]]),
    "columns reversed": lambda f: f[f.columns[::-1]],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_one_model(model, form):
    other, expected = FORMS[form](FRAME), model.predict(FRAME)
    np.testing.assert_array_equal(model.predict(other), expected)
    np.testing.assert_allclose(fit(other).predict(FRAME), expected, atol=1e-6)


def test_dates_in_a_zone_are_their_instants(model):
    in_utc = FRAME.assign(sold=FRAME.sold.dt.tz_localize("UTC"))
    in_tokyo, expected = (
        in_utc.assign(sold=in_utc.sold.dt.tz_convert("Asia/Tokyo")),
        model.predict(FRAME),
    )
    with pytest.warns(UserWarning, match="'sold' holds dates with a time zone"):
        np.testing.assert_array_equal(model.predict(in_tokyo), expected)
    np.testing.assert_allclose(fit(in_tokyo).predict(in_utc), expected, atol=1e-6)


def test_order_weights_saving_and_refitting_keep_the_model(model, tmp_path):
    expected = model.predict(FRAME)
    np.testing.assert_array_equal(fit(FRAME[::-1], Y[::-1]).predict(FRAME), expected)
    extra = pd.concat([FRAME, FRAME[:1].assign(town="nowhere", size=np.nan)])
    weighted = sk.ShapeConstrainedRidge(SHAPES).fit(extra, [*Y, 1e9], [1] * len(Y) + [0])
    np.testing.assert_array_equal(weighted.predict(FRAME), expected)
    model.save(tmp_path / "model.json")
    for again in (sk.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.predict(FRAME), expected)
        assert again.verify().holds and again.summary(data=(FRAME, Y)) == model.summary()
    given = {"kernel": model.kernel_, "lambda_f": model.lambda_f_}
    np.testing.assert_array_equal(fit(FRAME, **given).predict(FRAME), expected)
    np.testing.assert_allclose(
        fit(FRAME[FRAME.columns[::-1]], **given).predict(FRAME), expected, atol=1e-6
    )


def test_an_unseen_level_is_the_average_of_the_others(model):
    shares = FRAME.town.value_counts(normalize=True, dropna=False)
    by_town = [share * model.predict(FRAME.assign(town=town)) for town, share in shares.items()]
    with pytest.warns(UserWarning, match="unseen levels, such as 'west', in 400 of 400 rows"):
        np.testing.assert_allclose(
            model.predict(FRAME.assign(town="west")), sum(by_town), atol=1e-9
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": np.nan}, "'size' contains NaN .* none in the fit"),
        ({"grade": None}, "'grade' contains NaN"),
        ({"size": "big"}, "'size' holds text, but in the fit it held numbers"),
        ({"town": 2}, "'town' holds numbers, but in the fit it held text"),
        ({"sold": 18_300}, "'sold' holds numbers, but in the fit it held dates"),
    ],
)
def test_a_changed_column_is_refused_at_prediction(model, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.predict(FRAME.assign(**change))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        *(
            (cells, "mostly numbers")
            for cells in (
                ["1,5", "2,25"],
                ["12%", "7%"],
                [1.5, 2.5, "n/a"],
                ["$1,200", "-$3"],
                ["1 000", " 2"],
                ["3", "?", "?", "?"],
            )
        ),
        *(
            (cells, "mostly dates")
            for cells in (
                ["2020-01-05", "2021-11-30"],
                ["5/1/2020", "30.11.21"],
                ["Jan 5, 2020", "5 March 2021"],
                ["2020-01-05T10:00:00Z"],
            )
        ),
        ([f"customer {i}x" for i in range(400)], "distinct values"),
        ([datetime.date(2020, 1, 1), 3.0], "holds date and float"),
        ([np.inf, 1.0], "infinity"),
    ],
)
def test_text_that_is_no_category_is_refused(cells, message):
    column = pd.Series((cells * 400)[:400], dtype=object)
    with pytest.raises((TypeError, ValueError), match=f"X column 'extra'.*{message}"):
        fit(FRAME.assign(extra=column))


def test_a_declared_category_is_taken_at_its_word():
    codes = np.arange(400) % 7
    for column in (pd.Categorical(codes), pd.Categorical(codes.astype(str))):
        frame = FRAME.assign(code=column)
        model = fit(frame, Y + 5 * (codes % 2), interactions=0)
        assert (
            np.corrcoef(model.predict_terms(frame)[:, model.terms_.index("code")], codes % 2)[0, 1]
            > 0.99
        )
    assert fit(frame.assign(code=pd.Categorical(codes)), shapes=[sk.Increasing("code")]).verify()


def test_levels_that_differ_in_case_get_a_warning(model):
    with pytest.warns(UserWarning, match="'town' has the levels 'North ' and 'north'"):
        fit(FRAME.assign(town=FRAME.town.fillna("North ")), interactions=0)
    with pytest.warns(UserWarning, match="'north' and 'NORTH'"):
        model.predict(FRAME.assign(town="NORTH"))
    for typed in ("north.", "ｎorth"):
        with pytest.warns(UserWarning, match="encoding or a final stop"):
            model.predict(FRAME.assign(town=typed))


def test_the_limits_are_stated():
    with pytest.raises(ValueError, match="1,001 columns, above the limit of 1,000"):
        fit(np.eye(3, 1001), [1, 2, 3], ())
    names = pd.Categorical([f"level {i}x" for i in range(50_001)])
    with pytest.raises(ValueError, match="50,001 levels, above the limit of 50,000"):
        fit(pd.DataFrame({"name": names}), np.arange(50_001), ())


def test_text_has_no_order():
    with pytest.raises(ValueError, match="'town' holds text: make it an ordered category"):
        fit(FRAME, shapes=[sk.Increasing("town")])


@pytest.mark.parametrize(
    "region",
    [
        sk.Between("sold", "2021-01-01"),
        sk.Between("sold", datetime.date(2021, 1, 1), np.datetime64("2021-11-30")),
        sk.Box(pd.Timestamp("2021-01-01"), pd.Timestamp("2021-11-30")),
    ],
)
def test_a_region_takes_dates(region):
    model = fit(FRAME, Y, [sk.Decreasing("sold", on=region)])
    slopes, is_late = model.derivative(FRAME, feature="sold"), FRAME.sold >= "2021-01-01"
    assert slopes[is_late].max() <= 0.0 < slopes[~is_late].mean()


def test_durations_are_days():
    spans = pd.DataFrame({"wait": pd.to_timedelta(np.arange(48), "h")})
    model = sk.ShapeConstrainedRidge().fit(spans, np.arange(48.0))
    np.testing.assert_allclose(model.derivative(spans), 24.0, rtol=2e-3)


def test_a_dict_of_columns_is_fitted_as_its_frame_is():
    X = {"cut": np.arange(30.0), "kind": ["u", "v", "w"] * 10}
    fits = [sk.ShapeConstrainedOrdinal().fit(rows, X["cut"] // 10) for rows in (X, pd.DataFrame(X))]
    assert fits[0].terms_ == fits[1].terms_
    np.testing.assert_array_equal(*(fit.predict_proba(X) for fit in fits))


def test_a_sparse_matrix_that_is_a_dict_is_refused_as_sparse():
    X, y = np.eye(4, 2), np.arange(4.0)
    model = sk.ShapeConstrainedRidge().fit(X, y)
    for call in (lambda rows: model.fit(rows, y), model.predict):
        with pytest.raises(TypeError, match="X is sparse"):
            call(sparse.dok_array(X))
