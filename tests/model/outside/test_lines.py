"""`extrapolation="linear"`, checked on the predictions alone."""

import functools
import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.export.targets import assert_agrees, every_target, predicted, run
from tests.helpers import open_gap, shop, wavy

pytestmark = [open_gap, pytest.mark.filterwarnings("ignore::socpkern.InteractionWarning")]

LINEAR = {"extrapolation": "linear"}
WIDE = np.linspace(-12.0, 16.0, 113)  # the data lie between 0 and 4
EXTREME = np.concatenate([[-1.7e308, -1e300, -1e20], WIDE, [1e20, 1e300, 1.7e308]])
KERNELS = {"splines": {}, "gaussian": {"kernel": sk.Gaussian(1.5), "lambda_f": 1e-3}}


def on_grid(model, first=WIDE, second=WIDE):
    """Return the predictions of two inputs as (first, second, Q)."""
    rows = np.array(list(itertools.product(first, second)))
    return model.predict(rows).reshape(len(first), len(second), -1)


@pytest.mark.parametrize("kernel", [*KERNELS.values(), {**KERNELS["gaussian"], "trend": "linear"}])
def test_a_curve_goes_on_along_its_tangents(kernel):
    model = sk.ShapeConstrainedRidge(**kernel).fit(*wavy())
    ends = np.ravel(model.domain_.bounds)
    values, slopes, inside = model.predict(ends), model.derivative(ends), model.predict([1, 2])
    model.set_params(**LINEAR)
    steps = np.array([-2.0, 3.0])
    np.testing.assert_allclose(model.predict(ends + steps), values + steps * slopes, rtol=1e-12)
    np.testing.assert_allclose(model.derivative(ends + steps), slopes, rtol=1e-12)
    assert not model.derivative(ends + steps, 2).any()
    assert np.array_equal(model.predict([1, 2]), inside)


def test_a_kernel_without_derivatives_follows_a_secant():
    x = np.linspace(0, 4, 200)
    model = sk.ShapeConstrainedRidge(kernel=sk.Laplacian(1.0), lambda_f=1e-8, **LINEAR)
    np.testing.assert_allclose(model.fit(x, 2 * x).predict([-2, 6]), [-4, 12], atol=0.01)


def test_a_pair_gives_the_mean_of_its_tangents():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"a": rng.uniform(0, 1, 900), "b": rng.beta(1, 3, 900), "c": list("uvw") * 300}
    )
    y = X.a * (1 + 4 * X.b) + 0.01 * rng.normal(size=900)
    model = sk.ShapeConstrainedRidge([sk.Increasing("a")], interactions=[("a", "b")], **LINEAR)
    slopes = model.fit(X, y).derivative(X.assign(a=3.0), feature="a")
    assert not np.ptp(slopes)
    assert slopes[0] == pytest.approx(1 + 4 * X.b.mean(), rel=0.05)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("seed", range(3))
def test_monotone_shapes_bounds_and_order_hold_everywhere(kernel, seed):
    X, y = wavy(80, 2, seed, noise=0.6)
    y = y * (1 + X[:, 0] / 4) - 2.5 * X[:, 1]
    bounds = [(-7.0, 6.0), (None, 9.0), (None, None)][seed]
    shapes = [
        sk.Increasing(0),
        sk.Decreasing(1),
        *[sk.Bounded(*bounds) for _ in bounds[seed:2]][:1],
    ]
    settings = KERNELS[kernel] or {"interactions": [(0, 1)]}
    model = sk.JointQuantileRegressor([0.2, 0.5, 0.8], shapes, gap_tol=0.1, **settings, **LINEAR)
    values = on_grid(model.fit(X, y), EXTREME, EXTREME)
    assert np.isfinite(values).all()
    assert np.diff(values, axis=0).min() >= 0.0 >= np.diff(values, axis=1).max()
    assert np.diff(values, axis=2).min() >= 0.0
    assert (bounds[0] or -np.inf) <= values.min() < values.max() <= (bounds[1] or np.inf)
    rows = np.array(list(itertools.product(EXTREME[::3], repeat=2)))
    assert model.derivative(rows, (1, 0)).min() >= 0.0 >= model.derivative(rows, (0, 1)).max()


@pytest.mark.parametrize(("shape", "sign"), [(sk.Convex, 1), (sk.Concave, -1)])
@pytest.mark.parametrize("narrowing", [False, True])
def test_additive_quantiles_keep_their_curvature_and_their_order(shape, sign, narrowing):
    rng = np.random.default_rng(1)
    X = rng.uniform(0, 4, (300, 2))
    spread = 0.1 + (4 - X[:, 0] if narrowing else X[:, 0])
    y = sign * np.square(X - 1.5).sum(axis=1) + spread * rng.normal(size=300)
    model = sk.JointQuantileRegressor([0.1, 0.5, 0.9], [shape(0), shape(1)], interactions=0)
    values = on_grid(model.set_params(**LINEAR).fit(X, y))
    assert min((sign * np.diff(values, 2, axis)).min() for axis in (0, 1)) > -1e-11
    assert np.diff(values, axis=2).min() >= 0.0


@functools.cache
def locally_bounded():
    """The bound holds where x1 ≥ 2, so clipping only there would make the rise along x1 fall."""
    X = np.random.default_rng(0).uniform(0, 4, (150, 2))
    shapes = [sk.Increasing(), sk.Bounded(upper=9.0, on=sk.Between(1, 2.0)), sk.Bounded(-6.0)]
    return sk.ShapeConstrainedRidge(shapes, interactions=0, **LINEAR).fit(X, X.sum(axis=1))


