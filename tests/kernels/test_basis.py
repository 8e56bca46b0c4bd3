import mpmath as mp
import numpy as np
import pytest

import socpkern as sk
from socpkern.kernels._basis import Basis, extend
from socpkern.kernels._functionals import Functionals, distinct_rows

VALUE, SLOPE = sk.partial(0), sk.partial(1)
KERNEL = sk.Gaussian(0.5)


def basis_for(points, tol, max_rank=500):
    candidates = Functionals(((VALUE, points), (SLOPE, points[::3])))
    return extend(Basis(KERNEL, Functionals()), candidates, tol, max_rank)


@pytest.mark.parametrize("count", [50, 20_000])
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-10])
def test_every_candidate_is_represented_to_the_tolerance(count, tol):
    points = np.sort(np.random.default_rng(0).standard_t(5, (count, 1)), axis=0)
    basis = basis_for(points, tol)
    assert basis.rank < 150
    assert basis.residuals(VALUE, points).max() < 1.1 * tol + 1e-11
    assert basis.residuals(SLOPE, points[::3]).max() < 4 * (1.1 * tol + 1e-11)


def test_the_rank_is_capped():
    assert basis_for(np.linspace(-9, 9, 300)[:, None], 1e-8, max_rank=7).rank == 7


def test_norms_and_rounding_bounds_hold_in_exact_arithmetic():
    basis = basis_for(np.linspace(-1, 1, 40)[:, None], 1e-12)
    w = np.random.default_rng(0).normal(size=(basis.rank, 1))
    f = basis.expansion(w)
    atoms = [(op.order, x) for op, points in basis.pivots.groups for x in points[:, 0]]

    def exact_value(order, x):
        return sum(
            mp.mpf(a)
            * mp.diff(lambda u, v: mp.exp(-2 * (u - v) ** 2), (x, centre), (order, operator))
            for a, (operator, centre) in zip(f.coefficients[:, 0], atoms, strict=True)
        )

    with mp.workdps(40):
        square = sum(
            a * exact_value(*atom) for a, atom in zip(f.coefficients[:, 0], atoms, strict=True)
        )
        assert mp.sqrt(square) <= min(f.norms()[0], np.linalg.norm(w))
        for x in (-0.77, 0.1, 1.3):
            computed = f.evaluate(VALUE, np.array([[x]]))[0, 0]
            assert abs(computed - exact_value(0, x)) <= f.rounding()[0]
            assert (basis.features(VALUE, np.array([[x]])) @ w)[0, 0] == pytest.approx(
                computed, abs=1e-7
            )


@pytest.mark.parametrize("count", [1, 50, 5000])
def test_distinct_rows_are_those_of_numpy(count):
    rng = np.random.default_rng(0)
    pool = np.column_stack([rng.integers(-3, 3, (900, 4)), rng.random((900, 9)), np.ones(900)])
    pool[::5, 1], pool[::3, 2:12] = np.inf, 0.5
    rows = pool[rng.integers(len(pool), size=count)]
    for points in (rows, rows[:, ::-1], rows[:, :1], rows[:, -1:].repeat(2, axis=1)):
        first, places = distinct_rows(points)
        expected, inverse = np.unique(points, axis=0, return_inverse=True)
        np.testing.assert_array_equal(points[first], expected)
        np.testing.assert_array_equal(places, inverse.ravel())
