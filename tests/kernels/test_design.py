"""The compiled passes against the plain matrix of a table's features."""

from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import inv
from scipy.linalg import eigvalsh
from threadpoolctl import threadpool_limits

import socpkern as sk
from socpkern.ipm._jit import COMPILED_ELSEWHERE
from socpkern.kernels.splines import _design, _level_block
from socpkern.kernels.splines._design import CompiledDesign, PassSizes, TableDesign
from socpkern.kernels.splines._factors import Levels, Numbers
from socpkern.kernels.splines._table import Table

GROUPS = (3,), (0,), (2,), (4,), (0, 2), (3, 0), (2, 3), (3, 4)
TEXTS = [{}, {"is_centred": False}, {"curve_rank": 2}, {"is_centred": False, "curve_rank": 9}]


def numbers(knots, has_missing=False):
    size = len(knots) + 2 + has_missing
    return Numbers(sk.Spline(knots, 0.5), has_missing, (1 / size,) * size, 3, 1.0)


def levels(count, **settings):
    return Levels(tuple(map(str, range(count))), (1 / count,) * count + (0.0,), **settings)


def mixed_table(n, seed=0, n_knots=None, **text):
    """Return points with missing values, unseen levels and values beyond the knots."""
    rng = np.random.default_rng(seed)
    columns = numbers([0, 0.1, 0.5, 0.6, 1]), None, numbers([0, 1], True)
    if n_knots:
        columns = numbers(np.linspace(0, 1, n_knots) ** 2), *columns[1:]
    columns += levels(5, rank=3, **text), levels(2, rank=1, **text)
    points = np.column_stack([rng.uniform(-0.1, 1.1, (n, 3)), rng.integers(0, (5, 2), (n, 2))])
    points[: len(columns[0].spline.knots), 0] = columns[0].spline.knots
    points[::7, 2] = points[::11, 3] = np.inf
    return Table(columns, GROUPS, tuple(rng.uniform(0.1, 1, len(GROUPS)))), points


@pytest.fixture
def small_turns(monkeypatch):
    monkeypatch.setattr(_design, "SIZES", PassSizes(0, 0, 64, 1, 50, 500))


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize("text", TEXTS, ids=str)
def test_the_passes_agree_with_the_matrix(has_intercept, text, small_turns):
    table, points = mixed_table(300, **text)
    design = CompiledDesign(table, points, has_intercept)
    matrix, rng = TableDesign(table, points, has_intercept, np.inf).matrix, np.random.default_rng(1)
    x, weights = rng.normal(size=(2, design.width)), rng.random((2, len(points)))
    np.testing.assert_allclose(design.predict(x), x @ matrix, atol=1e-12)
    np.testing.assert_allclose(
        design.take(slice(9, 20)).predict(x), x @ matrix[:, 9:20], atol=1e-12
    )
    np.testing.assert_allclose(design.sums(weights), weights @ matrix.T, atol=1e-11)
    grams = (matrix * weights[:, None]) @ matrix.T
    np.testing.assert_allclose(design.grams(weights), grams, atol=1e-11)
    np.testing.assert_allclose(design.grams(weights, since=7), grams[:, 7:], atol=1e-11)
    np.testing.assert_allclose(1e60 * design.grams(1e-60 * weights, single=True), grams, atol=1e-3)


@pytest.mark.parametrize("n_knots", [2, 24, 25, 26, 27, 51, 200])
def test_every_piece_is_found_however_many_knots_there_are(n_knots):
    table, points = mixed_table(1000, n_knots=n_knots)
    x = np.random.default_rng(1).normal(size=(1, table.rank))
    expected = x @ TableDesign(table, points, False, np.inf).matrix
    np.testing.assert_allclose(CompiledDesign(table, points, False).predict(x), expected, atol=1e-9)


