"""A fit of a Dask DataFrame, against that of the same rows in memory."""

import functools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

import socpkern as sk
from bench.large import LargeTable
from socpkern.model._task import Task
from socpkern.model.partitioned._sample import SampleSize
from tests.helpers import GIVEN, wavy
from tests.model.partitioned.frames import N, partitioned, sorted_shop

SHAPES = [sk.Increasing(["size", "grade"]), sk.Decreasing("age")]
X, Y = sorted_shop()
RNG = np.random.default_rng(0)
WEIGHTS = pd.Series(RNG.exponential(size=N) * (RNG.random(N) < 0.9) * (np.arange(N) != 700))
OFFSET, TRIALS = pd.Series(RNG.normal(0, 0.3, N)), pd.Series(RNG.integers(1, 40, N))
CHANCES = 1 / (1 + np.exp(1 - Y / 2))
LABELS = pd.Series(np.where(RNG.random(N) < CHANCES**3, "yes", "no"))
CASES = {
    "ridge": (sk.ShapeConstrainedRidge(SHAPES), Y, {}),
    "ridge, weights and offset": (
        sk.ShapeConstrainedRidge(SHAPES, special_values={"is_new": [1]}),
        Y.where(WEIGHTS > 0),
        {"sample_weight": WEIGHTS, "offset": OFFSET},
    ),
    "quantiles": (sk.JointQuantileRegressor([0.2, 0.8], SHAPES, interactions=0), Y, {}),
    "a median with its kink, of wild values": (
        sk.JointQuantileRegressor([0.5], SHAPES, interactions=1, smoothing=0),
        Y.mask(np.arange(N) % 2900 == 7, 1e7),
        {"sample_weight": WEIGHTS},
    ),
    "balanced classes": (
        sk.ShapeConstrainedClassifier(SHAPES, class_weight="balanced"),
        LABELS,
        {},
    ),
    "classes, one in each partition": (
        sk.ShapeConstrainedClassifier(SHAPES, interactions=0),
        pd.Series(np.arange(N) >= 2500),
        {},
    ),
    "proportions": (
        sk.ShapeConstrainedClassifier(SHAPES, class_weight={1: 2.0}),
        RNG.binomial(TRIALS, CHANCES) / TRIALS,
        {"sample_weight": TRIALS, "offset": OFFSET},
    ),
    "counts, none in a partition": (
        sk.ShapeConstrainedGLM(SHAPES),
        pd.Series(RNG.poisson(np.exp(Y / 4 + OFFSET)) * (np.arange(N) > 700)),
        {"offset": OFFSET},
    ),
}


def lazily(rows):
    return {name: partitioned(values) for name, values in rows.items()}


def assert_same_problem(ours, theirs):
    """Each fit's objective must lie above the other's bound, and within the gap of its own."""
    assert ours.report_.status == theirs.report_.status == "optimal"
    assert ours.report_.lower_bound <= theirs.report_.objective * (1 + 1e-9)
    assert theirs.report_.lower_bound <= ours.report_.objective * (1 + 1e-9)
    assert ours.domain_ == theirs.domain_
    units, others = ours._model.units, theirs._model.units
    assert units.columns == others.columns
    np.testing.assert_allclose([units.y_shift, units.y_scale], [others.y_shift, others.y_scale])


def refit(model):
    smoothing = {"smoothing": model.smoothing_} if hasattr(model, "smoothing_") else {}
    given = {"kernel": model.kernel_, "lambda_f": model.lambda_f_, "interactions": "auto"}
    return clone(model).set_params(**given, **smoothing)


def squared_norm(model):
    """Return ‖f‖², from the coordinates that give each term's raw coefficients."""
    total = 0.0
    for term, block in zip(model.kernel_.terms, model._model.first_term.blocks, strict=True):
        loadings = functools.reduce(np.kron, term.loadings)
        places = np.ravel_multi_index(term.picks, [loading.shape[1] for loading in term.loadings])
        raw = block.reshape(len(loadings), -1)
        total += np.sum(np.linalg.lstsq(term.scale * loadings[:, places], raw, rcond=1e-10)[0] ** 2)
    return total


