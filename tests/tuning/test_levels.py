"""Text columns with many levels, and a curve for each level."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit

import socpkern as sk


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def names(codes, prefix="S"):
    return np.char.add(prefix, codes.astype(str))


def shop(n_items, rows_each):
    """Return a table of items and prices, each row's elasticity, and the generator."""
    rng, item = np.random.default_rng(0), np.repeat(np.arange(n_items), rows_each)
    elasticity = rng.uniform(0.8, 3, n_items)[item]
    X = pd.DataFrame({"item": names(item), "price": rng.uniform(0.6, 1, len(item))})
    return X, elasticity, rng


def grid(X):
    """Return each item, and an unseen one, at 200 prices."""
    items, prices = [*X.item.unique(), "new"], np.linspace(X.price.min(), X.price.max(), 200)
    return pd.DataFrame({"item": np.repeat(items, 200), "price": np.tile(prices, len(items))})


@pytest.mark.parametrize(("n_items", "rows_each"), [(6, 200), (20, 200), (200, 80), (500, 60)])
def test_each_item_gets_its_own_elasticity(n_items, rows_each):
    X, elasticity, rng = shop(n_items, rows_each)
    y = rng.poisson(50 * X.price**-elasticity)
    model = sk.ShapeConstrainedGLM([sk.Decreasing("price")]).fit(X, y)
    slopes = model.derivative(X[::rows_each].assign(price=0.8), 1, feature="price")
    assert rms(0.8 * slopes + elasticity[::rows_each]) < 0.15  # one curve for all has 0.65


@pytest.mark.parametrize("kind", ["classes", "quantiles"])
def test_every_level_and_an_unseen_one_have_the_shape_where_some_go_against_it(kind):
    X, elasticity, rng = shop(30, 100)
    mean = -12 * (elasticity - 1.3) * (X.price - 0.8)
    shapes = [sk.Decreasing("price")]
    if kind == "classes":
        model = sk.ShapeConstrainedClassifier(shapes).fit(X, rng.random(len(X)) < expit(mean))
        values = model.decision_function(grid(X))
    else:
        model = sk.JointQuantileRegressor([0.25, 0.75], shapes)
        values = model.fit(X, mean + rng.normal(size=len(X))).predict(grid(X))
        assert (np.diff(values) >= 0).all()
    curves = values.reshape(31, 200, -1)
    assert (np.diff(curves, axis=1) <= 0).all()
    falls = (curves[:-1, 0] - curves[:-1, -1]).mean(axis=1)
    assert np.corrcoef(falls, np.maximum(elasticity[::100], 1.3))[0, 1] > 0.85


def test_levels_may_differ_in_more_than_their_slopes():
    X, elasticity, rng = shop(40, 150)
    truth = np.sin(20 * X.price + 3 * elasticity)
    model = sk.ShapeConstrainedRidge().fit(X, truth + 0.3 * rng.normal(size=len(X)))
    assert rms(model.predict(X) - truth) < 0.1


def test_levels_that_share_a_curve_get_no_pair_and_a_given_pair_shrinks_to_it():
    X, elasticity, rng = shop(150, 20)
    y = elasticity - 3 * X.price + 0.3 * rng.normal(size=len(X))
    assert len(sk.ShapeConstrainedRidge().fit(X, y).terms_) == 2
    model = sk.ShapeConstrainedRidge(interactions=[("price", "item")]).fit(X, y)
    assert model.derivative(X[::20].assign(price=0.8), 1, feature="price").std() < 0.2


def test_curves_are_saved_and_refitted(tmp_path):
    X, elasticity, rng = shop(80, 30)
    y = rng.poisson(50 * X.price**-elasticity)
    model = sk.ShapeConstrainedGLM([sk.Decreasing("price")]).fit(X, y)
    model.save(tmp_path / "model.json")
    loaded, expected = sk.load(tmp_path / "model.json"), model.predict(grid(X))
    assert loaded.kernel_ == model.kernel_
    for copy in (loaded, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict(grid(X)), expected)
    again = sk.ShapeConstrainedGLM(
        model.constraints, kernel=loaded.kernel_, lambda_f=model.lambda_f_
    )
    np.testing.assert_allclose(again.fit(X[["price", "item"]], y).predict(grid(X)), expected, 1e-6)


