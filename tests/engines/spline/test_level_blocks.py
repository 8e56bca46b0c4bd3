"""Levels as blocks and pairs that quantiles share, against CVXPY on the kernel's features."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import norm

import socpkern as sk
from socpkern.engines.spline._central_curve import DEVIATION_PENALTY
from socpkern.engines.spline.shapes import _levels
from socpkern.kernels._operators import along
from socpkern.kernels.splines._design import SIZES
from socpkern.kernels.splines._factors import Levels, Numbers
from socpkern.kernels.splines._table import Table

pytestmark = pytest.mark.filterwarnings("ignore::socpkern.DirectionWarning")
RIDGE, SHOPS, TOWNS = 1e-3, 9, 4
COLUMN = Numbers(sk.Spline([0, 0.5, 1], 0.5), shares=(0.2,) * 5, rank=3)
RISING, BOUNDED = sk.Increasing("a"), sk.Bounded(upper=1.0)
A, B, SHOP, TOWN = range(4)


def text(count):
    labels = tuple(f"L{i}" for i in range(count))
    return Levels(labels, (1 / count,) * count + (0.0,), is_centred=False, curve_rank=2)


def shops(groups):
    """Return a kernel, X, its coded points and y. Some shops fall, and some lie high."""
    rng = np.random.default_rng(1)
    numbers = np.r_[[[0, 0], [1, 1]], rng.random((106, 2))]
    shop, town = np.arange(108) % SHOPS, rng.permutation(108) % TOWNS
    y = (rng.normal(0.5, 1, (2, SHOPS))[:, shop] * numbers.T).sum(axis=0) + 0.3 * town
    X = pd.DataFrame(numbers, columns=["a", "b"])
    X = X.assign(shop=[f"L{i}" for i in shop], town=[f"L{i}" for i in town])
    kernel = Table((COLUMN, COLUMN, text(SHOPS), text(TOWNS)), groups, (1.0,) * len(groups))
    return kernel, X, np.column_stack([numbers, shop, town]), y + 0.2 * rng.normal(size=108)


def optimum(kernel, points, y, levels, shapes, centre=None):
    """Return the best coordinates and objective with the shapes on a grid, around any centre."""
    used = {j for group in kernel.groups for j in group}
    ticks = np.linspace(0, 1, 25), np.linspace(0, 1, 13), range(SHOPS + 1), range(TOWNS + 1)
    grid = np.array(
        list(itertools.product(*(t if j in used else [0] for j, t in enumerate(ticks))))
    )
    w, b = cp.Variable((kernel.rank, len(levels) or 1)), cp.Variable((1, len(levels) or 1))

    def curves(where, *inputs):
        forms = kernel.features(along(4, *inputs), where).T
        forms = sparse.csr_array(np.unique(forms, axis=0) if where is grid else forms)
        return forms @ w + np.full((forms.shape[0], 1), float(not inputs)) @ b

    asked = [cp.diff(curves(grid), axis=1) >= 0] if len(levels) > 1 else []
    for shape in shapes:
        if isinstance(shape, sk.PassesThrough):
            asked.append(curves(np.array([[0.5, 0.5, 2, 1]])) == shape.y)
        else:
            asked.append(curves(grid, A) >= 0 if shape is RISING else curves(grid) <= 1.0)
    penalty = cp.sum_squares(w)
    if centre is not None:
        penalty = DEVIATION_PENALTY * cp.sum_squares(
            deviations := w - centre * np.ones(len(levels))
        )
        asked += [deviations[term.span] == 0 for term in kernel.terms if len(term.inputs) == 2]
    rest = y[:, None] - curves(points)
    loss = cp.sum_squares(rest)
    if levels:
        loss = cp.sum(cp.maximum(rest @ np.diag(levels), rest @ np.diag(np.array(levels) - 1)))
    objective = cp.Minimize(loss / len(y) + RIDGE * penalty)
    return cp.Problem(objective, asked).solve(cp.CLARABEL), w.value


def fitted(kernel, X, y, levels, shapes):
    settings = {"kernel": kernel, "lambda_f": RIDGE, "standardize": False, "gap_tol": 1e-4}
    if levels:
        return sk.JointQuantileRegressor(levels, shapes, **settings).fit(X, y)
    return sk.ShapeConstrainedRidge(shapes, **settings).fit(X, y)


@pytest.fixture
def blocks_made(monkeypatch):
    """Take even a few levels as blocks, of as many columns as may be. Returns their counts."""
    few, counts = replace(SIZES, many_levels=0), []
    monkeypatch.setattr("socpkern.kernels.splines._design.SIZES", few)
    monkeypatch.setattr(_levels, "SIZES", few)
    monkeypatch.setattr(_levels.LevelBlocks, "cost", lambda self, _: -len(self.features))
    cut = _levels.ArrowMetric._cut

    def counted(self, system):
        counts.append(len(self.blocks.features))
        return cut(self, system)

    monkeypatch.setattr(_levels.ArrowMetric, "_cut", counted)
    return counts


MAINS = ((A,), (SHOP,))
CASES = {
    "a bound on the levels": (MAINS, [], [BOUNDED], 1),
    "a rising curve for each level": ((*MAINS, (A, SHOP)), [], [RISING, BOUNDED], 1),
    "levels between two columns": ((*MAINS, (B,), (SHOP, A), (B, SHOP)), [], [BOUNDED], 1),
    "quantiles": (MAINS, [0.2, 0.5, 0.8], [RISING], 1),
    "quantiles with curves": ((*MAINS, (A, SHOP)), [0.3, 0.7], [RISING, BOUNDED], 1),
    "two coupled columns": ((*MAINS, (TOWN,), (A, SHOP)), [], [RISING, BOUNDED], 2),
    "quantiles of two coupled columns": ((*MAINS, (TOWN,)), [0.3, 0.7], [], 2),
    "a pin, with one column in the border": (
        (*MAINS, (TOWN,), (A, SHOP)),
        [],
        [RISING, sk.PassesThrough([[0.5, 0.5, "L2", "L1"]], 0.4)],
        1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_blocks_have_cvxpys_optimum(name, blocks_made):
    groups, levels, shapes, n_columns = CASES[name]
    kernel, X, points, y = shops(groups)
    report = fitted(kernel, X, y, levels, shapes).report_
    relaxed = optimum(kernel, points, y, levels, shapes)[0]
    assert set(blocks_made) == {n_columns} and report.gap <= 1e-4
    assert relaxed * (1 - 1e-6) <= report.objective <= relaxed * (1 + 2e-3)


def test_a_contradiction_among_blocks_is_named(blocks_made):
    kernel, X, _, y = shops((*MAINS, (A, SHOP)))
    with pytest.raises(sk.InfeasibleError, match=r"Bounded.*Bounded"):
        fitted(kernel, X, y, [], [BOUNDED, sk.Bounded(lower=2.0)])


def test_quantiles_are_the_best_additive_deviations_from_the_median():
    kernel, X, points, y = shops((*MAINS, (A, SHOP)))
    levels, shapes = [0.2, 0.5, 0.9], [RISING, BOUNDED]
    model = fitted(replace(kernel, shares_centre=True), X, y, levels, shapes)
    median = optimum(kernel, points, y, [0.5], shapes)[1]
    best = optimum(kernel, points, y, levels, shapes, centre=median)[0]
    assert model.report_.gap <= 1e-4 and model.report_.objective == pytest.approx(best, rel=1e-2)
    assert not np.ptp(model.predict_terms(X)[:, -1], axis=1).any()


def circle(n_rows):
    rng = np.random.default_rng(0)
    X = rng.random((n_rows, 5))
    truth = sum(X[:, i] * X[:, j] for i, j in itertools.combinations(range(5), 2))
    return X, truth + 0.05 * rng.normal(size=n_rows)


def test_default_quantiles_take_all_the_pairs_that_they_need():
    X, y = circle(500)
    model = sk.JointQuantileRegressor([0.1, 0.5, 0.9], [sk.Increasing(0)]).fit(X, y)
    assert len(model.terms_) == 15 and (np.diff(model.predict(circle(20_000)[0])) >= 0).all()
    again = sk.JointQuantileRegressor(model.quantiles, model.constraints, kernel=model.kernel_)
    again.set_params(lambda_f=model.lambda_f_, smoothing=model.smoothing_).fit(X, y)
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=1e-9)


def test_a_circle_under_a_bound_is_named_in_the_warning():
    X, y = circle(150)
    model = sk.ShapeConstrainedRidge([sk.NonNegative()], interactions=[(0, 1), (1, 2), (0, 2)])
    with pytest.warns(sk.GapWarning, match=r"circle .* NonNegative\(\) .* Leave a pair"):
        model.fit(X[:, :3], X[:, 0] * X[:, 1] + X[:, 1] * X[:, 2] + X[:, 0] * X[:, 2] + 0.01 * y)


def test_thousands_of_levels_on_their_bounds_close_the_gap():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.random(9000), "shop": pd.Categorical(np.arange(9000) % 3000)})
    y = X.a + rng.normal(size=3000)[X.shop.cat.codes] + 0.2 * rng.normal(size=9000)
    model = sk.ShapeConstrainedRidge([RISING, sk.Bounded(0, 1)]).fit(X, y)
    assert model.report_.gap <= 1e-3 and (model.predict(X[:3000].assign(a=1.0)) > 0.999).sum() > 900


def test_outer_quantiles_keep_their_distance_better_where_rows_run_out():
    levels, errors = [0.02, 0.1, 0.5, 0.9, 0.98], []
    for rng in map(np.random.default_rng, range(4)):
        x = rng.beta(1, 3, 3000)
        y = np.sin(9 * x) + 0.3 * rng.normal(size=3000)
        model = sk.JointQuantileRegressor(levels).fit(x, y)
        apart = sk.JointQuantileRegressor(
            levels, kernel=replace(model.kernel_, shares_centre=False)
        )
        apart.set_params(lambda_f=model.lambda_f_, smoothing=model.smoothing_).fit(x, y)
        far, spacing = np.linspace(0.8, 1, 20) * x.max(), 0.3 * np.diff(norm.ppf(levels))
        errors.append(
            [np.mean((np.diff(fit.predict(far)) - spacing) ** 2) for fit in (model, apart)]
        )
    shared, separate = np.mean(errors, axis=0)
    assert shared < 0.7 * separate
