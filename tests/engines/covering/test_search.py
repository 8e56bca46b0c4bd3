"""Infeasibility, budgets, repairs, and very many samples."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import socpkern as sk
from bench.cases import synthetic
from socpkern.engines.covering import _lower_bound, _steps
from socpkern.engines.covering.discretise import _discretisation, _shape_rows, _solving
from socpkern.kernels import _design
from socpkern.problem import _statement
from tests.helpers import GIVEN, both_estimators, open_gap, violations, wavy


@both_estimators
@pytest.mark.parametrize("covering", [None, sk.VertexGrid(10), sk.BallGrid(10)], ids=repr)
@pytest.mark.parametrize(
    "shapes",
    [
        [sk.Bounded(lower=1), sk.Bounded(upper=0)],
        [sk.Bounded(lower=1, on=sk.Box(0, 2.01)), sk.Bounded(upper=0, on=sk.Box(2, 4))],
        [sk.DerivativeBound(1, lower=0.5), sk.Decreasing()],
        [sk.DerivativeBound(1, lower=1), sk.Bounded(0, 1)],
    ],
    ids=repr,
)
def test_contradictions_are_named(kind, covering, shapes):
    with pytest.raises(sk.InfeasibleError) as error:
        kind(constraints=shapes, covering=covering, **GIVEN).fit(*wavy())
    assert all(repr(shape) in str(error.value) for shape in shapes)


@pytest.mark.parametrize(
    "settings",
    [
        {"constraints": [sk.Increasing(), sk.PassesThrough([1, 3], [1, 0])]},
        {"constraints": [sk.NonNegative(), sk.Integral(-1.0)]},
        {"constraints": [sk.PassesThrough([1, 1], [0, 1])]},
        {"constraints": [sk.DerivativeBound(1, lower=5)], "norm_bound": 0.1},
    ],
    ids=repr,
)
def test_equalities_and_bounds_can_contradict_too(settings):
    with pytest.raises(sk.InfeasibleError):
        sk.ShapeConstrainedRidge(**settings, **GIVEN).fit(*wavy())


def test_too_coarse_a_covering_is_not_called_infeasible():
    model = sk.ShapeConstrainedRidge([sk.DerivativeBound(1, 0.5, 0.5005)], **GIVEN)
    with pytest.raises(sk.SolverError, match="use a finer covering"):
        model.set_params(covering=sk.VertexGrid(50)).fit(*wavy())
    slopes = model.set_params(covering=None).fit(*wavy()).derivative(np.linspace(0.1, 3.9, 999))
    assert 0.5 <= slopes.min() <= slopes.max() <= 0.5005


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"max_points": 30}, "raise max_points"),
        ({"max_points": 1}, "Additive"),
        ({"max_rank": 4}, "raise max_rank"),
        ({"rank_tol": 0.3}, "lower rank_tol"),
        ({"covering": sk.BallGrid(5)}, "finer covering"),
    ],
)
def test_at_a_budget_the_shapes_hold_and_the_warning_says_what_to_change(settings, hint):
    with pytest.warns(sk.GapWarning, match=f"the gap is .*{hint}") as caught:
        model = sk.JointQuantileRegressor(constraints=[sk.Increasing()], **GIVEN, **settings).fit(
            *wavy()
        )
    report = model.report_
    assert (report.status, violations(model, [((1,), 1)])) == ("suboptimal", 0)
    assert report.n_points <= model.max_points
    assert report.rank <= model.max_rank
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covering": sk.VertexGrid(1000)}, "max_memory"),
        ({"max_memory": 1000}, "max_memory"),
        ({"rank_tol": 0, "max_rank": 50}, "rank_tol=0 needs rank"),
    ],
)
def test_what_cannot_fit_is_refused_before_memory_is_taken(settings, message):
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        sk.JointQuantileRegressor(**GIVEN, **settings).fit(*wavy(d=3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_rows_that_miss_by_rounding_are_repaired(monkeypatch):
    monkeypatch.setattr(_shape_rows, "CUSHION", -1e-6)
    monkeypatch.setattr(_steps, "TOLERANCES", replace(_steps.TOLERANCES, bias_margin=0.0))
    model = sk.ShapeConstrainedRidge([sk.Increasing()], covering=sk.VertexGrid(400), **GIVEN).fit(
        *wavy()
    )
    assert model.report_.total_iterations > model.report_.iterations
    assert violations(model, [((1,), 1)]) == 0


def test_a_wrong_answer_from_the_solver_is_never_returned(monkeypatch):
    solve = _solving.solve_structured

    def wrong(*arguments):
        result = solve(*arguments)
        return replace(result, x=np.cos(np.arange(len(result.x))))

    monkeypatch.setattr(_solving, "solve_structured", wrong)
    with pytest.raises(sk.SolverError, match="Increasing"):
        sk.ShapeConstrainedRidge([sk.Increasing()], covering=sk.VertexGrid(50), **GIVEN).fit(
            *wavy()
        )


@pytest.mark.parametrize(
    "loss",
    [sk.PinballLoss(0.2), sk.HuberLoss(0.1), sk.EpsilonInsensitiveLoss(0.2), sk.HingeLoss()],
    ids=repr,
)
@pytest.mark.parametrize("d", [1, 2])
def test_clusters_reach_the_optimum_of_all_rows(monkeypatch, loss, d):
    X, y = synthetic(12_000, d)
    y = np.sign(y) if isinstance(loss, sk.HingeLoss) else y
    shape = sk.Constraint([1] + [0] * (d - 1), sk.Box(-2, 2))
    statement = {"kernel": sk.Gaussian(1.5), "regularizer": sk.Regularizer(1e-3), "loss": loss}
    problem = sk.Problem(X, y, constraints=[shape], **statement)
    clustered = problem.solve().report
    monkeypatch.setattr(_discretisation, "MANY_SAMPLES", np.inf)
    plain = problem.solve().report
    assert clustered.objective == pytest.approx(plain.objective, rel=1e-3)
    assert clustered.lower_bound <= plain.objective


@pytest.mark.parametrize("rank_tol", [0.1, "auto"])
@open_gap
def test_moments_alone_give_the_objective_and_a_valid_bound(monkeypatch, rank_tol):
    X, y = synthetic(2000, 2)
    kernel = sk.Additive(sk.Gaussian(1.0))
    model = sk.ShapeConstrainedRidge([sk.Increasing(0)], kernel=kernel, lambda_f=1e-3)
    best = model.set_params(gap_tol=1e-6).fit(X, y).report_
    plain = model.set_params(gap_tol=1e-3, rank_tol=rank_tol).fit(X, y).report_
    monkeypatch.setattr(_statement, "MANY_POINTS", 100)
    summarised = model.fit(X, y).report_
    assert summarised.objective == pytest.approx(plain.objective, rel=1e-3)
    assert summarised.lower_bound <= best.objective
    assert summarised.status == plain.status


@pytest.mark.parametrize("kernel", [sk.Gaussian(1.0), sk.Gaussian(0.9) + 0.1 * sk.Gaussian(3.0)])
def test_many_samples_at_a_high_rank_get_nearly_the_exact_bound(monkeypatch, kernel):
    X, y = synthetic(1500, 3)
    model = sk.ShapeConstrainedRidge([sk.Bounded(upper=1.3)], kernel=kernel, lambda_f=1e-3)
    exact = model.set_params(rank_tol=0.02, gap_tol=0.1).fit(X, y).report_
    monkeypatch.setattr(_statement, "MANY_POINTS", 100)
    monkeypatch.setattr(_lower_bound, "BLOCKS", replace(_lower_bound.BLOCKS, most=300))
    in_blocks = model.fit(X, y).report_
    assert in_blocks.status == "optimal"
    assert 0.95 * exact.lower_bound < in_blocks.lower_bound < exact.lower_bound


def test_a_design_that_is_not_kept_gives_the_same_fit(monkeypatch):
    monkeypatch.setattr(_design, "SLAB", 50_000)
    X, y = synthetic(100_000)
    fits = [sk.JointQuantileRegressor([0.5], max_memory=m, **GIVEN).fit(X, y) for m in (3e7, 5e9)]
    np.testing.assert_allclose(*(fit.predict(X[:99]) for fit in fits), atol=1e-8)


def test_an_earlier_fit_serves_as_f_0():
    X, y = wavy()
    statement = {"kernel": sk.Gaussian(0.7), "regularizer": sk.Regularizer(1e-3), "trend": "linear"}
    earlier = sk.Problem(X, y, **statement).solve()
    above = sk.Constraint(0, sk.Box(0, 4), U=[1], b_0=earlier.biases[0], f_0=earlier.function())
    later = sk.Problem(X, 2.0 - y, constraints=[above], **statement).solve()
    grid = np.linspace(0, 4, 5000)
    assert 0.0 <= (later.predict(grid) - earlier.predict(grid)).min() < 1e-2


def test_verbose_prints_rounds_and_then_iterations(capsys):
    for level, word in ((1, "lower bound"), (2, "primal")):
        sk.ShapeConstrainedRidge([sk.Increasing()], verbose=level, **GIVEN).fit(*wavy())
        assert word in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": [1.0]}, "X has 60 rows"),
        ({"loss": sk.HingeLoss()}, "−1 or 1"),
        ({"intercepts": [1.0]}, "intercepts"),
        ({"constraints": [sk.Increasing()]}, "constraints must hold Constraint"),
        ({"constraints": [sk.Constraint(1, sk.Box(0, 1), W=[1, 2])]}, "W of constraints"),
        ({"constraints": [sk.Constraint((1, 0), sk.Box(0, 1))]}, "operator of constraints"),
        (
            {
                "constraints": [
                    sk.Constraint(
                        0, sk.Box(0, 1), f_0=sk.KernelExpansion(sk.Gaussian(2.0), [0], [1])
                    )
                ]
            },
            "problem's kernel",
        ),
        ({"bias_set": sk.BiasSet(1, 0)}, "lower exceeds"),
        ({"kernel": sk.Gaussian()}, "needs a bandwidth"),
    ],
)
def test_bad_problems_are_named(change, message):
    X, y = wavy()
    with pytest.raises((TypeError, ValueError), match=message):
        sk.Problem(
            **{
                "X": X,
                "y": y,
                "kernel": sk.Gaussian(1.0),
                "regularizer": sk.Regularizer(1.0),
                **change,
            }
        )
