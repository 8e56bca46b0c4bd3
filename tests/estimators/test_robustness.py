"""What users of other packages have reported."""

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from bench.cases import LEVELS, synthetic
from tests.helpers import GIVEN, both_estimators, violations, wavy

X, Y = wavy()
GRID = np.linspace(-0.5, 4.5, 101)
RISING = {"constraints": [sk.Increasing()], **GIVEN}


def in_units(kind, x_scale, x_shift, y_scale, y_shift, **settings):
    def box(a, b):
        return sk.Box(a * x_scale + x_shift, b * x_scale + x_shift)

    shapes = [sk.Increasing(on=box(0.5, 3.0)), sk.Bounded(upper=2.5 * y_scale + y_shift)]
    model = kind(constraints=shapes, domain=box(-0.5, 4.5), **settings)
    model.fit(X * x_scale + x_shift, Y * y_scale + y_shift)
    predictions = model.predict(GRID * x_scale + x_shift)
    assert predictions.max() <= 2.5 * y_scale + y_shift
    return (predictions - y_shift) / y_scale


@both_estimators
@pytest.mark.parametrize(
    "units",
    [
        (1, 0, 1e8, 0),
        (1, 0, 1e-8, 0),
        (1, 0, 1, 1e6),
        (5e4, 0, 1, 0),
        (86_400, 1.7e9, 1, 0),
        (1e-12, 0, 1e150, 0),
    ],
)
def test_units_only_rescale_the_fit(kind, units):
    np.testing.assert_allclose(
        in_units(kind, *units, **GIVEN), in_units(kind, 1, 0, 1, 0, **GIVEN), atol=1e-5
    )


def test_units_do_not_change_what_is_chosen():
    scaled = in_units(sk.ShapeConstrainedRidge, 86_400, 1.7e9, 1e8, 1e9)
    np.testing.assert_allclose(scaled, in_units(sk.ShapeConstrainedRidge, 1, 0, 1, 0), atol=1e-5)


@both_estimators
def test_weights_are_repetitions_and_order_is_nothing(kind):
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 4, len(Y))
    counts[X.argmax()] = 0
    rows = rng.permutation(np.repeat(np.arange(len(Y)), counts))
    weighted, repeated = kind(**RISING).fit(X, Y, counts), kind(**RISING).fit(X[rows], Y[rows])
    np.testing.assert_array_equal(weighted.predict(GRID), repeated.predict(GRID))


@both_estimators
@pytest.mark.parametrize("settings", [GIVEN, {}], ids=["given", "auto"])
@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([1.0], [3.0]),
        ([1.0, 2.0], [3.0, 5.0]),
        ([1.0, 2.0, 3.0, 4.0, 5.0], [1.0, 3.0, 2.0, 5.0, 4.0]),
        ([0.0, 1.0] * 10, np.tile([0.0, 4.0], 10) + np.linspace(0, 1, 20)),
        ([2.0] * 9, np.arange(9.0)),
        (np.column_stack([X, np.full(len(X), 7.0)]), Y),
        (X, np.full(len(X), 0.1)),
    ],
    ids=["1 row", "2 rows", "5 rows", "two x", "one x", "constant column", "constant y"],
)
def test_degenerate_data_gets_a_sensible_fit(kind, settings, x, y):
    model = kind(constraints=[sk.Increasing()], **settings).fit(x, y)
    predictions = model.predict(x).reshape(len(y), -1)
    room = 0.3 * np.ptp(y) + 1e-5
    assert min(y) - room <= predictions.min() <= predictions.max() <= max(y) + room
    assert np.abs(np.median(predictions, axis=1) - y).mean() <= np.abs(y - np.mean(y)).mean() + 1e-5


@pytest.mark.parametrize("settings", [GIVEN, {}], ids=["given", "auto"])
def test_one_huge_y_leaves_the_quantiles_on_the_rest(settings):
    x = np.linspace(0, 1, 100)
    y = 1 + x + 0.1 * np.random.default_rng(0).standard_normal(100)
    y[40] *= 1e6
    model = sk.JointQuantileRegressor(constraints=[sk.Increasing()], **settings).fit(x, y)
    assert np.abs(model.predict(x)[:, 2] - 1 - x).max() < 0.2
    ridge = sk.ShapeConstrainedRidge([sk.Increasing()], **settings).fit(x, y)
    assert ridge.predict(x).mean() == pytest.approx(y.mean(), rel=1e-3)


@both_estimators
def test_containers_do_not_matter_and_are_not_changed(kind):
    points, y = (np.round(8 * array) for array in wavy(d=2))
    frozen = [points.copy(), y.copy(), np.ones(len(y))]
    for array in frozen:
        array.flags.writeable = False
    expected = kind(**GIVEN).fit(*frozen).predict(frozen[0])
    for convert in (
        np.ndarray.tolist,
        np.int32,
        np.float32,
        np.asfortranarray,
        lambda a: a.astype(object),
    ):
        given = convert(points), convert(y)
        np.testing.assert_array_equal(kind(**GIVEN).fit(*given).predict(given[0]), expected)
        np.testing.assert_array_equal(given[0], frozen[0])
        np.testing.assert_array_equal(given[1], frozen[1])


