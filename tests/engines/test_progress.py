"""The rule by which a search stops."""

import math

import numpy as np
import pytest

import socpkern as sk
from socpkern.engines._progress import RULE, Progress


def stops_after(gaps, works, patience=3):
    progress = Progress(patience)
    for count, (gap, work) in enumerate(zip(gaps, works, strict=True), 1):
        progress.note(gap, work * RULE.free_work)
        if progress.is_stalled:
            return count
    return None


def test_a_slow_fall_goes_on_while_it_is_cheap():
    gaps = 0.8 ** np.arange(8)
    assert stops_after(gaps, np.arange(1, 9) / 10) is None
    assert stops_after(gaps, 4.0 ** np.arange(8)) == 2


def test_a_quick_fall_is_worth_much_work_and_so_is_a_first_fit():
    assert stops_after(0.3 ** np.arange(8), 4.0 ** np.arange(8)) is None
    assert stops_after([math.inf] * 8, 4.0 ** np.arange(8)) is None


def test_a_gap_that_stands_still_ends_even_a_cheap_search():
    assert stops_after([1.0] * 8, [0.0] * 8) == 4


def test_a_hopeless_covering_is_given_up_with_a_remedy_that_works():
    rng = np.random.default_rng(0)
    X = rng.random((150, 2))
    y = np.sin(4 * X[:, 0]) + X[:, 1] + 0.2 * rng.normal(size=150)
    model = sk.ShapeConstrainedRidge([sk.Convex()], kernel=sk.Matern(1.0, nu=3.5), lambda_f=2e-5)
    with pytest.warns(sk.GapWarning, match="The default model"):
        assert model.fit(X, y).report_.rank <= 256
    assert sk.ShapeConstrainedRidge([sk.Convex()]).fit(X, y).score(X, y) > 0.4
