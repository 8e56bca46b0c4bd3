"""Tables of grades and times with every kind of column, and a fit of each kind to them."""

import functools

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.helpers import shop

GRADES = ["poor", "fair", "good", "great"]
TIMES = np.array([2.0, 0.0, 0.3, 0.31, 2.0, 50.0])
SHAPES = [sk.Increasing(["size", "grade"]), sk.Decreasing("age")]

both_kinds = pytest.mark.parametrize("kind", ["ordinal", "survival"])


def data_of(kind, n=300):
    """Return the arguments of `fit`."""
    X, y = shop(n)
    rng, link = np.random.default_rng(1), (y - y.mean()).to_numpy() / y.std()
    if kind == "ordinal":
        codes = np.digitize(2 * link + rng.logistic(size=n), [-2, 0, 1])
        return X, pd.Categorical.from_codes(codes, GRADES, ordered=True)
    life, end = rng.exponential(size=n) / np.exp(link), rng.uniform(0, 4, n)
    return X, np.minimum(life, end), life < end


def estimator(kind, shapes=SHAPES, **parameters):
    make = sk.ShapeConstrainedOrdinal if kind == "ordinal" else sk.ShapeConstrainedSurvival
    return make(shapes, **parameters)


@functools.cache
def fitted(kind, has_pairs=True):
    """Return a shared model, which must not be changed."""
    axis = "cut" if kind == "ordinal" else "time"
    pairs = [("age", axis), (axis, "town"), ("size", "town")] if has_pairs else 0
    return estimator(kind, interactions=pairs).fit(*data_of(kind))


def outputs(model, X):
    """Return what C and SQL give."""
    if hasattr(model, "classes_"):
        return model.predict_proba(X)
    return model.predict_survival(X, TIMES)
