"""A vector whose index is that of X in another order is used by position, with a warning."""

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.helpers import wavy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INDEXES = {
    "range": pd.RangeIndex(30),
    "repeated": pd.Index(np.arange(30) // 2),
    "mixed": pd.Index([*range(28), "last", None]),
    "nested": pd.MultiIndex.from_product([list("abc"), range(10)]),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("name", ["y", "sample_weight", "offset"])
def test_another_order_warns_and_changes_nothing(index, name):
    x, y = wavy(30)
    X = pd.DataFrame(x, INDEXES[index])
    vectors = {"y": y, "sample_weight": 1 + x[:, 0], "offset": np.cos(y)}
    expected = sk.ShapeConstrainedRidge().fit(X, **vectors).predict(X)
    vectors[name] = pd.Series(vectors[name], X.index[::-1])
    model, message = sk.ShapeConstrainedRidge(), f"{name} has the index of X in another order"
    for use in (model.fit, model.score):
        with pytest.warns(UserWarning, match=message):
            use(X, **vectors)
    assert np.array_equal(model.predict(X), expected)
    for use in (model.predict, model.with_predictions) if name == "offset" else ():
        with pytest.warns(UserWarning, match=message):
            use(X, offset=vectors[name])


@pytest.mark.parametrize("index", INDEXES)
def test_the_same_index_or_an_unrelated_one_does_not_warn(index):
    x, y = wavy(30)
    X = pd.DataFrame(x, INDEXES[index])
    for other in (X.index, np.arange(30) + 5, pd.date_range("2020", periods=30)):
        assert sk.ShapeConstrainedRidge().fit(X, pd.Series(y, other)).score(X, y) > 0.5
