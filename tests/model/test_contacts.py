"""Shapes that touch, and turning points, in the default model."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

import socpkern as sk
from bench.cases import load
from tests.helpers import shop, violations

R = sk.ShapeConstrainedRidge
X, GRID = np.linspace(0, 10, 50), np.linspace(0, 10, 20_001)
NOISE = np.random.default_rng(0).standard_normal(50)
ROUNDING = 1e-10  # what these fits may miss a touching shape by, before any clamp


def unclamped(model, x, order=0):
    """Return a derivative of the formula itself, by SciPy from the knots and coefficients."""
    fitted = model._model
    knots = np.pad(model.kernel_.knots, 3, mode="edge")
    values = BSpline(knots, fitted.first_term.coefficients, 3)(x, order)
    if order:
        return fitted.units.y_scale * values
    return fitted.units.y_scale * (values + fitted.solution.biases) + fitted.units.y_shift


def test_a_distribution_function_ends_at_zero_and_one():
    x = np.linspace(0.1, 0.9, 9)
    model = R([sk.Increasing(), sk.Bounded(0, 1), sk.PassesThrough(0, 0), sk.PassesThrough(1, 1)])
    values = model.fit(x, x**2).predict(GRID / 10)
    np.testing.assert_allclose(values[[0, 10_000, -1]], [0, 0.25, 1], atol=1e-3)
    assert 0.0 <= values.min() < 1e-10 and 1 - 1e-10 < values.max() <= 1.0
    assert np.diff(values).min() >= 0.0
    assert np.abs(unclamped(model, GRID / 10)[:, 0] - values).max() < ROUNDING


@pytest.mark.parametrize(
    "others", [[], [sk.Increasing()], [sk.Increasing(), sk.Concave()]], ids=len
)
def test_a_plateau_is_exactly_flat(others):
    model = R([sk.DerivativeBound(1, 0, 0, on=sk.Box(7, 10)), *others]).fit(X, np.minimum(X, 5))
    np.testing.assert_allclose(model.predict([0, 2, 9]), [0, 2, 5], atol=0.01)
    assert np.ptp(model.predict(GRID[GRID >= 7])) == 0.0
    assert violations(model, [(1, 1)] * bool(others)) == 0
    assert np.abs(unclamped(model, GRID[GRID >= 7], 1)).max() < ROUNDING
    assert not others or unclamped(model, GRID, 1).min() > -ROUNDING


def test_a_tilted_plateau_is_not_hidden():
    model = R([sk.DerivativeBound(1, 0, 0, on=sk.Box(7, 10))]).fit(X, np.minimum(X, 5))
    model._model.first_term.coefficients[-1] *= -1
    assert model.derivative([9.99])[0] == pytest.approx(unclamped(model, [9.99], 1)[0, 0])
    assert model.derivative([9.99])[0] < -1 and model.verify().holds is False


def test_a_touching_slope_is_clamped_where_another_column_is_outside_the_domain():
    rows = np.column_stack([X, NOISE])
    flat = sk.DerivativeBound(1, 0, 0, feature=0, on=sk.Between(0, 7))
    model = R([flat], kernel=sk.Spline()).fit(rows, np.minimum(X, 5) + NOISE)
    coefficients = model._model.first_term.coefficients
    coefficients[:, 0] -= 1e-12 * np.arange(len(coefficients))
    assert model.verify().holds
    assert not model.derivative([[9, 0], [9, 50], [9, -50]], feature=0).any()


def test_regions_that_meet_cost_nothing():
    truth = 1 / (1 + np.exp(4 - X))
    errors = [
        np.std(
            R([sk.Convex(on=sk.Box(0, 4 - space)), sk.Concave(on=sk.Box(4 + space, 10))])
            .fit(X, truth + 0.05 * NOISE)
            .predict(X)
            - truth
        )
        for space in (0.0, 0.2)
    ]
    assert errors[0] < 1.1 * errors[1] < 0.03


def test_a_root_through_the_origin():
    model = R([sk.NonNegative(), sk.Concave(), sk.PassesThrough(0, 0)]).fit(
        X, np.sqrt(X) + 0.1 * NOISE
    )
    assert np.abs(model.predict(X) - np.sqrt(X)).mean() < 0.05
    assert violations(model, [(0, 1), (2, -1)]) == 0
    assert unclamped(model, GRID).min() > -ROUNDING and unclamped(model, GRID, 2).max() < ROUNDING


def test_quantiles_fan_out_from_the_origin():
    model = sk.JointQuantileRegressor([0.1, 0.5, 0.9], [sk.PassesThrough(0, 0)]).fit(
        X, X * (1 + 0.3 * NOISE)
    )
    assert np.abs(model.predict([0])).max() < 1e-9 and np.diff(model.predict([9])).min() > 1.5
    assert violations(model, []) == 0
    assert np.diff(unclamped(model, GRID), axis=1).min() > -ROUNDING


def test_a_plateau_and_a_peak_in_a_tables_columns():
    frame, y = shop()
    y = y - (frame.age.fillna(4) - 4) ** 2 / 4
    flat = sk.DerivativeBound(1, 0, 0, feature="size", on=sk.Between("size", 2))
    model = R([sk.Increasing("size"), flat, sk.Unimodal("age")]).fit(frame, y)
    ends = (model.predict(frame.assign(size=s)) for s in (2.1, 3.0))
    np.testing.assert_allclose(*ends, rtol=0, atol=1e-14)
    assert model.turning_points_["age"] == pytest.approx(3.6, abs=0.5)


CURVES = {
    sk.Unimodal: lambda x: np.exp(-((x - 3.5) ** 2) / 3),
    sk.UShaped: lambda x: np.log1p((x - 3.5) ** 2) / 3,
    sk.SShaped: lambda x: 1 / (1 + np.exp(2 * (3.5 - x))),
}


@pytest.mark.parametrize("shape", CURVES)
def test_the_turning_point_is_found_proven_and_saved(shape, tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 5000)
    R([shape()]).fit(x, CURVES[shape](x) + 0.1 * rng.standard_normal(5000)).save(
        tmp_path / "m.json"
    )
    model = sk.load(tmp_path / "m.json")
    at, order = model.turning_points_["x"], shape.order
    assert (
        at == pytest.approx(3.5, abs=0.1) and model.verify().holds and model.verify(shape()).holds
    )
    assert (shape().sign * np.sign(at - GRID) * model.derivative(GRID, order)).min() >= 0.0
    inside = GRID[model.domain_.contains(GRID)]
    signs = shape().sign * np.sign(at - inside)
    assert (signs * unclamped(model, inside, order)[:, 0]).min() > -ROUNDING
    assert model.verify(shape(at=at + 0.5)).holds is False


def test_a_monotone_truth_puts_the_peak_at_an_end():
    assert R([sk.Unimodal()]).fit(X, X).turning_points_ == {"x": 10.0}


def test_a_given_kernel_finds_a_peak():
    model = R([sk.Unimodal()], kernel=sk.Gaussian(0.5), lambda_f=1e-3, gap_tol=1e-2)
    assert model.fit(X, CURVES[sk.Unimodal](X) + 0.05 * NOISE).turning_points_[
        "x"
    ] == pytest.approx(3.5, abs=0.3)


def test_wind_power_is_an_s_with_a_plateau():
    shapes = [sk.SShaped(), sk.DerivativeBound(1, 0, 0, on=sk.Between(0, 15))]
    model = sk.JointQuantileRegressor([0.05, 0.5, 0.95], shapes).fit(*load("wind"))
    assert 7 < model.turning_points_["x"] < 11
    assert not np.ptp(model.predict(np.linspace(15, 25, 99)), axis=0).any()
    assert violations(model, [(1, 1)]) == 0
    slopes = unclamped(model, np.linspace(*model.domain_.bounds, 9999)[:, 0], 1)
    assert slopes.min() > -ROUNDING * slopes.max()
