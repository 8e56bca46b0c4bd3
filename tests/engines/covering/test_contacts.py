"""Shapes that touch their bound at a point."""

import numpy as np
import pytest

import socpkern as sk
from socpkern.engines.covering._diagnosis import advice
from socpkern.engines.covering._search import Search
from socpkern.engines.covering.discretise import _contacts
from socpkern.problem._options import Options
from tests.helpers import GIVEN, open_gap

X, NOISE = np.linspace(0, 10, 50), np.random.default_rng(0).standard_normal(50)
GRID = np.linspace(0, 10, 20_001)
kernels = pytest.mark.parametrize("kernel", [sk.Gaussian(0.7), sk.Matern(1.5, 3.5)], ids=repr)


def ridge(shapes, kernel, lambda_f=1e-4, **more):
    return sk.ShapeConstrainedRidge(shapes, kernel=kernel, lambda_f=lambda_f, **more)


def near(point):
    """Points that crowd towards a contact from both sides, and the whole grid."""
    steps = 10.0 ** np.arange(-12, 0, 0.05)
    return np.sort(np.r_[GRID, point - steps, point + steps]).clip(0, 10)


@pytest.mark.parametrize("kernel", [sk.Gaussian(1.0), sk.Matern(2.0), sk.Polynomial(3)], ids=repr)
def test_a_distribution_function_ends_at_its_bounds(kernel):
    x = np.linspace(0.1, 0.9, 9)
    shapes = [sk.Increasing(), sk.Bounded(0, 1), sk.PassesThrough(0, 0), sk.PassesThrough(1, 1)]
    model = ridge(shapes, kernel, 1e-6).fit(x, x**2)
    assert model.predict([0.0, 0.5, 1.0]) == pytest.approx([0.0, 0.25, 1.0], abs=1e-3)
    values = model.predict(GRID / 10)
    assert np.abs(values[[0, -1]] - [0, 1]).max() < 1e-9
    assert 0.0 < values[1:-1].min() < values[1:-1].max() < 1.0
    assert model.report_.touching == (repr(shapes[1]),)
    assert model.verify().holds


@kernels
def test_opposed_shapes_that_meet_fit_as_well_as_with_a_space_between_them(kernel):
    y = 1 / (1 + np.exp(4 - X)) + 0.05 * NOISE
    meeting, parted = (
        ridge([sk.Convex(on=sk.Box(0, 4 - gap)), sk.Concave(on=sk.Box(4 + gap, 10))], kernel).fit(
            X, y
        )
        for gap in (0.0, 0.01)
    )
    assert parted.report_.lower_bound <= meeting.report_.objective < 1.02 * parted.report_.objective
    assert (meeting.derivative(near(4), 2) * np.sign(4 - near(4))).min() > -1e-9


@kernels
def test_a_root_passes_through_the_origin(kernel):
    shapes = [sk.NonNegative(), sk.Concave(), sk.PassesThrough(0, 0)]
    model = ridge(shapes, kernel).fit(X, np.sqrt(X) + 0.1 * NOISE)
    assert np.sqrt(np.mean((model.predict(X) - np.sqrt(X)) ** 2)) < 0.08
    assert model.predict(near(0)).min() > -1e-9


@kernels
@pytest.mark.parametrize("origin", [0.0, 4.0])
def test_quantiles_fan_out_from_a_point(kernel, origin):
    shapes = [sk.PassesThrough(origin, origin)]
    model = sk.JointQuantileRegressor([0.1, 0.5, 0.9], shapes, kernel=kernel, lambda_f=1e-3)
    model.fit(X, X + 0.3 * (X - origin) * NOISE)
    assert np.diff(model.predict(near(origin))).min() > -1e-9
    assert np.ptp(model.predict([origin])) < 1e-8 < 2.0 < np.ptp(model.predict([9.0]))


@pytest.mark.parametrize("contact", [0.0, 4.0, 10.0])
def test_the_certificate_brackets_a_dense_relaxation(contact):
    """The data pulls below the bound at the contact, so the collars are active."""
    import cvxpy as cp

    y, kernel = np.abs(X - contact) / 2 - 1 + 0.1 * NOISE, sk.Gaussian(2.0)
    centres = np.linspace(-2, 12, 30)
    values, vectors = np.linalg.eigh(kernel(centres, centres))
    basis = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    w = cp.Variable(basis.shape[1])
    at, slope = (kernel([contact], centres, order) @ basis for order in (0, 1))
    points = GRID[::20][np.abs(GRID[::20] - contact) > 1e-3]
    rows = [(kernel(points, centres) @ basis - at) @ w >= 0]
    rows += [slope @ w == 0] * (contact == 4.0)
    loss = cp.sum_squares((kernel(X, centres) @ basis - at) @ w - y) / 50
    best = cp.Problem(cp.Minimize(loss + 1e-3 * cp.sum_squares(w)), rows).solve(solver=cp.CLARABEL)

    shapes = [sk.Constraint(0, sk.Box(0, 10), U=[1]), sk.Equality(0, contact, 0.0, U=[1])]
    given = {"kernel": kernel, "regularizer": sk.Regularizer(1e-3), "constraints": shapes}
    report = sk.Problem(X, y, **given).solve().report
    assert report.lower_bound * (1 - 1e-5) <= best <= report.objective


