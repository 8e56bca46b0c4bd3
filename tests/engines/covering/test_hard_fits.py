"""Fits that are hard to close: they close, or they stop early and say why."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import socpkern as sk
from bench.cases import load, synthetic
from socpkern.engines.covering import _search, _steps
from socpkern.engines.covering.discretise import _refinement, _solving, _working_set
from tests.helpers import GIVEN, open_gap, violations, wavy

Ridge = sk.ShapeConstrainedRidge
Z, T = np.random.default_rng(0).random((50, 2)), np.linspace(0, 1, 12)
TRIANGLE = sk.Polytope([[0.1, 0.1], [0.9, 0.2], [0.4, 0.9]])


@pytest.mark.parametrize("lambda_f", [1e-6, 1e-9])
def test_a_wind_turbines_curves_close_under_a_tiny_penalty(lambda_f):
    given = {"kernel": sk.Gaussian(1.13), "lambda_f": lambda_f}
    model = sk.JointQuantileRegressor([0.05, 0.5, 0.95], [sk.Increasing()], **given)
    assert model.fit(*load("wind")).report_.iterations <= 50


@pytest.mark.parametrize(
    ("region", "objective"), [(sk.Ball([0.5, 0.5], 0.4), 0.433), (TRIANGLE, None)], ids=repr
)
def test_a_bound_that_is_active_on_a_slanted_border_closes(region, objective):
    model = Ridge([sk.Bounded(0.8, 1.2, on=region)], kernel=sk.Polynomial(2), lambda_f=0.1)
    report = model.fit(Z, Z.sum(axis=1)).report_
    assert report.status == "optimal"
    assert objective is None or report.objective == pytest.approx(objective, abs=5e-4)


@pytest.mark.parametrize(
    ("shape", "kernel"),
    [(sk.Decreasing(), sk.Matern(1.0, nu=1.5)), (sk.NonNegative(), sk.Laplacian(1.0))],
    ids=repr,
)
def test_a_rough_kernels_top_order_stops_after_one_round(shape, kernel, capsys):
    with pytest.warns(sk.GapWarning, match="too slowly.*smoother kernel"):
        Ridge([shape], kernel=kernel, lambda_f=1e-4, verbose=1).fit(T, np.cos(5 * T))
    assert capsys.readouterr().out.count("lower bound") == 1


def test_an_integral_closes_with_a_rough_kernel():
    model = Ridge([sk.Integral(1.0)], kernel=sk.Laplacian(1.0), lambda_f=1e-4, gap_tol=3e-3)
    assert model.fit(Z, Z.sum(axis=1)).report_.rank <= 256


def test_a_rank_that_gains_too_slowly_stops_short_of_its_budget():
    X, y = wavy(3000, noise=1.0)
    model = Ridge([sk.Integral(4.0)], kernel=sk.Laplacian(1.0), lambda_f=1e-3, gap_tol=1e-6)
    with pytest.warns(sk.GapWarning, match="too slowly.*due to the rank") as caught:
        model.fit(X, y)
    assert model.report_.rank < model.max_rank
    assert "touch" not in str(caught[0].message)


def test_an_additive_kernel_on_a_slanted_region_is_told_its_own_cause():
    shapes, kernel = [sk.Bounded(0.8, 1.2, on=TRIANGLE)], sk.Additive(sk.Gaussian(1.0))
    with pytest.warns(sk.GapWarning, match="whole box around its region") as caught:
        Ridge(shapes, kernel=kernel, lambda_f=1e-3).fit(Z, Z.sum(axis=1))
    assert "max_points" not in str(caught[0].message)


def test_the_least_norm_above_a_floor():
    """Aubin-Frankowski and Szabó (2022) give the optimum 1.5446, and reach 1.5666."""
    example = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "least_norm.py"))
    solution = example["solve"]()
    assert solution.report.lower_bound**0.5 <= 1.5447 <= solution.function().norm <= 1.555
    assert solution.predict(np.linspace(0.2, 0.8, 60_001)).min() >= 0.5


@pytest.mark.parametrize("failure", ["numerical_error", np.linalg.LinAlgError, MemoryError])
def test_a_round_that_fails_leaves_the_earlier_fit(monkeypatch, failure):
    solve, calls = _solving.solve_structured, []

    def failing(*arguments):
        calls.append(result := solve(*arguments))
        if len(calls) > 2 and not isinstance(failure, str):
            raise failure
        return replace(result, status=failure) if len(calls) > 2 else result

    monkeypatch.setattr(_solving, "solve_structured", failing)
    # The first round is to start from a relaxation, and to miss.
    monkeypatch.setattr(_steps, "FINE", replace(_steps.FINE, eta=0.0))
    monkeypatch.setattr(_refinement, "LIMITS", replace(_refinement.LIMITS, widest_buffer=np.inf))
    monkeypatch.setattr(_search, "SHARES", replace(_search.SHARES, buffers=1e3))
    with pytest.warns(sk.GapWarning):
        model = Ridge([sk.Increasing()], **GIVEN).fit(*wavy())
    assert len(calls) > 2
    assert model.report_.objective == pytest.approx(calls[1].objective, rel=1e-4)


def test_a_lower_bound_above_a_proven_fit_is_an_error(monkeypatch):
    bound = _steps.lower_bound
    monkeypatch.setattr(
        _steps,
        "lower_bound",
        lambda *given: (result := bound(*given))._replace(value=1.01 * result[0]),
    )
    with pytest.raises(sk.SolverError, match=r"lower bound .* exceeds the objective"):
        Ridge([sk.Increasing()], **GIVEN).fit(*wavy())


@open_gap
@pytest.mark.parametrize(
    ("shape", "d", "cells"), [(sk.Increasing(), 1, 3000), (sk.Convex(), 2, 40)]
)
def test_a_working_set_gives_the_optimum_of_all_rows(monkeypatch, shape, d, cells):
    heights, solve = [], _solving.solve_structured

    def measured(system, *rest):
        heights.append(len(system.b))
        return solve(system, *rest)

    monkeypatch.setattr(_solving, "solve_structured", measured)
    given = {"kernel": sk.Gaussian(1.0 * d), "lambda_f": 1e-3, "covering": sk.VertexGrid(cells)}
    some = Ridge([shape], **given).fit(*wavy(d=d)).report_
    most, _ = max(heights), heights.clear()
    monkeypatch.setattr(_working_set, "WORKING", replace(_working_set.WORKING, exchanges=0))
    whole = Ridge([shape], **given).fit(*wavy(d=d)).report_
    assert some.objective == pytest.approx(whole.objective, rel=1e-6)
    assert some.lower_bound == pytest.approx(whole.lower_bound, rel=1e-3)
    assert most < max(heights) / 2


def test_rows_chosen_by_an_earlier_solution_give_the_fit_of_all_rows(monkeypatch):
    heights, solve, reports = [], _solving.solve_structured, []

    def measured(system, *rest):
        heights.append(len(system.b))
        return solve(system, *rest)

    monkeypatch.setattr(_solving, "solve_structured", measured)
    model = sk.JointQuantileRegressor([0.1, 0.5, 0.9], kernel=sk.Gaussian(2.0), lambda_f=1e-3)
    for work in (0.0, np.inf):
        settings = replace(_working_set.WORKING, screened_work=work)
        monkeypatch.setattr(_working_set, "WORKING", settings)
        reports.append((model.fit(*synthetic(200, 3)).report_, heights[-1]))
    (some, fewer), (whole, more) = reports
    assert some.objective == pytest.approx(whole.objective, rel=2e-4)
    assert some.status == "optimal"
    assert fewer < 0.8 * more


@pytest.mark.parametrize("trend", [None, "linear"])
@pytest.mark.parametrize(
    "shape", [sk.DerivativeBound(1, lower=-1.0), sk.Concave(), sk.Bounded(upper=0.5)]
)
def test_in_one_input_a_single_solve_proves_a_bound_close_below_the_optimum(shape, trend):
    model = Ridge([shape], kernel=sk.Gaussian(1.0), lambda_f=1e-2, trend=trend)
    first = model.fit(*wavy()).report_
    best = model.set_params(gap_tol=1e-6).fit(*wavy()).report_
    assert first.iterations == first.total_iterations
    assert (1 - 1e-3) * best.objective < first.lower_bound <= best.objective


def test_where_no_shape_binds_one_solve_is_enough():
    x = np.linspace(0, 1, 40)
    model = Ridge([sk.Increasing()], **GIVEN).fit(x, x + 0.05 * np.sin(40 * x))
    assert model.report_.iterations == model.report_.total_iterations
    assert violations(model, [((1,), 1)]) == 0
