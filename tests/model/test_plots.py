import numpy as np
import pytest
from matplotlib import pyplot

import socpkern as sk
from tests.helpers import GIVEN, wavy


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


def test_three_inputs_point_to_additive():
    with pytest.raises(ValueError, match="Additive"):
        sk.ShapeConstrainedRidge(**GIVEN).fit(*wavy(d=3)).plot()
