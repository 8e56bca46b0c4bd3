import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import GridSearchCV

import socpkern as sk
from bench.cases import shared_file
from tests.helpers import GIVEN, shop

RNG = np.random.default_rng(0)
X, GRID = RNG.random(2000), np.linspace(0.05, 0.95, 19)
LABELS = np.where(RNG.random(2000) < 0.1 + 0.8 * X**2, "yes", "no")
every_model = pytest.mark.parametrize("settings", [{}, GIVEN, {"kernel": sk.Gaussian()}], ids=str)


@every_model
def test_a_probability_is_recovered_and_saved(settings, tmp_path):
    model = sk.ShapeConstrainedClassifier([sk.Increasing()], **settings).fit(X, LABELS)
    model.save(tmp_path / "model.json")
    again, chances = sk.load(tmp_path / "model.json"), model.predict_proba(GRID)
    np.testing.assert_allclose(chances, np.c_[0.9 - 0.8 * GRID**2, 0.1 + 0.8 * GRID**2], atol=0.05)
    np.testing.assert_array_equal(again.predict_proba(GRID), chances)
    assert again.classes_.tolist() == again.predict([0.1, 0.9]).tolist() == ["no", "yes"]


@pytest.mark.parametrize(("family", "power"), [("poisson", 1), ("gamma", 2), ("tweedie", 1.5)])
def test_a_mean_is_recovered(family, power):
    means, rng = np.exp(1 + np.sin(4 * X)), np.random.default_rng(1)
    y = {
        1: rng.poisson(means),
        2: rng.gamma(3, means / 3),
        1.5: rng.gamma(rng.poisson(means), 1.0),
    }[power]
    model = sk.ShapeConstrainedGLM(family=family).fit(X, y)
    np.testing.assert_allclose(model.predict(GRID), np.exp(1 + np.sin(4 * GRID)), rtol=0.15)
    assert model.score(X, y) == pytest.approx(d2_tweedie_score(y, model.predict(X), power=power))
    np.testing.assert_allclose(
        sk.ShapeConstrainedGLM(family=family).fit(X, 1e6 * y).predict(GRID),
        1e6 * model.predict(GRID),
        rtol=1e-3,
    )


def test_overdispersion_does_not_pass_for_signal():
    rng = np.random.default_rng(0)
    model = sk.ShapeConstrainedGLM().fit(X, rng.poisson(rng.gamma(0.5, 200 * np.exp(X))))
    np.testing.assert_allclose(model.predict(GRID), 100 * np.exp(GRID), rtol=0.15)


def test_bounds_and_points_are_mapped_through_the_link():
    shapes = [sk.Bounded(0.2, 0.7), sk.PassesThrough(0.5, 0.4), sk.Bounded(0, 1), sk.NonNegative()]
    chances = (
        sk.ShapeConstrainedClassifier(shapes)
        .fit(X, LABELS)
        .predict_proba(np.linspace(0, 1, 1001))[:, 1]
    )
    assert 0.2 <= chances.min() < 0.201 and 0.699 < chances.max() <= 0.7
    assert chances[500] == pytest.approx(0.4)
    assert 4.99 < sk.ShapeConstrainedGLM([sk.Bounded(0, 5)]).fit(X, 10 * X).predict(X).max() <= 5.0
    for shape in (sk.Bounded(lower=1), sk.PassesThrough(0, 0), sk.Integral(0.5)):
        with pytest.raises(ValueError, match="logit link"):
            sk.ShapeConstrainedClassifier([shape]).fit(X, LABELS)


@pytest.mark.parametrize(
    "y", [X > 0.5, X.max() == X, np.arange(2000) < 2], ids=["separable", "one at the end", "rare"]
)
def test_hard_classes_give_a_finite_fit(y):
    model = sk.ShapeConstrainedClassifier([sk.Increasing()]).fit(X, y)
    assert np.abs(model.decision_function(X)).max() < 700 and model.score(X, y) > 0.995
    assert model.predict_proba(X)[:, 1].sum() == pytest.approx(y.sum(), rel=1e-2)


def test_a_group_of_zeros_gets_a_small_positive_mean():
    frame, y = shop()
    counts = np.where(frame.town == "east", 0, np.random.default_rng(0).poisson(np.exp(y / 4)))
    means = sk.ShapeConstrainedGLM([sk.Increasing("size")]).fit(frame, counts).predict(frame)
    assert 0.0 < means[frame.town == "east"].min() <= means[frame.town == "east"].mean() < 0.1


def test_counted_rows_are_repeated_rows():
    dose, y, counts = (
        np.repeat(np.arange(6.0), 2),
        np.tile([0, 1], 6),
        np.array([49, 1, 47, 3, 44, 6, 20, 30, 9, 41, 8, 42]),
    )
    counted = sk.ShapeConstrainedClassifier().fit(dose, y, counts)
    repeated = sk.ShapeConstrainedClassifier().fit(np.repeat(dose, counts), np.repeat(y, counts))
    np.testing.assert_allclose(counted.predict_proba(dose), repeated.predict_proba(dose))


def test_predicted_claims_add_up_to_the_observed():
    data = pd.read_csv(shared_file("claims.csv"))[:20_000]
    exposure, claims = data.pop("exposure"), data.pop("numclaims")
    model = sk.ShapeConstrainedGLM([sk.Decreasing("agecat")]).fit(data, claims / exposure, exposure)
    assert model.predict(data) @ exposure == pytest.approx(claims.sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (sk.ShapeConstrainedClassifier(), ["a"] * 4, "only one class, 'a'"),
        (sk.ShapeConstrainedClassifier(), [0, 1, 2, 1], "3 classes"),
        (sk.ShapeConstrainedClassifier(), ["a", None, "b", "a"], "missing value"),
        (sk.ShapeConstrainedGLM(), [1, -1, 2, 0], "must not be negative"),
        (sk.ShapeConstrainedGLM(), [0, 0, 0, 0], "zero in every row"),
        (sk.ShapeConstrainedGLM(family="gamma"), [1, 0, 2, 1], "must be positive"),
        (sk.ShapeConstrainedGLM(family="normal"), [1, 2, 3, 4], "family must be"),
        (sk.ShapeConstrainedGLM(family="tweedie", power=3), [1, 2, 3, 4], "power must"),
    ],
)
def test_a_bad_target_is_named(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit([1, 2, 3, 4], y)


def test_they_work_inside_scikit_learn():
    frame, y = shop(200)
    classifier = sk.ShapeConstrainedClassifier([sk.Increasing("size")], interactions=0)
    assert CalibratedClassifierCV(classifier, cv=2).fit(frame, y > 0).score(frame, y > 0) > 0.85
    search = GridSearchCV(sk.ShapeConstrainedGLM(family="gamma"), {"interactions": [0, 1]}, cv=2)
    assert search.fit(frame, np.exp(y / 3)).best_params_ == {"interactions": 1}
