import copy

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from bench.peers import clarabel_solution
from bench.standard_form import standard_form
from socpkern.ipm import _matrix, _structured
from socpkern.ipm._cones import make_cones, update_scaling
from socpkern.ipm._iteration import Embedding
from socpkern.ipm._lagrangian import BlockMethod, Interrupted, minorant, solve_structured
from socpkern.ipm._program import BORDER, Block, Program, VariableLink
from socpkern.ipm._result import SolverSettings
from socpkern.ipm._structured import StructuredSystem
from socpkern.ipm.dense._system import DenseSystem
from socpkern.ipm.large import _cholesky


def random_program(seed, size=None):
    """A chain of stages with a border and every kind of block. x = 0 is strictly feasible."""
    rng, program = np.random.default_rng(seed), Program()
    size = size or int(rng.integers(2, 20))
    runs = [program.add_variables(size, stage, ridge=0.1) for stage in range(4)]
    shared = program.add_variables(2, BORDER, ridge=0.01)
    G = rng.normal(size=(int(rng.integers(5, 250)), size + 2)) / np.sqrt(size)
    ends = np.cumsum(np.r_[0, rng.integers(1, 4, len(G))])
    for stage, run in enumerate(runs):
        links, count = (
            [VariableLink(0, run), VariableLink(size, shared, 0.5)],
            ends[-1] if stage % 2 else len(G),
        )
        target, cap = rng.normal(size=count), rng.random(count) / count
        kappa = count * rng.random(count) if stage > 1 else None
        program.add(Block("soft", G, links, target, ends if stage % 2 else None, cap, kappa))
        program.add_slope(rng.normal(size=size + 2), links)
        if stage:
            other = runs[stage - 1 if seed % 2 else 0]
            step = [VariableLink(0, run), VariableLink(0, other, -1.0)]
            program.add(Block("linear", G, step, rng.random(len(G))))
            cone = [link._replace(column=1) for link in step]
            program.add(Block("cone", None, cone, np.r_[1.0, np.zeros(size)]))
    program.add_square(rng.normal(size=(3, size)), [VariableLink(0, runs[1])])
    program.add(
        Block("equality", rng.normal(size=(1, size)), [VariableLink(0, runs[2])], np.zeros(1))
    )
    small = rng.normal(size=(210, size))
    program.add(
        Block("small_cones", small, [VariableLink(0, runs[3])], np.tile([1.0, 0.0, 0.0], 70))
    )
    return program


@pytest.fixture
def in_strips(monkeypatch):
    """Treat every program as large."""
    monkeypatch.setattr(_structured, "THREADED_WORK", 1.0)
    monkeypatch.setattr(_cholesky, "STRIP", 5)
    monkeypatch.setattr(_cholesky, "THREADED_WIDTH", 1)


def dense_twin(system):
    n, m = len(system.q), len(system.b)
    P, At = np.zeros((n, n)), np.zeros((n, m))
    for j, unit in enumerate(np.eye(n)):
        system.multiply(unit, np.zeros(m), P[j], At[j], np.zeros(n))
    return DenseSystem(P, system.q, At.T, system.b, system.cones)


