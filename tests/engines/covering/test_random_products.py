"""Seeded random problems in three to six inputs: no false shape, and no bound above a fit."""

import itertools
import os

import numpy as np
import pytest

import socpkern as sk
from tests.helpers import open_gap

N_RANDOM = int(os.environ.get("SOCPKERN_RANDOM_PROBLEMS", "40")) // 5  # `make test-long` raises it


def draw_kernel(rng, d):
    widths = np.exp(rng.uniform(-0.1, 0.6, d)) * 0.28 * d
    plain, choice = sk.Gaussian(tuple(widths)), rng.random()
    if choice < 0.15:
        return plain + 0.3 * sk.Gaussian(2.0 * widths.max())
    if choice < 0.3 and d > 3:
        return sk.Additive(sk.Gaussian(widths[0]), groups=[tuple(range(d - 1)), d - 1])
    return plain


def draw_operator(rng, d):
    axes = np.eye(d, dtype=int)[rng.permutation(d)]
    first, second = sk.partial(*axes[0]), sk.partial(*axes[1])
    choices = [first, sk.partial(*2 * axes[0]), first - 0.5 * second, sk.partial(*axes[:2].sum(0))]
    return choices[rng.choice(4, p=[0.55, 0.15, 0.15, 0.15])]


def product_case(seed):
    """Return a problem whose data ignores its shapes. The zero function has them all."""
    rng = np.random.default_rng([seed, 2])
    d, n = 3 + seed % 4, int(rng.integers(20, 120))
    X = rng.uniform(-1, 1, (n, d))
    y = np.sin(X @ rng.normal(size=d)) + rng.normal() * X[:, 0] * X[:, 1]
    y += rng.choice([0, 0.1, 0.5]) * rng.normal(size=n)
    losses = [[sk.SquaredLoss()], [sk.PinballLoss(0.3), sk.PinballLoss(0.6)], [sk.LogisticLoss()]]
    loss = losses[kind := rng.choice(3, p=[0.6, 0.25, 0.15])]
    y = 1.0 * (y > 0) if kind == 2 else y
    lower, upper = -rng.uniform(0.5, 1.1, d), rng.uniform(0.5, 1.1, d)
    if d > 3 and rng.random() < 0.15:
        upper[-1] = lower[-1]
    box, rows, kernel = sk.Box(lower, upper), np.eye(len(loss)), draw_kernel(rng, d)
    constraints = [sk.Constraint([0] * d, box, W=W, U=W) for W in np.diff(rows, axis=0)]
    for _ in range(rng.integers(1, 3)):
        sign, W = rng.choice([-1.0, 1.0]), rows[rng.integers(len(rows))]
        if rng.random() < 0.7:
            constraints.append(sk.Constraint(draw_operator(rng, d), box, W=sign * W))
        else:
            f_0 = sk.KernelExpansion(kernel, X[:2], [0.02, -0.02]) if rng.random() < 0.3 else None
            bound = {"W": sign * W, "U": sign * W, "b_0": -0.5, "f_0": f_0}
            constraints.append(sk.Constraint([0] * d, box, **bound))
    ridge = sk.Regularizer(10.0 ** rng.uniform(-4.5, -1.5), 1e-6)
    trend = "linear" if rng.random() < 0.25 else None
    given = {"kernel": kernel, "loss": loss, "constraints": constraints, "trend": trend}
    return sk.Problem(X, y, regularizer=ridge, **given)


def least_found(solution, constraint, rng):
    """Return the least surplus at the corners, and in a random search around the worst points."""
    lower, upper = constraint.on.bounds

    def surplus(points):
        values = (
            solution.derivative(points, constraint.operator).reshape(len(points), -1) @ constraint.W
        )
        values -= 0.0 if constraint.f_0 is None else constraint.f_0(points)
        return values - constraint.b_0

    points = rng.uniform(1.3 * lower, 1.3 * upper, (2000, len(lower))).clip(lower, upper)
    points = np.vstack([points, *itertools.product(*zip(lower, upper, strict=True))])
    for radius in (0.2, 0.1, 0.05, 0.02, 0.01):
        best = points[np.argsort(surplus(points))[:40]]
        moved = np.repeat(best, 20, axis=0) + radius * rng.normal(size=(800, len(lower)))
        points = np.vstack([best, moved.clip(lower, upper)])
    return surplus(points).min()


@open_gap
@pytest.mark.parametrize("seed", range(N_RANDOM))
def test_shapes_hold_and_no_bound_exceeds_another_fit(seed):
    problem, rng, reports = product_case(seed), np.random.default_rng(seed), []
    for budgets in ({"gap_tol": 3e-3, "max_rank": 160}, {"gap_tol": 0.1, "max_points": 900}):
        solution = problem.solve(**{"max_points": 2000, "max_rank": 100} | budgets)
        reports.append(solution.report)
        assert (
            min(least_found(solution, constraint, rng) for constraint in problem.constraints) >= 0.0
        )
    assert not reports[0].covering_free
    assert max(r.lower_bound for r in reports) <= min(r.objective for r in reports) * (1 + 1e-9)
