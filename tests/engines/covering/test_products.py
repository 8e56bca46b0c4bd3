"""Fits with a Gaussian kernel in three to six inputs."""

import tracemalloc
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import socpkern as sk
from bench.surfaces import SURFACES
from socpkern.engines.covering.discretise import _term_cover
from socpkern.engines.covering.products import _generation
from tests.helpers import dense_grid, open_gap

Ridge = sk.ShapeConstrainedRidge
WIDE = {"kernel": sk.Gaussian(2.5), "lambda_f": 1e-3}


@pytest.fixture
def no_cells(monkeypatch):
    """Give even a small box in three inputs a product covering."""
    monkeypatch.setattr(_term_cover, "PRODUCTS", replace(_term_cover.PRODUCTS, small_span=0.0))


def bumpy(d, n=80):
    """Data that rises in its first input on the whole, but not everywhere."""
    rng = np.random.default_rng(d)
    X = rng.uniform(-1, 1, (n, d))
    return X, X[:, 0] * (1.0 + 2.0 * X[:, 1]) + np.sin(2 * X[:, -1]) + 0.1 * rng.normal(size=n)


@pytest.mark.parametrize(("name", "score"), [("Auto", 0.901), ("airfoil", 0.807)])
def test_a_surface_in_four_or_five_inputs_closes(name, score):
    X, y = SURFACES[name].load()
    model = SURFACES[name].estimator().fit(X, y)
    assert model.report_.status == "optimal"
    assert model.score(X, y) == pytest.approx(score, abs=0.002)


def test_the_optimum_is_that_of_a_general_solver_on_a_fine_grid(no_cells):
    (X, y), kernel, box = bumpy(3, 25), sk.Gaussian(1.5), sk.Box([-1] * 3, [1] * 3)
    given = {"kernel": kernel, "regularizer": sk.Regularizer(1e-3)}
    report = sk.Problem(X, y, constraints=[sk.Constraint((1, 0, 0), box)], **given).solve().report
    centres, grid = 1.3 * dense_grid(box, 343), dense_grid(box, 11**3)
    values, vectors = np.linalg.eigh(kernel(centres, centres))
    basis = vectors[:, -110:] / np.sqrt(values[-110:])
    w, b = cp.Variable(110), cp.Variable()
    cost = cp.sum_squares(kernel(X, centres) @ basis @ w + b - y) / 25 + 1e-3 * cp.sum_squares(w)
    rows = kernel(grid, centres, (1, 0, 0)) @ basis @ w >= 0
    optimum = cp.Problem(cp.Minimize(cost), [rows]).solve(solver=cp.CLARABEL)
    assert report.status == "optimal"
    assert report.objective == pytest.approx(optimum, rel=2e-3)


@open_gap
def test_rows_that_the_scan_overlooks_are_caught_by_the_final_check(monkeypatch, no_cells):
    monkeypatch.setattr(_generation, "local_minima", lambda *_: np.zeros(0, dtype=int))
    monkeypatch.setattr(_generation, "PRODUCTS", replace(_generation.PRODUCTS, generations=1))
    model = Ridge([sk.Increasing(0)], **WIDE).fit(*bumpy(3))
    assert model.derivative(dense_grid(model.domain_), (1, 0, 0)).min() >= 0.0


@pytest.mark.parametrize(
    "shapes",
    [
        [sk.Bounded(lower=1), sk.Bounded(upper=0)],
        [sk.Increasing(0), sk.PassesThrough([[-0.5, 0, 0, 0], [0.5, 0, 0, 0]], [1, 0])],
        [sk.DerivativeBound((1, 0, 0, 0), 1), sk.Bounded(0, 1)],
    ],
    ids=repr,
)
def test_contradictions_are_named(shapes):
    with pytest.raises(sk.InfeasibleError) as error:
        Ridge(shapes, max_rank=400, **WIDE).fit(*bumpy(4))
    assert all(repr(shape) in str(error.value) for shape in shapes)


def test_cells_that_grow_too_many_give_way_to_a_product():
    model = Ridge([sk.Increasing(0)], kernel=sk.Gaussian(2.0), lambda_f=1e-6).fit(*bumpy(3))
    assert model.report_.status == "optimal"
    assert model.report_.n_points < 1000


def test_a_narrow_band_leaves_room(no_cells):
    model = Ridge([sk.DerivativeBound((1, 0, 0), 0.5, 0.5005)], **WIDE).fit(*bumpy(3))
    slopes = model.derivative(dense_grid(model.domain_), (1, 0, 0))
    assert 0.5 <= slopes.min() <= slopes.max() <= 0.5005


@open_gap
def test_opposed_shapes_leave_only_the_trend():
    X, y = bumpy(4)
    model = Ridge([sk.Convex(0), sk.Concave(0)], trend="linear", **WIDE).fit(X, y)
    assert not model.derivative(X, (2, 0, 0, 0)).any()
    assert model.score(X, y) > 0.4


@open_gap
def test_a_bound_may_touch_at_a_corner(no_cells):
    X, y = bumpy(3)
    shapes = [sk.NonNegative(), sk.PassesThrough([[-1, -1, -1]], [0])]
    model = Ridge(shapes, domain=sk.Box(-1, 1), gap_tol=1e-2, **WIDE).fit(X, y + 1.0)
    assert model.report_.touching
    assert model.report_.gap < 0.05


@open_gap
def test_a_joint_hessian_keeps_its_cells_beside_a_product(no_cells):
    X, y = bumpy(3)
    shapes = [sk.Increasing(0), sk.Concave([1, 2])]
    model = Ridge(shapes, gap_tol=2e-2, max_points=3000, **WIDE).fit(X, y)
    assert model.report_.gap < 0.1


def test_a_ball_in_five_inputs_gets_the_box_around_it():
    X, y = bumpy(5)
    shapes = [sk.Increasing(0, on=sk.Ball([0] * 5, 0.8))]
    with pytest.warns(sk.GapWarning, match="whole box around"):
        model = Ridge(shapes, max_points=2000, gap_tol=3e-3, **WIDE).fit(X, y)
    assert model.score(X, y) > 0.7


def test_a_box_that_the_rank_cannot_span_is_told_what_helps():
    (X, y), given = bumpy(6), {"kernel": sk.Gaussian(0.8), "lambda_f": 1e-3}
    with pytest.warns(sk.GapWarning, match='too many bandwidths wide.*trend="linear"'):
        Ridge([sk.Increasing(0)], max_rank=100, **given).fit(X, y)


@open_gap
def test_memory_stays_within_its_budget():
    X, y = bumpy(5)
    Ridge([sk.Increasing(0)], **WIDE).fit(X[:, :1], y)  # loads the solver
    tracemalloc.start()
    model = Ridge([sk.Increasing(0)], max_memory=2e7, gap_tol=1e-5, **WIDE).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7
    assert model.report_.gap < 2e-2


def test_cross_validation_in_four_inputs_finds_a_good_fit():
    X, y = bumpy(4, 200)
    model = Ridge([sk.Increasing(0)], kernel=sk.Gaussian(), gap_tol=1e-2).fit(X[:100], y[:100])
    assert model.score(X[100:], y[100:]) > 0.8
