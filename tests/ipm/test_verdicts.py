"""No verdict of `ipm.solve` is false, whatever the units."""

import collections
import os
import tracemalloc

import numpy as np
import pytest
from scipy import io

from bench.cases import shared_file
from socpkern import ipm
from socpkern.ipm._cones import make_cones, margins

COUNT = int(os.environ.get("SOCPKERN_RANDOM_PROGRAMS", "150"))
VERDICTS = ("optimal", "infeasible", "unbounded")
I2, I3 = np.eye(2), np.eye(3)
BAND = [[-1, 1], [1, -1], [1, 0], [-1, 0], [0, 1], [0, -1]]
NEAR_MISS = [[-1, 0, 0], [1, 0, 0], [0, 0, -1], [-1, 0, 0], [0, -1, 0]]

# P, q, A, b, zero, nonneg, soc; then the optimal value, which is ±inf if there is none.
HARD = {
    "a tiny bound": (([[1]], [-1], [[-1]], [-1e-8], 0, 1, []), -0.5),
    "noise for zero": ((I3, [-1, 2, -3], -I3, [0, 0, 0.3 - 0.1 - 0.2], 0, 3, []), -5.0),
    "a tiny optimum": (([[1]], [-1e-6], [[-1]], [0], 0, 1, []), -5e-13),
    "a conflict beside huge bounds": (
        (None, [1, 1], [[-1, 0], [1, 0], [0, 1], [0, -1]], [-1, 0, 1e10, 1e10], 0, 4, []),
        np.inf,
    ),
    "a conflict inside huge bounds": ((None, [1, 1], BAND, [-1, 0, *[1e10] * 4], 0, 6, []), np.inf),
    "room inside huge bounds": ((I2, [0, 0], BAND, [-1, 2, *[1e10] * 4], 0, 6, []), 0.25),
    "a far optimum": ((None, [1, 0], [[-1e-9, 1], [0, -1], [-1, 0]], [0, -1, 0], 0, 3, []), 1e9),
    "a flat direction": ((np.diag([1, 0]), [0, -1], -I2, [0, 0], 0, 2, []), -np.inf),
    "a faint slope": ((np.diag([1e4, 0]), [0, -1e-8], -I2, [-1, -1], 0, 2, []), -np.inf),
    "a faint curvature": ((np.diag([1, 1e-12]), [1, -1], -I2, [-1, -1], 0, 2, []), 1.5 - 5e11),
    "a ray but no point": ((None, [1, 1], [[-1, 0], [1, 0]], [-1, 0], 0, 2, []), np.inf),
    "a near miss": ((None, [0, 0, 1], NEAR_MISS, [-1, 1 - 1e-5, 0, 0, 0], 0, 2, [3]), np.inf),
    "a narrow hit": ((None, [0, 0, 1], NEAR_MISS, [-1, 1 + 1e-5, 0, 0, 0], 0, 2, [3]), 1.0),
}


def verdict_of(value):
    return {np.inf: "infeasible", -np.inf: "unbounded"}.get(value, "optimal")


def in_other_units(rng, program, orders):
    """Return the program with random units of variables, rows and cost; and the cost's factor."""
    P, q, A, b, zero, nonneg, soc = program
    columns, rows, cost = (
        10.0 ** rng.uniform(-orders, orders, size)
        for size in (len(q), zero + nonneg + len(soc), ())
    )
    rows = np.repeat(rows, [1] * (zero + nonneg) + soc)
    P = None if P is None else cost * np.outer(columns, columns) * P
    return (P, cost * columns * q, np.outer(rows, columns) * A, rows * b, zero, nonneg, soc), cost


