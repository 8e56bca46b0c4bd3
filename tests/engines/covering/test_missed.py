import numpy as np
import pytest

import socpkern as sk
from socpkern.engines.covering._missed import missed_by_residuals, missed_in_blocks, squared_norms
from socpkern.kernels._basis import Basis, extend
from socpkern.kernels._functionals import Expansion, Functionals


@pytest.fixture(params=[sk.Gaussian(0.5), sk.Matern(0.8)])
def noise(request):
    """A combination with random coefficients, and its Gram matrix."""
    rng, kernel = np.random.default_rng(0), request.param
    operators = sk.partial(0, 0), sk.partial(0, 1)
    functionals = Functionals(
        tuple((operator, rng.uniform(0, 3, (400, 2))) for operator in operators)
    )
    g = Expansion(kernel, functionals, rng.standard_normal((800, 2)))
    return g, functionals.gram(kernel, functionals)


def test_larger_blocks_give_tighter_bounds_of_what_is_missed(noise):
    g, gram = noise
    basis = extend(Basis(g.kernel, Functionals()), g.functionals, 1e-2, 40)
    features, c = basis.features_of(g.functionals.groups), g.coefficients
    exact = np.sqrt(np.diag(c.T @ (gram - features @ features.T) @ c))
    single, some, whole = (missed_in_blocks(basis, g, size) for size in (1, 200, 800))
    np.testing.assert_allclose(single, missed_by_residuals(basis, g), rtol=1e-6)
    np.testing.assert_allclose(whole, exact, rtol=1e-6)
    assert (exact < some).all()
    assert (some < single / 8).all()


@pytest.mark.parametrize("error", [0.0, 1e-6, 0.1, 1e9])
def test_leaving_out_small_terms_errs_upwards_and_by_no_more_than_is_allowed(noise, error):
    g, gram = noise
    c = g.coefficients * np.geomspace(1e-12, 1, 800)[:, None]
    exact = np.sqrt(np.diag(c.T @ gram @ c))
    excess = np.sqrt(squared_norms(Expansion(g.kernel, g.functionals, c), error)) - exact
    assert (excess >= 0).all()
    assert (excess < error + 1e-8).all()
