"""Contrasts, slopes and inverses, against statsmodels and against the shapes."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import socpkern as sk
from socpkern.bands import _inference
from tests.helpers import GIVEN, shop, wavy

Ridge = sk.ShapeConstrainedRidge
LINEAR = {"kernel": sk.Polynomial(1), "lambda_f": 1e-6}
KINDS = {
    "mean": (Ridge, sm.families.Gaussian, lambda rng, link: rng.normal(link)),
    "class": (
        sk.ShapeConstrainedClassifier,
        sm.families.Binomial,
        lambda rng, link: rng.binomial(1, expit(link)),
    ),
    "count": (
        sk.ShapeConstrainedGLM,
        sm.families.Poisson,
        lambda rng, link: rng.poisson(np.exp(link)),
    ),
}


def linear_data(kind, has_groups):
    """Return a number and a flag that is the same within a group, y, the groups, and a GLM."""
    rng, (_, family, draw) = np.random.default_rng(0), KINDS[kind]
    groups = rng.integers(0, 200, 4000)
    X = np.column_stack([rng.random(4000), rng.integers(0, 2, 200)[groups]])
    y = draw(rng, X @ [0.8, 0.5] + has_groups * 0.5 * rng.standard_normal(200)[groups])
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": groups}} if has_groups else {}
    glm = sm.GLM(y, sm.add_constant(X), family()).fit(**errors)
    return X, y, groups if has_groups else None, glm


@pytest.mark.parametrize("has_groups", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_linear_models_contrasts_and_slopes_are_statsmodels(kind, has_groups):
    X, y, groups, glm = linear_data(kind, has_groups)
    model = KINDS[kind][0](**LINEAR).fit(X, y, groups=groups)
    expected, errors = np.column_stack([glm.params, glm.conf_int()])[1:], glm.bse[1:, None]
    assert np.abs((model.contrast(np.eye(2), [0, 0]) - expected) / errors).max() < 0.1
    slopes = model.confidence_band([[0.3, 1]], order=1, feature=0)
    assert np.abs(slopes - expected[0, 1:]).max() < 0.1 * errors[0]


@pytest.mark.parametrize("has_groups", [False, True])
def test_the_default_model_has_about_the_contrasts_of_a_glm(has_groups):
    X, y, groups, glm = linear_data("mean", has_groups)
    model = Ridge([sk.Increasing(0)], interactions=0).fit(X, y, groups=groups)
    number, flag = model.contrast([[0.9, 0], [0.1, 1]], [0.1, 0])
    np.testing.assert_allclose(flag[1:], glm.conf_int()[2], atol=0.2 * glm.bse[2])
    assert number[1] < 0.8 * glm.params[1] < number[2]
    assert 1.0 < (number[2] - number[1]) / (0.8 * np.ptp(glm.conf_int()[1])) < 1.8


@pytest.mark.parametrize("settings", [{}, GIVEN, GIVEN | {"trend": "linear"}], ids=str)
def test_a_slopes_band_is_the_limit_of_contrasts(settings):
    X, y = wavy(150, 2)
    model, step = Ridge(**settings).fit(X * [1, 50], 7 * y), np.array([0, 1e-3])
    rows = np.array([[1.0, 60.0], [3.0, 110.0]])
    quotients = model.contrast(rows + step, rows - step)[:, 1:] / 2e-3
    np.testing.assert_allclose(model.confidence_band(rows, order=(0, 1)), quotients, atol=1e-5)


@pytest.mark.parametrize("settings", [{}, GIVEN], ids=["default", "given"])
def test_limits_keep_what_the_shapes_say_of_slopes(settings):
    (X, y), grid = wavy(60, noise=1.0), np.linspace(0.1, 3.7, 50)
    model = Ridge([sk.DerivativeBound(1, 0, 0.9), sk.Concave()], **settings).fit(X, y)
    for is_simultaneous in (False, True):
        slopes, fitted = (
            model.confidence_band(grid, 0.95, is_simultaneous, order=1),
            model.derivative(grid),
        )
        assert slopes.min() == 0.0 and slopes.max() <= 0.9 and np.diff(slopes, axis=0).max() <= 0.0
        assert (slopes[:, 0] <= fitted).all() and (fitted <= slopes[:, 1]).all()
    assert model.confidence_band(grid, order=2).max() == 0.0
    contrasts = model.contrast(grid + 0.05, grid)
    assert contrasts.min() == 0.0 and contrasts.max() <= 0.9 * 0.05 + 1e-12
    np.testing.assert_allclose(model.contrast(grid, grid + 0.05), -contrasts[:, [0, 2, 1]])


def test_only_a_step_along_monotone_columns_has_a_sign():
    frame = shop(200)[0]
    noise = np.random.default_rng(1).standard_normal(200)
    model = sk.JointQuantileRegressor([0.3, 0.7], [sk.Decreasing("age")], interactions=0)
    row = model.fit(frame, noise).reference_
    older, missing, moved = model.contrast(
        [row | {"age": 8.0}, row | {"age": None}, row | {"age": 8.0, "size": 2.0}], row
    )
    assert older.shape == (2, 3) and older.max() == 0.0 > older.min()
    assert missing[:, 2].min() > 0.0 and moved[:, 2].min() > 0.0
    assert not model.contrast(row, row).any()
    assert not model.confidence_band(row | {"age": None}, order=1, feature="age").any()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_inverses_limits_are_where_the_band_crosses_the_value(sign):
    X, y = wavy(80)
    model = Ridge([sk.Increasing() if sign > 0 else sk.Decreasing()]).fit(X, sign * y)
    (first, last), edges = model.inverse_interval(sign * 2.0), np.array(model.domain_.bounds)[:, 0]
    assert first < model.inverse(sign * 2.0) < last
    crossed = np.diag(model.confidence_band([first, last])[:, ::-sign])
    np.testing.assert_allclose(crossed, sign * 2.0)
    beyond = model.inverse_interval(sign * np.array([-50.0, 50.0]))
    np.testing.assert_array_equal(beyond, [[-np.inf, edges[0]], [edges[1], np.inf]])


def test_the_ed50_of_a_logistic_curve_has_fiellers_limits():
    dose, trials = np.linspace(-2, 2, 9), np.full(9, 60)
    shares = np.random.default_rng(0).binomial(trials, expit(1.5 * dose - 0.4)) / trials
    glm = sm.GLM(shares, sm.add_constant(dose), sm.families.Binomial(), var_weights=trials).fit()
    form = np.outer(glm.params, glm.params) - 1.96**2 * glm.cov_params()
    fieller = np.sort(np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]]))
    model = sk.ShapeConstrainedClassifier([sk.Increasing()], **LINEAR).fit(dose, shares, trials)
    np.testing.assert_allclose(model.inverse_interval(0.5), fieller, atol=2e-3)


def test_an_inverse_in_a_table_has_dates_for_limits():
    frame, y = shop(200)
    model = Ridge([sk.Increasing("sold")], interactions=[("size", "town")]).fit(frame, y)
    value = model.predict(row := model.reference_)[0]
    (first, last), (end, never) = model.inverse_interval([value, 1e3], row)
    assert first < np.datetime64(row["sold"]) < last and end == frame.sold.max() and np.isnat(never)


def test_beyond_the_domain_limits_warn_or_follow_the_line():
    x = np.arange(0, 600, 10.0)
    y = 100 - 0.02 * x + 0.2 * np.random.default_rng(2).standard_normal(60)
    model = Ridge([sk.Decreasing()]).fit(x, y)
    for ask in (model.confidence_band, model.prediction_band, lambda X: model.contrast([5], X)):
        with pytest.warns(UserWarning, match="limits are those at the domain's edge"):
            ask([600])
    model.set_params(extrapolation="linear")
    (edge, far), ((_, *change),) = model.confidence_band([590, 2000]), model.contrast([2000], 590)
    assert far[0] < 60 < far[1] < edge[1] and change[0] < -28.2 < change[1] <= 0
    assert np.diff(model.prediction_band([2000])) > np.diff(far)
    (first, last), point = model.inverse_interval(80), model.inverse(80)
    assert first < 1000 < last and model.predict([point]) == pytest.approx(80)
    np.testing.assert_allclose(
        model.predict_terms([2000])[0] + model.intercept_, model.predict([2000])
    )


def test_a_missing_value_that_is_averaged_has_limits():
    X, y = wavy(100, 2)
    model = Ridge([sk.Increasing(0)], missing="average").fit(pd.DataFrame(X, columns=["a", "b"]), y)
    row, other = {"a": None, "b": 1.0}, {"a": 1.0, "b": None}
    ((lower, upper),), ((change, *limits),) = model.confidence_band(row), model.contrast(row, other)
    assert lower < model.predict(row) < upper < lower + 2 and limits[0] <= change <= limits[1]
    assert model.contributions(row, other).sum() == pytest.approx(change)
    assert np.isfinite(model.inverse_interval(model.predict(other), other)).any()


def test_all_answers_share_one_estimate_in_any_order(monkeypatch):
    (frame, y), made = shop(150), []
    monkeypatch.setattr(_inference, "FormMaker", _recording(_inference.FormMaker, made))
    model = Ridge([sk.Increasing("size")], interactions=0).fit(frame, y)
    loaded, rows = pickle.loads(pickle.dumps(model)), frame[:3]
    questions = [
        lambda m, **data: m.confidence_band(rows, simultaneous=True, **data),
        lambda m, **data: m.contrast(rows, frame[3:6], **data),
        lambda m, **data: m.term_table(**data)["p_value"],
        lambda m, **data: m.effect_table("town", **data)["upper"],
        lambda m, **data: m.inverse_interval(1.0, rows, **data),
        lambda m, **data: m.prediction_band(rows, **data),
    ]
    answers = [ask(model) for ask in questions]
    for ask, answer in zip(questions[::-1], answers[::-1], strict=True):
        with pytest.raises(ValueError, match="needs the training rows"):
            ask(loaded)
        np.testing.assert_allclose(ask(loaded, data=(frame, y)), answer)
    assert len(made) == 2 and len(pickle.dumps(model)) < 1.01 * len(pickle.dumps(loaded))


def _recording(function, calls):
    return lambda *arguments: calls.append(arguments) or function(*arguments)


def test_bad_arguments_are_named():
    X, y = wavy(40, 2)
    model = Ridge().fit(X, y)
    with pytest.raises(ValueError, match="one for each of X's 40, but has 3"):
        model.contrast(X, X[:3])
    with pytest.raises(ValueError, match="offset belongs to the band of a prediction"):
        model.confidence_band(X, order=1, feature=0, offset=1.0)
    with pytest.raises(ValueError, match="proven monotone"):
        model.inverse_interval(1.0, X)


def test_a_flag_that_the_fit_shrinks_keeps_the_limits_of_a_regression():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(300), rng.integers(0, 2, 300)])
    y = rng.normal(X[:, 0])
    model = Ridge(interactions=0).fit(X, y)
    glm = sm.OLS(y, sm.add_constant(X)).fit()
    assert model.term_table()["df"][1] < 0.8
    limits = model.contrast([[0.5, 1]], [0.5, 0])[0, 1:]
    np.testing.assert_allclose(limits, glm.conf_int()[2], atol=0.25 * glm.bse[2])
