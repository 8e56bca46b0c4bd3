"""Degenerate programs, with rounding noise where b should be zero, are solved to the end."""

import numpy as np
import pytest
from scipy import optimize

from socpkern import ipm
from tests.ipm.test_solve import maros_meszaros
from tests.ipm.test_verdicts import BAND, assert_certified, in_other_units


def sparse_rows(rng, count, n):
    sizes = 10.0 ** rng.uniform(-1.5, 1.5, (count, n))
    return np.round(rng.normal(size=(count, n)) * sizes, 3) * (rng.random((count, n)) < 3.5 / n)


def balanced(rows, x):
    """Change one entry of each row, so that the row is zero at x up to rounding."""
    for row in rows:
        used = np.flatnonzero(row * x)
        if len(used):
            row[used[0]] = 0.0
            row[used[0]] = -(row @ x) / x[used[0]]
    return rows


def with_noise(rng, program):
    """Give rows of several variables the noise that a shift of the variables leaves in b."""
    P, q, A, b, *cones = program
    noise = 1e-16 * rng.choice([-1.0, 1.0], len(b)) * (abs(A) @ rng.random(len(q)))
    return P, q, A, b + noise * (np.count_nonzero(A, axis=1) > 1), *cones


def permuted(rng, program):
    P, q, A, b, zero, nonneg, soc = program
    across = rng.permutation(len(q))
    down = np.r_[rng.permutation(zero), zero + rng.permutation(nonneg)]
    return P[np.ix_(across, across)], q[across], A[np.ix_(down, across)], b[down], zero, nonneg, soc


def degenerate_program(rng):
    """Return a program over x ≥ 0, and its optimal value.

    It has dependent and empty equalities, fixed variables, an inequality beside its opposite, and
    active rows whose multiplier is zero.
    """
    n = int(rng.integers(10, 50))
    x = 10.0 ** rng.uniform(-1, 3, n) * (rng.random(n) < 0.5)
    equal = np.vstack([balanced(sparse_rows(rng, n // 3, n), x), sparse_rows(rng, n // 6, n)])
    repeated = rng.integers(-1, 2, (3, len(equal))) * (rng.random((3, len(equal))) < 0.2) @ equal
    equal = np.vstack([equal, repeated, np.zeros((2, n)), np.eye(n)[rng.choice(n, 2)]])
    pinch, others = sparse_rows(rng, 1, n), sparse_rows(rng, n // 3, n)
    A = np.vstack([equal, pinch, -pinch, others, -np.eye(n)])
    room = 10.0 ** rng.uniform(-1, 2, len(others)) * (rng.random(len(others)) < 0.4)
    s = np.r_[np.zeros(len(equal) + 2), room, x]
    z = 10.0 ** rng.uniform(-1, 1, len(s)) * (s == 0.0) * (rng.random(len(s)) < 0.7)
    z[: len(equal)] *= rng.choice([-1.0, 1.0], len(equal))
    root = sparse_rows(rng, int(rng.integers(4)), n)
    P = root.T @ root
    q = -P @ x - z @ A
    return (P, q, A, A @ x + s, len(equal), len(A) - len(equal), []), 0.5 * x @ P @ x + q @ x


def flow_program(rng):
    """Return a linear program whose only constants are capacities, and its value from HiGHS."""
    n = int(rng.integers(10, 50))
    balances = balanced(sparse_rows(rng, n // 2, n), rng.random(n))
    loads = np.vstack([abs(sparse_rows(rng, n // 4, n)), np.ones(n)])
    capacities = np.round(10.0 ** rng.uniform(1, 3, len(loads)))
    q, zeros = -rng.random(n) * (rng.random(n) < 0.5), np.zeros(len(balances))
    value = optimize.linprog(q, loads, capacities, balances, zeros).fun
    A, b = np.vstack([balances, loads, -np.eye(n)]), np.r_[zeros, capacities, np.zeros(n)]
    return (np.zeros((n, n)), q, A, b, len(balances), len(loads) + n, []), value


def assert_solved(rng, program, value, orders):
    program, cost = in_other_units(rng, permuted(rng, program), orders)
    result = ipm.solve(*program)
    assert result.status == "optimal"
    assert result.objective / cost == pytest.approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("orders", [0, 3, 8])
def test_qbrandy_whose_b_is_half_noise(orders):
    program, constant = maros_meszaros("QBRANDY.mat")
    assert_solved(np.random.default_rng(orders), program, 28375.115 - constant, orders)


@pytest.mark.parametrize("name", ["QAFIRO", "QADLITTL", "QSCAGR7"])
def test_noise_in_b_does_not_change_an_optimum(name):
    program, _ = maros_meszaros(f"qp/{name}.mat")
    rng = np.random.default_rng(0)
    assert_solved(rng, with_noise(rng, program), ipm.solve(*program).objective, 2)


SMALL_TERMS = [51, 163, 215, 224]  # the iteration breaks down before the smallest rows hold
NEARLY_DEPENDENT = [96, 197]  # equalities that too large a ridge would leave unmet


@pytest.mark.parametrize("make", [degenerate_program, flow_program])
@pytest.mark.parametrize("seed", [*range(20), *SMALL_TERMS, *NEARLY_DEPENDENT])
def test_degenerate_programs_with_noise(make, seed):
    rng = np.random.default_rng(seed)
    program, value = make(rng)
    assert_solved(rng, with_noise(rng, program), value, 3 * (seed % 2))


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_is_not_tiny_in_the_callers_units(seed):
    rng = np.random.default_rng(seed)
    program, value = flow_program(rng)
    P, q, A, b, *cones = with_noise(rng, program)
    assert_solved(rng, (P, q, A, 1e9 * b, *cones), 1e9 * value, 0)


@pytest.mark.parametrize("bound", [1e13, 1e15, 1e18])
def test_a_conflict_inside_huge_bounds_is_not_taken_for_noise(bound):
    program = None, [1, 1], BAND, [-1, 0, *[bound] * 4], 0, 6, []
    result = ipm.solve(*program)
    assert result.status == "infeasible"
    assert_certified(program, result)


def test_a_tiny_conflict_in_a_variable_of_its_own_is_not_taken_for_noise():
    program = None, [1, 1], [[0, 1], [-1, 0], [1, 0]], [1, -1e-16, 0], 1, 2, []
    result = ipm.solve(*program)
    assert result.status == "infeasible"
    assert_certified(program, result)
