"""The Bernstein verifier brackets minima that are known by other means."""

import numpy as np
import pytest
from scipy.optimize import minimize

import socpkern as sk
from socpkern.check._gaussian import BernsteinMinimiser
from socpkern.check._taylor import _decide
from socpkern.kernels._operators import on_coordinates


def random_function(seed):
    rng = np.random.default_rng(seed)
    d = 3 + seed % 4
    kernel = sk.Gaussian(tuple(rng.uniform(0.25, 0.4, d) * d))
    kernel = kernel + 0.5 * sk.Gaussian(3.0) if seed % 3 == 0 else kernel
    centres, weights = rng.uniform(-1, 1, (20, d)), rng.normal(size=20)
    term = sk.KernelExpansion(kernel, centres, weights, np.eye(d, dtype=int)[1] * (seed % 2))
    operator = sk.partial(*[0] * d) + (seed % 3) * sk.partial(*np.eye(d, dtype=int)[0])
    return operator, term.functions.terms[0], 0.05 * rng.normal(size=d) * (seed > 3)


@pytest.mark.parametrize("seed", range(6))
def test_a_level_just_below_the_minimum_is_proven_and_one_just_above_refuted(seed):
    operator, term, slopes = random_function(seed)
    d = len(slopes)

    def values(x):
        return term.evaluate(operator, x)[:, 0] + on_coordinates(operator, x) @ slopes

    starts = np.random.default_rng(0).uniform(-1.3, 1.3, (4000, d)).clip(-1, 1)
    starts = starts[np.argsort(values(starts))[:6]]
    runs = [minimize(lambda x: values(x[None])[0], x, bounds=[(-1, 1)] * d) for x in starts]
    least, box = min(run.fun for run in runs), sk.Box([-1] * d, [1] * d)
    proof, refutation = (
        _decide([BernsteinMinimiser(operator, term, slopes, box)], shift - least, 1e-12, 10**6)
        for shift in (1e-5, -1e-5)
    )
    assert proof.holds
    assert 0.0 <= proof.margin <= 1e-5
    assert refutation.holds is False
    assert values(refutation.witness[None])[0] < least + 1e-5


@pytest.mark.parametrize(("shift", "holds"), [(1e-2, True), (-1e-2, False)])
def test_only_the_region_counts(shift, holds):
    """A dip at distance 1 from a ball's centre is exp(−1/8) deep on the ball of radius ½."""
    dip = sk.KernelExpansion(sk.Gaussian(1.0), [[0.6, 0.8, 0.0]], [-1.0]).functions.terms[0]
    ball = sk.Ball([0.0] * 3, [0.5] * 3)
    minimiser = BernsteinMinimiser(sk.partial(0, 0, 0), dip, np.zeros(3), ball)
    outcome = _decide([minimiser], np.exp(-1 / 8) + shift, 1e-12, 10**6)
    assert outcome.holds is holds
    assert holds or ball.contains([outcome.witness])[0]
