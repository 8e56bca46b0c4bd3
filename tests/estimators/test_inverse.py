import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import socpkern as sk
from tests.helpers import GIVEN, shop, wavy

X, Y = wavy()


@pytest.mark.parametrize("settings", [{}, GIVEN], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_it_finds_scipys_roots(settings, sign):
    shape = sk.Increasing() if sign > 0 else sk.Decreasing()
    model = sk.ShapeConstrainedRidge([shape], **settings).fit(X, sign * Y)
    ends = X.min(), X.max()
    values = np.linspace(*model.predict(ends), 7)[2:-1]
    roots = [brentq(lambda x, v=v: model.predict([x])[0] - v, *ends, xtol=1e-13) for v in values]
    np.testing.assert_allclose(model.inverse(values), roots, atol=1e-7)
    np.testing.assert_allclose(model.inverse(model.predict(ends)), ends, atol=1e-6)
    assert np.isnan(model.inverse(model.predict(ends) + sign * np.array([-1e-6, 1e-6]))).all()
    assert isinstance(model.inverse(values[0]), float) and model.inverse([]).shape == (0,)


@pytest.mark.parametrize("n", [50, 54, 58, 60])
def test_a_plateau_gives_its_start_and_a_pinned_end_is_found(n):
    flat = sk.DerivativeBound(1, 0, 0, on=sk.Box(1, 2))
    sides = sk.Increasing(on=sk.Box(0, 1)), sk.Increasing(on=sk.Box(2, 4))
    x = np.linspace(0, 4, n)
    model = sk.ShapeConstrainedRidge([*sides, flat, sk.PassesThrough(0, 0)])
    model.fit(x, x - np.clip(x - 1, 0, 1))
    np.testing.assert_allclose(model.inverse([0, *model.predict([1.7])]), [0, 1], atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_all_values_on_the_plateau_behind_a_pin_give_its_start(sign):
    x = np.linspace(0, 4, 50)
    shape = sk.Increasing() if sign > 0 else sk.Decreasing()
    model = sk.ShapeConstrainedRidge([shape, sk.Bounded(-2, 2), sk.PassesThrough(2, 2 * sign)])
    values = model.fit(x, sign * x).predict(np.linspace(2, 4, 41))
    np.testing.assert_allclose(model.inverse(values), 2, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n", [52, 56])
def test_all_values_on_the_plateau_between_two_pins_give_its_start(n, sign):
    x = np.linspace(0, 4, n)
    shape = sk.Increasing() if sign > 0 else sk.Decreasing()
    model = sk.ShapeConstrainedRidge([shape, sk.PassesThrough([1, 2], [sign, sign])])
    values = model.fit(x, sign * (x - np.clip(x - 1, 0, 1))).predict(np.linspace(1, 2, 41))
    np.testing.assert_allclose(model.inverse(values), 1, atol=1e-3)


def test_the_dose_of_half_the_effect_under_each_link():
    dose = np.arange(10.0)
    killed = sk.ShapeConstrainedClassifier([sk.SShaped()]).fit(dose, expit(dose - 4), [500] * 10)
    np.testing.assert_allclose(killed.inverse([0.5, 0.9]), [4, 4 + np.log(9)], atol=0.05)
    assert np.isnan(killed.inverse([-1, 0, 1, 2])).all()
    left = sk.ShapeConstrainedGLM([sk.Decreasing(), sk.Bounded(upper=900)]).fit(dose, 1e3 / 2**dose)
    inverse = left.inverse([125, 0, 901])
    assert inverse[0] == pytest.approx(3, abs=0.05) and np.isnan(inverse[1:]).all()


def test_each_quantile_has_its_own():
    model = sk.JointQuantileRegressor([0.2, 0.8], [sk.Increasing()]).fit(X, Y)
    ((late, early),) = model.inverse([1.5])
    assert early < late
    np.testing.assert_allclose(model.predict([late, early]).diagonal(), 1.5)


def test_the_other_columns_come_from_x():
    frame, y = shop()
    model = sk.ShapeConstrainedRidge([sk.Increasing(["size", "sold"])]).fit(frame, y)
    rows = frame[:20]
    values, others = model.predict(rows), rows.drop(columns="size")
    for given in (rows, others, rows.assign(size=np.nan)[rows.columns[::-1]]):
        np.testing.assert_allclose(model.inverse(values, given, "size"), rows["size"], rtol=1e-6)
    sizes = model.inverse(1.0, others, "size")
    np.testing.assert_allclose(model.predict(others.assign(size=sizes)), 1.0)
    assert (np.diff(model.inverse([0.0, 1.0, 2.0], others[:1], "size")) > 0).all()
    dates = model.inverse(values + np.r_[100, np.zeros(19)], rows, "sold")
    assert np.isnat(dates[0]) and (abs(dates - rows.sold)[1:] < pd.Timedelta("1min")).all()
    for arguments, message in [
        ((1.0, rows), r"those are: \['size', 'sold'\]"),
        ((1.0, rows, "age"), "none is proven along 'age'"),
        ((1.0, rows, "town"), "holds text"),
        ((1.0, None, "size"), "needs X"),
        (([1.0, 2.0], rows, "size"), "X has 20 rows"),
        ((np.nan, rows, "size"), "values contains"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.inverse(*arguments)


def test_an_array_may_leave_the_column_out():
    points, y = wavy(80, 2)
    model = sk.ShapeConstrainedRidge([sk.Increasing(1)], **GIVEN).fit(points, y)
    inverse = model.inverse(2.0, [1.0, 3.0])
    np.testing.assert_array_equal(model.inverse(2.0, [[1.0, 0.0], [3.0, np.nan]]), inverse)
    np.testing.assert_allclose(model.predict(np.c_[[1.0, 3.0], inverse]), 2.0)


@pytest.mark.parametrize("shapes", [[], [sk.Increasing(on=sk.Box(0, 2))], [sk.Unimodal(at=2)]])
def test_a_curve_that_may_turn_is_refused(shapes):
    with pytest.raises(ValueError, match="none is proven along 'x'"):
        sk.ShapeConstrainedRidge(shapes).fit(X, Y).inverse(1.0)
