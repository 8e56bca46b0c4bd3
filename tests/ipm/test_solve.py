import json

import numpy as np
import pytest
from scipy import io, sparse

from bench.cases import shared_file
from bench.peers import clarabel_solution
from bench.standard_form import StandardForm
from socpkern import ipm
from socpkern.ipm._cones import boundary_rate, make_cones, margins


def cone_pair(rng, zero, nonneg, soc, apex=False):
    """Return complementary s and z."""
    active = rng.random(nonneg) < 0.5
    s = [np.zeros(zero), rng.random(nonneg) * ~active]
    z = [rng.normal(size=zero), rng.random(nonneg) * active]
    for size in soc:
        tail = rng.normal(size=size - 1)
        norm = np.linalg.norm(tail)
        s.append(np.zeros(size) if apex else np.r_[norm, tail])
        z.append(rng.random() * np.r_[norm + apex, -tail])
    return np.concatenate(s), np.concatenate(z)


def random_program(seed, kind):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 15))
    sizes = (
        int(rng.integers(0, 3)),
        int(rng.integers(1, 20)),
        rng.integers(2, 7, rng.integers(1, 4)).tolist(),
    )
    cones = make_cones(*sizes)
    s, z = cone_pair(rng, *sizes, apex=kind == "apex")
    A, x = rng.normal(size=(len(s), n)), rng.normal(size=n)
    root = rng.normal(size=(rng.integers(0, n), n))
    q, b = -root.T @ root @ x - A.T @ z, A @ x + s
    if kind == "infeasible":  # Aᵀz = 0 and bᵀz < 0, with a feasible dual
        z += cones.share
        A -= np.outer(z, z @ A) / (z @ z)
        b, q = b - z * (b @ z + 1.0) / (z @ z), -A.T @ cones.share
    if kind == "unbounded":  # Px = 0, Ax + s = 0 and qᵀx < 0, with a feasible primal
        A -= np.outer(A @ x + s + cones.share, x) / (x @ x)
        root -= np.outer(root @ x, x) / (x @ x)
        b, q = cones.share + A @ rng.normal(size=n), q - x * (q @ x + 1.0) / (x @ x)
    return root.T @ root, q, A, b, *sizes


def with_clarabel(P, q, A, b, *cones):
    return clarabel_solution(StandardForm(sparse.csc_matrix(P), q, A, b, *cones, 0.0))


@pytest.mark.parametrize("kind", ["feasible", "apex"])
@pytest.mark.parametrize("seed", range(40))
def test_optimum_agrees_with_clarabel(seed, kind):
    P, q, A, b, *sizes = program = random_program(seed, kind)
    ours, theirs = ipm.solve(*program), with_clarabel(*program)
    assert ours.status == "optimal"
    assert ours.objective == pytest.approx(theirs.obj_val, rel=1e-6, abs=1e-6)
    np.testing.assert_allclose(A @ ours.x + ours.s, b, atol=1e-6)
    np.testing.assert_allclose(P @ ours.x + A.T @ ours.z, -q, atol=1e-5)
    assert min(margins(make_cones(*sizes), v).min() for v in (ours.s, ours.z)) >= 0.0


@pytest.mark.parametrize("seed", range(30))
def test_infeasibility_comes_with_a_certificate(seed):
    _, _, A, b, *sizes = program = random_program(seed, "infeasible")
    result = ipm.solve(*program)
    assert (result.status, result.objective) == ("infeasible", np.inf)
    # How sure Clarabel is depends on the BLAS. The certificate below is checked in any case.
    verdicts = "PrimalInfeasible", "AlmostPrimalInfeasible", "NumericalError"
    assert str(with_clarabel(*program).status) in verdicts
    assert b @ result.z == pytest.approx(-1.0)
    assert np.abs(A.T @ result.z).max() < 1e-6
    assert margins(make_cones(*sizes), result.z).min() >= 0.0


@pytest.mark.parametrize("seed", range(30))
def test_unboundedness_comes_with_a_ray(seed):
    P, q, A, *_ = program = random_program(seed, "unbounded")
    result = ipm.solve(*program)
    assert (result.status, result.objective) == ("unbounded", -np.inf)
    assert "DualInfeasible" in str(with_clarabel(*program).status)
    assert q @ result.x == pytest.approx(-1.0)
    assert max(np.abs(A @ result.x + result.s).max(), np.abs(P @ result.x).max()) < 1e-6


