"""The reference cases, whose optima come from an independent CVXPY model."""

import numpy as np
import pytest

import socpkern as sk
from bench.cases import CASES, LEVELS, load
from socpkern.coverings._cells import Cells
from socpkern.solve import _outcome
from socpkern.solve._solution import solution_of
from tests.helpers import REFERENCE_CASES, open_gap, reference, violations


def fit(name, **changes):
    model = CASES[name].estimator(**changes).fit(*load(name))
    assert violations(model, CASES[name].shapes) == 0
    return model.report_


@open_gap
@pytest.mark.parametrize("name", REFERENCE_CASES)
@pytest.mark.parametrize(("key", "covering"), [("vertex", sk.VertexGrid), ("ball", sk.BallGrid)])
def test_fixed_coverings_reach_the_reference(name, key, covering):
    expected = reference(name)
    report = fit(name, covering=covering(expected["cells"]), rank_tol=1e-10)
    assert report.objective == pytest.approx(expected[key], abs=1e-6)
    assert report.lower_bound <= expected["optimum_between"][1]
    assert report.iterations <= 25


@pytest.mark.parametrize("name", REFERENCE_CASES)
@pytest.mark.parametrize("gap_tol", [1e-3, 1e-5])
def test_adaptive_fits_bracket_the_optimum(name, gap_tol):
    bottom, top = reference(name)["optimum_between"]
    report = fit(name, gap_tol=gap_tol)
    assert (report.status, report.gap <= gap_tol) == ("optimal", True)
    assert report.lower_bound <= top
    assert report.objective >= bottom
    assert report.iterations <= 25


def test_a_very_fine_covering_needs_few_iterations():
    assert fit("engel", covering=sk.VertexGrid(3200)).iterations <= 45


@open_gap
def test_the_dense_grid_catches_a_fit_without_buffers(monkeypatch):
    monkeypatch.setattr(_outcome, "solution_of", solution_of)  # this fit cannot be verified
    monkeypatch.setattr(Cells, "eta", lambda cells, *_: np.zeros(len(cells.points)))
    model = CASES["engel"].estimator(covering=sk.VertexGrid(12)).fit(*load("engel"))
    assert violations(model, CASES["engel"].shapes) > 0
    assert model.verify().holds is False


@pytest.mark.parametrize("bandwidth", [0.25, 1.0, 3.0, 8.0])
@pytest.mark.parametrize("lambda_f", [1e-6, 1e-3, 1e-1])
def test_engel_is_never_flat(bandwidth, lambda_f):
    X, y = load("engel")
    model = CASES["engel"].estimator(kernel=sk.Gaussian(bandwidth), lambda_f=lambda_f).fit(X, y)
    assert (np.ptp(model.predict(X), axis=0) > 10.0).all()
    assert model.report_.gap <= 1e-3


@open_gap
def test_adapting_needs_under_half_the_points_of_a_uniform_grid():
    adaptive = fit("engel", gap_tol=1e-4)
    uniform = fit("engel", gap_tol=1e-4, covering=sk.VertexGrid(2 * adaptive.n_points // 3))
    assert uniform.n_points >= 2 * adaptive.n_points
    assert adaptive.gap <= 1e-4 < uniform.gap


def test_three_inputs():
    assert fit("ufc").gap <= 1e-3


def test_aircraft():
    X, y = load("aircraft")
    kernel = sk.Gaussian(12.0 / X.std())
    model = sk.JointQuantileRegressor(LEVELS, [sk.Increasing()], kernel=kernel, lambda_f=1e-7).fit(
        X, y
    )
    assert len(y) == 15_657
    assert 8.227 <= -len(LEVELS) * model.score(X, y) <= 8.24
    assert violations(model, [((1,), 1)]) == 0
