import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.utils.class_weight import compute_sample_weight

import socpkern as sk
from tests.helpers import GIVEN

RNG = np.random.default_rng(0)
X = RNG.normal(size=600)
LABELS = np.where(RNG.random(600) < expit(X - 2), "type", "good")
DOSE, TRIALS = np.arange(9.0), RNG.integers(100, 300, 9)
TRUTH = expit(np.sin(DOSE) + 0.5 * DOSE - 2)
DEATHS = RNG.binomial(TRIALS, TRUTH)
EACH = np.repeat(DOSE, TRIALS), np.concatenate([np.arange(n) < k for n, k in np.c_[TRIALS, DEATHS]])


@pytest.mark.parametrize("class_weight", ["balanced", {"type": 4.0}, {"good": 2, "type": 3}])
def test_class_weights_are_scikit_learns(class_weight, tmp_path):
    weights = RNG.random(600)
    line = {"kernel": sk.Gaussian(1.0), "lambda_f": 1e4, "trend": "linear"}
    ours = sk.ShapeConstrainedClassifier(class_weight=class_weight, **line).fit(X, LABELS, weights)
    theirs = LogisticRegression(C=1e9, class_weight=class_weight, tol=1e-9)
    theirs.fit(X[:, None], LABELS, weights)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X[:, None]), atol=1e-3)
    ours.save(tmp_path / "model.json")
    assert sk.load(tmp_path / "model.json").class_weight == class_weight


def test_class_weights_reach_the_default_model_its_band_and_its_file(tmp_path):
    y, given = (LABELS == "type").astype(int), {0: 1.0, 1: 6.0}
    ours = sk.ShapeConstrainedClassifier(class_weight=given).fit(X, y)
    weighted = sk.ShapeConstrainedClassifier().fit(X, y, compute_sample_weight(given, y))
    np.testing.assert_allclose(ours.predict_proba(X), weighted.predict_proba(X))
    ours.save(tmp_path / "model.json")
    band = sk.load(tmp_path / "model.json").confidence_band([0.0], data=(X, y))
    np.testing.assert_allclose(band, weighted.confidence_band([0.0]))


@pytest.mark.parametrize(
    ("class_weight", "message"),
    [("even", "must be None"), ({"bad": 2}, "the classes are"), ({"good": -1}, "positive")],
)
def test_bad_class_weights_are_named(class_weight, message):
    with pytest.raises(ValueError, match=message):
        sk.ShapeConstrainedClassifier(class_weight=class_weight).fit(X, LABELS)


@pytest.mark.parametrize("settings", [{}, GIVEN, {"class_weight": "balanced"}], ids=str)
def test_proportions_are_their_trials(settings):
    shares = sk.ShapeConstrainedClassifier(**settings).fit(DOSE, DEATHS / TRIALS, TRIALS)
    by_row = sk.ShapeConstrainedClassifier(**settings).fit(*EACH)
    assert shares.classes_.tolist() == [0, 1]
    np.testing.assert_allclose(shares.predict_proba(DOSE), by_row.predict_proba(DOSE), atol=1e-6)
    np.testing.assert_allclose(
        shares.confidence_band(DOSE), by_row.confidence_band(DOSE), atol=1e-4
    )
    assert shares.score(DOSE, DEATHS / TRIALS, TRIALS) == pytest.approx(by_row.score(*EACH))


def test_more_trials_buy_more_detail_and_narrower_bands():
    few, many = (sk.ShapeConstrainedClassifier().fit(DOSE, TRUTH, np.full(9, n)) for n in (3, 3000))
    errors = [np.abs(fit.predict_proba(DOSE)[:, 1] - TRUTH).max() for fit in (few, many)]
    assert errors[0] > 0.1 and errors[1] < 0.01
    width = np.ptp(many.confidence_band([4.0]))
    assert width == pytest.approx(2 * 1.96 * np.sqrt(TRUTH[4] * (1 - TRUTH[4]) / 3000), rel=0.2)
    np.testing.assert_allclose(many.plot().collections[0].get_offsets(), np.c_[DOSE, TRUTH])


def test_cross_validation_keeps_a_proportion_whole():
    dose = np.linspace(0, 8, 30)
    truth = expit(2 * np.sin(dose))
    model = sk.ShapeConstrainedClassifier(kernel=sk.Gaussian())
    model.fit(dose, RNG.binomial(400, truth) / 400, np.full(30, 400))
    np.testing.assert_allclose(model.predict_proba(dose)[:, 1], truth, atol=0.075)  # 3 σ at an end


def test_two_values_stay_labels():
    with pytest.warns(UserWarning, match="0.25 and 0.5, and is read as the labels of two classes"):
        model = sk.ShapeConstrainedClassifier().fit([1, 2, 3, 4], [0.25, 0.25, 0.5, 0.5])
    assert model.classes_.tolist() == [0.25, 0.5]


@pytest.mark.filterwarnings("ignore:y holds only 0.1 and 0.3, and is read as proportions")
@pytest.mark.parametrize("shares", [(0, 0.3), (0.6, 1), (0.1, 0.3), (0.3, 0.3)])
def test_shares_with_few_values_are_proportions(shares):
    model = sk.ShapeConstrainedClassifier().fit([1, 2], shares, sample_weight=[1000, 1000])
    assert model.classes_.tolist() == [0, 1]
    np.testing.assert_allclose(model.predict_proba([1, 2])[:, 1], shares, atol=0.01)
