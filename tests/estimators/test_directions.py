import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from bench.directions import KINDS, warns
from tests.helpers import GIVEN, both_estimators, open_gap, shop

pytestmark = pytest.mark.filterwarnings("error::socpkern.DirectionWarning")
RNG = np.random.default_rng(0)
X, NOISE = RNG.random(2000), RNG.normal(size=2000)


def test_the_classifier_says_which_class_the_shape_is_about():
    y = np.where(np.random.default_rng(1).random(2000) < X, "bad", "good")
    with pytest.warns(sk.DirectionWarning, match="other way.* of 'good' falls as 'debt' rises"):
        sk.ShapeConstrainedClassifier([sk.Increasing()]).fit(pd.Series(X, name="debt"), y)
    sk.ShapeConstrainedClassifier([sk.Decreasing()]).fit(X, y)


@open_gap
@both_estimators
@pytest.mark.parametrize("settings", [{}, GIVEN], ids=str)
def test_a_dozen_clear_rows_are_enough(kind, settings):
    with pytest.warns(sk.DirectionWarning, match="y rises as 'x' rises"):
        kind(constraints=[sk.Decreasing()], **settings).fit(X[:12], X[:12] + 0.02 * NOISE[:12])


def test_only_the_wrong_columns_of_a_table_are_named():
    frame, y = shop()
    with pytest.warns(sk.DirectionWarning) as seen:
        sk.ShapeConstrainedRidge([sk.Increasing()]).fit(frame, y)
    assert "ask: price falls as 'age' rises. " in str(seen[0].message)


@pytest.mark.parametrize("kind", KINDS)
def test_a_correlated_column_neither_fakes_nor_hides_it(kind):
    assert not warns(kind, 2000, 0.0, 0)
    assert warns(kind, 4000, -1.5, 0)


@pytest.mark.parametrize(
    "y",
    [NOISE, 0 * X, np.sin(4 * X - 1) + 0.1 * NOISE, X + 0.3 * np.sin(20 * X)],
    ids=["noise", "constant", "a late fall", "waves"],
)
def test_a_flat_or_mostly_rising_column_passes(y):
    assert sk.ShapeConstrainedRidge([sk.Increasing()]).fit(X, y).verify().holds


def test_an_offset_and_special_values_are_no_trend():
    x, counts = np.where(NOISE > 1, 9.0, X), RNG.poisson(np.exp(2 - 3 * X) * (NOISE <= 1))
    model = sk.ShapeConstrainedGLM([sk.Increasing()], special_values={0: 9})
    model.fit(x, counts, offset=-3 * X)
    with pytest.warns(sk.DirectionWarning):
        model.fit(x, counts)