def test_a_pair_of_too_many_levels_is_refused():
    X, elasticity, _ = shop(501, 4)
    with pytest.raises(ValueError, match="500 levels beside numbers"):
        sk.ShapeConstrainedRidge(interactions=[("item", "price")]).fit(X, elasticity)


def postcodes(counts, n_rows, is_nested=False):
    """Return a table with a text column of each count, its mean, and the generator."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.random(n_rows)})
    mean, codes = X.x.to_numpy().copy(), rng.permutation(n_rows)
    for j, count in enumerate(counts):
        codes = (codes if is_nested else rng.permutation(n_rows)) % count
        X[f"text {j}"] = names(codes)
        mean += rng.normal(0, 0.5, count)[codes]
    return X, mean, rng


@pytest.mark.parametrize("is_nested", [False, True], ids=["crossed", "nested"])
def test_two_columns_of_many_levels_agree_with_a_sparse_solve(is_nested):
    X, mean, rng = postcodes([900, 300], 6000, is_nested)
    X, y = X.drop(columns="x"), mean + 0.3 * rng.normal(size=len(X))
    model = sk.ShapeConstrainedRidge().fit(X, y)
    table = model.kernel_
    blocks = [
        np.sqrt(weight) * sparse.csr_array(pd.get_dummies(X.iloc[:, j], dtype=float))
        for (j,), weight in zip(table.groups, table.weights, strict=True)
    ]
    F = sparse.hstack([*blocks, np.ones((len(y), 1))], format="csc")
    ridges = sparse.diags([model.lambda_f_ * len(y)] * 1200 + [0.0])
    np.testing.assert_allclose(model.predict(X), F @ spsolve(F.T @ F + ridges, F.T @ y), atol=1e-5)


def test_counts_on_1500_postcodes():
    X, mean, rng = postcodes([1500], 60_000)
    model = sk.ShapeConstrainedGLM([sk.Increasing("x")]).fit(X, rng.poisson(0.06 * np.exp(mean)))
    assert rms(np.log(model.predict(X) / 0.06) - mean) < 0.38  # without the postcodes, 0.51


def test_two_columns_at_the_limit_of_50000_levels(tmp_path):
    X, mean, rng = postcodes([50_000, 50_000], 200_000)
    model = sk.ShapeConstrainedRidge([sk.Increasing("x")]).fit(X, mean + rng.normal(0, 0.5, len(X)))
    # With the true variances, four rows a level leave an error of about √2 · 0.22.
    assert rms(model.predict(X) - mean) < 0.34
    assert "text 0" in model.summary()
    model.save(tmp_path / "model.json")
    loaded = sk.load(tmp_path / "model.json")
    np.testing.assert_array_equal(loaded.predict(X[:999]), model.predict(X[:999]))


def test_quantiles_on_50000_levels_do_not_cross():
    X, mean, rng = postcodes([50_000], 200_000)
    y = mean + rng.normal(0, 0.5, len(X))
    values = sk.JointQuantileRegressor([0.2, 0.8], [sk.Increasing("x")]).fit(X, y).predict(X)
    assert (np.diff(values) >= 0).all()
    assert rms(values.mean(axis=1) - mean) < 0.28


@pytest.mark.parametrize("pair", [("item", "price"), ("price", "item")], ids=str)
def test_many_levels_are_drawn_as_lines(pair):
    X, elasticity, _ = shop(120, 10)
    axes = sk.ShapeConstrainedRidge(interactions=[pair]).fit(X, -elasticity * X.price).plot()
    (levels,) = (ax for ax in axes if ax.get_xlabel() == "item: 120 levels, sorted")
    assert (np.diff(levels.lines[0].get_ydata()) >= 0).all()
    (curves,) = (ax for ax in axes if len(ax.lines) == 120)
    assert curves.get_xlabel() == "price"
    pyplot.close(curves.figure)
