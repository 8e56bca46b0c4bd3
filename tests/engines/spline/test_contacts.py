"""Many curves under shapes that touch, against CVXPY with the contacts written as equations."""

import os

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import BSpline

import socpkern as sk
from bench.slowest import draw_touching_curves, draw_touching_table
from socpkern.engines.spline._engine import SplineEngine

COUNT = int(os.environ.get("SOCPKERN_RANDOM_PROBLEMS", 40))
LEVELS = np.linspace(0.1, 0.9, 9)
BEYOND = sk.Box(0.75, 1)
pytestmark = pytest.mark.filterwarnings("ignore::socpkern.DirectionWarning")


def step(n, noise=0.05):
    rng = np.random.default_rng(0)
    x = np.r_[0, 1, rng.random(n - 2)]
    return x, (x > 0.5) + 0.5 * x + noise * rng.standard_normal(n)


# Each has its shapes, and their rows for f(points, order of derivative).
CONTACTS = {
    "flat": (
        [sk.Increasing(), sk.DerivativeBound(1, 0, 0, on=BEYOND)],
        lambda f, x: [f(x, 1) >= 0, f(x[x >= 0.75], 1) == 0],
    ),
    "straight": ([sk.DerivativeBound(2, 0, 0, on=BEYOND)], lambda f, x: [f(x[x >= 0.75], 2) == 0]),
    "constant": ([sk.Bounded(1, 1, on=BEYOND)], lambda f, x: [f(x[x >= 0.75], 0) == 1]),
    "pinned between knots": (
        [sk.NonNegative(), sk.PassesThrough(0.31, 0)],
        lambda f, x: [f(x, 0) >= 0, f([0.31], 0) == 0, f([0.31], 1) == 0],
    ),
    "flat to the end of a pin's piece": (
        [sk.Increasing(), sk.NonNegative(), sk.PassesThrough(0.31, 0)],
        lambda f, x: [f(x, 1) >= 0, f(x[x <= 1 / 3], 0) == 0],
    ),
}


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize("is_band", [True, False])
@pytest.mark.parametrize("name", CONTACTS)
def test_touching_quantiles_bracket_cvxpys_optimum(name, is_band, has_intercept, monkeypatch):
    monkeypatch.setattr("socpkern.engines.spline.shapes._shapes.MANY_KNOTS", 0 if is_band else 99)
    (x, y), (shapes, rows) = step(60), CONTACTS[name]
    kernel = sk.Spline(np.linspace(0, 1, 25), 0.1, nu=1.5)
    settings = {"lambda_f": 1e-4, "standardize": False, "fit_intercept": has_intercept}
    model = sk.JointQuantileRegressor(LEVELS, shapes, kernel=kernel, **settings).fit(x, y)
    assert model.report_.gap <= 1e-3 and model.report_.touching and model.verify().holds

    # The B-spline coefficients are variables too, which keeps the rows of a fine grid sparse.
    w, c, b = cp.Variable((27, 9)), cp.Variable((27, 9)), cp.Variable((1, 9))
    grid, splines = (
        np.linspace(0, 1, 961),
        BSpline(np.r_[0, 0, 0, kernel.knots, 1, 1, 1], np.eye(27), 3),
    )

    def f(points, order):
        values = sparse.csr_array(splines(points, order) / 24**order) @ c
        return values + np.full((len(points), 1), float(has_intercept and not order)) @ b

    rest = y[:, None] - f(x, 0)
    loss = cp.sum(cp.maximum(rest @ np.diag(LEVELS), rest @ np.diag(LEVELS - 1))) / 60
    asked = [c == kernel.loadings @ w, *rows(f, grid), cp.diff(f(grid, 0), axis=1) >= 0]
    best = cp.Problem(cp.Minimize(loss + 1e-4 * cp.sum_squares(w)), asked).solve(cp.CLARABEL)
    assert model.report_.lower_bound <= best * (1 + 1e-4)
    assert best * (1 - 1e-5) <= model.report_.objective <= best * (1 + 2e-3)


def test_a_pin_on_a_bound_leaves_the_slope_free_at_the_end_of_the_region():
    x = np.linspace(0, 1, 50)
    for y, end in ((x, 0), (1 - x, 1)):
        model = sk.ShapeConstrainedRidge([sk.NonNegative(), sk.PassesThrough(end, 0)]).fit(x, y)
        assert model.predict(x) == pytest.approx(y, abs=1e-3)


@pytest.mark.parametrize("is_lower", [True, False])
@pytest.mark.parametrize("is_rising", [True, False])
@pytest.mark.parametrize("region", [(0, 1), (0.25, 0.75)])
def test_a_plateau_lies_on_one_side_of_its_pin_and_within_the_region(region, is_rising, is_lower):
    """The truth has the shapes, and leaves its bound wherever they let it."""
    x, on, sign = np.linspace(0, 1, 201), sk.Box(*region), 1 if is_lower else -1
    u = x if is_rising == is_lower else 1 - x
    y = sign * (np.maximum(u - 0.5, 0) ** 3 + np.maximum(region[0] - u, 0) ** 3)
    shapes = [
        (sk.Increasing if is_rising else sk.Decreasing)(on=on),
        sk.Bounded(lower=0) if is_lower else sk.Bounded(upper=0),
        sk.PassesThrough(0.5, 0),
    ]
    model = sk.ShapeConstrainedRidge(shapes).fit(x, y)
    assert model.report_.gap <= 1e-3 and model.predict(x) == pytest.approx(y, abs=1e-5)