@pytest.mark.parametrize(
    ("shapes", "kernel"),
    [
        ([sk.NonNegative(), sk.PassesThrough([0, 0], 0)], sk.Gaussian(1.5)),
        ([sk.NonNegative(), sk.PassesThrough([0.5, 0.5], 0)], sk.Additive(sk.Gaussian(1.0))),
        (
            [
                sk.Increasing(0, on=sk.Box([0, 0], [0.5, 1])),
                sk.Decreasing(0, on=sk.Box([0.5, 0], [1, 1])),
            ],
            sk.Additive(sk.Gaussian(1.0)),
        ),
    ],
    ids=["corner", "additive, inside", "additive, hump"],
)
def test_contacts_in_two_inputs(shapes, kernel):
    Z = np.random.default_rng(1).random((50, 2))
    y = np.sin(3 * Z[:, 0]) if shapes[1].on else Z.prod(axis=1)
    model = ridge(shapes, kernel, 1e-3, gap_tol=1e-2).fit(Z, y + 0.05 * NOISE)
    assert model.report_.touching
    assert np.ptp(model.predict(Z)) > 0.2


@open_gap
@pytest.mark.parametrize("covering", [sk.VertexGrid(200), sk.BallGrid(200)], ids=repr)
def test_fixed_coverings_and_large_units_can_touch(covering):
    shapes = [sk.Bounded(lower=1e6), sk.PassesThrough(0, 1e6)]
    model = ridge(shapes, sk.Gaussian(1.0), covering=covering).fit(1e4 * X, 1e6 + np.sqrt(X))
    assert model.predict(1e4 * near(0)).min() > 1e6 - 1e-7
    assert model.predict([9e4]) == pytest.approx(1e6 + 3, abs=0.1)


def test_only_the_touching_shapes_get_a_tolerance_and_only_a_small_one():
    model = ridge([sk.NonNegative(), sk.PassesThrough(0, 0)], sk.Gaussian(1.0)).fit(X, X)
    assert -1e-6 < model.verify().margin <= 0.0
    assert model.verify(sk.Bounded(lower=1e-8)).holds is False
    solution = model._fitted().solution
    solution.biases -= 1e-5
    assert model.verify(sk.NonNegative()).holds is False


def test_a_contact_that_misses_its_bound_fails_the_final_check(monkeypatch):
    monkeypatch.setattr(_contacts, "_is_nil", lambda room: room is not None)
    with pytest.raises(sk.SolverError, match="NonNegative"):
        ridge([sk.NonNegative(), sk.PassesThrough(0, -1e-5)], sk.Gaussian(1.0)).fit(X, X)


def test_a_plateau_warns_and_names_the_kernel_that_can_have_one():
    shapes = [sk.DerivativeBound(1, 0, 0, on=sk.Box(7, 10))]
    with pytest.warns(sk.GapWarning, match=r"kernel part is zero.*Spline\(\)"):
        sk.ShapeConstrainedRidge(shapes, **GIVEN).fit(X, np.minimum(X, 5))


@pytest.mark.parametrize(("start", "warns"), [(7, True), (0, False)])
def test_a_constant_that_is_optimal_has_advice_unless_it_was_asked_for(start, warns):
    flat = [sk.Constraint(1, sk.Box(start, 10), W=[sign]) for sign in (1, -1)]
    given = {"kernel": sk.Polynomial(2), "regularizer": sk.Regularizer(1e-3), "constraints": flat}
    search = Search(sk.Problem(X, np.minimum(X, 5), **given).statement, Options())
    search.run()
    report = search.certificate.report(0)
    assert (report.status, "Spline()" in advice(search, report)) == ("optimal", warns)


@pytest.mark.parametrize(
    ("bound", "pin"), [(sk.NonNegative(), (0, 0)), (sk.Bounded(upper=5), (10, 5))], ids=str
)
def test_a_contact_that_needs_a_smoother_kernel_is_explained(bound, pin):
    model = ridge([bound, sk.PassesThrough(*pin)], sk.Laplacian(1.0), max_points=500, max_rank=100)
    with pytest.warns(sk.GapWarning, match=f"{type(bound).__name__}.* too few derivatives"):
        model.fit(X, X)
    assert model.verify().holds


def test_a_contact_needs_a_box():
    shapes = [sk.NonNegative(on=sk.Polytope([0, 10])), sk.PassesThrough(0, 0)]
    with pytest.raises(sk.SolverError, match="regions that are a Box"):
        ridge(shapes, sk.Gaussian(1.0), max_points=200).fit(X, X)


def test_a_plateau_that_other_shapes_imply_is_explained():
    shapes = [sk.Increasing(), sk.Bounded(upper=5), sk.PassesThrough([0, 5], [0, 5])]
    with pytest.raises(sk.SolverError, match=r"Spline\(\), which can have a plateau"):
        ridge(shapes, sk.Gaussian(1.0), max_points=500).fit(X, np.minimum(X, 5))