@pytest.mark.parametrize("case", CASES)
def test_the_objective_is_that_of_all_rows(case, passes):
    estimator, y, rows = CASES[case]
    model = clone(estimator).fit(partitioned(X), partitioned(y), **lazily(rows))
    task = model._model.task
    assert len(task.training.samples) < 1700
    assert "kink" in case or len(passes.bytes) < 45
    assert_same_problem(model, refit(model).fit(X, y, **rows))

    # The objective is no estimate: the rows in memory give the same digits.
    whole = task.in_memory("a test").state(model._model.setting)
    solution = model._model.solution
    loss = whole.loss(solution.evaluate(model._model.operator(0), whole.samples.points))
    penalty = model.lambda_f_ * squared_norm(model)
    assert model.report_.objective == pytest.approx(loss + penalty, rel=1e-9)
    score = model.score(partitioned(X), partitioned(y), **lazily(rows))
    assert score == pytest.approx(model.score(X, y, **rows), rel=1e-10)


def test_the_model_is_chosen_for_all_rows_and_not_for_the_sample():
    model = sk.ShapeConstrainedRidge(SHAPES).fit(partitioned(X), partitioned(Y))
    whole, (new, y) = clone(model).fit(X, Y), sorted_shop(1)
    assert "size × town" in model.terms_ or "town × size" in model.terms_
    assert 1 - model.score(new, y) < 1.03 * (1 - whole.score(new, y))


def test_the_sample_is_seeded():
    fits = [
        sk.ShapeConstrainedRidge(SHAPES, interactions=0, random_state=seed)
        .fit(partitioned(X), partitioned(Y))
        .predict(X)
        for seed in (0, 0, 1)
    ]
    np.testing.assert_array_equal(fits[0], fits[1])
    assert (fits[0] != fits[2]).any()


def test_rare_events_are_all_in_the_sample():
    y = pd.Series(np.arange(N) % 300 == 0)
    model = sk.ShapeConstrainedClassifier(interactions=0).fit(partitioned(X), partitioned(y))
    samples = model._model.task.training.samples
    assert samples.y.sum() == y.sum()
    assert samples.weights @ samples.y[:, 0] == pytest.approx(y.mean(), rel=0.15)


@pytest.mark.parametrize("shapes", [[sk.Increasing(), sk.PassesThrough(0, 0)], [sk.Unimodal()], []])
def test_a_series_gets_a_curve(shapes):
    x, y = wavy(N)
    x, y = pd.Series(x[:, 0], name="dose"), pd.Series(y if shapes else np.ones(N))
    model = sk.ShapeConstrainedRidge(shapes).fit(partitioned(x), partitioned(y))
    assert isinstance(model.kernel_, sk.Spline) and model._model.task.training.all_rows
    whole = clone(model).fit(x, y)
    np.testing.assert_allclose(model.predict(x), whole.predict(x), atol=0.06)


@pytest.mark.parametrize("columns", [{"a": 1.0, "b": 2.0}, {"size": X["size"], "none": np.nan}])
def test_constant_and_empty_columns_are_ordinary(columns):
    table = pd.DataFrame(columns, X.index)
    model = sk.ShapeConstrainedRidge().fit(partitioned(table), partitioned(Y))
    assert_same_problem(model, refit(model).fit(table, Y))


def test_each_of_many_levels_has_all_its_rows():
    codes = np.sort(np.random.default_rng(1).zipf(1.3, N) % 900)
    table = X[["size"]].assign(shop=[f"shop {code}" for code in codes])
    y = Y + np.sin(codes)
    model = sk.ShapeConstrainedRidge([sk.Increasing("size")]).fit(
        partitioned(table), partitioned(y)
    )
    assert_same_problem(model, refit(model).fit(table, y))


def test_quantiles_of_rare_levels_take_few_passes(passes):
    """A level of few rows has curvatures that change a lot, and hardly show in their total."""
    codes = np.random.default_rng(1).zipf(1.3, N) % 500
    table, y = X[["size"]].assign(shop=[f"shop {code}" for code in codes]), Y + np.sin(codes)
    model = sk.JointQuantileRegressor([0.2, 0.8], [sk.Increasing("size")], interactions=0)
    model.fit(partitioned(table), partitioned(y))
    assert len(passes.bytes) < 45
    assert_same_problem(model, refit(model).fit(table, y))


