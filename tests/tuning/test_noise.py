"""The choice under weights and heavy tails, where the likelihood's own precision is wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import socpkern as sk
from socpkern.families._family import LeastSquares
from socpkern.problem._samples import merge_samples
from socpkern.tuning._defaults import Defaults

rng = np.random.default_rng


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("decimals", [8, 0], ids=["distinct", "repeated"])
def test_balanced_classes_invent_no_pairs(decimals):
    r = rng(0)
    X = r.normal(size=(5000, 4)).round(decimals)
    odds = X[:, 0] + 0.6 * X[:, 1]
    y = r.random(5000) < expit(odds - 4.5)
    model = sk.ShapeConstrainedClassifier([sk.Increasing([0, 1])], class_weight="balanced")
    assert np.corrcoef(model.fit(X, y).decision_function(X), odds)[0, 1] > 0.95
    assert len(model.terms_) == 4


def test_premiums_do_not_follow_single_claims():
    ratios = []
    for r in map(rng, range(10)):
        X = pd.DataFrame(r.random((5000, 4)), columns=list("abcd"))
        X["region"], rate = r.choice(list("ABCDEFGHIJKL"), 5000), 0.04 * np.exp(0.5 * X.a)
        y = np.array([r.lognormal(7, 1.3, count).sum() for count in r.poisson(rate)])
        truth = rate * np.exp(7 + 1.3**2 / 2)
        model = sk.ShapeConstrainedGLM([sk.Increasing("a")], family="tweedie").fit(X, y)
        ratios.append(rms(np.log(model.predict(X) / truth)) / rms(np.log(y.mean() / truth)))
    assert np.mean(ratios) <= 1.15 and max(ratios) <= 1.7


@pytest.mark.parametrize("are_precisions", [False, True])
def test_the_residuals_tell_what_weights_mean(are_precisions, monkeypatch):
    sizes, grid = [], Defaults._with_penalties

    def recording(self, scored, model, scale):
        sizes.append(model.working.n)
        return grid(self, scored, model, scale)

    monkeypatch.setattr(Defaults, "_with_penalties", recording)
    r = rng(0)
    x, weights = r.random(4000), r.lognormal(0, 1, 4000)
    noise = r.normal(size=4000) / (np.sqrt(weights) if are_precisions else 1.0)
    sk.ShapeConstrainedRidge().fit(x, 10 * np.sin(5 * x) + noise, weights)
    kish = weights.sum() ** 2 / (weights @ weights)
    assert sizes == [pytest.approx(4000 if are_precisions else kish, rel=0.2)]


def test_merged_rows_keep_the_noise_of_their_own_weights():
    r = rng(0)
    x, y, weights = r.integers(0, 3, (200, 1)) * 1.0, r.integers(0, 2, 200) * 1.0, r.random(200)
    samples = merge_samples(x, y[:, None], weights)
    noise = LeastSquares().observed_noise(samples, 200, np.full(len(samples), 0.3), 0.0)
    assert noise == pytest.approx(2 * np.sum((weights / weights.sum() * (y - 0.3)) ** 2))


@pytest.mark.parametrize("seed", range(4))
def test_a_few_large_noisy_counts_do_not_flatten_a_strong_signal(seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(0, 1.2, (70, 6))
    X[0, 0] = 3 * X[:, 0].max()
    means = 10 * X[:, 0] + X[:, 1]
    model = sk.ShapeConstrainedGLM([sk.Increasing(0)]).fit(X, rng.gamma(100, means / 100))
    assert np.std(np.log(model.predict(X) / means)) < 0.25 * np.std(np.log(means))


@pytest.mark.parametrize("form", ["events", "rates", "counts"])
def test_very_short_exposures_do_not_erase_the_effects(form):
    r = rng(1)
    X = r.standard_normal((500, 4))
    times = np.ceil(2000 * (r.exponential(size=500) / np.exp(0.7 * X[:, 0])) ** 2)
    exposure = np.minimum(times, r.uniform(400, 2400, 500))
    y = (times == exposure) * (1.0 + (form == "counts") * r.poisson(0.3, 500))
    glm = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), exposure=exposure).fit()
    model = sk.ShapeConstrainedGLM([sk.Increasing(0)])
    if form == "rates":
        model.fit(X, y / exposure, exposure)
    else:
        model.fit(X, y, offset=np.log(exposure))
    change = model.contrast([[1, 0, 0, 0]], [-1, 0, 0, 0])[0, 0]
    assert change == pytest.approx(2 * glm.params[1], rel=0.25)


def counted_table():
    """Return rows, and their counts by a further column that the fit does not get."""
    r = rng(0)
    rows = pd.DataFrame({"age": r.integers(0, 12, 20_000), "year": r.integers(0, 3, 20_000)})
    rows["y"] = r.random(20_000) < expit(-2 + 1.5 * (rows.age >= 5))
    return rows, rows.value_counts().reset_index(name="n")


@pytest.mark.parametrize("kind", [sk.ShapeConstrainedClassifier, sk.ShapeConstrainedRidge])
def test_frequency_weights_give_the_fit_and_the_band_of_the_rows(kind):
    (rows, table), ages = counted_table(), np.arange(12)
    with warnings.catch_warnings(action="error"):
        expected = kind().fit(rows.age, rows.y).confidence_band(ages)
        counted = kind(frequency_weights=True).fit(table.age, table.y, table.n)
    np.testing.assert_allclose(counted.confidence_band(ages), expected, atol=1e-5)
    with pytest.warns(UserWarning, match="72 weighted observations, not 20,000.*frequency_weights"):
        kind().fit(table.age, table.y, table.n)


def test_without_frequency_weights_only_their_ratios_matter():
    table = counted_table()[1]
    model, X = sk.ShapeConstrainedClassifier(frequency_weights=False), table[["age", "year"]]
    whole, scaled = (
        model.fit(X, table.y, table.n * factor).confidence_band(X) for factor in (1, 0.37)
    )
    np.testing.assert_allclose(whole, scaled, atol=1e-5)
    counted = model.set_params(frequency_weights="auto").fit(X, table.y, table.n).confidence_band(X)
    assert np.diff(whole).mean() > 3 * np.diff(counted).mean()


def test_bad_frequency_weights_are_named():
    with pytest.raises(ValueError, match='frequency_weights must be "auto", True or False'):
        sk.ShapeConstrainedRidge(frequency_weights="yes").fit([1, 2], [1, 2])
    with pytest.raises(ValueError, match="add up to only 1"):
        sk.ShapeConstrainedRidge(frequency_weights=True).fit([1, 2], [1, 2], [0.5, 0.5])