def test_a_pin_just_off_a_bound_leaves_the_slope_free():
    x, shapes = np.linspace(0, 1, 200), [sk.NonNegative(), sk.PassesThrough(0.51, 1e-4)]
    model = sk.ShapeConstrainedRidge(shapes, gap_tol=1e-5).fit(x, (x - 0.5) ** 2)
    assert model.derivative([0.51]) == pytest.approx(0.02, abs=2e-3)


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize(
    ("shapes", "names"),
    [
        ([sk.Bounded(0, 1), sk.PassesThrough(0.3, 1.0001)], ["Bounded", "PassesThrough"]),
        ([sk.Increasing(), sk.PassesThrough([0.2, 0.8], [1, 0])], ["Increasing", "PassesThrough"]),
        (
            [sk.NonNegative(), sk.PassesThrough(0, 0), sk.DerivativeBound(1, upper=-1e-3)],
            ["NonNegative", "PassesThrough", "DerivativeBound"],
        ),
    ],
)
def test_a_contradiction_is_named(shapes, names, count):
    with pytest.raises(sk.InfeasibleError) as caught:
        sk.JointQuantileRegressor(LEVELS[:count], shapes).fit(*step(60, 0.3))
    assert all(name in str(caught.value) for name in names)


def check(model, X, y):
    """Fit, and check the gap and the shapes that `predict` can show."""
    assert model.fit(X, y).report_.gap <= 1e-3 and model.verify().holds
    grid = np.random.default_rng(0).random((2000, X.shape[1]))
    values = model.predict(grid).reshape(2000, -1)
    assert np.diff(values, axis=1).min(initial=0.0) >= 0.0
    for shape in model.constraints:
        inside = values[shape.on.contains(grid)] if getattr(shape, "on", None) else values
        if isinstance(shape, sk.Bounded):
            assert shape.lower - 1e-9 <= inside.min() <= inside.max() <= shape.upper + 1e-9
        elif isinstance(shape, sk.PassesThrough):
            assert model.predict([shape.x]) == pytest.approx(shape.y, abs=1e-7)


# Without noise, 14, 20 and 246 need the multipliers of the rows at points. 109 is straight on a
# stretch, and 61 has a plateau so short that the tolerance of its contact lowers the objective.
# In 339 a curve lies far from all rows, and 754 has a plateau that ends in a turning point.
@pytest.mark.parametrize("seed", [14, 20, 61, 109, 246, 339, 754])
def test_hard_touching_curves_close_their_gap(seed):
    check(*draw_touching_curves(seed))


def test_a_slope_that_touches_in_a_pair_is_proven_on_the_solvers_mesh():
    check(*draw_touching_table(98))


@pytest.mark.parametrize("seed", [347, 513])
def test_a_pair_that_is_pinned_to_a_bound_needs_only_a_small_mesh(seed):
    model, X, y = draw_touching_table(seed)
    check(model.set_params(max_points=450), X, y)


def test_quantiles_are_fitted_together_if_their_central_curve_leaves_no_room(monkeypatch):
    solve = SplineEngine.solve

    def refusing(self, statement):
        if statement.space.kernel.shares_centre:
            raise sk.SolverError("no room")
        return solve(self, statement)

    monkeypatch.setattr(SplineEngine, "solve", refusing)
    model = sk.JointQuantileRegressor([0.2, 0.8], [sk.Increasing()]).fit(*step(60))
    assert not model.kernel_.shares_centre and model.report_.status == "optimal"


def test_many_pins_on_a_bound_keep_the_mesh_within_its_budget():
    X = np.r_[[[0, 0], [1, 1]], np.random.default_rng(0).random((198, 2))]
    edge = np.column_stack([np.zeros(40), np.linspace(0, 1, 40)])
    shapes = [sk.NonNegative(), sk.PassesThrough(edge, 0)]
    model = sk.ShapeConstrainedRidge(shapes, interactions=[(0, 1)], max_points=400)
    assert model.fit(X, X[:, 0] * (1 + X[:, 1])).report_.n_points <= 400 and model.verify().holds


def test_a_narrow_rounding_far_from_the_data_takes_few_steps():
    x, kernel = np.linspace(0, 1, 100), sk.Spline(np.linspace(0, 1, 25), 0.1)
    shapes = [sk.DerivativeBound(1, 0, 0, on=sk.Box(0.3, 1))]
    settings = {"kernel": kernel, "lambda_f": 1e-5, "smoothing": 1e-6}
    model = sk.JointQuantileRegressor(LEVELS[::2], shapes, **settings)
    report = model.fit(x, (x > 0.5) + np.sin(3 * x)).report_
    assert report.gap <= 1e-3 and report.iterations <= 30


@pytest.mark.parametrize("seed", range(COUNT // 2))
def test_touching_curves_close_their_gap(seed):
    """The usual run keeps to the smaller problems. `python -m bench.slowest` times them all."""
    check(*draw_touching_curves(seed, **({} if COUNT > 100 else {"rows": (40,)})))


@pytest.mark.parametrize("seed", range(COUNT // 4))
def test_a_touching_table_closes_its_gap(seed):
    sizes = {} if COUNT > 100 else {"rows": (100,), "columns": (2, 3), "counts": (1, 3)}
    model, X, y = draw_touching_table(seed, **sizes)
    check(model.set_params(kernel=sk.Spline()), X, y)  # and not the Gaussian of another engine
