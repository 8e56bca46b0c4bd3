"""Each shape holds by its definition, on data that contradicts it, with inputs of unlike scales."""

import numpy as np
import pytest
from scipy.integrate import simpson

import socpkern as sk
from tests.helpers import GIVEN, both_estimators, dense_grid, open_gap, violations, wavy

SCALES = np.array([1e-3, 1e4])
WIDE = {"kernel": sk.Gaussian(1.5), "lambda_f": 1e-2, "gap_tol": 1e-2}


def fit(shapes, formula, scales=SCALES, **settings):
    """Fit, and check that the shapes were needed and did not flatten the fit."""
    rng = np.random.default_rng(0)
    Z = rng.uniform(0.0, 1.0, (120, len(scales)))
    X, y = (Z + 3.0) * scales, 50.0 * (formula(*Z.T) + 0.02 * rng.standard_normal(len(Z)))
    plain = sk.ShapeConstrainedRidge(extrapolation="kernel", **WIDE | settings).fit(X, y)
    assert plain.verify(shapes).holds is False
    model = sk.ShapeConstrainedRidge(shapes, **WIDE | settings).fit(X, y)
    assert np.ptp(model.predict(X)) > 0.1 * np.ptp(y)
    return model


def pairs(model, count=20_000):
    box = model.domain_
    return np.random.default_rng(1).uniform(box.lower, box.upper, (2, count, len(box.lower)))


def bumpy(a, b):
    return a + b + 0.4 * np.sin(7 * a) + 0.4 * np.sin(6 * b)


@pytest.mark.parametrize(("shape", "sign"), [(sk.Increasing(), 1), (sk.Decreasing(), -1)], ids=repr)
def test_monotone_in_the_product_ordering(shape, sign):
    model = fit([shape], lambda a, b: sign * bumpy(a, b))
    u, v = pairs(model)
    assert (sign * (model.predict(np.maximum(u, v)) - model.predict(u)) >= 0).all()


@pytest.mark.parametrize(("kind", "sign"), [(sk.Convex, 1), (sk.Concave, -1)])
@pytest.mark.parametrize("feature", [0, 1, None])
def test_curvature_by_midpoints(kind, sign, feature):
    model = fit([kind(feature)], lambda a, b: sign * bumpy(a, b))
    u, v = pairs(model)
    if feature is not None:
        v[:, 1 - feature] = u[:, 1 - feature]
    assert (
        sign * (model.predict(u) + model.predict(v) - 2 * model.predict((u + v) / 2)) >= -1e-11
    ).all()


def test_joint_convexity_in_three_inputs():
    def saddle(a, b, c):
        return a**2 + b**2 + c**2 - 3 * a * b

    model = fit(
        [sk.Convex()], saddle, np.array([1e-3, 1.0, 1e4]), kernel=sk.Gaussian(6.0), lambda_f=1e-4
    )
    u, v = pairs(model)
    assert (model.predict(u) + model.predict(v) >= 2 * model.predict((u + v) / 2)).all()


def test_bounds():
    model = fit([sk.NonNegative(), sk.Bounded(upper=40.0)], lambda a, b: bumpy(a, b) - 0.8)
    values = model.predict(dense_grid(model.domain_))
    assert 0.0 <= values.min() < 2.0
    assert 35.0 < values.max() <= 40.0


def test_a_mixed_operator_is_in_the_users_units():
    """The operator is the derivative along one direction, so differences along it are bounded."""
    direction = SCALES * [1.0, -2.0]
    operator = direction[0] * sk.partial(1, 0) + direction[1] * sk.partial(0, 1)
    model = fit([sk.DerivativeBound(operator, lower=-30.0, upper=20.0)], bumpy)
    u = pairs(model)[0]
    u = u[model.domain_.contains(u + 0.01 * direction)]
    slopes = (model.predict(u + 0.01 * direction) - model.predict(u)) / 0.01
    assert -30.0 <= slopes.min() < -29.0
    assert slopes.max() <= 20.0
    np.testing.assert_allclose(model.derivative(u + 0.005 * direction, operator), slopes, atol=0.1)


