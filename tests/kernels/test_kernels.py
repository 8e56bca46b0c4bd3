import itertools

import mpmath as mp
import numpy as np
import pytest

import socpkern as sk
from socpkern.kernels._additive import split_terms


def distance(x, y, widths):
    return mp.sqrt(sum(((a - b) / w) ** 2 for a, b, w in zip(x, y, widths, strict=True)))


def gaussian(x, y, widths=(0.7, 1.3)):
    return mp.exp(-(distance(x, y, widths) ** 2) / 2)


def matern(nu):
    factors = {
        0.5: [1],
        1.5: [1, 1],
        2.5: [1, 1, mp.mpf(1) / 3],
        3.5: [1, 1, mp.mpf(2) / 5, mp.mpf(1) / 15],
    }

    def formula(x, y):
        rho = mp.sqrt(2 * nu) * distance(x, y, (0.7, 1.3))
        return sum(c * rho**i for i, c in enumerate(factors[nu])) * mp.exp(-rho)

    return formula


def periodic(x, y):
    angles = (mp.pi * (a - b) / p for a, b, p in zip(x, y, (2.0, 0.9), strict=True))
    return mp.exp(-2 * sum(mp.sin(angle) ** 2 for angle in angles) / mp.mpf(1.1) ** 2)


def cubic(x, y):
    return (0.5 + x[0] * y[0] + x[1] * y[1]) ** 3


KERNELS = [
    (sk.Gaussian([0.7, 1.3]), gaussian, 3),
    (sk.Laplacian([0.7, 1.3]), matern(0.5), 0),
    *((sk.Matern([0.7, 1.3], nu), matern(nu), int(nu)) for nu in (1.5, 2.5, 3.5)),
    (sk.Periodic([2.0, 0.9], 1.1), periodic, 3),
    (sk.Polynomial(3, 0.5), cubic, 3),
    (
        2 * sk.Gaussian([0.7, 1.3]) + sk.Polynomial(3, 0.5),
        lambda x, y: 2 * gaussian(x, y) + cubic(x, y),
        2,
    ),
    (
        sk.Additive(sk.Gaussian(0.7)),
        lambda x, y: sum(gaussian([a], [b], [0.7]) for a, b in zip(x, y, strict=True)),
        2,
    ),
]


def orders(highest):
    return [r for r in itertools.product(range(highest + 1), repeat=2) if sum(r) <= highest]


@pytest.mark.parametrize(("kernel", "formula", "highest"), KERNELS, ids=lambda v: repr(v)[:12])
def test_derivatives_agree_with_mpmath(kernel, formula, highest):
    x, y = [0.3, -0.4], [0.9, 0.25]
    for r, s in itertools.product(orders(highest), repeat=2):
        with mp.workdps(20):
            exact = mp.diff(lambda *v: formula(v[:2], v[2:]), [*x, *y], (*r, *s))
        assert kernel([x], [y], r, s)[0, 0] == pytest.approx(float(exact), rel=1e-10, abs=1e-10)


def test_high_gaussian_derivatives_agree_with_mpmath():
    for n in range(4, 9):
        exact = mp.diff(lambda t: gaussian([t], [0.1], [0.7]), 0.8, 2 * n) * (-1) ** n
        assert sk.Gaussian(0.7)([0.8], [0.1], n, n)[0, 0] == pytest.approx(float(exact), rel=1e-10)


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.5])
def test_matern_is_continuous_where_points_coincide(nu):
    kernel = sk.Matern([0.7, 1.3], nu)
    for r, s in itertools.product(orders(int(nu)), repeat=2):
        at, near = kernel([[0, 0]], [[0, 0], [1e-11, 2e-11]], r, s)[0]
        assert at == pytest.approx(near, rel=1e-8, abs=1e-5)


def test_operators_are_linear():
    X, kernel = np.random.default_rng(0).normal(size=(4, 2)), sk.Gaussian(1.0)
    mixed = sk.partial(1, 0) - 2 * sk.partial(0, 1) + sk.partial(1, 0)
    np.testing.assert_allclose(
        kernel(X, X, mixed), 2 * kernel(X, X, (1, 0)) - 2 * kernel(X, X, (0, 1))
    )


def test_groups_that_share_an_input_form_one_term():
    kernel = 2 * sk.Additive(sk.Gaussian(1.0), [0, (1, 2), 3, (2, 4)])
    X, terms = np.random.default_rng(0).normal(size=(4, 5)), split_terms(kernel, 5)
    assert sorted(inputs for inputs, _ in terms) == [(0,), (1, 2, 4), (3,)]
    np.testing.assert_allclose(sum(term(X, X) for _, term in terms), kernel(X, X))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sk.Gaussian(0.0), "bandwidth must be positive"),
        (lambda: sk.Gaussian("wide"), "bandwidth"),
        (lambda: sk.Gaussian([1, 2])([0.0], [0.0]), "bandwidth has 2 entries"),
        (lambda: sk.Gaussian()([0.0], [0.0]), "needs a bandwidth"),
        (lambda: sk.Matern(1.0, 2.0), "nu"),
        (lambda: -1 * sk.Gaussian(1.0), "factor must be positive"),
        (lambda: sk.Laplacian(1.0)([0.0], [0.0], 1), r"use Matern\(nu=1.5\)"),
        (lambda: sk.Matern(1.0, 3.5)([0.0], [0.0], 4), r"use Gaussian\(\)"),
        (lambda: sk.Additive(sk.Gaussian(1.0), [3])([0.0], [0.0]), "groups"),
        (lambda: sk.partial(1) + sk.partial(0, 1), "same number of inputs"),
        (lambda: sk.partial(-1), "order"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