def test_a_kernel_with_a_central_curve_gives_the_same_fit_on_partitions():
    model = sk.JointQuantileRegressor([0.2, 0.8], [sk.Increasing("size")]).fit(X, Y)
    streamed = refit(model).fit(partitioned(X), partitioned(Y))
    assert model.kernel_.shares_centre and len(streamed._model.task.training.samples) < len(Y)
    assert streamed.report_.objective == pytest.approx(model.report_.objective, rel=2e-3)
    assert np.std(streamed.predict(X) - model.predict(X)) < 0.01 * Y.std()


def test_few_rows_give_the_model_that_they_give_in_memory():
    ends = 0, 0, 300, 800
    model = sk.ShapeConstrainedRidge(SHAPES).fit(partitioned(X, ends), partitioned(Y, ends))
    whole = clone(model).fit(X[:800], Y[:800])
    np.testing.assert_array_equal(model.predict(X[:800]), whole.predict(X[:800]))


def test_a_fitted_model_is_shown_saved_and_exported_without_a_pass(passes, tmp_path):
    model = sk.ShapeConstrainedRidge(SHAPES, interactions=1).fit(partitioned(X), partitioned(Y))
    passes.bytes.clear()
    model.save(tmp_path / "model.json")
    for copy in (sk.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict(X), model.predict(X))
    assert "town" in model.summary() and len(np.ravel(model.plot())) >= len(model.terms_)
    assert "west" in model.to_c() and "west" in model.to_sql("shop", dialect="duckdb")
    assert not passes.bytes


NEEDS_MEMORY = {
    "Gaussian": (GIVEN, {}),
    "cross-validation": ({"cv": KFold(3), "interactions": 0}, {}),
    "cross-validation needs": ({"interactions": 0}, {"groups": pd.Series(np.arange(N) % 7)}),
    "trend": ({"trend": "linear"}, {}),
}


@pytest.mark.parametrize("reason", NEEDS_MEMORY)
def test_what_needs_all_rows_gathers_them_or_says_why_it_cannot(reason):
    (settings, rows), (x, y) = NEEDS_MEMORY[reason], wavy(N)
    x, y = pd.DataFrame(x, columns=["x"]), pd.Series(y)
    model = sk.ShapeConstrainedRidge([sk.Increasing()], **settings)
    predictions = model.fit(partitioned(x), partitioned(y), **lazily(rows)).predict(x)
    whole = clone(model).fit(x, y, **rows)
    np.testing.assert_allclose(predictions, whole.predict(x), atol=0.03 * (reason == "trend"))
    with pytest.raises(ValueError, match=f"{reason}.* all 6,000 rows .* above max_memory=5e"):
        model.set_params(max_memory=5e5).fit(partitioned(x), partitioned(y), **lazily(rows))
    np.testing.assert_array_equal(model.predict(x), predictions)


def test_a_band_gathers_the_rows_or_says_why_it_cannot():
    x, y = wavy(N)
    data = partitioned(pd.Series(x[:, 0])), partitioned(pd.Series(y))
    model, grid = sk.ShapeConstrainedRidge([sk.Increasing()]).fit(*data), np.linspace(0, 4, 9)
    expected = refit(model).fit(x, y).confidence_band(grid)
    np.testing.assert_allclose(model.confidence_band(grid), expected, atol=3e-3)
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(loaded.confidence_band(grid, data=data), expected, atol=3e-3)
    with pytest.raises(ValueError, match="an interval or a test needs all 6,000 rows"):
        model.set_params(max_memory=5e5).fit(*data).confidence_band(grid)


def test_only_a_real_trend_goes_against_a_shape():
    """The sample's rows must not be taken for as many as they stand for."""
    noise = X[["size"]].assign(**{f"n{j}": np.random.default_rng(j).random(N) for j in range(8)})
    with pytest.warns(sk.DirectionWarning, match=r"ask: price rises as 'size' rises\. So"):
        sk.ShapeConstrainedRidge([sk.Decreasing()]).fit(partitioned(noise), partitioned(Y))


def test_the_motor_table_in_sixteen_partitions(monkeypatch):
    monkeypatch.setattr(SampleSize, "rows", lambda *_: 30_000)
    monkeypatch.setattr(Task, "in_memory", None)
    table = LargeTable.load("motor")
    X, y, weights = table.train
    frame = dd.from_pandas(X.assign(y=y, weights=weights).reset_index(drop=True), 16)
    model = table.estimator(interactions=2)
    model.fit(frame[list(X.columns)], frame["y"], frame["weights"])
    assert_same_problem(model, refit(model).fit(X, y, weights))
