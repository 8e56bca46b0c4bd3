"""Seeded random problems: the shapes hold, and no lower bound exceeds a proven fit."""

import os

import numpy as np
import pytest

import socpkern as sk
from tests.helpers import dense_grid, open_gap, violations

# `make test-long` raises these. A hard problem is fitted twice.
N_RANDOM = int(os.environ.get("SOCPKERN_RANDOM_PROBLEMS", "40"))
N_HARD = int(os.environ.get("SOCPKERN_HARD_FITS", "42")) // 2
# Only the long run has time for the default budgets.
BUDGETS = {} if "SOCPKERN_HARD_FITS" in os.environ else {"max_points": 1500, "max_rank": 120}
CONTACT = 1e-7  # what docs/limits.md allows a shape that touches its bound


def random_case(seed):
    """Return an estimator, data that ignores its shapes, and the shapes as (multi-index, sign)."""
    rng = np.random.default_rng(seed)
    d, n = int(rng.choice([1, 1, 1, 2, 2, 3])), int(rng.integers(5, 80))
    X = rng.uniform(-1.0, 1.0, (n, d)) * 10.0 ** rng.uniform(-2, 2, d)
    Z = X / X.std(axis=0)
    y = (
        np.sin(Z @ rng.normal(size=d))
        + rng.normal() * Z[:, 0]
        + rng.choice([0, 0.1, 1]) * rng.normal(size=n)
    )
    y = np.round(y) if rng.random() < 0.15 else y
    signed = [
        (tuple(order * np.eye(d, dtype=int)[rng.integers(d)]), rng.choice([-1, 1]))
        for order in (1, 2)
    ]
    signed = [pair for pair in signed if rng.random() < 0.6]
    shapes = [sk.DerivativeBound(sign * sk.partial(*r), lower=0) for r, sign in signed]
    if rng.random() < 0.3:
        shapes.append(sk.Bounded(upper=float(np.quantile(y, 0.7))))
    width = d * float(np.exp(rng.uniform(-0.7, 1.0)))
    kernel = [sk.Gaussian(width), sk.Additive(sk.Gaussian(width / d)), sk.Matern(2 * width, 3.5)]
    settings = {
        "constraints": shapes,
        "kernel": kernel[rng.choice(3, p=[0.7, 0.15, 0.15])],
        "lambda_f": 10.0 ** rng.uniform(-5 + d, -1),
        "lambda_b": rng.choice([0.0, 1e-3]),
        "trend": "linear" if rng.random() < 0.2 else None,
        "max_points": 2500,
        "max_rank": 200,
    }
    levels = np.sort(rng.choice(np.arange(1, 20) / 20, rng.integers(1, 4), replace=False))
    ridge = rng.random() < 0.5
    model = (
        sk.ShapeConstrainedRidge(**settings)
        if ridge
        else sk.JointQuantileRegressor(levels, **settings)
    )
    return model, X, y, signed


@open_gap
@pytest.mark.parametrize("seed", range(N_RANDOM))
def test_shapes_hold_and_no_lower_bound_exceeds_a_better_fit(seed):
    model, X, y, signed = random_case(seed)
    cells = 2 + seed % 9
    reports = []
    for covering, rank_tol, gap_tol in [
        (sk.VertexGrid(cells), 0.3, 1e-3),
        (sk.BallGrid(cells), 1e-3, 1e-3),
        (None, 0.05, 1e-2),
        (None, "auto", 1e-4),
    ]:
        model.set_params(covering=covering, rank_tol=rank_tol, gap_tol=gap_tol).fit(X, y)
        assert violations(model, signed) == 0
        reports.append(model.report_)
    assert max(r.lower_bound for r in reports) <= min(r.objective for r in reports) * (1 + 1e-12)


def draw_region(rng, d):
    if d == 1:
        return sk.Box(-1, 1)
    if rng.random() < 0.5:
        return sk.Ball(rng.uniform(-0.3, 0.3, d), rng.uniform(0.3, 0.7, d))
    return sk.Polytope(rng.uniform(-1, 1, (rng.integers(4, 9), d)))