def test_an_operator_with_a_constant_term_sees_the_intercept():
    operator = sk.partial(0) - 1e3 * sk.partial(1)
    model = fit(
        [sk.DerivativeBound(operator, lower=120.0)], lambda a: 2 + a + np.sin(6 * a), SCALES[1:]
    )
    grid = dense_grid(model.domain_)
    assert 120.0 <= (model.predict(grid) - 1e3 * model.derivative(grid, 1)).min() < 121.0


def test_n_monotone_by_finite_differences():
    model = fit([sk.NMonotone(3)], lambda a: a**3 + 0.3 * np.sin(9 * a), SCALES[1:])
    assert (np.diff(model.predict(dense_grid(model.domain_, 200)), 3) >= 0).all()


@pytest.mark.parametrize("n", [1, 2, 3])
def test_alternating_monotone_by_finite_differences(n):
    model = fit(
        [sk.AlternatingMonotone(n)], lambda a: np.exp(-4 * a) + 0.3 * np.sin(9 * a), SCALES[:1]
    )
    values = model.predict(dense_grid(model.domain_, 200))
    assert all(((-1) ** k * np.diff(values, k) >= 0).all() for k in range(n + 1))


def test_weak_majorization():
    model = fit(
        [sk.WeakMajorizationMonotone()], lambda a, b: 3 * a + bumpy(a, b), np.array([300.0, 1.0])
    )
    u, v = pairs(model)
    v[:, 0] = np.minimum(u[:, 0] + np.linspace(0.0, 1.0, len(u)), model.domain_.upper[0])
    ordered = (np.cumsum(u, axis=1) <= np.cumsum(v, axis=1)).all(axis=1)
    assert (v[ordered, 1] < u[ordered, 1]).sum() > 1000
    assert (model.predict(u[ordered]) <= model.predict(v[ordered])).all()


def test_supermodular():
    model = fit([sk.Supermodular()], lambda a, b: a + np.sin(5 * a) * b)
    u, v = pairs(model)
    ends = model.predict(np.maximum(u, v)) + model.predict(np.minimum(u, v))
    assert (ends >= model.predict(u) + model.predict(v)).all()


def test_passing_through_points_widens_the_domain():
    points = np.array([[2.9, 3.0], [3.5, 3.5]]) * SCALES
    model = fit([sk.PassesThrough(points, [-5.0, 70.0])], bumpy)
    np.testing.assert_allclose(model.predict(points), [-5.0, 70.0], atol=1e-6)


@pytest.mark.parametrize(
    "kernel", [sk.Gaussian(0.8), sk.Matern(1.0), sk.Polynomial(3), sk.Periodic(5.0, 1.0)], ids=repr
)
def test_integral(kernel):
    model = fit([sk.Integral(400.0)], bumpy, kernel=kernel, trend="linear")
    grid = dense_grid(model.domain_, 301**2).reshape(301, 301, 2)
    values = model.predict(grid.reshape(-1, 2)).reshape(301, 301)
    assert simpson(simpson(values, x=grid[0, :, 0]), x=grid[:, 0, 1]) == pytest.approx(
        400.0, rel=1e-7
    )


@both_estimators
@pytest.mark.parametrize(
    "kernel",
    [
        sk.Matern(1.5, 2.5),
        sk.Matern(1.5, 3.5),
        sk.Polynomial(5),
        sk.Periodic(9.0, 0.5),
        sk.Gaussian(0.5) + 2 * sk.Polynomial(1),
    ],
    ids=repr,
)
def test_other_kernels_close_their_gap(kind, kernel):
    X, y = wavy()
    model = kind(constraints=[sk.Increasing()], kernel=kernel, lambda_f=1e-3).fit(X, y)
    assert violations(model, [((1,), 1)]) == 0
    assert np.ptp(model.predict(X), axis=0).min() > 1.0