@pytest.mark.parametrize("levels", [(0.49, 0.5, 0.51), (0.01, 0.99)])
@pytest.mark.parametrize("settings", [GIVEN, {}], ids=["given", "auto"])
def test_close_and_extreme_levels(levels, settings):
    x, y = wavy(32)
    model = sk.JointQuantileRegressor(levels, **settings).fit(x, y)
    assert violations(model, []) == 0
    assert np.abs((y[:, None] < model.predict(x)).mean(axis=0) - levels).max() < 0.2


@pytest.mark.parametrize("n", [10_000, 30_000])
def test_each_level_has_its_share_of_points_below(n):
    x, y = synthetic(n)
    levels = (0.01, *LEVELS, 0.99)
    model = sk.JointQuantileRegressor(
        levels, [sk.Increasing()], kernel=sk.Gaussian(0.5), lambda_f=1e-5
    ).fit(x, y)
    np.testing.assert_allclose((y[:, None] < model.predict(x)).mean(axis=0), levels, atol=0.005)


def test_far_outside_the_domain():
    model = sk.JointQuantileRegressor(
        constraints=[sk.Increasing(), sk.Bounded(0.5, 2.5)], **GIVEN
    ).fit(X, Y)
    far = [-1e300, -1e6, -1.0, 2.0, 5.0, 1e6, 1e300]
    values = model.predict(far)
    assert min(np.diff(values, axis=0).min(), np.diff(values, axis=1).min()) >= 0.0
    assert 0.5 <= values.min() <= values.max() <= 2.5
    assert np.flatnonzero(model.derivative(far).any(axis=1)).tolist() == [3]
    assert (model.set_params(extrapolation="kernel").predict([9.0]) != values[-1]).all()
    with pytest.raises(ValueError, match=r"X row 1, \[9.0\], is outside the domain"):
        model.set_params(extrapolation="raise").predict([2.0, 9.0])


def test_a_row_outside_the_domain_is_refused_with_its_column():
    table = {"age": np.arange(12.0), "town": ["u", "v"] * 6, "size": np.arange(12.0) % 5}
    model = sk.ShapeConstrainedRidge(interactions=0, extrapolation="raise")
    model.fit(pd.DataFrame(table), np.arange(12.0))
    with pytest.raises(ValueError, match=r"row 1, .* column 'size', which runs from 0.0 to 4.0"):
        model.predict({"age": [3, 3], "town": ["u", "v"], "size": [2, 7]})


@both_estimators
@pytest.mark.parametrize("settings", [{}, {"trend": "linear"}])
def test_a_prediction_does_not_depend_on_the_other_rows(kind, settings):
    points, y = wavy(d=2)
    model = kind(**RISING, **settings).fit(points, y)
    whole = model.predict(points)
    for rows in [[0], [5] * 7, [3] * 10_001, range(1, 14), range(len(y) - 1, -1, -1)]:
        np.testing.assert_array_equal(model.predict(points[rows]), whole[rows])


def test_derivatives_agree_with_finite_differences():
    points, y = wavy(d=2)
    model = sk.ShapeConstrainedRidge(trend="linear", **GIVEN).fit(points * [1, 100], y)
    at, step = np.array([[1.0, 200.0], [9.0, 150.0]]), np.array([0.0, 1e-2])
    slopes = (model.predict(at + step) - model.predict(at - step)) / 2e-2
    np.testing.assert_allclose(model.derivative(at, (0, 1)), slopes, rtol=1e-6)


def test_without_standardising_it_is_plain_kernel_ridge():
    model = sk.ShapeConstrainedRidge(
        standardize=False, fit_intercept=False, gap_tol=1e-8, **GIVEN
    ).fit(X, 300 * Y)
    gram = GIVEN["kernel"](X, X)
    expected = gram @ np.linalg.solve(gram + len(Y) * 1e-3 * np.eye(len(Y)), 300 * Y)
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-2)


@pytest.mark.parametrize("per_function", [False, True])
def test_a_norm_bound_replaces_the_automatic_penalty(per_function):
    model = sk.JointQuantileRegressor(
        [0.2, 0.8], norm_bound=0.5, per_function=per_function, kernel=sk.Gaussian(1.0)
    )
    norms = [model.fit(X, Y)._model.solution.function(q).norm for q in (0, 1)]
    assert model.lambda_f_ == 0.0
    assert (max(norms) if per_function else np.hypot(*norms)) == pytest.approx(0.5, abs=1e-3)


def test_intervals_and_scores():
    model = sk.JointQuantileRegressor(**GIVEN).fit(X, Y)
    np.testing.assert_array_equal(model.predict_interval(X), model.predict(X)[:, [0, 4]])
    np.testing.assert_array_equal(model.predict_interval(X, 0.4), model.predict(X)[:, [1, 3]])
    with pytest.raises(ValueError, match=r"\[0.025, 0.975\]"):
        model.predict_interval(X, 0.95)
    assert model.score(X, Y + 1.0) < model.score(X, Y) < 0.0
