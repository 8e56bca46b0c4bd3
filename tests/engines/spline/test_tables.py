"""Shapes that join a table's columns, against CVXPY on the kernel's features at a fine grid."""

import gc
import itertools
import weakref

import cvxpy as cp
import numpy as np
import pytest

import socpkern as sk
from socpkern.kernels._operators import along
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table

RIDGE, TICKS = 1e-3, np.linspace(0, 1, 41)
COLUMN = Numbers(sk.Spline([0, 0.5, 1], 0.5), shares=(0.2,) * 5, rank=3)
STAR, CHAIN, CIRCLE = [(0, 1), (0, 2)], [(0, 1), (1, 2)], [(0, 1), (1, 2), (0, 2)]


def wavy_table(pairs):
    """Return a kernel with three numeric columns, and data that fall and cross in places."""
    rng = np.random.default_rng(0)
    X = np.vstack([np.zeros(3), np.ones(3), rng.random((58, 3))])
    a, b, c = X.T
    y = np.sin(5 * a) * (b - 0.3) + 2 * b * c - a * c + 0.1 * a * rng.normal(size=60)
    groups = ((0,), (1,), (2,), *pairs)
    return Table((COLUMN,) * 3, groups, (1.0,) * len(groups)), X, y


def optimum_at_points(features, y, levels, shapes):
    """Return the optimum under  forms @ (mix · curves) ≥ floor,  by adding the violated rows."""
    x = cp.Variable((len(levels) or 1, features.shape[1]))
    errors = [y - features @ coefficients for coefficients in x]
    losses = [cp.maximum(q * e, (q - 1) * e) for q, e in zip(levels, errors, strict=False)]
    objective = sum(map(cp.sum, losses or [cp.square(errors[0])])) / len(y)
    objective, rows = cp.Minimize(objective + RIDGE * cp.sum_squares(x[:, :-1])), []
    for _ in range(30):
        value, count = cp.Problem(objective, rows).solve(cp.CLARABEL), len(rows)
        for forms, mix, floor in shapes:
            slacks = forms @ (mix @ x.value) - floor
            if len(violated := np.argsort(slacks)[: np.count_nonzero(slacks < -1e-5)]):
                rows.append(forms[violated[:: len(violated) // 40 + 1]] @ (mix @ x) >= floor)
        if len(rows) == count:
            return value
    raise AssertionError("rows are still violated")


def with_intercept(kernel, operator, points):
    return np.column_stack(
        [kernel.features(operator, points).T, np.full(len(points), not operator.order)]
    )


CASES = {
    "a monotone star": (STAR, [], [sk.Increasing(0)]),
    "a convex star": (STAR, [], [sk.Convex(0)]),
    "stars that share a pair": (CIRCLE, [], [sk.Increasing(0), sk.Increasing(1)]),
    "a bound on a chain": (CHAIN, [], [sk.Bounded(lower=0.0)]),
    "bounds on two trees": (CHAIN[:1], [], [sk.Bounded(0.0, 1.0)]),
    "quantiles on a chain": (CHAIN, [0.3, 0.5, 0.7], []),
    "bounded monotone quantiles": (STAR[:1], [0.4, 0.6], [sk.Increasing(0), sk.Bounded(lower=0.0)]),
}


def fit_and_optimum(pairs, levels, shapes):
    kernel, X, y = wavy_table(pairs)
    settings = {"kernel": kernel, "lambda_f": RIDGE, "standardize": False, "gap_tol": 1e-4}
    model = sk.ShapeConstrainedRidge(shapes, **settings)
    if levels:
        model = sk.JointQuantileRegressor(levels, shapes, **settings)
    grid, curves = np.array(list(itertools.product(TICKS, repeat=3))), np.eye(len(levels) or 1)
    values = with_intercept(kernel, along(3), grid)
    rows = [(values, mix, 0.0) for mix in np.diff(curves, axis=0)]
    for shape, mix in itertools.product(shapes, curves):
        if isinstance(shape, sk.Bounded):
            rows += [(values, mix, shape.lower)] + [(values, -mix, -1.0)] * bool(shape.upper)
        else:
            operator = along(3, *[shape.feature] * (1 + isinstance(shape, sk.Convex)))
            rows.append((with_intercept(kernel, operator, grid), mix, 0.0))
    features = with_intercept(kernel, along(3), X)
    return model.fit(X, y).report_, optimum_at_points(features, y, levels, rows)


@pytest.mark.filterwarnings("ignore::socpkern.DirectionWarning")
@pytest.mark.parametrize("name", CASES)
def test_the_fit_has_cvxpys_optimum(name):
    report, relaxed = fit_and_optimum(*CASES[name])
    assert report.gap <= 1e-4
    assert relaxed <= report.objective <= relaxed * (1 + 2e-3)  # the grid leaves a little room


@pytest.mark.filterwarnings("ignore::socpkern.GapWarning")
def test_the_bound_holds_where_pairs_close_a_circle():
    report, relaxed = fit_and_optimum(CIRCLE, [], [sk.Bounded(lower=0.0)])
    assert 0.0 < report.lower_bound <= relaxed * (1 + 2e-3)
    assert relaxed <= report.objective


@pytest.mark.parametrize("levels", [[], [0.2, 0.8]])
def test_a_bound_touches_an_equation_in_a_table_with_pairs(levels):
    kernel, X, y = wavy_table(CHAIN)
    shapes = [sk.NonNegative(), sk.PassesThrough([[0.5, 0.0, 1.0]], [0.0])]
    model = sk.ShapeConstrainedRidge(shapes, kernel=kernel, lambda_f=RIDGE)
    if levels:
        model = sk.JointQuantileRegressor(levels, shapes, kernel=kernel, lambda_f=RIDGE)
    assert "NonNegative()" in model.fit(X, y).report_.touching
    assert np.abs(model.predict([[0.5, 0.0, 1.0]])).max() < 1e-7


def test_shapes_that_contradict_each_other_in_a_table_are_named():
    kernel, X, y = wavy_table(STAR)
    shapes = [sk.DerivativeBound((1, 0, 0), lower=2.0), sk.Bounded(0.0, 1.0)]
    with pytest.raises(sk.InfeasibleError, match=r"DerivativeBound.*Bounded"):
        sk.ShapeConstrainedRidge(shapes, kernel=kernel, lambda_f=RIDGE).fit(X, y)


def test_a_fit_frees_its_rows_without_the_garbage_collector():
    """A cycle would keep a large table's copy in memory through the next fits."""
    X = np.random.default_rng(0).random((60, 2))
    model = sk.ShapeConstrainedRidge([sk.Increasing(0), sk.Unimodal(1)], kernel=sk.Spline())
    gc.disable()
    try:
        samples = weakref.ref(model.fit(X, X[:, 0])._model.task.training.samples)
        model.fit(X, X[:, 1])
        assert samples() is None
    finally:
        gc.enable()
