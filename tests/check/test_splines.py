"""The second proof of splines and tables, against SciPy, exact fractions and dense grids."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy.interpolate import BSpline

import socpkern as sk
from socpkern.check.splines._axes import LevelAxis, NumericAxis
from socpkern.check.splines._bounds import Bounds
from socpkern.check.splines._decision import Members, decide
from socpkern.check.splines._least_sum import Edge, ForestSum
from socpkern.check.splines._stored import StoredSplines, read_splines
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import Inequality
from tests.helpers import dense_grid, shop, wavy

R = sk.ShapeConstrainedRidge
NO_BIASES = NO_EXTRAS = np.zeros(0)


def at_least(bound, operator, lower, upper):
    return Inequality("it", (operator,), sk.Box(lower, upper), np.ones(1), NO_BIASES, bound)


def outcome_of(splines, constraint):
    return decide(splines, NO_BIASES, Members([constraint], False), 1.0, 2_000_000)


def basis(knots, x, order):
    padded = np.pad(knots, 3, mode="edge")
    return BSpline(padded, np.eye(len(knots) + 2), 3)(x, order)


@pytest.mark.parametrize("seed", range(12))
def test_the_least_value_of_a_curve_is_bracketed(seed):
    """Also beyond the knots, and for a sum of derivatives."""
    rng = np.random.default_rng(seed)
    knots, c = np.cumsum(rng.lognormal(0, 1, 7)), rng.standard_normal(9)
    orders = [(0,), (1,), (2,), (0, 1, 2)][seed % 4]
    lower, upper = np.sort(rng.uniform(knots[0] - 1, knots[-1] + 1, 2))
    x = np.clip(np.union1d(np.linspace(lower, upper, 100_001), knots), lower, upper)
    least = sum(basis(knots, x, order) @ c for order in orders).min()
    splines = StoredSplines({0: NumericAxis(knots, NO_EXTRAS)}, [((0,), c[:, None])], 1)
    operator, step = sk.Operator(tuple(((k,), 1.0) for k in orders)), 1e-6 * (1 + abs(least))
    proof = outcome_of(splines, at_least(least - step, operator, lower, upper))
    assert proof.holds and 0.0 <= proof.margin <= step
    failure = outcome_of(splines, at_least(least + step, operator, lower, upper))
    value = sum(basis(knots, failure.witness, order) @ c for order in orders)[0]
    assert failure.holds is False and value - least - step == pytest.approx(failure.margin, 1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_least_value_of_a_table_with_circles_is_bracketed(seed):
    """Two numeric columns, one with missing values, and two of levels; all pairs."""
    rng, knots, order = np.random.default_rng(seed), np.array([0.0, 0.3, 1.0]), seed % 2
    axes = dict(enumerate([NumericAxis(knots, NO_EXTRAS), NumericAxis(knots, np.array([np.inf]))]))
    axes |= {2: LevelAxis(3), 3: LevelAxis(4)}
    groups = [(j,) for j in axes] + list(itertools.combinations(axes, 2))
    terms = [(group, rng.standard_normal([*(axes[j].size for j in group), 1])) for group in groups]
    x = np.linspace(0, 1, 401)
    rows = [basis(knots, x, order), np.pad(basis(knots, x, 0), (0, 1)), np.eye(3), np.eye(4)]
    rows[1][-1, -1], total = 1.0, 0.0
    for group, c in terms:
        values = rows[group[0]] @ c[..., 0]
        values = values @ rows[group[1]].T if len(group) == 2 else values
        if 0 in group or not order:
            total = total + np.expand_dims(values, [j for j in axes if j not in group])
    splines, operator = StoredSplines(axes, terms, 1), sk.partial(order, 0, 0, 0)
    for step, holds in ((-2e-3, True), (1e-6, False)):
        outcome = outcome_of(splines, at_least(total.min() + step, operator, [0] * 4, [1, 1, 2, 3]))
        assert outcome.holds is holds
    assert splines.evaluate(operator, outcome.witness[None])[0, 0] < total.min() + step


def test_marginals_are_those_of_all_combinations():
    rng, sizes = np.random.default_rng(0), (3, 4, 2, 5, 3)
    tables = [rng.standard_normal((2, size)) for size in sizes]
    edges = [
        Edge(a, b, rng.standard_normal((2, sizes[a], 2)), rng.standard_normal((2, sizes[b], 2)))
        for a, b in ((0, 1), (0, 2), (1, 3))
    ]
    states = np.indices(sizes)
    total = 0.5 + sum(table[:, state] for table, state in zip(tables, states, strict=True))
    for a, b, upper, lower in edges:
        total += (upper[:, states[a]] * lower[:, states[b]]).sum(axis=-1)
    sums = ForestSum(np.full(2, 0.5), tables, edges)
    for node, marginal in enumerate(sums.marginals()):
        others = tuple(1 + other for other in range(5) if other != node)
        np.testing.assert_allclose(marginal, total.min(axis=others))
    assert total[1][tuple(sums.best_states(1))] == pytest.approx(sums.least[1])


def exact_basis(knots, x, order):
    """Return a derivative of the cubic B-splines at x, in fractions."""
    t, x = [Fraction(knot) for knot in np.pad(knots, 3, mode="edge")], Fraction(x)
    values = [Fraction(t[i] <= x < t[i + 1]) for i in range(len(t) - 1)]
    for p in (1, 2, 3):
        scaled = [value and value / (t[i + p] - t[i]) for i, value in enumerate(values)]
        values = [
            p * (a - b) if p > 3 - order else (x - t[i]) * a + (t[i + p + 1] - x) * b
            for i, (a, b) in enumerate(itertools.pairwise(scaled))
        ]
    return np.array(values)


@pytest.mark.parametrize("orders", [(0,), (1,), (2,), (0, 0), (1, 0), (0, 2), (1, 1)], ids=str)
def test_the_bounds_hold_the_exact_value_and_that_of_predict(orders):
    """On widths from 1e-9 to 1, with coefficients that nearly cancel."""
    rng, d, operator = np.random.default_rng(sum(orders)), len(orders), sk.partial(*orders)
    for _ in range(25):
        knots = 1e3 + np.cumsum(10.0 ** rng.uniform(-9, 0, (d, 5)), axis=1)
        c = rng.choice([0, 1e6]) + rng.standard_normal((7,) * d)
        table = Table(
            tuple(Numbers(sk.Spline(breaks, 1.0)) for breaks in knots), ((*range(d),),), (1.0,)
        )
        expansion = SplineExpansion.of(table, [c], 1)
        piece = rng.integers(4)
        x = knots[:, piece] + 0.99 * rng.random(d) * np.diff(knots)[:, piece]
        exact = np.vectorize(Fraction)(c)
        for j in range(d):
            exact = exact_basis(knots[j], x[j], orders[j]) @ exact
        splines = read_splines(Functions(table, (expansion,), np.zeros((d, 1))))
        bounds = Bounds(splines, NO_BIASES, [at_least(0.0, operator, x, x)])
        cells = bounds.first_cells()
        low, high = (bounds.least_sum(cells, side, None).least[0] for side in (-1.0, 1.0))
        assert low <= expansion.evaluate(operator, x[None])[0, 0] <= high
        low, high = (bounds.least_sum(cells, side, None, False).least[0] for side in (-1.0, 1.0))
        assert low <= exact <= high


def test_a_flat_stretch_needs_no_surplus_and_a_tangent_is_undecided():
    axes = {0: NumericAxis(np.arange(8.0), NO_EXTRAS)}
    steps = np.array([0, 1, 2, 2, 2, 2, 2, 2, 3, 4.0]) + 1e6
    splines = StoredSplines(axes, [((0,), steps[:, None])], 1)
    assert outcome_of(splines, at_least(0.0, sk.partial(1), 2.5, 4.5)).holds
    assert outcome_of(splines, at_least(1e-20, sk.partial(1), 2.5, 4.5)).holds is False
    assert outcome_of(splines, at_least(1e6 + 2, sk.partial(0), 2.5, 7)).holds is None


def test_one_level_in_thirty_thousand_is_found():
    rng, axes = np.random.default_rng(0), {0: NumericAxis(np.arange(3.0), NO_EXTRAS)}
    axes[1], lines = LevelAxis(30_000), np.cumsum(rng.random((5, 30_000, 1)), axis=0)
    splines, rising = StoredSplines(axes, [((0, 1), lines)], 1), sk.partial(1, 0)
    assert outcome_of(splines, at_least(0.0, rising, [0, 0], [2, 0])).holds
    lines[4, 12_345] = lines[3, 12_345] - 1e-9
    assert outcome_of(splines, at_least(0.0, rising, [0, 0], [2, 0])).witness[1] == 12_345


def test_other_shapes_of_a_table_are_decided():
    frame, y = shop()
    model = R([sk.Increasing("size")]).fit(frame, y)
    assert model.verify([sk.Decreasing("age"), sk.Bounded(-30, 30)]).holds
    assert model.verify(sk.Decreasing("grade")).holds is False
    assert model.verify(sk.Bounded(upper=model.predict(frame).max())).holds is False


def test_slanted_regions_and_full_hessians_go_to_the_general_search():
    X = wavy(300, 2)[0]
    model = R(interactions=[(0, 1)]).fit(X, (X**2).sum(axis=1) + 3 * X[:, 0] * X[:, 1])
    ball, grid = sk.Ball([2, 2], 1.0), dense_grid(model.domain_)
    top = model.predict(grid[ball.contains(grid)]).max()
    assert model.verify(sk.Bounded(upper=top + 1, on=ball)).holds
    assert model.verify(sk.Bounded(upper=top - 0.1, on=ball)).holds is False
    assert model.verify(sk.Convex()).holds is False


def test_equalities_are_examined():
    model = R([sk.PassesThrough(2, 1), sk.Integral(3.0, on=sk.Box(1, 3))]).fit(*wavy())
    assert model.verify().holds
    assert model.verify(sk.PassesThrough(2, 1 + 1e-5)).witness == [2.0]
    assert model.verify(sk.Integral(3.0001, on=sk.Box(1, 3))).holds is False
