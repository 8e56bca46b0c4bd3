import numpy as np
import pytest

import socpkern as sk
from tests.helpers import GIVEN, both_estimators, dense_grid, open_gap, wavy


@open_gap
@pytest.mark.parametrize("rank_tol", [0.5, 1e-2, "auto"])
def test_bounds_enclose_the_closed_form_of_kernel_ridge(rank_tol):
    X, y = wavy()
    kernel, grid = sk.Gaussian(0.5), np.linspace(0, 4, 50)
    K = kernel(X, X)
    a = np.linalg.solve(K + len(y) * 1e-2 * np.eye(len(y)), y)
    best = np.mean((y - K @ a) ** 2) + 1e-2 * a @ K @ a
    problem = sk.Problem(
        X, y, kernel=kernel, regularizer=sk.Regularizer(1e-2), intercepts=np.zeros((1, 0))
    )
    solution = problem.solve(rank_tol=rank_tol)
    assert solution.report.lower_bound <= best <= solution.report.objective
    distance = np.sqrt(solution.function().norm ** 2 - 2 * a @ solution.function()(X) + a @ K @ a)
    assert distance <= solution.report.distance_bound
    for order in (0, 1, 2):
        error = np.abs(solution.derivative(grid, order)[:, 0] - kernel(grid, X, order) @ a)
        assert (error <= solution.error_bound(grid, order)).all()


@open_gap
def test_the_theorems_bounds_hold_between_a_coarse_and_a_fine_fit():
    X, y = wavy()
    constraint = sk.Constraint(0, sk.Box(0, 4), U=[1], b_0=1.0)
    problem = sk.Problem(
        X,
        y,
        kernel=sk.Gaussian(0.7),
        regularizer=sk.Regularizer(0.1, 0.1),
        constraints=[constraint],
    )
    coarse, fine = problem.solve(sk.BallGrid(10)), problem.solve(gap_tol=1e-7)
    moved = abs(coarse.biases[0] - fine.biases[0])
    assert 1e-3 < moved <= coarse.report.bias_distance_bound
    assert (
        problem.discretized_value(sk.BallGrid(10))
        <= fine.report.objective
        < coarse.report.objective
    )
    known = {"norm": fine.function().norm, "lipschitz": 3.0, "strong_convexity": 0.2}
    assert moved <= sk.a_priori_bound(eta=coarse.report.eta, U=[[1.0]], **known)


def test_error_bounds_are_in_the_users_units():
    X, y = wavy()
    X, y = 50 * X, 1e3 * y
    coarse, fine = (
        sk.ShapeConstrainedRidge([sk.Increasing()], gap_tol=tol, **GIVEN).fit(X, y)
        for tol in (1e-2, 1e-6)
    )
    error = np.abs(coarse.derivative(X, 1) - fine.derivative(X, 1))
    assert (error <= coarse.error_bound(X, 1) + fine.error_bound(X, 1)).all()
    np.testing.assert_allclose(
        coarse.error_bound(X, 1), coarse.report_.distance_bound * y.std() / X.std()
    )


@both_estimators
@pytest.mark.parametrize(
    "shapes", [[sk.Increasing()], [sk.Increasing(), sk.Decreasing()]], ids=repr
)
@pytest.mark.parametrize("bandwidth", [0.3, 1.0, 8.0])
def test_an_optimum_at_the_apex_is_exactly_constant(kind, shapes, bandwidth):
    x = np.linspace(0, 1, 41)
    model = kind(constraints=shapes, kernel=sk.Gaussian(bandwidth), lambda_f=1e-4).fit(x, -x)
    assert not np.ptp(model.predict(dense_grid(model.domain_)), axis=0).any()
    assert np.median(model.predict([0.5])) == pytest.approx(-0.5, abs=1e-3)


@both_estimators
def test_noiseless_data_ends(kind):
    x = np.linspace(0, 1, 50)
    model = kind(constraints=[sk.Increasing()], kernel=sk.Gaussian(1.0), lambda_f=1e-9).fit(x, x**2)
    assert model.report_.status == "optimal"
    assert np.abs(model.predict(x).T - x**2).max() < 1e-3