def assert_certified(program, result):
    """Check the evidence for a verdict on the caller's data, each row beside its own terms."""
    P, q, A, b = (np.asarray(array, dtype=float) for array in program[:4])
    P = np.zeros((len(q), len(q))) if program[0] is None else P
    zero, nonneg, soc = program[4:]
    x, s, z = (np.nan_to_num(array) for array in (result.x, result.s, result.z))
    weight, tol = (1.0, 2e-8) if result.status == "optimal" else (0.0, 2e-12)
    groups = np.repeat(np.arange(zero + nonneg + len(soc)), [1] * (zero + nonneg) + soc)
    sizes = np.bincount(groups, abs(A) @ abs(x) + weight * abs(b))[groups]
    assert (abs(A @ x + s - weight * b) <= tol * sizes).all()
    sizes = abs(P) @ abs(x) + abs(z) @ abs(A) + weight * abs(q)
    assert (abs(P @ x + z @ A + weight * q) <= tol * sizes).all()
    assert not s[:zero].any()
    for v in (s, z):
        room = 1e-15 * np.bincount(groups, abs(v))[zero:]
        assert (margins(make_cones(zero, nonneg, soc), v) >= -room).all()
    if not weight:
        assert q @ x + b @ z == pytest.approx(-1.0)


@pytest.mark.parametrize("orders", [0, 3, 8])
@pytest.mark.parametrize("name", HARD)
def test_programs_with_numbers_of_very_different_sizes(name, orders):
    program, value = HARD[name]
    program, cost = in_other_units(np.random.default_rng(orders), program, orders)
    result = ipm.solve(*program)
    assert result.status == verdict_of(value)
    assert result.objective / cost == pytest.approx(value, rel=1e-7, abs=0.0)
    assert_certified(program, result)


@pytest.mark.parametrize(("name", "x"), [("a tiny bound", 1.0), ("a tiny optimum", 1e-6)])
def test_the_point_is_accurate_in_its_own_units(name, x):
    assert ipm.solve(*HARD[name][0]).x[0] == pytest.approx(x, rel=1e-6, abs=0.0)


def known_program(rng):
    """Return a program of whole numbers, so that its optimal value is known exactly."""

    def whole(*shape, density=1.0):
        return rng.integers(-5, 6, shape) * (rng.random(shape) < density).astype(float)

    def in_cone(strictly):
        tails = [whole(size - 1) for size in soc]
        heads = [np.floor(np.linalg.norm(tail)) + 1.0 for tail in tails]
        linear = abs(whole(nonneg, density=0.6)) + strictly
        return np.concatenate([np.zeros(zero), linear, *map(np.append, heads, tails)])

    n, density = int(rng.integers(1, 13)), rng.choice([0.25, 0.5, 1.0])
    zero, nonneg = int(rng.integers(0, min(n, 3))), int(rng.integers(1, 16))
    soc = rng.integers(3, 7, rng.integers(0, 4)).tolist()
    m, kind = zero + nonneg + sum(soc), rng.choice(["optimal"] * 2 + ["no point", "ray", "both"])
    A, x = whole(m, n, density=density), whole(n, density=0.8)
    root = whole(rng.integers(0, n + 1) * rng.integers(2), n, density=density)
    s, z = in_cone(kind == "ray"), in_cone(False)
    z[:zero] = whole(zero)
    if kind == "optimal":
        active = rng.random(nonneg) < 0.5
        s[zero : zero + nonneg] *= ~active
        z[zero : zero + nonneg] *= active
        for start, size in zip(zero + nonneg + np.cumsum([0, *soc]), soc, strict=False):
            cone, place = slice(start, start + size), rng.integers(3)
            s[cone], z[cone] = s[cone] * (place == 0), z[cone] * (place == 1)
            if place == 2:  # both on the boundary
                s[start : start + 3], z[start : start + 3] = (5, 3, -4), (5, -3, 4)
    q, b, direction = -root.T @ root @ x - z @ A, A @ x + s, whole(n, density=0.7)
    value = 0.5 * np.sum((root @ x) ** 2) + q @ x
    if kind in ("ray", "both"):
        direction[0], slack = 1.0, in_cone(False) * (z == 0.0 if kind == "both" else 1.0)
        slack[zero] = 0.0
        slack[zero + nonneg :] *= kind == "ray"
        A[:, 0] -= A @ direction + slack
        root[:, 0] -= root @ direction
        q[0] -= q @ direction + 1.0
        b, value = A @ x + s, -np.inf
    if kind in ("no point", "both"):
        z[zero] = 1.0
        A[zero] -= z @ A
        b[zero] -= z @ b + rng.choice([1.0, 2.0**-8])
        value = np.inf
    if kind != "ray" and rng.random() < 0.3:  # a bound that is far from binding
        A, b = np.insert(A, zero, whole(n), axis=0), np.insert(b, zero, 10 ** rng.uniform(4, 10))
        nonneg += 1
    return (root.T @ root, q, A, b, zero, nonneg, soc), value