@pytest.mark.parametrize("text", TEXTS, ids=str)
@pytest.mark.parametrize("groups", [GROUPS, ((0,), (3,), (3, 0)), ((4,),)], ids=len)
@pytest.mark.parametrize("most_dense", [0, 100])
def test_a_ridge_system_agrees_with_its_dense_matrix(text, groups, most_dense, monkeypatch):
    monkeypatch.setattr(_level_block, "COUPLING", _level_block.CouplingSettings(most_dense))
    table, points = mixed_table(300, **text)
    table, rng = Table(table.columns, groups, (0.5,) * len(groups)), np.random.default_rng(1)
    features = TableDesign(table, points, True, np.inf).matrix
    weights, ridges = rng.random(300), np.append(rng.uniform(0.1, 1, table.rank), 0)
    matrix = (features * weights) @ features.T + np.diag(ridges)
    system, inverse = CompiledDesign(table, points, True).system(weights, ridges), inv(matrix)
    for count in (0, 1, len(ridges) // 2, len(ridges)):
        kept, v = rng.permutation(len(ridges))[:count], rng.normal(size=(3, len(ridges)))
        expected = inv(inverse[np.ix_(kept, kept)])
        np.testing.assert_allclose(system.condensed(kept), expected, atol=1e-5)
        for vectors in (v, v[0]):
            np.testing.assert_allclose(system.solve(vectors), vectors @ inverse, atol=1e-6)
            np.testing.assert_allclose(system.times(vectors), vectors @ matrix, atol=1e-5)
    draws = system.draws(np.eye(len(ridges)))
    np.testing.assert_allclose(system.inverse_diagonal(), (draws**2).sum(axis=0))
    if groups != GROUPS or most_dense:  # in which two text columns may be coupled
        np.testing.assert_allclose(draws.T @ draws, inverse, atol=1e-9)


@pytest.mark.parametrize("text", TEXTS[:2], ids=str)
def test_sampled_systems_are_near_the_exact_ones_and_exact_in_the_levels(text):
    table, points = mixed_table(20_000, **text)
    design, weights = CompiledDesign(table, points, True), np.ones(len(points))
    systems, unit = design.systems(weights, 5000), np.eye(design.width)
    for ridge in (1e-3, 10.0):
        ridges = np.full(design.width, ridge)
        exact, sampled = design.system(weights, ridges).times(unit), systems(ridges).times(unit)
        np.testing.assert_allclose(eigvalsh(sampled, exact), 1.0, atol=0.5)
        rows = design.compiled.sparse
        np.testing.assert_allclose(sampled[rows], exact[rows], atol=1e-3)


def test_each_level_has_a_curve_of_its_own():
    table = Table((levels(30, curve_rank=2), numbers([0, 0.5, 1])), ((0, 1),), (0.5,))
    points = np.array([[0, 0.2], [0, 0.9], [29, 0.9]])
    components = table.factor(1).times(points[:, 1], 0, table.factor(1).level_curve(2))
    is_same = points[:, :1] == points[:, 0]
    np.testing.assert_allclose(table(points, points), 0.5 * components.T @ components * is_same)


@pytest.mark.parametrize("is_centred", [True, False])
def test_an_unseen_levels_curve_is_the_average_if_levels_are_centred_and_else_zero(is_centred):
    text = levels(30, curve_rank=2, is_centred=is_centred)
    table = Table((text, numbers([0, 0.5, 1])), ((0, 1),), (0.5,))
    points = np.column_stack([[*range(30), np.inf], np.full(31, 0.9)])
    features = TableDesign(table, points, False, np.inf).matrix
    gram = features.T @ features
    assert gram[0, 0] > 0
    np.testing.assert_allclose(gram[-1], gram[:-1].mean(axis=0) * is_centred, atol=1e-15)


def test_no_result_depends_on_the_number_of_threads(small_turns):
    table, points = mixed_table(1000)
    design, weights = CompiledDesign(table, points, True), points[None, :, 1] ** 2
    results = []
    for count in (1, 2, 3):
        with threadpool_limits(count):
            results.append(design.moments(weights, weights))
    np.testing.assert_equal(results[1:], results[:-1])


def test_a_sample_stands_for_all_points_and_takes_a_rare_level_whole():
    table, points = mixed_table(20_000)
    points[:, [0, 2]] = points[:, [0, 2]].clip(0, 1)
    points[points[:, 3] == 4, 3] = 0
    points[[17, 9000, 15_001], 3] = 4
    design, weights = CompiledDesign(table, points, True), np.exp(3 * points[:, 0])
    rows, sampled_weights = design.sample(weights, 2000)
    assert len(rows) <= 2000
    np.testing.assert_array_equal(
        sampled_weights[points[rows, 3] == 4], weights[[17, 9000, 15_001]]
    )
    ridge = 1e-9 * weights.sum() * np.eye(design.width)
    ratios = eigvalsh(
        design.take(rows).grams(sampled_weights[None])[0] + ridge,
        design.grams(weights[None])[0] + ridge,
    )
    assert 0.5 < ratios[0] <= ratios[-1] < 1.5


def test_the_digest_of_the_cache_covers_all_compiled_code():
    root = Path(sk.__file__).parent
    compiled = {path for path in root.rglob("*.py") if "\n@linked\n" in path.read_text("utf-8")}
    outside = {path for path in compiled if not path.is_relative_to(root / "ipm")}
    assert outside == {root / name for name in COMPILED_ELSEWHERE}
