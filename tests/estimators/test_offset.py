import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit
from sklearn import config_context
from sklearn.metrics import d2_tweedie_score, r2_score
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline

import socpkern as sk
from tests.helpers import GIVEN, both_estimators, shop

RNG = np.random.default_rng(0)
X, OFFSET, GRID = RNG.random(1500), RNG.normal(size=1500), np.linspace(0.05, 0.95, 10)
OFFSET = OFFSET - 3.0 * X  # whoever ignores it sees a falling curve
COUNTS, LABELS = RNG.poisson(np.exp(1 + X + OFFSET)), RNG.random(1500) < expit(3 * X + OFFSET)
every_model = pytest.mark.parametrize(
    "settings", [{}, GIVEN, {"kernel": sk.Gaussian()}, {"cv": KFold(3)}], ids=str
)


@pytest.mark.parametrize("is_poisson", [False, True])
def test_the_optimum_is_cvxpys(is_poisson):
    x, offset, y = X[:80], OFFSET[:80], 1.0 * (COUNTS if is_poisson else LABELS)[:80]
    values, axes = np.linalg.eigh(np.exp(-0.5 * np.subtract.outer(x, x) ** 2 / 0.3**2))
    features = (axes * np.sqrt(np.abs(values)))[:, -20:]
    w, b = cp.Variable(20), cp.Variable()
    p = features @ w + b + offset
    loss = (cp.exp(p) if is_poisson else cp.logistic(p)) - cp.multiply(y, p)
    cp.Problem(cp.Minimize(cp.sum(loss) / 80 + 1e-2 * cp.sum_squares(w))).solve(cp.CLARABEL)
    kind = sk.ShapeConstrainedGLM if is_poisson else sk.ShapeConstrainedClassifier
    model = kind(kernel=sk.Gaussian(0.3), lambda_f=1e-2, standardize=False, gap_tol=1e-6)
    model.fit(x, y, offset=offset)
    np.testing.assert_allclose(model.derivative(x, 0) + offset, p.value, atol=2e-3)
    assert model.report_.status == "optimal"


