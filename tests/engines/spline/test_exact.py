"""The spline solver against CVXPY, on the kernel's own features and a dense grid."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import socpkern as sk
from socpkern.engines.spline.shapes._interior import InteriorSolver
from socpkern.ipm._active_set import LeastNorm
from socpkern.kernels._operators import along
from tests.helpers import wavy

KERNEL = sk.Spline(np.linspace(0, 4, 9), 0.5)
LOSSES = {
    sk.ShapeConstrainedRidge: lambda y, f: cp.square(y - f),
    sk.JointQuantileRegressor: lambda y, f: cp.maximum(0.3 * (y - f), -0.7 * (y - f)),
    sk.ShapeConstrainedClassifier: lambda y, f: cp.logistic(f) - cp.multiply(y, f),
    sk.ShapeConstrainedGLM: lambda y, f: (
        cp.exp(f) - cp.multiply(y, f) - y + y * np.log(np.maximum(y, 1))
    ),
}


def on_a_grid(kernel, X, y, loss, grid, operators):
    """Return the optimum with the shapes at the grid's points only."""
    values = kernel.features(along(X.shape[1]), X).T
    w, b = cp.Variable(values.shape[1]), cp.Variable()
    rows = [kernel.features(operator, grid).T @ w >= 0 for operator in operators]
    objective = cp.sum(loss(y, values @ w + b)) / len(y) + 1e-3 * cp.sum_squares(w)
    return cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)


@pytest.mark.parametrize("kind", LOSSES)
def test_each_loss_brackets_cvxpys_optimum(kind):
    X, y = wavy()
    y = {
        sk.ShapeConstrainedClassifier: 1.0 * (y > 1),
        sk.ShapeConstrainedGLM: np.round(np.exp(y)),
    }.get(kind, y)
    shapes, settings = (
        [sk.Increasing(), sk.Convex(on=sk.Box(0, 4))],
        {"standardize": False, "gap_tol": 1e-6},
    )
    model = kind(constraints=shapes, kernel=KERNEL, lambda_f=1e-3, **settings)
    model.quantiles = [0.3]
    report, grid = model.fit(X, y).report_, np.linspace(0, 4, 801)[:, None]
    best = on_a_grid(KERNEL, X, y, LOSSES[kind], grid, [along(1, 0), along(1, 0, 0)])
    assert report.objective == pytest.approx(best, rel=2e-6)
    assert report.lower_bound <= best * (1 + 1e-7)


def test_overlapping_pairs_bracket_cvxpys_optimum():
    X, y = wavy(40, 3)
    y = y + X[:, 0] * np.cos(X[:, 1]) + np.sin(X[:, 0] * X[:, 2])
    kernel = sk.ShapeConstrainedRidge(interactions=[(0, 1), (0, 2), (1, 2)]).fit(X, y).kernel_
    model = sk.ShapeConstrainedRidge(
        [sk.Increasing(0)], kernel=kernel, lambda_f=1e-3, standardize=False
    )
    ticks = np.linspace(*model.fit(X, y).domain_.bounds, 40).T
    grid = np.array(list(itertools.product(ticks[0], ticks[1][::3], ticks[2][::3])))
    assert model.derivative(grid, (1, 0, 0)).min() >= 0.0
    relaxed = on_a_grid(
        kernel,
        X,
        y,
        LOSSES[sk.ShapeConstrainedRidge],
        grid[model.derivative(grid, (1, 0, 0)) < 0.05],
        [along(3, 0)],
    )
    assert relaxed <= model.report_.objective <= 1.01 * relaxed


def test_coverings_and_pieces_agree_on_a_spline():
    X, y = wavy()
    parts = {
        "kernel": KERNEL,
        "regularizer": sk.Regularizer(1e-3),
        "constraints": [sk.Constraint(1, sk.Box(0, 4))],
    }
    covered = sk.Problem(X, y, **parts).solve().report
    model = sk.ShapeConstrainedRidge(
        [sk.Increasing(on=sk.Box(0, 4))], kernel=KERNEL, lambda_f=1e-3, standardize=False
    )
    exact = model.fit(X, y).report_
    assert max(covered.lower_bound, exact.lower_bound) <= min(covered.objective, exact.objective)


@pytest.mark.parametrize("seed", range(20))
def test_the_least_norm_is_cvxpys_or_the_rows_conflict(seed):
    rng = np.random.default_rng(seed)
    rows, bounds = rng.standard_normal((14, 6)), rng.standard_normal(14) + 0.2
    rows[-1], bounds[-1] = -rows[0], -bounds[0]  # an equation
    solver, u = LeastNorm(6), cp.Variable(6)
    for part in (slice(5), slice(5, None)):
        solver.add(rows[part], bounds[part], np.full(len(bounds[part]), 1e-13))
        conflict = solver.solve()
    kept = slice(None) if conflict is None else conflict
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u)), [rows[kept] @ u >= bounds[kept]])
    expected = problem.solve(cp.CLARABEL)
    assert expected == (
        pytest.approx(solver.point @ solver.point, rel=1e-6) if conflict is None else np.inf
    )


def test_shapes_that_contradict_each_other_are_named():
    shapes = [sk.Increasing(), sk.PassesThrough([0, 1], [1, 0])]
    with pytest.raises(sk.InfeasibleError, match=r"Increasing.*PassesThrough"):
        sk.ShapeConstrainedRidge(shapes).fit(*wavy())


@pytest.mark.parametrize("bounds", [[], [sk.Bounded(0, 1)]])
def test_many_quantiles_of_a_step_bracket_cvxpys_optimum(bounds, monkeypatch):
    """So many rows bind that these curves go to the interior-point method."""
    rng, levels = np.random.default_rng(0), np.linspace(0.1, 0.9, 9)
    x = np.r_[0, 1, rng.random(58)]
    y = (x > 0.5) + 0.05 * rng.standard_normal(60)
    kernel, solves, nearest = sk.Spline(np.linspace(0, 1, 25), 0.1), [], InteriorSolver.nearest
    monkeypatch.setattr(InteriorSolver, "nearest", lambda *a: solves.append(1) or nearest(*a))
    settings = {"kernel": kernel, "lambda_f": 1e-4, "lambda_b": 0.0, "standardize": False}
    model = sk.JointQuantileRegressor(levels, [sk.Increasing(), *bounds], **settings).fit(x, y)
    assert solves and model.report_.gap <= 1e-3

    grid = np.linspace(0, 1, 241)[:, None]
    w, b = cp.Variable((len(kernel.features(along(1), grid)), 9)), cp.Variable((1, 9))
    curves = kernel.features(along(1), grid).T @ w + np.ones((len(grid), 1)) @ b
    rest = y[:, None] - kernel.features(along(1), x[:, None]).T @ w - np.ones((60, 1)) @ b
    loss = cp.sum(cp.maximum(rest @ np.diag(levels), rest @ np.diag(levels - 1))) / 60
    rows = [kernel.features(along(1, 0), grid).T @ w >= 0, curves[:, 1:] >= curves[:, :-1]]
    rows += [curves >= 0, curves <= 1] if bounds else []
    best = cp.Problem(cp.Minimize(loss + 1e-4 * cp.sum_squares(w)), rows).solve(cp.CLARABEL)
    assert model.report_.lower_bound <= best * (1 + 1e-4)
    assert best <= model.report_.objective <= best * (1 + 2e-3)
