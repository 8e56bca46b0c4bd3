"""Equalities take part in the choice of the default model."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import socpkern as sk
from socpkern.families._working import Equations, regression
from socpkern.kernels.splines._design import table_design
from socpkern.kernels.splines._table import as_table
from socpkern.problem._samples import merge_samples
from socpkern.tuning._equations import equations_of
from socpkern.tuning._evidence import RIDGES, TIE_BREAK, Moments, Spectra
from socpkern.tuning._shape_structure import ShapeStructure
from tests.helpers import wavy

R = sk.ShapeConstrainedRidge


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_score_is_the_joint_density_of_rows_and_equations():
    X, y = wavy(15)
    samples, kernel = merge_samples(X, y[:, None], np.ones(15)), sk.Spline([0, 1, 2, 3, 4], 0.5)
    equations = Equations(np.array([[0.5], [3.5]]), np.array([[-10.0, 10.0]]), np.array([7.0]))
    working = regression(samples, 15, samples.y.T, samples.weights)
    working = working._replace(variance=0.04, equations=equations)
    design = table_design(as_table(kernel), samples.points, False, 1e6)
    scores = (Spectra(Moments(design, 0, working)).scores[0] - TIE_BREAK)[:24]

    points, mix = np.vstack([X, equations.points]), np.eye(16, 17)
    mix[15, 15:] = np.sqrt(15) * equations.weights
    gram, seen = mix @ kernel(points, points) @ mix.T, np.append(y, np.sqrt(15) * 7.0)
    laws = (
        multivariate_normal(cov=0.04 * (gram / (15 * ridge) + np.eye(16))) for ridge in RIDGES[:24]
    )
    expected = np.array([-2.0 * law.logpdf(seen) for law in laws])
    np.testing.assert_allclose(scores - scores[0], expected - expected[0], atol=1e-5)


def test_a_curve_that_keeps_the_equalities_solves_their_equations():
    def truth(X):
        return 3 + X[:, 0] ** 2 + X[:, 0] * X[:, 1] ** 2 / 4

    X = np.random.default_rng(0).uniform([0, 0], [1, 2], (30, 2))
    shapes = [
        sk.PassesThrough([[0, 0], [1, 2]], [3, 5]),
        sk.Integral(7.0, on=sk.Box([0, 0], [1, 2])),
        sk.DerivativeBound(1, 1.25, 1.25, feature=0, on=sk.Box([0.5, 1], [0.5, 1])),
    ]
    task = R([sk.PassesThrough([[0, 0], [1, 2]], [3, 5])]).fit(X, truth(X))._model.task
    task = task.with_shapes(tuple(shapes))
    points, weights, values = equations_of(task, ShapeStructure(task).opposed, 4.0, 0.5)
    assert len(values) == 4
    np.testing.assert_allclose(weights @ (truth(points) - 4.0) / 0.5, values, atol=0.05)


@pytest.mark.parametrize("first", [0.0, 0.01, 0.05])
@pytest.mark.parametrize(
    ("kind", "level"), [(R, 0), (sk.JointQuantileRegressor, 0), (sk.ShapeConstrainedGLM, 1)]
)
def test_a_pin_takes_part_in_the_choice(kind, level, first):
    x = np.repeat(np.linspace(first, 10, 8), 4)
    truth = level + x / (0.02 + x)
    y = truth + 0.02 * np.random.default_rng(0).standard_normal(32)
    model = kind(constraints=[sk.Increasing(), sk.Concave(), sk.PassesThrough(0, level)]).fit(x, y)
    assert np.abs(np.median(model.predict(x).reshape(32, -1), axis=1) - truth).max() < 0.05


@pytest.mark.parametrize(("n_rows", "n_columns"), [(100, 2), (1000, 4), (3000, 4)])
@pytest.mark.parametrize(("kind", "level"), [(R, 0), (sk.ShapeConstrainedGLM, 1)])
def test_a_pin_far_from_a_table_does_not_bend_the_fit_of_its_rows(kind, level, n_rows, n_columns):
    rng = np.random.default_rng(0)
    X = rng.uniform(0.1, 1, (n_rows, n_columns))
    truth = level + X[:, 0] / (0.02 + X[:, 0]) + 0.5 * X[:, 1] ** 2
    model = kind([sk.Increasing([0, 1]), sk.PassesThrough([0] * n_columns, level)])
    model.fit(X, truth + 0.1 * rng.standard_normal(n_rows))
    assert rms(model.predict(X) - truth) < 1 / np.sqrt(n_rows)


@pytest.mark.parametrize("n_columns", [1, 4])
def test_a_steep_slope_at_an_end_takes_part_in_the_choice(n_columns):
    steep, errors = sk.DerivativeBound(1, 20, 20, feature=0, on=sk.Between(0, 0, 0)), []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.uniform(0.1, 1, (40 * n_columns, n_columns))
        truth = 1 - np.exp(-20 * X[:, 0])
        model = R([steep]).fit(X, truth + 0.1 * rng.standard_normal(len(X)))
        errors.append(rms(model.predict(X) - truth))
    assert np.mean(errors) < 0.07