@pytest.mark.parametrize("seed", range(6))
def test_structured_and_dense_systems_give_the_same_step(seed):
    system, rng = StructuredSystem(random_program(seed)), np.random.default_rng(seed)
    point = Embedding(system, SolverSettings(max_iterations=seed)).run()
    assert update_scaling(system.cones, point.s, point.z)
    rx, rz = rng.normal(size=len(system.q)), rng.normal(size=len(system.b))
    steps = []
    for variant in (system, dense_twin(system)):
        step = np.zeros_like(rx), np.zeros_like(rz), np.zeros_like(rz)
        assert variant.factor()
        variant.solve(rx, rz, *step, 0.0)
        steps.append(step)
    for ours, theirs in zip(*steps, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.parametrize("method", [BlockMethod, Embedding])
@pytest.mark.parametrize(("seed", "size"), [*((seed, None) for seed in range(8)), (9, 70)])
def test_optimum_agrees_with_clarabel(seed, size, method):
    program = random_program(seed, size)
    result = method(StructuredSystem(program), SolverSettings()).run()
    assert result.status == "optimal"
    theirs = clarabel_solution(standard_form(program, lifted=method is BlockMethod))
    assert result.objective == pytest.approx(theirs.obj_val, rel=1e-6)


def test_sharing_out_the_work_changes_no_digit(in_strips):
    answers = []
    for count in (1, 2, 3):
        with threadpool_limits(count):
            answers.append(
                solve_structured(StructuredSystem(random_program(1)), SolverSettings()).x
            )
    np.testing.assert_equal(answers[1:], answers[:-1])


@pytest.mark.parametrize(("name", "value"), [("LARGEST_TRANSPOSED", 0), ("REPEAT_COST", 0)])
def test_how_matrices_are_stored_does_not_change_the_answer(monkeypatch, name, value):
    usual = solve_structured(StructuredSystem(random_program(2, 3)), SolverSettings())
    monkeypatch.setattr(_matrix, name, value)
    other = solve_structured(StructuredSystem(random_program(2, 3)), SolverSettings())
    np.testing.assert_allclose(other.x, usual.x, atol=1e-7)


def test_infeasibility_is_certified():
    program = Program()
    x = program.add_variables(1, 0, ridge=1.0)
    program.add(
        Block("linear", np.array([[1.0], [-1.0]]), [VariableLink(0, x)], np.array([-1.0, 0.0]))
    )
    system = StructuredSystem(program)
    result = solve_structured(system, SolverSettings())
    assert result.status == "infeasible"
    line = minorant(system, result)
    assert (line.constant, line.gradient[0]) == pytest.approx((1.0, 0.0), abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_guess_saves_iterations_and_a_bad_one_does_no_harm(seed):
    program, settings = random_program(seed), SolverSettings(1e-6, 1e-6)
    system = StructuredSystem(program)
    earlier = solve_structured(system, settings)
    for run in program.variables:
        run.ridge *= 1.2
    system.read_ridges()
    cold = solve_structured(system, settings)
    warm, wild = (solve_structured(system, settings, factor * earlier.x) for factor in (1.0, -1e9))
    assert warm.iterations < cold.iterations
    for result in (warm, wild):
        assert (result.status, result.objective) == ("optimal", pytest.approx(cold.objective, 1e-5))


def test_links_may_overlap_and_blocks_may_be_empty():
    rng, program = np.random.default_rng(0), Program()
    first, second = (program.add_variables(size, 0, ridge=1.0) for size in (9, 2))
    third = program.add_variables(9, 1, ridge=1.0)
    G = rng.normal(size=(40, 11))
    for links in (
        [VariableLink(0, first), VariableLink(9, second), VariableLink(2, first, 0.5)],
        [VariableLink(2, first), VariableLink(0, second)],
        [VariableLink(0, first), VariableLink(9, second), VariableLink(0, third, -1.0)],
    ):
        program.add(Block("linear", G, links, rng.random(40)))
        program.add_slope(10.0 * rng.normal(size=11), links)
    expected = clarabel_solution(standard_form(program)).obj_val
    program.add(Block("linear", G[:0], links, np.zeros(0)))
    result = BlockMethod(StructuredSystem(program), SolverSettings()).run()
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-6))


def test_a_copy_of_a_system_has_its_own_memory():
    system = StructuredSystem(random_program(0))
    twin, expected = copy.deepcopy(system), solve_structured(system, SolverSettings())
    system.reduced.rows.matrices.fill(np.nan)
    assert solve_structured(twin, SolverSettings()).objective == pytest.approx(expected.objective)


@pytest.mark.parametrize("array", [np.ones(4)[::2], np.ones(2, dtype=np.float32)])
def test_compiled_code_refuses_arrays_that_it_would_misread(array):
    with pytest.raises(TypeError, match="contiguous array of float64"):
        update_scaling(make_cones(0, 2, []), array, np.ones(2))


@pytest.mark.parametrize("method", [BlockMethod, Embedding])
@pytest.mark.parametrize("seed", range(4))
def test_a_large_programs_optimum_agrees_with_clarabel(seed, method, in_strips):
    program = random_program(seed)
    result = method(StructuredSystem(program), SolverSettings()).run()
    assert result.status == "optimal"
    theirs = clarabel_solution(standard_form(program, lifted=method is BlockMethod))
    assert result.objective == pytest.approx(theirs.obj_val, rel=1e-6)


def projection(rows, keys):
    """The nearest point to 1 that meets some rows, beside a free variable that only they hold."""
    program = Program()
    x, free = program.add_variables(30, 0, ridge=1.0), program.add_variables(1, 0)
    program.add_slope(np.full(30, -2.0), [VariableLink(0, x)])
    links = [VariableLink(0, x), VariableLink(30, free)]
    program.add(Block("linear", rows[keys, :-1], links, rows[keys, -1], keys=keys))
    return program


def test_a_variable_without_a_ridge_feels_rows_that_are_far_from_their_bounds(in_strips):
    rows = np.random.default_rng(0).normal(size=(200, 32))
    rows[:, -1] = 1e3
    result = BlockMethod(StructuredSystem(projection(rows, np.arange(200))), SolverSettings()).run()
    assert (result.status, result.objective) == ("optimal", pytest.approx(-30.0))


def test_an_interrupted_solve_goes_on_with_other_rows_in_fewer_iterations():
    rows = np.random.default_rng(0).normal(size=(200, 32))
    rows[:, -1] = 3.0
    earlier = StructuredSystem(projection(rows, np.arange(195)))
    loose = Interrupted(earlier, solve_structured(earlier, SolverSettings(1e-3, 1e-3)))
    program = projection(rows, np.arange(3, 200))
    cold, resumed = (
        solve_structured(StructuredSystem(program), SolverSettings(), guess)
        for guess in (None, loose)
    )
    assert resumed.objective == pytest.approx(clarabel_solution(standard_form(program)).obj_val)
    assert resumed.iterations < cold.iterations
