"""Where shapes touch, the exported values are exactly flat, on their bound, or equal."""

import functools

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.export.targets import assert_agrees, every_target, predicted, run
from tests.helpers import wavy

GRID = pd.DataFrame({"x": np.concatenate([[-1.0, 0.0], np.geomspace(1e-40, 5.0, 400)])})


@functools.cache
def fitted(name):
    X, y = wavy()
    if name == "plateau":
        flat = sk.DerivativeBound(1, 0, 0, on=sk.Box(2, 4))
        return sk.ShapeConstrainedRidge([sk.Increasing(), flat]).fit(X, y)
    if name == "origin":
        shapes = [sk.NonNegative(), sk.PassesThrough(0, 0)]
        return sk.JointQuantileRegressor([0.2, 0.5, 0.8], shapes).fit(X, y - 1.0)
    shapes = [sk.Bounded(0.3, on=sk.Box(0, 1) | sk.Box(3, 4)), sk.PassesThrough(0, 0.3)]
    return sk.ShapeConstrainedClassifier(shapes).fit(X, y > 1.5)


@every_target
def test_a_flat_stretch_is_as_flat_as_in_python(target):
    model = fitted("plateau")
    assert np.array_equal(run(target, model, GRID), predicted(model, GRID))


@every_target
def test_curves_that_meet_at_a_bound_keep_it_and_their_order(target):
    model = fitted("origin")
    values = run(target, model, GRID)
    assert model.report_.touching
    assert np.array_equal(values, predicted(model, GRID))
    assert values.min() >= 0.0
    assert np.diff(values, axis=1).min() >= 0.0


@every_target
def test_a_bound_that_touches_survives_the_link(target):
    model = fitted("probability")
    values = run(target, model, GRID)
    assert_agrees(values, predicted(model, GRID))
    assert values[GRID.x <= 1.0].min() >= 0.3
    assert values[0, 0] == pytest.approx(0.3)


@every_target
@pytest.mark.parametrize("region", [sk.Ball(2.0, 0.5), sk.Polytope([[1.5], [2.5]])], ids=repr)
def test_a_clamp_acts_only_in_its_region(target, region):
    """A vast tolerance makes the clamp visible."""
    shapes = [sk.Bounded(lower=1e-3, on=region)]
    model = sk.ShapeConstrainedGLM(shapes, kernel=sk.Gaussian(1.0), lambda_f=1.0)
    inner = model.fit([0.0, 2.0, 4.0], [1.0, 2.0, 3.0])._fitted()
    inner.mean_clamps[0] = inner.mean_clamps[0]._replace(bound=9.0, tolerance=99.0)
    values = run(target, model, GRID)
    assert np.array_equal(values[:, 0] == 9.0, region.contains(GRID.x))
    assert_agrees(values, predicted(model, GRID))
