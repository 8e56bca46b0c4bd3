"""Data and dense-grid checks that several tests use."""

import json

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from bench.cases import shared_file

GIVEN = {"kernel": sk.Gaussian(1.0), "lambda_f": 1e-3}
REFERENCE_CASES = ["engel", "mcycle", "GAGurine", "caution"]
open_gap = pytest.mark.filterwarnings("ignore::socpkern.GapWarning")
both_estimators = pytest.mark.parametrize(
    "kind", [sk.ShapeConstrainedRidge, sk.JointQuantileRegressor]
)


def reference(name):
    return json.loads(shared_file("reference.json").read_text())[name]


def wavy(n=60, d=1, seed=0, noise=0.2):
    """Data on [0, 4]^d that rises overall but is neither monotone nor concave."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(0.0, 4.0, (n, d))
    return X, (0.5 * X + np.sin(2.0 * X)).sum(axis=1) + noise * rng.standard_normal(n)


def shop(n=400, seed=0):
    """A table with every kind of column, missing values, and one interaction."""
    rng = np.random.default_rng(seed)
    size, age, day = rng.lognormal(0, 0.5, n), rng.uniform(0, 9, n), rng.integers(0, 700, n)
    town, grade, is_new = rng.integers(0, 4, n), rng.integers(0, 3, n), rng.random(n) < 0.3
    y = 3 * np.log(size) * (1 + (town == 1)) - 0.2 * age + 0.5 * grade + is_new + day / 700
    frame = {
        "size": size,
        "age": np.where(rng.random(n) < 0.1, np.nan, age),
        "town": np.array(["north", "south", "east", None])[town],
        "grade": pd.Categorical.from_codes(grade, ["poor", "fair", "good"], ordered=True),
        "is_new": is_new,
        "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"),
    }
    return pd.DataFrame(frame), pd.Series(y + 0.3 * rng.standard_normal(n), name="price")


def dense_grid(box, total=40_000):
    count = round(total ** (1.0 / len(box.lower)))
    ticks = [np.linspace(a, b, count) for a, b in zip(box.lower, box.upper, strict=True)]
    return np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, len(ticks))


def violations(model, shapes):
    """Count the crossings, and the derivatives (multi-index, sign) of the wrong sign."""
    grid = dense_grid(model.domain_)
    count = np.count_nonzero(np.diff(model.predict(grid).reshape(len(grid), -1), axis=1) < 0.0)
    return count + sum(
        np.count_nonzero(sign * model.derivative(grid, r) < 0.0) for r, sign in shapes
    )
