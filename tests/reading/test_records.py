"""Rows as a service gets them: a dict, a list of dicts, a Series, a frame of one row."""

import datetime
import functools
import json

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.helpers import shop, wavy


@functools.cache
def fitted(has_duration=False):
    """A row with a duration is read column by column, and any other at once."""
    frame, y = shop(150)
    frame["age"] = frame.age.mask(frame.index % 9 == 0, -9.0)
    frame["branch"] = pd.Categorical(np.array([7, 20, 2**60 + 1])[frame.index % 3])
    frame["opened"] = frame.sold.sample(frac=1, random_state=0).array.tz_localize("Asia/Tokyo")
    if has_duration:
        frame["wait"] = pd.to_timedelta(frame.index % 11, "h")
    pairs = [("size", "town"), ("size", "age"), ("town", "branch")]
    model = sk.JointQuantileRegressor(
        [0.2, 0.8], [sk.Increasing("size")], interactions=pairs, special_values={"age": [-9]}
    )
    return model.fit(frame, y), frame[:40]


FORMS = {
    "dict": lambda frame, i: frame.to_dict("records")[i],
    "reversed dict": lambda frame, i: dict(reversed(frame.to_dict("records")[i].items())),
    "list of one dict": lambda frame, i: [frame.to_dict("records")[i]],
    "series": lambda frame, i: frame.iloc[i],
    "named series": lambda frame, i: frame.iloc[i].rename("Ada"),
    "frame": lambda frame, i: frame[i : i + 1],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("has_duration", [False, True])
def test_a_row_has_the_same_digits_alone_as_among_others(form, has_duration):
    model, frame = fitted(has_duration)
    alone = np.concatenate([model.predict(FORMS[form](frame, i)) for i in range(20)])
    assert np.array_equal(alone, model.predict(frame)[:20])


def test_lists_of_dicts_and_dicts_of_columns_are_frames():
    model, frame = fitted()
    expected = model.predict(frame)
    for X in (frame.to_dict("records"), frame.to_dict("list"), frame.to_dict("series")):
        assert np.array_equal(model.predict(X), expected)


def test_a_row_from_json_is_read():
    frame, y = shop(100)
    frame = frame.drop(columns="sold")
    model = sk.ShapeConstrainedClassifier(interactions=0).fit(frame, y > y.median())
    rows = json.loads(frame.to_json(orient="records", double_precision=15))
    alone = np.vstack([model.predict_proba(row) for row in rows])
    np.testing.assert_allclose(alone, model.predict_proba(frame), rtol=1e-10)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"size": None}, ValueError, "'size' contains NaN"),
        ({"size": np.inf}, ValueError, "'size' contains infinity"),
        ({"size": "1.5"}, TypeError, "'size' holds text"),
        ({"size": [1.0, 2.0]}, ValueError, "single entries, or columns of one length"),
        ({"grade": "fine"}, ValueError, "unseen level 'fine'"),
        ({"sold": 18_300}, TypeError, "'sold' holds numbers"),
        ({"opened": datetime.date(2020, 5, 1)}, TypeError, "without a time zone"),
        ({"colour": "red"}, ValueError, r"unknown \['colour'\]"),
    ],
)
def test_a_bad_row_is_refused_as_in_a_frame(change, error, message):
    model, frame = fitted()
    with pytest.raises(error, match=message):
        model.predict(frame.to_dict("records")[0] | change)


def test_rows_must_have_the_same_keys():
    model, frame = fitted()
    rows = frame.to_dict("records")
    del rows[3]["age"]
    with pytest.raises(ValueError, match=r"rows 0 and 3 differ in the keys \['age'\]"):
        model.predict(rows)
    for row in (rows[3], pd.Series(rows[3])):
        with pytest.raises(ValueError, match=r"missing \['age'\]"):
            model.predict(row)


def test_a_series_is_still_one_column():
    X, y = wavy(30)
    column = pd.Series(X[:, 0], name="dose")
    model = sk.ShapeConstrainedRidge().fit(column, y)
    expected = model.predict(X)
    assert np.array_equal(model.predict(column), expected)
    for row in (column[:1], column.to_frame().iloc[0].rename("Ada"), {"dose": X[0, 0]}):
        assert np.array_equal(model.predict(row), expected[:1])


def test_a_column_is_not_taken_for_a_row():
    X, y = wavy(30, d=2)
    model = sk.ShapeConstrainedRidge(kernel=sk.Spline()).fit(X, y)
    assert np.array_equal(model.predict(pd.DataFrame(X).iloc[4]), model.predict(X)[4:5])
    for column in (pd.Series(X[:2, 0], name="dose"), pd.Series(X[:, 0])):
        with pytest.raises(ValueError, match="X has 1 features"):
            model.predict(column)
