import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.helpers import GIVEN, dense_grid, open_gap, wavy

REGIONS = [
    sk.Box([1.0, 0.5], [3.0, 2.0]),
    sk.Box([0.5, 2.0], [3.5, 2.0]),
    sk.Box([2.0, 2.0], [2.0, 2.0]),
    sk.Ball([2.0, 2.0], 1.0),
    sk.Ball([2.0, 2.0], [1.5, 0.5]),
    sk.Polytope([[1, 1], [3, 1], [1.5, 3], [1.6, 1.5]]),
    sk.Box([0.5, 0.5], [1.5, 1.5]) | sk.Ball([2.5, 2.5], 0.7),
]


def points_of(region):
    grids = [dense_grid(sk.Box(*piece.bounds), 10_000) for piece in region.convex_parts(2)]
    points = np.vstack(grids)
    return points[region.contains(points)]


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_a_shape_binds_its_region_and_nothing_else(region):
    X, y = wavy(120, 2)
    model = sk.ShapeConstrainedRidge([sk.Increasing(0, on=region)], **GIVEN).fit(X, y)
    assert model.derivative(points_of(region), (1, 0)).min() >= 0.0
    assert model.verify(sk.Increasing(0)).holds is False


@open_gap
@pytest.mark.parametrize("region", REGIONS, ids=repr)
@pytest.mark.parametrize(
    "covering",
    [sk.VertexGrid([9, 7]), sk.BallGrid(25, norm=1), sk.BallGrid(25, norm=2, recycle=True)],
    ids=repr,
)
def test_fixed_coverings_cover_every_region(region, covering):
    X, y = wavy(120, 2)
    shapes = [sk.Bounded(upper=1.5, on=region)]
    model = sk.ShapeConstrainedRidge(shapes, covering=covering, trend="linear", **GIVEN).fit(X, y)
    assert 0.5 < model.predict(points_of(region)).max() <= 1.5


@open_gap
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_own_balls_are_in_the_users_units_and_must_cover(norm):
    X, y = wavy(80, 2)
    X, ticks = 100 * X, np.arange(10.0, 400.0, 20.0)
    centers = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    radius = 10.0 * 2 ** (1 / norm)  # the balls only just cover
    model = sk.ShapeConstrainedRidge([sk.Bounded(upper=3.0)], **GIVEN)
    model.set_params(covering=sk.Balls(centers, radius, norm)).fit(X, y)
    assert model.predict(dense_grid(model.domain_)).max() <= 3.0
    with pytest.raises(ValueError, match="covering does not cover"):
        model.set_params(covering=sk.Balls(centers, 0.99 * radius, norm)).fit(X, y)


def test_a_hair_between_two_balls_is_found():
    covering = sk.Balls([1.0, 3.0], [1.0, 1.0 - 1e-6])
    with pytest.raises(ValueError, match=r"no ball holds \[2.000"):
        sk.ShapeConstrainedRidge([sk.NonNegative()], covering=covering, **GIVEN).fit(*wavy())


def test_recycling_makes_the_samples_centres():
    samples = np.array([[0.0], [0.1], [0.25], [1.0]])
    balls = sk.BallGrid(3, recycle=True).mesh_for(sk.Box(0, 1), samples)
    np.testing.assert_allclose(balls.points[:, 0], [0.0, 0.1, 0.25, 0.5, 1.0])
    np.testing.assert_allclose(balls.axes[:, 0], [0.05, 0.075, 0.125, 0.25, 0.25])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sk.Box(1, 0), "lower .* exceeds upper"),
        (lambda: sk.Box(0, np.inf), "upper contains infinity"),
        (lambda: sk.Box([0, 0], [1, 1, 1]), "lower has 2 entries"),
        (lambda: sk.Ball(0, 0), "radius"),
        (lambda: sk.Polytope([[0, 0], [1, 1], [2, 2]]), "flat set"),
        (lambda: sk.Union([]), "regions is empty"),
        (lambda: sk.VertexGrid(0), "cells"),
        (lambda: sk.BallGrid(3, norm=3), "norm"),
        (lambda: sk.Balls([0, 1], [1]), "radius"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_box_takes_the_ends_of_a_frame():
    frame = pd.DataFrame({"a": [1.0, 2.0], "day": pd.to_datetime(["1970-01-03", "1970-01-05"])})
    assert sk.Box(frame.min(), frame.max()) == sk.Box([1, 2], [2, 4])
    assert sk.Box(frame[["a"]].min(), frame[["a"]].max()) == sk.Box([1], [2])
