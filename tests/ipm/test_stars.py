"""Rows in stars, against the same rows written out for CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

from socpkern.ipm._iteration import Units
from socpkern.ipm.stars._plans import GridPlan, StarPlan, make_arm
from socpkern.ipm.stars._program import StarMethod, StarSystem

ENDS, WIDTH = np.array([7, 13, 21]), 6  # each stage but the second ends with diagonal variables


def random_star(rng, stage):
    """Return a star on two neighbouring stages, with repeated variables and columns."""
    height, arms = rng.integers(1, 6), []
    for _ in range(rng.integers(4)):
        left, right = rng.normal(size=(height, 3)), rng.normal(size=(rng.integers(1, 12), 2))
        arms.append(make_arm(left, right, rng.integers(0, 3, 5), rng.integers(0, 2, 5)))
    top = rng.normal(size=(height, 2))
    shape = 2 + 5 * len(arms), 2
    sources = rng.integers(ENDS[stage - 1] if stage else 0, ENDS[stage + 1], shape)
    return StarPlan(top, tuple(arms), sources, rng.normal(size=shape) * (rng.random(shape) < 0.8))


def written_out(plan, x):
    """Return a star's rows, in their order."""
    y = cp.sum(cp.multiply(plan.mixing, x[plan.sources]), axis=1)
    top, rows = plan.top @ y[:2], []
    for k, arm in enumerate(plan.arms):
        floors = cp.Variable(len(plan.top))
        forms = arm.left[:, None, arm.left_picks] * arm.right.T[None, :, arm.right_picks]
        rows += [form @ y[2 + 5 * k : 7 + 5 * k] - floors[a] for a, form in enumerate(forms)]
        top = top + floors
    return [top, *rows]


@pytest.mark.parametrize("seed", range(8))
def test_stars_agree_with_cvxpy(seed, monkeypatch):
    monkeypatch.setattr("socpkern.ipm.stars._program.PANEL", 2 + seed)
    rng = np.random.default_rng(seed)
    plans = [random_star(rng, stage) for stage in (0, 1, 0, 1)]
    system = StarSystem(plans, ENDS, WIDTH)
    roots = rng.normal(size=(3, 9, WIDTH))
    system.blocks[:], system.diagonal[:] = roots.swapaxes(1, 2) @ roots, rng.uniform(0.1, 1, 21)
    system.bounds[:] = -rng.random(len(system.bounds))
    q = np.pad(10 * rng.normal(size=21), (0, system.reduced.n_core - 21))
    start = np.zeros(len(q)), *np.ones((2, len(system.bounds)))
    result = StarMethod(system, q, 0.0, Units(), start, lambda _: 1e-7, np.linalg.norm).run()

    x = cp.Variable(21)
    rows = cp.hstack([row for plan in plans for row in written_out(plan, x)])
    squares = [
        cp.sum_squares(root @ x[start : start + WIDTH])
        for root, start in zip(roots, [0, *ENDS[:-1]], strict=True)
    ]
    objective = 0.5 * (sum(squares) + system.diagonal @ cp.square(x)) + q[:21] @ x
    expected = cp.Problem(cp.Minimize(objective), [rows >= system.bounds]).solve(cp.CLARABEL)
    assert result.status == "optimal" and result.iterations < 30
    assert result.objective == pytest.approx(expected, abs=1e-5)
    assert result.x[:21] == pytest.approx(x.value, abs=1e-3)
    assert system.slacks(result.x).min() >= 0.0


def test_stars_between_like_places_leave_a_band():
    """Each variable of one stage is to exceed its like in the other, as in non-crossing."""
    width, rng = 200, np.random.default_rng(0)
    signs = np.array([[-1.0, 1.0]])
    plans = [StarPlan(np.ones((1, 1)), (), np.array([[i, width + i]]), signs) for i in range(width)]
    system = StarSystem(plans, np.array([width, 2 * width]), width)
    assert system.matrix.envelope.n_values < 0.85 * 3 * width**2
    roots = rng.normal(size=(2, 3 * width, width)) / width**0.5
    system.blocks[:] = roots.swapaxes(1, 2) @ roots
    q, start = rng.normal(size=2 * width), (np.zeros(2 * width), *np.ones((2, width)))
    result = StarMethod(system, q, 0.0, Units(), start, lambda _: 1e-7, np.linalg.norm).run()

    # The optimality conditions, written out.
    x, z = result.x.reshape(2, width), result.z
    gradient = np.einsum("qij,qj->qi", system.blocks, x) + q.reshape(2, width)
    assert gradient == pytest.approx(np.array([-z, z]), abs=1e-6)
    assert (x[1] - x[0]).min() >= 0.0 and z.min() >= 0.0 and z @ (x[1] - x[0]) <= 2e-7


@pytest.mark.parametrize("seed", range(4))
def test_a_grid_of_cones_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    picks = np.divmod(rng.permutation(6)[:5], 2)
    entries = tuple(
        make_arm(rng.normal(size=(4, 3)), rng.normal(size=(5, 2)), *picks) for _ in "umv"
    )
    grid = GridPlan(entries, rng.integers(0, ENDS[1], (5, 2)), rng.normal(size=(5, 2)))
    star = random_star(rng, 1)
    system = StarSystem([star], ENDS, WIDTH, [grid])
    cones, system.diagonal[:] = system.reduced.cones, 1.0
    system.bounds[:] = 0.1 * rng.random(len(system.bounds)) - cones.share
    q = np.pad(10 * rng.normal(size=21), (0, system.reduced.n_core - 21))
    start = np.zeros(len(q)), cones.share.copy(), cones.share.copy()
    result = StarMethod(system, q, 0.0, Units(), start, lambda _: 1e-7, np.linalg.norm).run()

    x = cp.Variable(21)
    y = cp.sum(cp.multiply(grid.mixing, x[grid.sources]), axis=1)
    u, m, v = (
        (arm.left[:, None, picks[0]] * arm.right.T[:, picks[1]]).reshape(-1, 5) @ y
        for arm in entries
    )
    linear, conic = np.split(system.bounds, [cones.linear_end])
    rows = cp.vstack([(u + v) / 2, m, (u - v) / 2]) - conic.reshape(-1, 3).T
    asked = [cp.hstack(written_out(star, x)) >= linear, cp.SOC(rows[0], rows[1:], axis=0)]
    expected = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(x) + q[:21] @ x), asked).solve(
        cp.CLARABEL
    )
    assert result.status == "optimal" and result.iterations < 30
    assert result.objective == pytest.approx(expected, abs=1e-5)