def test_random_programs_in_random_units_get_no_false_verdict():
    outcomes = collections.Counter()
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        program, value = known_program(rng)
        program, cost = in_other_units(rng, program, 8)
        result = ipm.solve(*program)
        outcomes[result.status] += 1
        if result.status in VERDICTS:
            assert result.status == verdict_of(value), seed
            assert result.objective / cost == pytest.approx(value, rel=1e-6, abs=1e-6), seed
            assert_certified(program, result)
    print(dict(outcomes))
    assert sum(outcomes[verdict] for verdict in VERDICTS) >= 0.98 * COUNT


@pytest.mark.parametrize("infinity", [1e20, np.inf])
def test_a_row_without_a_bound_is_ignored(infinity):
    result = ipm.solve([[1.0]], [-1.0], [[1.0], [-1.0]], [infinity, -2.0], nonneg=2)
    assert result.status == "optimal"
    assert (result.x[0], result.s[0], *result.z) == pytest.approx((2.0, infinity, 0.0, 1.0))
    assert ipm.solve(None, [-1.0], [[1.0]], [infinity], nonneg=1).status == "unbounded"


@pytest.mark.parametrize(
    ("b", "cones"),
    [([np.inf], {"zero": 1}), ([np.inf], {"soc": [1]}), ([-np.inf], {"nonneg": 1})],
)
def test_any_other_infinity_is_refused(b, cones):
    with pytest.raises(ValueError, match="b contains infinity"):
        ipm.solve(None, [1.0], [[1.0]], b, **cones)


def test_qafiro_with_its_unbounded_rows_kept():
    data = io.loadmat(shared_file("qp/QAFIRO.mat"))
    P, A = (data[key].toarray().astype(float) for key in "PA")
    q, lower, upper = (data[key].ravel().astype(float) for key in "qlu")
    equal = lower == upper
    rows, b = np.vstack([A[equal], A[~equal], -A[~equal]]), np.r_[upper[equal], upper[~equal]]
    result = ipm.solve(P, q, rows, np.r_[b, -lower[~equal]], equal.sum(), 2 * np.sum(~equal))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1.5908, abs=1e-4))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e160, 1e300, 1e-160, 1e-300])
@pytest.mark.parametrize("scaled", ["Pq", "Ab", "qb", "PqAb"])
def test_data_at_the_ends_of_the_range_of_doubles(scaled, size):
    data = {"P": I2, "q": np.array([-1.0, 1.0]), "A": -I2, "b": np.array([0.0, -2.0])}
    with np.errstate(all="raise"):
        result = ipm.solve(**data | {name: size * data[name] for name in scaled}, nonneg=2)
    assert result.status == "optimal"
    assert result.x / (size if scaled == "qb" else 1.0) == pytest.approx([1.0, 2.0], rel=1e-6)


def test_a_solution_beyond_the_range_of_doubles_is_not_called_optimal():
    assert ipm.solve([[1e-300]], [-1e300], [], []).status == "numerical_error"


def test_a_program_too_large_is_refused_before_any_memory_is_taken():
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"12,000 variables .* above max_memory"):
        ipm.solve(None, np.ones(12_000), [], [])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_negative_curvature_is_refused_in_any_units():
    with pytest.raises(ValueError, match="semidefinite"):
        ipm.solve(np.diag([1e10, -1.0]), [0, 0], [], [])