@pytest.mark.parametrize(("family", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_an_offset_is_an_exposure(family, power):
    """A deviance of y at the mean e μ is e^(2 − power) times that of y / e at μ."""
    y, exposure = COUNTS + 0.5 * (power == 2), np.exp(OFFSET)
    weights, shapes = exposure ** (2 - power), [sk.Increasing(), sk.Convex()]
    ours = sk.ShapeConstrainedGLM(shapes, family, gap_tol=1e-5).fit(X, y, offset=OFFSET)
    same = {"kernel": ours.kernel_, "lambda_f": ours.lambda_f_ / weights.mean(), "gap_tol": 1e-5}
    rates = sk.ShapeConstrainedGLM(shapes, family, **same).fit(X, y / exposure, weights)
    np.testing.assert_allclose(ours.predict(GRID), rates.predict(GRID), rtol=2e-3)
    assert ours.report_.status == "optimal"
    assert ours.report_.objective == pytest.approx(rates.report_.objective * weights.mean(), 1e-4)
    means = ours.predict(X, offset=OFFSET)
    np.testing.assert_allclose(means, exposure * ours.predict(X))
    assert ours.score(X, y, offset=OFFSET) == pytest.approx(d2_tweedie_score(y, means, power=power))


@every_model
def test_the_curve_beside_the_offset_is_found(settings):
    model = sk.ShapeConstrainedClassifier([sk.Increasing()], **settings)
    model.fit(X, LABELS, offset=OFFSET)
    np.testing.assert_allclose(model.decision_function(GRID), 3 * GRID, atol=0.35)
    odds = model.decision_function(X, offset=OFFSET)
    np.testing.assert_allclose(odds, model.decision_function(X) + OFFSET)
    np.testing.assert_allclose(model.predict_proba(X, offset=OFFSET), expit(np.c_[-odds, odds]))
    np.testing.assert_array_equal(model.predict(X, offset=OFFSET), odds > 0)
    assert model.score(X, LABELS, offset=OFFSET) == pytest.approx(np.mean((odds > 0) == LABELS))


def test_an_offset_that_explains_all_leaves_a_flat_curve():
    wave = 2 * np.sin(12 * X)
    y = np.random.default_rng(1).poisson(np.exp(wave))
    model = sk.ShapeConstrainedGLM().fit(X, y, offset=wave + 40)
    np.testing.assert_allclose(np.log(model.predict(GRID)), -40, atol=0.08)


@both_estimators
def test_without_a_link_it_is_taken_from_y(kind):
    (frame, y), offset = shop(150), 5 * OFFSET[:150]
    ours = kind(constraints=[sk.Increasing("size")]).fit(frame, y + offset, offset=offset)
    plain = kind(constraints=[sk.Increasing("size")]).fit(frame, y + offset - offset)
    shifted = (plain.predict(frame).T + offset).T
    np.testing.assert_array_equal(ours.predict(frame, offset=offset), shifted)
    score = ours.score(frame, y + offset, offset=offset)
    if kind is sk.ShapeConstrainedRidge:
        assert score == pytest.approx(r2_score(y + offset, shifted))
    else:
        assert score == pytest.approx(plain.score(frame, y))
        np.testing.assert_array_equal(ours.predict_interval(frame, offset=offset), shifted[:, ::4])


def test_bands_plots_and_files(tmp_path):
    model = sk.ShapeConstrainedGLM([sk.Increasing()]).fit(X, COUNTS, offset=OFFSET)
    band, truth = model.confidence_band(GRID, 0.99), np.exp(1 + GRID)
    assert (band[:, 0] < truth).all() and (truth < band[:, 1]).all()
    assert (band[:, 1] < 2 * band[:, 0]).all()
    np.testing.assert_allclose(model.confidence_band(GRID, 0.99, offset=np.log(2)), 2 * band)
    shown = model.plot().collections[0].get_offsets()[:, 1]
    np.testing.assert_allclose(np.sort(shown), np.sort(COUNTS / np.exp(OFFSET)))
    model.save(tmp_path / "model.json")
    for again in (sk.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(
            again.confidence_band(GRID, 0.99, data=(X, COUNTS, None, OFFSET)), band
        )
        with pytest.raises(ValueError, match="had an offset"):
            again.confidence_band(GRID, data=(X, COUNTS))
        with pytest.warns(UserWarning, match="score was given none"):
            again.score(X, COUNTS)


def test_metadata_routing():
    column, direct = X[:, None], sk.ShapeConstrainedClassifier().fit(X, LABELS, offset=OFFSET)
    with config_context(enable_metadata_routing=True):
        model = sk.ShapeConstrainedClassifier().set_fit_request(offset=True)
        model.set_score_request(offset=True).set_predict_request(offset=True)
        model.set_predict_proba_request(offset=True).set_decision_function_request(offset=True)
        pipeline = make_pipeline(model).fit(column, LABELS, offset=OFFSET)
        for name in ("predict", "predict_proba", "decision_function"):
            ours, theirs = (
                getattr(estimator, name)(column, offset=OFFSET) for estimator in (pipeline, direct)
            )
            np.testing.assert_array_equal(ours, theirs)
        scores = cross_validate(model, column, LABELS, cv=2, params={"offset": OFFSET})
    whole = direct.score(X, LABELS, offset=OFFSET)
    assert scores["test_score"].mean() == pytest.approx(whole, abs=0.01)


def test_a_bad_offset_is_named_unless_its_row_has_no_weight():
    model, offset = sk.ShapeConstrainedGLM(), [0.0, -np.inf, 1.0, 0.0]
    with pytest.raises(ValueError, match="offset contains"):
        model.fit([1, 2, 3, 4], [1, 0, 2, 3], offset=offset)
    with pytest.raises(ValueError, match="offset has 2"):
        model.fit([1, 2, 3, 4], [1, 0, 2, 3], offset=[0, 0])
    model.fit([1, 2, 3, 4], [1, 0, 2, 3], [1, 0, 1, 1], offset=offset)
    assert model.predict([1, 3, 4], offset=[0, 1, 0]).sum() == pytest.approx(6, rel=1e-3)


def test_a_wide_offset_that_explains_nothing_does_not_pass_for_signal():
    rng = np.random.default_rng(0)
    X = rng.random((600, 2))
    y = X[:, 0] + rng.logistic(size=600) / 2 > 0.5
    model = sk.ShapeConstrainedClassifier([sk.Increasing()])
    model.fit(X, y, offset=10 * rng.normal(size=600))
    assert np.abs(model.decision_function(X)).max() < 30
