import mpmath as mp
import numpy as np
import pytest

import socpkern as sk
from socpkern._types import EPS
from socpkern.kernels import _compiled_gaussian
from socpkern.kernels._compiled_gaussian import compiled, inner_products
from socpkern.kernels._functionals import Functionals

KERNEL = 3.0 * sk.Gaussian((0.7, 2.0))
OPERATORS = sk.partial(0, 0), -2.0 * sk.partial(1, 0), sk.partial(1, 2), sk.partial(0, 3)


def functionals(sizes, centre=0.0, spread=2.0, seed=0):
    rng = np.random.default_rng(seed)
    points = (centre + spread * rng.standard_normal((size, 2)) for size in sizes)
    return Functionals(tuple(zip(OPERATORS, points, strict=False)))


def test_the_exponential_errs_by_two_last_places_at_most():
    x = np.concatenate([np.linspace(0, 24, 3001), np.geomspace(1e-9, 1, 200)])
    x = np.round(x * 2.0**21) / 2.0**21  # so that its square is exact
    sets = ([(sk.partial(0), centres[:, None])] for centres in (np.zeros(1), x))
    (values,) = inner_products(sk.Gaussian(1.0), *sets)
    with mp.workdps(40):
        errors = [
            abs(v / mp.exp(-(mp.mpf(z) ** 2) / 2) - 1) for z, v in zip(x, values, strict=True)
        ]
    assert max(errors) < 2 * EPS


@pytest.mark.parametrize(("centre", "spread"), [(0.0, 2.0), (1e8, 1.0), (0.0, 1e12)])
def test_inner_products_are_those_of_numpy(centre, spread):
    rows = functionals([5, 1, 9, 3], centre, spread)
    columns = functionals([1100, 7, 8, 2], centre, spread, seed=1)
    assert compiled(KERNEL, rows.groups)
    errors = inner_products(KERNEL, rows.groups, columns.groups) - rows.gram(KERNEL, columns)
    assert (np.abs(errors) < 8 * EPS * np.outer(rows.norms(KERNEL), columns.norms(KERNEL))).all()


@pytest.mark.parametrize("entries", [1 << 23, 100_000])
def test_squares_are_those_of_the_whole_matrix(monkeypatch, entries):
    monkeypatch.setattr(_compiled_gaussian, "CALL_ENTRIES", entries)
    sections = functionals([700, 3, 400, 1])
    a = np.random.default_rng(0).standard_normal((len(sections), 3))
    expected = np.diag(a.T @ sections.gram(KERNEL, sections) @ a)
    np.testing.assert_allclose(
        compiled(KERNEL, sections.groups).squares(sections, a), expected, rtol=1e-12
    )


def test_other_kernels_and_sums_of_derivatives_are_left_to_numpy():
    sections, points = functionals([4]), np.zeros((1, 2))
    assert compiled(sk.Matern(1.0), sections.groups) is None
    assert compiled(KERNEL + sk.Gaussian(1.0), sections.groups) is None
    assert compiled(KERNEL, [(OPERATORS[0] + OPERATORS[1], points)]) is None
