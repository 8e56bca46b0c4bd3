"""The product covering's buffer and rounding, against arithmetic with 60 digits."""

import itertools

import mpmath as mp
import numpy as np
import pytest

import socpkern as sk
from socpkern.coverings._product import ProductAxis, buffer_of, rounding_rate
from socpkern.kernels._functionals import Functionals
from socpkern.kernels._separable import Separable, gaussian_parts, sum_of_products


@pytest.fixture(autouse=True)
def many_digits():
    with mp.workdps(60):
        yield


def inner(x, y, r, s, bandwidth):
    """Return ∂_x^r ∂_y^s of the Gaussian kernel in one input, by Hermite's polynomials."""
    width = mp.sqrt(2) * bandwidth
    z = (mp.mpf(x) - mp.mpf(y)) / width
    return (-1) ** r * mp.hermite(r + s, z) * mp.exp(-z * z) / width ** (r + s)


def weights_at(axis, x):
    """Return the spline's weights on its sites at x, from the definition of a B-spline."""
    if not axis.degree:
        return [mp.mpf(1)]
    t = (mp.mpf(x) - axis.lower) / (mp.mpf(axis.upper) - axis.lower) * axis.pieces
    t = min(t, axis.pieces - mp.mpf(10) ** -50)
    knots = [0] * axis.degree + [*range(axis.pieces + 1)] + [axis.pieces] * axis.degree
    values = [mp.mpf(a <= t < b) for a, b in itertools.pairwise(knots)]
    for p in range(1, axis.degree + 1):
        rises = [(t - a) / (b - a) if b > a else 0 for a, b in zip(knots, knots[p:], strict=False)]
        values = [
            rises[i] * values[i] + (1 - rises[i + 1]) * values[i + 1]
            for i in range(len(values) - 1)
        ]
    assert abs(sum(values) - 1) < 1e-45
    return [mp.fdot(values, column) for column in axis.stencil.T.tolist()]


def squared_distance(axes, bandwidths, operator, x):
    """Return ‖Φ(x) − its tensor spline‖²."""
    weights, total = [weights_at(axis, t) for axis, t in zip(axes, x, strict=True)], 0
    for (r, a), (s, b) in itertools.product(operator.terms, repeat=2):
        products = np.ones((2, 2), dtype=object)
        for j, axis in enumerate(axes):
            sides = [[(1, x[j])], [*zip(weights[j], axis.sites.tolist(), strict=True)]]
            for (i, left), (k, right) in itertools.product(enumerate(sides), repeat=2):
                pairs = itertools.product(left, right)
                sums = (c * e * inner(u, v, r[j], s[j], bandwidths[j]) for (c, u), (e, v) in pairs)
                products[i, k] *= mp.fsum(sums)
        total += a * b * (products[0, 0] - products[0, 1] - products[1, 0] + products[1, 1])
    return total


@pytest.mark.parametrize(
    ("axis", "bandwidth", "order"),
    [
        (ProductAxis(-1.0, 2.0, 6, 3), 1.0, 0),
        (ProductAxis(-1.0, 2.0, 5, 2), 0.9, 1),
        (ProductAxis(0.1, 1.3, 5, 5), 0.7, 1),
        (ProductAxis(0.0, 3.0, 1, 7), 2.0, 2),
        (ProductAxis(0.0, 9.0, 4, 4), 1.0, 3),  # far too coarse
        (ProductAxis(0.0, 0.1, 3, 6), 1.0, 1),  # so fine that only rounding is left
        (ProductAxis(1e12, 1e12 + 0.1, 3, 4), 1.0, 1),  # the sites are rounded by a part of a piece
    ],
)
def test_the_buffer_in_one_input_is_valid_and_nearly_attained(axis, bandwidth, order):
    operator, width = sk.partial(order), mp.mpf(axis.upper) - axis.lower
    eta = buffer_of([axis], gaussian_parts(sk.Gaussian(bandwidth), 1), operator)
    shares = np.concatenate([np.linspace(0, 0.5, 23), [0.003, 0.01, 1.0]])
    points = [[axis.lower + share * width] for share in shares.tolist()]
    largest = mp.sqrt(max(squared_distance([axis], [bandwidth], operator, x) for x in points))
    assert largest <= eta
    assert eta <= 3.0 * largest + 2e-6 or axis.lower > 1e6 or eta > 1.0


