from dataclasses import replace

import numpy as np
import pytest

import socpkern as sk
from tests.helpers import GIVEN, dense_grid, open_gap, wavy


def planted(kernel, centers, coefficients, slope, bias=0.0):
    """Return a solution that is exactly the given function."""
    points = np.reshape(centers, (len(coefficients), -1))
    problem = sk.Problem(
        points, np.zeros(len(points)), kernel=kernel, regularizer=sk.Regularizer(1.0)
    )
    solution = problem.solve()
    functions = sk.KernelExpansion(kernel, points, coefficients).functions
    solution.functions = replace(functions, slopes=np.reshape(slope, (-1, 1)).astype(float))
    solution.biases = np.array([bias])
    return solution


@pytest.mark.parametrize("depth", [1e-9, 1e-10])
def test_a_dip_narrower_than_a_ten_thousandth_is_found(depth):
    """f = 1 − depth − k(x, c) is negative only within σ √(2 · depth) of c."""
    centre, positive = 0.3137, [sk.Constraint(0, sk.Box(0, 1), U=[1])]
    outcome = planted(sk.Gaussian(0.2), [centre], [-1.0], [0.0], 1.0 - depth).verify(positive)
    assert (outcome.holds, outcome.margin < 0.0) == (False, True)
    assert abs(outcome.witness[0] - centre) < 1e-5
    proof = planted(sk.Gaussian(0.2), [centre], [-1.0], [0.0], 1.0 + depth).verify(positive)
    assert proof.holds
    assert 0.0 < proof.margin <= depth


@pytest.mark.parametrize(
    "kernel", [sk.Gaussian(1e-5), sk.Matern(1e-5, 1.5), sk.Matern(1e-5, 2.5)], ids=repr
)
def test_a_narrow_bump_on_a_rising_line_is_found(kernel):
    solution = planted(kernel, [0.6180339], [2e-5], [1.0])
    outcome = solution.verify([sk.Constraint(1, sk.Box(0, 1))])
    assert outcome.holds is False
    assert solution.derivative(outcome.witness, 1)[0, 0] == pytest.approx(outcome.margin)


def test_a_tangent_is_undecided():
    solution = planted(sk.Gaussian(0.2), [0.3], [-1.0], [0.0], 1.0)
    outcome = solution.verify([sk.Constraint(0, sk.Box(0, 1), U=[1])])
    assert (outcome.holds, bool(outcome), outcome.witness) == (None, False, None)


@open_gap
@pytest.mark.parametrize(
    "kernel",
    [
        sk.Gaussian(1.0),
        sk.Matern(2.0),
        sk.Laplacian(3.0),
        sk.Periodic(5.0, 1.0),
        sk.Polynomial(3),
        sk.Additive(sk.Gaussian(1.0)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("region", [None, sk.Ball([2, 2], 1.5)], ids=repr)
def test_verdicts_match_a_dense_grid_on_a_plain_fit(kernel, region):
    model = sk.ShapeConstrainedRidge(kernel=kernel, lambda_f=1e-2, trend="linear").fit(*wavy(d=2))
    grid = dense_grid(model.domain_)
    grid = grid if region is None else grid[region.contains(grid)]
    top = model.predict(grid).max()
    proof = model.verify(sk.Bounded(upper=top + 0.2, on=region))
    assert proof.holds
    assert 0.0 <= proof.margin <= 0.2
    failure = model.verify(sk.Bounded(upper=top - 0.01, on=region))
    assert failure.holds is False
    assert model.predict([failure.witness])[0] > top - 0.01
    assert region is None or region.contains([failure.witness])[0]


@pytest.mark.parametrize("d", [2, 3])
def test_a_saddle_that_is_convex_along_each_axis_is_not_convex(d):
    X = np.random.default_rng(0).uniform(-1, 1, (200, d))
    y = (X**2).sum(axis=1) + 3 * X[:, 0] * X[:, 1]
    model = sk.ShapeConstrainedRidge(kernel=sk.Gaussian(5.0), lambda_f=1e-7).fit(X, y)
    assert model.verify([sk.Convex(j) for j in range(d)]).holds
    assert model.verify(sk.Convex()).holds is False


def test_equalities_and_crossings_are_examined_too():
    X, y = wavy(25)
    settings = {"kernel": sk.Gaussian(0.3), "lambda_f": 1e-4, "non_crossing": False}
    model = sk.JointQuantileRegressor([0.45, 0.55], **settings).fit(X, y)
    crossing = model.verify(sk.NonCrossing())
    assert np.diff(model.predict(crossing.witness))[0, 0] == pytest.approx(crossing.margin)
    assert crossing.margin < 0.0
    assert model.verify(sk.PassesThrough(2.0, 9.0)).witness == pytest.approx([2.0])


def test_a_region_beyond_the_domain_is_refused():
    model = sk.ShapeConstrainedRidge(**GIVEN).fit(*wavy())
    with pytest.raises(ValueError, match="outside the domain"):
        model.verify(sk.Increasing(on=sk.Box(0, 9)))
