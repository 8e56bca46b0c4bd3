"""No file can widen the tolerance of a contact, and the clamp hides no more than that tolerance."""

import numpy as np
import pytest

import socpkern as sk
from socpkern.saving._file import read, write

R = sk.ShapeConstrainedRidge
X = np.linspace(0, 1, 50)


@pytest.fixture
def forged(tmp_path):
    """Return what makes a model whose shape is said to touch, from values at Greville's sites."""

    def forge(shape, knots, function):
        path = tmp_path / "model.json"
        R([shape], kernel=sk.Spline([0, 1], 1.0), lambda_f=1e-3).fit(X, X * X).save(path)
        state, t = read(path), np.pad(knots, 2, mode="edge")
        values = function((t[:-2] + t[1:-1] + t[2:]) / 3)
        state["splines"], state["intercepts"] = values[:, None].tolist(), [0.0]
        state["kernel"]["knots"], state["report"]["touching"] = list(knots), [repr(shape)]
        write(state, path)
        return sk.load(path)

    return forge


def around_the_middle(width, count):
    return np.r_[0, 0.5 + width * (np.arange(count) - count // 2), 1].tolist()


@pytest.mark.parametrize("width", [1e-5, 1e-8, 1e-11, 1e-14])
@pytest.mark.parametrize("count", [5, 300])
@pytest.mark.parametrize("height", [1.0, 1e-6])
def test_narrow_pieces_hide_no_kink(forged, width, count, height):
    knots = around_the_middle(width, count)

    def smooth_v(x):
        return height * np.hypot(x - 0.5, width * count / 8)

    assert forged(sk.Convex(), knots, lambda x: -smooth_v(x)).verify().holds is False
    assert forged(sk.Convex(), knots, smooth_v).verify().holds


@pytest.mark.parametrize(("fall", "holds"), [(1e-11, True), (1e-9, False)])
def test_falls_on_many_pieces_add_up(forged, fall, holds):
    """Each of 200 pieces falls by less than the tolerance."""
    model = forged(sk.Increasing(), np.linspace(0, 1, 201), lambda x: -200 * fall * x)
    assert model.verify().holds is holds


def test_a_narrow_piece_hides_no_step(forged):
    model = forged(sk.Increasing(), around_the_middle(1e-12, 9), lambda x: -1e-6 * (x > 0.5))
    assert model.verify().holds is False


def test_rounding_on_narrow_pieces_is_within_the_tolerance(forged):
    """The curvature there is huge and of either sign, but the values lie on a line."""
    model = forged(sk.Convex(), around_the_middle(1.234e-11, 30), lambda x: 1 + x / 3)
    assert model.verify().holds
    assert model.verify(sk.Convex(on=sk.Box(0, 1))).holds is False  # which is not said to touch


@pytest.mark.parametrize("size", [1.0, 1e4, 1e12])
def test_large_coefficients_do_not_widen_the_tolerance(forged, size):
    def dip_then_rise(x):
        return -1e-6 * x + size * np.maximum(x - 0.7, 0.0)

    model = forged(sk.Increasing(), np.linspace(0, 1, 11), dip_then_rise)
    assert model.verify().holds is False
    assert model.derivative([0.2])[0] < 0.0


@pytest.mark.parametrize(
    ("shape", "order", "scale"),
    [(sk.NonNegative(), 0, 1.0), (sk.Increasing(), 1, 10.0), (sk.Convex(), 2, 100.0)],
    ids=repr,
)
def test_the_clamp_moves_only_what_is_within_the_tolerance(forged, shape, order, scale):
    """That is 1e-8 of y's deviation, over a piece's width to the derivative's order."""
    for share in (0.9, 1.1):
        shortfall = share * 1e-8 * scale
        model = forged(
            shape,
            np.linspace(0, 1, 11),
            lambda x, depth=shortfall: (
                -depth * x**order / max(order, 1) - (not order) * np.mean(X * X) / np.std(X * X)
            ),
        )
        expected = 0.0 if share < 1 else -shortfall * np.std(X * X)
        assert model.derivative([0.55], order)[0] == pytest.approx(expected, rel=1e-3, abs=0.0)
