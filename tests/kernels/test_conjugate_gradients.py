"""Conjugate gradients, against a direct solve."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, identity

from socpkern.kernels.splines._conjugate_gradients import conjugate_gradients
from socpkern.kernels.splines._level_block import COUPLING, LevelBlock

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(40, 12)) * np.geomspace(1, 1e3, 12)
MATRIX, SIDES = ROOT.T @ ROOT, RNG.normal(size=(12, 3))


def jacobi(residual):
    return (residual.T / MATRIX.diagonal()).T


@pytest.mark.parametrize("sides", [SIDES, SIDES[:, 0], SIDES * [1, 0, 1e-30]])
def test_as_many_steps_as_unknowns_solve_the_system(sides):
    before = sides.copy()
    steps = list(conjugate_gradients(MATRIX.dot, jacobi, sides, 12))
    assert len(steps) == 13
    assert not steps[0].x.any()
    assert_allclose(steps[-1].x, np.linalg.solve(MATRIX, sides), rtol=1e-7)
    assert (sides == before).all()


def test_an_exact_preconditioner_takes_one_step_and_knows_the_error():
    inverse = np.linalg.inv(MATRIX)
    start, first = conjugate_gradients(MATRIX.dot, inverse.dot, SIDES, 1)
    assert_allclose(first.x, inverse @ SIDES)
    assert_allclose(start.squared_error, np.diag(SIDES.T @ inverse @ SIDES))
    assert (first.squared_error < 1e-20 * start.squared_error).all()


def test_a_step_reports_its_length_and_its_decrease():
    directions, side = [], SIDES[:, 0]

    def times(direction):
        directions.append(direction)
        return MATRIX @ direction

    def objective(x):
        return x @ MATRIX @ x - 2 * side @ x

    for last, step in itertools.pairwise(conjugate_gradients(times, jacobi, side, 4)):
        assert_allclose(step.x, last.x + step.length * directions[-1])
        assert_allclose(step.decrease, objective(last.x) - objective(step.x))


def test_two_crossed_text_columns_are_solved_by_iterating():
    count, rng = COUPLING.most_dense, np.random.default_rng(1)
    levels = rng.integers(count, size=(5 * count, 2)) + np.array([0, count])
    rows = np.repeat(np.arange(len(levels)), 2)
    design = csr_array((np.ones(len(rows)), (rows, levels.ravel())), shape=(len(levels), 2 * count))
    matrix = csr_array(design.T @ design + identity(2 * count))
    block, sides = LevelBlock(matrix, np.arange(2 * count)), rng.normal(size=(2 * count, 20))
    assert block.is_coupled
    assert_allclose(matrix @ block.solve(sides), sides, atol=1e-6)