def draw_loss(rng, signal, smooth):
    """Return losses, and y that they can take."""
    n = len(signal)
    if not smooth:
        levels = np.sort(rng.choice(np.arange(1, 20) / 20, rng.integers(1, 4), replace=False))
        losses = [[sk.SquaredLoss()], [sk.HuberLoss(0.3)], [*map(sk.PinballLoss, levels)]]
        noise = rng.choice([0, 0.1, 1]) * rng.standard_t(3, n)
        return losses[rng.choice(3, p=[0.5, 0.1, 0.4])], signal + noise
    signal = rng.choice([1, 3]) * signal + rng.choice([-3, 0, 2])
    counts, amounts = rng.poisson(np.exp(signal)), rng.gamma(2, np.exp(signal) / 2)
    return [
        ([sk.LogisticLoss()], 1.0 * (signal > rng.choice([0, 1]) * rng.logistic(size=n))),
        ([sk.PoissonLoss()], 1.0 * counts),
        ([sk.GammaLoss()], amounts),
        ([sk.TweedieLoss(rng.uniform(1.1, 1.9))], (counts > 0) * amounts),
    ][rng.integers(4)]


def draw_contact(rng, W):
    """Return constraints that touch at a point, and the highest order that they need."""
    c, sign, order = float(rng.uniform(-0.8, 0.8)), rng.choice([-1, 1]), int(rng.integers(3))
    if order:
        sides = [(sk.Box(-1, c), sign), (sk.Box(c, 1), -sign)]
        return [sk.Constraint(order, box, W=s * W) for box, s in sides], order + 1
    c, level = rng.choice([-1.0, c, 1.0]), rng.normal()
    bound = sk.Constraint(0, sk.Box(-1, 1), W=sign * W, U=sign * W, b_0=sign * level)
    return [bound, sk.Equality(0, c, level, W=W, U=W)], 2


KINDS = ["many rows", "tiny penalty", "rough", "slanted", "smooth loss", "touching", "smooth loss"]


def hard_case(seed):
    """Return a problem of one hard kind, and at times of a second. Its shapes can all hold."""
    rng = np.random.default_rng([seed, 1])
    kinds = {KINDS[seed % len(KINDS)], *rng.choice(KINDS, int(rng.random() < 0.3))}
    d = 2 if "slanted" in kinds and "touching" not in kinds else 1
    n = int(10 ** rng.uniform(3.3, 4.5)) if "many rows" in kinds else int(rng.integers(8, 200))
    X = rng.uniform(-1, 1, (n, d))
    signal = np.sin(X @ rng.normal(0, 3, d)) + rng.normal() * X[:, 0]
    losses, y = draw_loss(rng, signal, "smooth loss" in kinds)
    region, rows = draw_region(rng, d), np.eye(len(losses))
    if "touching" in kinds:
        constraints, order = draw_contact(rng, rows[0])
    else:
        order, sign = int(rng.integers(3)), rng.choice([-1, 1])
        operator = order * np.eye(d, dtype=int)[0]
        constraints = [
            sk.Constraint(operator, region, W=sign * W, U=sign * W * (order == 0)) for W in rows
        ]
    constraints += [sk.Constraint([0] * d, region, W=W, U=W) for W in np.diff(rows, axis=0)]
    width = d * float(np.exp(rng.uniform(-1.3, 0.3)))
    kernel = sk.Gaussian(width) if rng.random() < 0.85 else sk.Polynomial(4)
    if "rough" in kinds:
        smoothness = min(order + rng.integers(2), 3)
        kernel = sk.Matern(2 * width, smoothness + 0.5) if smoothness else sk.Laplacian(2 * width)
    ridge = 10 ** (rng.uniform(-10, -6) if "tiny penalty" in kinds else rng.uniform(-5, -1))
    given = {"loss": losses, "constraints": constraints, "kernel": kernel}
    trend = "linear" if rng.random() < 0.2 else None
    return sk.Problem(X, y, regularizer=sk.Regularizer(ridge), trend=trend, **given)


def least_on_a_grid(solution, constraint):
    grid = dense_grid(sk.Box(*constraint.on.bounds), 4000)
    grid = grid[constraint.on.contains(grid)]
    return (solution.derivative(grid, constraint.operator) @ constraint.W).min() - constraint.b_0


@open_gap
@pytest.mark.parametrize("seed", range(N_HARD))
def test_hard_problems_get_a_fit_with_true_shapes_and_true_bounds(seed):
    problem, reports = hard_case(seed), []
    for gap_tol in (1e-3, 3e-2):
        solution = problem.solve(gap_tol=gap_tol, **BUDGETS)
        reports.append(solution.report)
        for constraint in problem.constraints:
            if isinstance(constraint, sk.Constraint):
                assert least_on_a_grid(solution, constraint) >= -CONTACT * bool(
                    reports[-1].touching
                )
    assert max(r.lower_bound for r in reports) <= min(r.objective for r in reports) * (1 + 1e-9)
