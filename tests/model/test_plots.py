import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import socpkern as sk
from tests.helpers import GIVEN, shop, wavy


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_one_input_shows_data_curves_and_domain():
    X, y = wavy()
    model = sk.JointQuantileRegressor([0.1, 0.9], domain=sk.Box(-1, 5), **GIVEN).fit(X, y)
    ax = pyplot.subplots()[1]
    assert model.plot(ax) is ax
    low, high, left, right = ax.lines
    np.testing.assert_allclose(
        np.column_stack([low.get_ydata(), high.get_ydata()]), model.predict(low.get_xdata())
    )
    assert (left.get_xdata()[0], right.get_xdata()[0]) == (-1, 5)
    assert len(ax.collections[0].get_offsets()) == len(y)


def test_two_inputs_show_contours():
    ax = sk.ShapeConstrainedRidge(**GIVEN).fit(*wavy(d=2)).plot()
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.collections)) == ("x0", "x1", 2)


def test_additive_terms_get_a_panel_each():
    X, y = wavy(300, 4)
    kernel = sk.Additive(sk.Gaussian(0.7), [0, (1, 2), 3])
    axes = sk.ShapeConstrainedRidge(kernel=kernel, lambda_f=1e-4).fit(X, y).plot()
    assert [ax.get_xlabel() for ax in axes] == ["x0", "x1", "x3"]
    x, term = axes[2].lines[0].get_data()
    assert np.std(term - 0.5 * x - np.sin(2 * x)) < 0.1


def test_three_inputs_show_a_slice_each():
    assert len(sk.ShapeConstrainedRidge(**GIVEN).fit(*wavy(d=3)).plot()) == 3


def test_a_table_shows_its_terms_by_importance_and_names_stay_text():
    frame, y = shop()
    frame = frame.rename(columns={"age": "cost_$_per_$"})
    model = sk.ShapeConstrainedRidge(interactions=[("size", "town")]).fit(frame, y.rename("$_$"))
    axes = model.plot()
    axes[0].figure.canvas.draw()
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("size", r"effect on \$_\$")
    bars = next(ax for ax in axes if ax.get_xlabel() == "town" and ax.patches)
    assert [label.get_text() for label in bars.get_xticklabels()] == [
        "east",
        "north",
        "south",
        "(missing)",
    ]
    assert len(axes) == len(model.terms_) and any(ax.get_ylabel() == "town" for ax in axes)


def test_doses_get_a_fitting_axis_and_a_band():
    dose = np.repeat(np.r_[0, 10.0 ** np.arange(-3, 2.1, 0.5)], 3)
    y = pd.Series(100 / (1 + dose / 0.01) + np.tile([-2, 0, 2], 12), name="response")
    model = sk.ShapeConstrainedRidge([sk.Decreasing()]).fit(dose, y)
    ax = model.plot(band=0.9)
    x, fitted = ax.lines[0].get_data()
    assert (ax.get_xscale(), ax.get_ylabel()) == ("symlog", "response")
    assert np.abs(np.diff(fitted)).max() < 3.0
    assert (
        ax.collections[1].get_paths()[0].vertices[:, 1].max() == model.confidence_band(x, 0.9).max()
    )


def test_two_numeric_columns_are_one_surface_unless_panels_are_given():
    model = sk.ShapeConstrainedRidge(interactions=0).fit(*wavy(60, 2))
    given = pyplot.subplots(1, 2)[1]
    assert model.plot().get_ylabel() == model.plot(given[0]).get_ylabel() == "x1"
    assert [ax.get_ylabel() for ax in model.plot(pyplot.subplots(1, 2)[1])] == ["effect on y"] * 2


@pytest.mark.parametrize(
    "settings", [{}, GIVEN | {"kernel": sk.Additive(sk.Gaussian(1.0))}], ids=str
)
def test_a_band_adds_limits_to_the_same_terms(settings):
    model = sk.ShapeConstrainedRidge([sk.Increasing(0)], **settings).fit(*wavy(150, 3))
    for plain, banded in zip(model.plot(), model.plot(band=0.95), strict=True):
        (x, term), corners = (
            plain.lines[0].get_data(),
            banded.collections[1].get_paths()[0].vertices,
        )
        np.testing.assert_array_equal(banded.lines[0].get_data(), (x, term))
        lower, upper = (
            pd.Series(corners[:, 1]).groupby(corners[:, 0]).agg(["min", "max"]).T.to_numpy()
        )
        assert (lower <= term + 1e-9).all() and (term <= upper + 1e-9).all()
        assert 0.05 < np.median(upper - lower) < 0.8
        assert plain.get_xlabel() != "x0" or np.diff([lower, upper]).min() >= -1e-9


def test_a_band_keeps_the_maps_of_pairs_and_a_flag_is_two_points():
    model = sk.ShapeConstrainedRidge(interactions=[("size", "town")]).fit(*shop(200))
    plain, banded = model.plot(), model.plot(band=0.95)
    labels = [[(ax.get_xlabel(), ax.get_ylabel()) for ax in axes] for axes in (plain, banded)]
    assert labels[0] == labels[1] and any("hatched" in ax.get_title() for ax in banded)
    for ax in (ax for ax in (*plain, *banded) if ax.get_xlabel() == "is_new"):
        points = ax.lines[0]
        assert list(points.get_xdata()) == list(ax.get_xticks()) == [0, 1]
        assert points.get_linestyle() == "None"


@pytest.mark.parametrize("decades", [2.0, 4.0, 9.0])
def test_labels_do_not_overprint_on_a_signed_logarithmic_axis(decades):
    x = np.sinh(decades * np.random.default_rng(0).standard_normal(300))
    ax = pyplot.subplots(figsize=(3.2, 2.5), layout="constrained")[1]
    sk.ShapeConstrainedRidge().fit(x, np.arcsinh(x)).plot(ax).figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert ax.get_xscale() == "symlog" and len(boxes) >= 3
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
