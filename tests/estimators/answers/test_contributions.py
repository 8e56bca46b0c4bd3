import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.helpers import GIVEN, shop, wavy

Ridge = sk.ShapeConstrainedRidge


def shapley(model, row, reference):
    """Average each column's step over all orders of the columns."""
    orders, parts = list(itertools.permutations(range(len(row)))), np.zeros(len(row))
    for order in orders:
        ranks = np.argsort(order)
        path = np.where(ranks < np.arange(len(row) + 1)[:, None], row, reference)
        parts[list(order)] += np.diff(model.predict(path))
    return parts / len(orders)


@pytest.mark.parametrize("settings", [{"interactions": [(0, 1), (1, 2), (0, 3)]}, GIVEN], ids=str)
def test_they_are_shapley_values(settings):
    X, y = wavy(100, 4)
    model = Ridge(**settings).fit(X, y + X[:, 0] * X[:, 1] * X[:, 2])
    expected = [shapley(model, row, X[9]) for row in X[:3]]
    np.testing.assert_allclose(model.contributions(X[:3], X[9]), expected, atol=1e-9)


def test_sampled_paths_add_up_too():
    X, y = wavy(60, 10)
    model = Ridge(kernel=sk.Gaussian(3.0), lambda_f=1e-3).fit(X, y)
    changes = model.predict(X) - model.predict(X[::-1])
    np.testing.assert_allclose(model.contributions(X, X[::-1]).sum(axis=1), changes, atol=1e-9)


@pytest.mark.parametrize("mode", ["clip", "linear"])
@pytest.mark.parametrize("kind", [Ridge, sk.JointQuantileRegressor, sk.ShapeConstrainedClassifier])
@pytest.mark.filterwarnings("ignore:.*domain")
def test_a_monotone_columns_part_has_the_sign_of_its_step(kind, mode):
    frame, y = shop(200)
    shapes = [sk.Increasing(["size", "grade", "age"])]  # the data fall with age, so the fit is flat
    model = kind(
        constraints=shapes, interactions=[("size", "town"), ("size", "age")], extrapolation=mode
    )
    model.quantiles = (0.3, 0.7)
    model.fit(frame, y > 0 if kind is sk.ShapeConstrainedClassifier else y)
    rows, others = (shop(500, seed)[0] for seed in (1, 2))
    parts = model.contributions(rows, others)
    changes = model.derivative(rows, 0) - model.derivative(others, 0)
    np.testing.assert_allclose(parts.sum(axis=1), changes, atol=1e-9)
    steps = (
        rows["size"] - others["size"],
        rows.age - others.age,
        rows.grade.cat.codes - others.grade.cat.codes,
    )
    for j, step in zip((0, 1, 3), steps, strict=True):
        signed = parts[:, j].T * np.sign(step.fillna(0).to_numpy())
        assert signed.min() >= 0.0 and not parts[step == 0, j].any()
    assert np.abs(parts[:, 0]).mean() > 0.5


def test_the_default_reference_is_a_typical_row_and_is_saved(tmp_path):
    frame, y = shop(201)
    model = Ridge(interactions=0).fit(frame, y)
    row = model.reference_
    assert (row["size"], row["sold"]) == (frame["size"].median(), frame.sold.median())
    assert (row["town"] or "none") == frame.town.fillna("none").mode()[0] and row["grade"] == "fair"
    assert not model.contributions(row).any()
    model.save(tmp_path / "model.json")
    loaded = sk.load(tmp_path / "model.json")
    assert loaded.reference_ == row
    np.testing.assert_array_equal(
        loaded.contributions(frame), model.contributions(frame, pd.Series(row))
    )
    loaded._adopt(replace(loaded._fitted(), reference=None))  # as an older file has it
    with pytest.raises(ValueError, match="give reference"):
        loaded.contributions(frame)


def test_without_names_the_reference_is_an_array_that_follows_the_weights():
    X = np.column_stack([np.arange(9.0), np.arange(9.0) % 3])
    model = Ridge().fit(X, X.sum(axis=1), [1] * 8 + [20])
    np.testing.assert_array_equal(model.reference_, [[8.0, 2.0]])