@pytest.mark.parametrize(
    "operator", [sk.partial(0, 0, 0, 0), sk.partial(1, 0, 0, 1) - 2 * sk.partial(0, 2, 0, 0)]
)
def test_the_buffer_holds_on_a_box(operator):
    axes = [
        ProductAxis(0.0, 2.0, 3, 2),
        ProductAxis(-1.0, 1.0, 2, 3),
        ProductAxis(0.5, 0.5),
        ProductAxis(0.0, 1.0, 1, 3),
    ]
    bandwidths = (1.0, 0.8, 1.0, 0.6)
    eta = buffer_of(axes, gaussian_parts(3.0 * sk.Gaussian(bandwidths), 4), operator)
    points = np.random.default_rng(0).uniform([0, -1, 0.5, 0], [2, 1, 0.5, 1], (6, 4)).tolist()
    largest = mp.sqrt(3 * max(squared_distance(axes, bandwidths, operator, x) for x in points))
    assert eta / 20.0 < largest <= eta


def test_the_coefficients_rounding_is_bounded_under_heavy_cancellation():
    rng, bandwidths, r, s = np.random.default_rng(0), (1.0, 2.0, 0.7), (1, 0, 0), (0, 1, 0)
    axes = [ProductAxis(0.0, 2.0, 2, 7), ProductAxis(-1.0, 1.0, 1, 5), ProductAxis(0.0, 1.0, 2, 3)]
    centres = np.repeat(rng.random((4, 3)), 2, axis=0) + 1e-7 * rng.normal(size=(8, 3))
    coefficients, parts = np.tile([1e7, -1e7], 4), gaussian_parts(sk.Gaussian(bandwidths), 3)
    separable = Separable(parts, sk.partial(*r), Functionals(((sk.partial(*s), centres),)))
    tables = [axis.stencil @ separable.factor(j, axis.sites) for j, axis in enumerate(axes)]
    computed = sum_of_products(separable.weights(coefficients), tables)
    exact = [
        axis.stencil.astype(object)
        @ [[inner(u, c, r[j], s[j], bandwidths[j]) for c in centres[:, j]] for u in axis.sites]
        for j, axis in enumerate(axes)
    ]
    products = exact[0][:, None, None] * exact[1][:, None] * exact[2]
    error = np.abs(computed - products @ coefficients.astype(object)).max()
    assert (
        0.0
        < error
        <= separable.rounding_scale(coefficients) * rounding_rate(axes, parts, sk.partial(*r), 8)
    )


def test_the_factors_multiply_to_the_kernel():
    rng, operator = np.random.default_rng(1), sk.partial(1, 0, 2) - 3 * sk.partial(0, 1, 0)
    kernel = 2 * sk.Gaussian([1, 2, 0.5]) + sk.Additive(sk.Gaussian(0.8), groups=[(0, 2), 1])
    groups = (sk.partial(0, 0, 0), rng.random((3, 3))), (operator, rng.random((2, 3)))
    functionals, points = Functionals(groups), rng.random((5, 3))
    separable = Separable(gaussian_parts(kernel, 3), operator, functionals)
    products = np.prod([separable.factor(j, points[:, j]) for j in range(3)], axis=0)
    expected = functionals.against(kernel, operator, points).T
    np.testing.assert_allclose(separable.by_functional(products), expected, rtol=1e-11)
    assert not gaussian_parts(sk.Gaussian(1.0) + sk.Matern(1.0), 3)