def test_a_bound_on_a_part_stops_the_lines_that_leave_it():
    values = on_grid(locally_bounded())
    assert min(np.diff(values, axis=axis).min() for axis in (0, 1)) >= 0.0
    assert (values.min(), values[:, WIDE >= 2.0].max()) == (-6.0, 9.0)

    x = np.linspace(0, 4, 50)
    shapes = [sk.Convex(), sk.Bounded(upper=5.0, on=sk.Box(0, 1))]
    curve = sk.ShapeConstrainedRidge(shapes, **LINEAR).fit(x, np.square(x - 2))
    np.testing.assert_allclose(curve.predict([-10, 14]), [5, 44], rtol=0.05)


@every_target
def test_bounds_on_a_part_and_extreme_rows_are_exported(target):
    model = locally_bounded()
    ticks = [*EXTREME[::9], 5e-324, -5e-324, 1.7e308]
    rows = pd.DataFrame(itertools.product(ticks, repeat=2), columns=["x0", "x1"])
    assert_agrees(run(target, model, rows), predicted(model, rows), 0.0)


def test_derivatives_are_those_of_the_predictions():
    model, step = locally_bounded(), 1e-6
    rows = np.random.default_rng(0).uniform(-12, 16, (400, 2))
    slopes = [
        (model.predict(rows + shift) - model.predict(rows - shift)) / (2 * step)
        for shift in step * np.eye(2)
    ]
    operator = 2 * sk.partial(1, 0) - sk.partial(0, 1) + 3 * sk.partial(0, 0)
    expected = 2 * slopes[0] - slopes[1] + 3 * model.predict(rows)
    np.testing.assert_allclose(model.derivative(rows, operator), expected, atol=1e-6)


def test_the_rises_add_up_to_what_the_lines_add():
    model = locally_bounded()._fitted()
    rows, value = np.random.default_rng(0).uniform(-12, 16, (200, 2)), model.operator(0)
    clipped = model.evaluate(value, rows, "clip")
    total = clipped + sum(model.lines.rises(clipped, rows).values())
    np.testing.assert_allclose(total, model.evaluate(value, rows, "linear"), atol=1e-12)


def test_shapes_on_parts_of_an_end_all_hold():
    X = np.random.default_rng(0).uniform(0, 4, (300, 2))
    shapes = [
        sk.Increasing(0, on=sk.Between(1, 3.0)),
        sk.Decreasing(0, on=sk.Between(1, None, 1.0)),
    ]
    model = sk.ShapeConstrainedRidge(shapes, interactions=[(0, 1)], **LINEAR)
    values = on_grid(model.fit(X, X[:, 0] * (X[:, 1] - 1.5)))
    assert np.diff(values[:, WIDE >= 3.0], axis=0).min() >= 0.0
    assert np.diff(values[:, WIDE <= 1.0], axis=0).max() <= 0.0


def test_a_turning_point_at_an_end_and_a_bound_on_the_slope_hold():
    x = np.linspace(0, 4, 40)
    peaked = sk.ShapeConstrainedRidge([sk.Unimodal(at=4.0)], **LINEAR).fit(x, x)
    assert peaked.predict([9.0]) == peaked.predict([4.0])
    gentle = sk.ShapeConstrainedRidge([sk.DerivativeBound(1, 0.5, 0.8)], **LINEAR).fit(x, x * x / 4)
    slopes = gentle.derivative(WIDE)
    assert 0.5 <= slopes.min() < slopes.max() <= 0.8


def test_bounds_under_a_link_hold_exactly():
    x = np.linspace(0, 4, 200)
    y = np.random.default_rng(0).random(200) < 0.3 + 0.1 * x
    model = sk.ShapeConstrainedClassifier([sk.Increasing(), sk.Bounded(0.1, 0.9)], **LINEAR)
    risks = model.fit(x, y).predict_proba(EXTREME)[:, 1]
    assert 0.1 <= risks[0] < 0.1 + 1e-15
    assert 0.9 - 1e-15 < risks[-1] <= 0.9
    assert np.diff(risks).min() >= 0.0


def test_special_and_missing_values_and_levels_are_on_no_line():
    frame, y = shop(200)
    frame.loc[:20, "size"] = -9.0
    model = sk.ShapeConstrainedRidge(special_values={"size": [-9]}, interactions=0).fit(frame, y)
    rows = frame[:3].assign(age=np.nan, town=[None, "north", "south"])
    expected = model.predict(rows)
    assert np.array_equal(model.set_params(**LINEAR).predict(rows), expected)
    later = model.predict(rows.assign(sold=pd.Timestamp("2030-01-01")))
    assert (later > expected + 1.0).all()


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_saved_model_has_the_same_lines(kernel, tmp_path):
    X, y = wavy(60, 2)
    model = sk.ShapeConstrainedRidge(**KERNELS[kernel] or {"interactions": [(0, 1)]}).fit(X, y)
    model.save(tmp_path / "model.json")
    copies = sk.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))
    for again in copies:
        expected = on_grid(model.set_params(**LINEAR), WIDE[::8], WIDE[::8])
        assert np.array_equal(on_grid(again.set_params(**LINEAR), WIDE[::8], WIDE[::8]), expected)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_released_model_takes_lines(version):
    for path in (Path(__file__).parents[2] / "released" / f"version_{version}").glob("*.json"):
        model = sk.load(path)._fitted()
        lower, upper = model.units.domain.bounds
        has_levels = [bool(column.levels) for column in model.units.columns]
        rows = np.where(has_levels, lower, [2 * lower - upper, 2 * upper - lower])
        values = model.evaluate(model.operator(0), rows, "linear")
        assert np.isfinite(values).all(), path.name