@pytest.mark.parametrize("seed", range(20))
def test_scaling_the_data_only_scales_the_optimum(seed):
    P, q, A, b, zero, nonneg, soc = random_program(seed, "feasible")
    rng = np.random.default_rng(seed)
    columns, cost = 10.0 ** rng.uniform(-3, 3, len(q)), 10.0 ** rng.uniform(0, 6)
    rows = np.repeat(
        10.0 ** rng.uniform(-3, 3, zero + nonneg + len(soc)), [1] * (zero + nonneg) + soc
    )
    scaled = cost * P * np.outer(columns, columns), cost * q * columns, A * np.outer(rows, columns)
    result = ipm.solve(*scaled, b * rows, zero, nonneg, soc)
    assert result.status == "optimal"
    assert result.objective / cost == pytest.approx(
        ipm.solve(P, q, A, b, zero, nonneg, soc).objective, rel=1e-6, abs=1e-6
    )


def maros_meszaros(file):
    """Return the program in a file of that test set, and its objective's constant."""
    data = io.loadmat(shared_file(file))
    P, A = (data[key].toarray().astype(float) for key in "PA")
    q, r, lower, upper = (data[key].ravel().astype(float) for key in "qrlu")
    equal = lower == upper
    above, below = ~equal & (upper < 1e19), ~equal & (lower > -1e19)
    rows = np.vstack([A[equal], A[above], -A[below]])
    b = np.r_[upper[equal], upper[above], -lower[below]]
    return (P, q, rows, b, equal.sum(), above.sum() + below.sum(), []), r[0]


def test_maros_meszaros_optima():
    optima = json.loads(shared_file("qp/optimal_values.json").read_text())
    assert len(optima) == 16
    for name, optimum in optima.items():
        program, constant = maros_meszaros(f"qp/{name}.mat")
        result = ipm.solve(*program)
        assert result.status == "optimal", name
        assert result.objective + constant == pytest.approx(optimum, rel=1e-6, abs=1e-6), name


@pytest.mark.parametrize(
    ("program", "status", "objective"),
    [
        (([[2.0]], [-2.0], [], []), "optimal", -1.0),
        ((None, [1.0], [], []), "unbounded", -np.inf),
        ((None, [0.0], [[1.0], [1.0]], [1.0, 2.0], 2), "infeasible", np.inf),
        ((None, [1.0, 1.0], [[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0], 2), "optimal", 1.0),
        ((None, [1.0], [[1.0], [-1.0]], [3.0, -3.0], 0, 2), "optimal", 3.0),
        ((None, [1.0], [[-1.0]], [-1e10], 0, 1), "optimal", 1e10),
        ((None, [1.0], [[-1.0]], [-2.0], 0, 0, [1]), "optimal", 2.0),
        ((None, [0.0], [[0.0]], [-1.0], 0, 1), "infeasible", np.inf),
    ],
)
def test_degenerate_programs(program, status, objective):
    result = ipm.solve(*program)
    assert (result.status, result.objective) == (status, pytest.approx(objective, rel=1e-7))


def test_a_limit_is_reported_and_the_log_has_a_line_per_iterate(capsys):
    result = ipm.solve(*random_program(0, "feasible"), max_iterations=2, verbose=True)
    assert (result.status, result.iterations) == ("max_iterations", 2)
    assert len(capsys.readouterr().out.splitlines()) == 4


def test_an_unreachable_tolerance_is_inaccurate():
    assert ipm.solve(*random_program(0, "feasible"), tol=1e-20).status == "inaccurate"


@pytest.mark.parametrize(
    ("direction", "step"), [((-1, 1), 0.5), ((-2, -1), 1.0), ((0, -1), 3.0), ((1, 1), np.inf)]
)
def test_step_to_the_boundary(direction, step):
    point, cones = np.array([2.0, 1.0]), make_cones(0, 0, [2])
    rate = boundary_rate(cones, point, np.array(direction, dtype=float), point, np.zeros(2))
    assert rate == pytest.approx(1.0 / step, abs=1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": [np.nan, 0]}, "q contains NaN"),
        ({"A": np.eye(3)}, "A has shape"),
        ({"nonneg": 1}, "add up to 1 rows"),
        ({"P": [[1, 1], [0, 1]]}, "symmetric"),
        ({"P": -np.eye(2)}, "semidefinite"),
        ({"soc": [0]}, "soc"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        ipm.solve(**{"P": None, "q": [1, 1], "A": -np.eye(2), "b": [0, 0], "nonneg": 2, **change})