@open_gap
@pytest.mark.parametrize(
    ("kernel", "shape"),
    [(sk.Laplacian(3.0), sk.Bounded(1.0, 2.0)), (sk.Matern(2.0, 1.5), sk.Increasing())],
    ids=repr,
)
def test_a_kernel_with_no_smoothness_to_spare_still_fits(kernel, shape):
    X, y = wavy()
    model = sk.ShapeConstrainedRidge(
        [shape], kernel=kernel, lambda_f=1e-2, max_points=3000, max_rank=200
    ).fit(X, y)
    assert model.report_.gap < 0.2
    assert np.ptp(model.predict(X)) > 0.5


def test_too_rough_a_kernel_names_one_that_would_do():
    with pytest.raises(ValueError, match=r"Convex\(\) needs .* order 2.*Matern\(nu=2.5\)"):
        sk.ShapeConstrainedRidge([sk.Convex()], kernel=sk.Matern(nu=1.5)).fit(*wavy())


@both_estimators
def test_three_shapes_on_a_noisy_square_root(kind):
    x = np.linspace(0, 1, 80)
    y = np.sqrt(x) + 0.15 * np.random.default_rng(0).standard_normal(80)
    model = kind(constraints=[sk.NonNegative(), sk.Increasing(), sk.Concave()]).fit(x, y)
    assert violations(model, [((0,), 1), ((1,), 1), ((2,), -1)]) == 0
    assert np.abs(np.median(model.predict(x).reshape(80, -1), axis=1) - np.sqrt(x)).mean() < 0.05


@both_estimators
def test_a_least_slope_on_flat_data(kind):
    x, y = np.linspace(0, 10, 50), np.random.default_rng(0).standard_normal(50)
    slopes = (
        kind(constraints=[sk.DerivativeBound(1, lower=0.5)])
        .fit(x, y)
        .derivative(np.linspace(0, 10, 9999))
    )
    assert 0.5 <= slopes.min() < 0.51


@both_estimators
def test_convex_on_one_part_and_concave_on_another(kind):
    x = np.linspace(-3, 3, 90)
    y = np.tanh(x) + 0.1 * np.random.default_rng(0).standard_normal(90)
    model = kind(constraints=[sk.Convex(on=sk.Box(-3, -0.01)), sk.Concave(on=sk.Box(0.01, 3))]).fit(
        x, y
    )
    right = np.linspace(0.01, 3, 9999)
    assert model.derivative(-right, 2).min() >= 0.0 >= model.derivative(right, 2).max()
    assert np.abs(np.median(model.predict(x).reshape(90, -1), axis=1) - np.tanh(x)).max() < 0.15


@pytest.mark.parametrize("on", [None, sk.Box(0.2, 4)], ids=repr)
def test_quantiles_can_share_a_point(on):
    shapes = [sk.PassesThrough(0, 0), sk.NonCrossing(on=on)]
    model = sk.JointQuantileRegressor(constraints=shapes, non_crossing=False, **GIVEN).fit(*wavy())
    np.testing.assert_allclose(model.predict([0.0]), 0.0, atol=1e-7)
    assert np.diff(model.predict(np.linspace(0.2, 4, 9999))).min() >= 0.0
    assert bool(model.report_.touching) == (on is None)


@pytest.mark.parametrize("settings", [{}, GIVEN], ids=str)
def test_a_falling_s_is_the_mirror_of_a_rising_one(settings, tmp_path):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 4, 60))
    y = np.tanh(2 * (x - 1.5)) + 0.2 * rng.normal(size=60)
    rising = sk.ShapeConstrainedRidge([sk.SShaped()], **settings).fit(x, y)
    sk.ShapeConstrainedRidge([sk.SShaped(falling=True)], **settings).fit(x, -y).save(tmp_path / "m")
    falling = sk.load(tmp_path / "m")
    np.testing.assert_allclose(falling.predict(x), -rising.predict(x), atol=1e-3)
    before = x < falling.turning_points_["x"]
    assert falling.derivative(x).max() <= 0 and falling.derivative(x[before], 2).max() <= 0
    assert falling.verify().holds and falling.verify(sk.SShaped()).holds is False
