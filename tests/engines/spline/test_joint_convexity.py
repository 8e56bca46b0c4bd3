"""Joint convexity with pairs: against CVXPY, against the Hessian at points, and as a fit."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from socpkern.kernels._operators import along

pytestmark = pytest.mark.filterwarnings("error::socpkern.InteractionWarning")
R = sk.ShapeConstrainedRidge
CONCAVE = [sk.Increasing(), sk.Concave()]


def production(n, d, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(1, 10, (n, d))
    truth = (X ** (0.85 / d)).prod(axis=1)
    return X, truth, truth + 0.1 * rng.standard_normal(n)


def hessians(model, X, inputs):
    d, k = X.shape[1], len(inputs)
    orders = (np.bincount([i, j], minlength=d) for i in inputs for j in inputs)
    entries = [model.derivative(X, tuple(order.tolist())) for order in orders]
    return np.stack(entries, axis=-1).reshape(-1, k, k)


@pytest.mark.parametrize("d", [2, 3])
def test_the_gap_brackets_cvxpys_best_sum_of_convex_pairs(d):
    X, _, y = production(80, d)
    pairs = list(itertools.combinations(range(d), 2))
    model = R([sk.Concave()], interactions=pairs, standardize=False).fit(X, y)
    table, w, b = model.kernel_, cp.Variable(model.kernel_.rank), cp.Variable()

    def rows(term, points, *inputs):
        return -table.features(along(d, *inputs), points)[term.span].T @ w[term.span]

    asked, shares = [], np.linspace(0, 1, 41)
    for term in table.terms:
        grid = np.tile(X.min(axis=0), (41 ** len(term.inputs), 1))
        places = list(itertools.product(shares, repeat=len(term.inputs)))
        grid[:, term.inputs] += places * np.ptp(X, axis=0)[list(term.inputs)]
        if len(term.inputs) == 1:
            asked.append(rows(term, grid, *term.inputs * 2) >= 0)
        else:
            u, m, v = (
                rows(term, grid, *ij)
                for ij in itertools.combinations_with_replacement(term.inputs, 2)
            )
            asked.append(cp.SOC(u + v, cp.vstack([2 * m, u - v]), axis=0))
    loss = cp.sum_squares(table.features(along(d), X).T @ w + b - y) / len(y)
    best = cp.Problem(cp.Minimize(loss + model.lambda_f_ * cp.sum_squares(w)), asked).solve(
        cp.CLARABEL
    )
    # CVXPY has the shapes only on a grid, so its optimum is a little too low.
    assert best <= model.report_.objective <= best * (1 + 1e-2)
    assert model.report_.gap <= 1e-3


@pytest.mark.parametrize("d", [2, 4])
def test_joint_concavity_improves_a_production_function(d):
    X, truth, y = production(500, d, seed=d)
    free, shaped = (R(shapes).fit(X, y) for shapes in (CONCAVE[:1], CONCAVE))
    assert np.std(shaped.predict(X) - truth) < 0.85 * np.std(free.predict(X) - truth)
    probes = np.random.default_rng(0).uniform(X.min(axis=0), X.max(axis=0), (20_000, d))
    assert np.linalg.eigvalsh(hessians(shaped, probes, range(d))).max() <= 0.0


def test_the_terms_are_those_of_a_fit_without_the_shape():
    """The main effects that the pairs hold are shown as their columns'."""
    X, _, y = production(600, 3)
    free, shaped = (R(shapes).fit(X, y) for shapes in ([], CONCAVE))
    terms = shaped.predict_terms(X)
    np.testing.assert_allclose(terms.sum(axis=1) + shaped.intercept_, shaped.predict(X))
    order = [free.terms_.index(name) for name in shaped.terms_]
    assert np.std(terms - free.predict_terms(X)[:, order], axis=0).max() < 0.04


def test_it_holds_at_every_level_and_where_an_input_is_missing():
    X, _, y = production(500, 3)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(np.where(rng.random(X.shape) < 0.1, np.nan, X), columns=list("abc"))
    frame["plant"] = rng.choice(list("uvwxy"), 500)
    model = R([sk.Concave(list("abc"))], interactions=[("a", "b"), ("b", "c"), ("a", "plant")])
    model.fit(frame, y * (1 + 0.2 * (frame.plant == "u")))
    probes = frame.apply(lambda column: rng.choice(column.to_numpy(), 20_000))
    assert np.linalg.eigvalsh(hessians(model, probes, range(3))).max() <= 1e-15


def test_quantiles_are_each_concave():
    X, _, y = production(200, 2)
    model = sk.JointQuantileRegressor([0.2, 0.8], CONCAVE, interactions=[(0, 1)]).fit(X, y)
    probes = np.random.default_rng(0).uniform(X.min(axis=0), X.max(axis=0), (5000, 2))
    assert np.linalg.eigvalsh(hessians(model, probes, range(2))).max() <= 0.0


def test_convex_and_concave_together_give_the_least_squares_plane():
    X, _, y = production(200, 2)
    model = R([sk.Convex(), sk.Concave()]).fit(X, y)
    design = np.column_stack([X, np.ones(200)])
    assert model.report_.touching and "x0 × x1" in model.terms_
    np.testing.assert_allclose(
        model.predict(X), design @ np.linalg.lstsq(design, y, None)[0], atol=0.01
    )


@pytest.mark.parametrize("size", [1e-3, 1.0])
def test_verify_finds_a_planted_saddle(size):
    X, _, y = production(200, 2)
    model = R([sk.Concave()]).fit(X, y)
    (expansion,) = model._fitted().solution.functions.terms
    # A product of two lines changes only the mixed derivative.
    sites = (expansion.kernel.factor(j).cubics.sites for j in expansion.kernel.groups[-1])
    expansion.blocks[-1] += size * np.outer(*sites)[:, :, None]
    outcome = model.verify()
    assert outcome.holds is False and model.verify([sk.Concave(0), sk.Concave(1)]).holds
    assert np.linalg.eigvalsh(hessians(model, np.array([outcome.witness]), range(2))).max() > 0.0


def test_the_kernel_gives_the_same_fit_again(tmp_path):
    X, _, y = production(200, 3)
    model = R(CONCAVE).fit(X, y)
    model.save(tmp_path / "model.json")
    loaded = sk.load(tmp_path / "model.json")
    again = R(CONCAVE, kernel=loaded.kernel_, lambda_f=loaded.lambda_f_).fit(X, y)
    assert loaded.verify().holds
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=1e-9)
