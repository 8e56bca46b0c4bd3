import pickle

import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import chi2, norm

import socpkern as sk
from tests.helpers import GIVEN, both_estimators, shop, wavy

X, Y = wavy(100)
GRID = np.linspace(0.2, 3.8, 201)


def test_a_polynomials_band_is_the_textbooks():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    y, at = x + 0.1 * rng.standard_normal(2000), np.array([0.1, 0.5, 0.9])
    # Under no penalty, one piece is a cubic polynomial.
    model = sk.ShapeConstrainedRidge(kernel=sk.Spline([0, 1], 0.5), lambda_f=1e-12).fit(x, y)
    rows, design = np.vander(at, 4), np.vander(x, 4)
    errors = 0.1 * np.sqrt(np.diag(rows @ np.linalg.solve(design.T @ design, rows.T)))
    np.testing.assert_allclose(
        np.diff(model.confidence_band(at))[:, 0], 2 * 1.96 * errors, rtol=0.15
    )


@both_estimators
@pytest.mark.parametrize("settings", [{}, GIVEN], ids=["default", "given"])
def test_a_band_has_the_shapes_and_holds_the_fit(kind, settings):
    model = kind(constraints=[sk.Increasing(), sk.Bounded(0.5, 2.0)], **settings)
    model.quantiles = (0.3, 0.8)
    fitted = model.fit(X, Y).predict(GRID)
    narrow, wide = (model.confidence_band(GRID, 0.9, simultaneous=flag) for flag in (False, True))
    for band in (narrow, wide):
        assert band.shape == (*fitted.shape, 2) and np.diff(band, axis=0).min() >= 0.0
        assert 0.5 <= band.min() <= band.max() <= 2.0
        assert (band[..., 0] <= fitted).all() and (fitted <= band[..., 1]).all()
    assert np.diff(wide).mean() > 1.2 * np.diff(narrow).mean() > 0.05


def test_pointwise_bands_cover():
    rng, grid, hits = np.random.default_rng(0), np.linspace(0.05, 0.95, 10), []
    for _ in range(30):
        x = rng.random(150)
        model = sk.ShapeConstrainedClassifier([sk.Increasing()]).fit(x, rng.random(150) < x**2)
        lower, upper = model.confidence_band(grid, 0.8).T
        hits.append((lower <= grid**2) & (grid**2 <= upper))
    assert 0.68 < np.mean(hits) < 0.92


def test_a_loaded_model_asks_for_its_rows(tmp_path):
    frame, y = shop(150)
    model = sk.ShapeConstrainedGLM([sk.Increasing("size")], "gamma", interactions=0).fit(
        frame, np.exp(y / 3)
    )
    model.save(tmp_path / "model.json")
    assert repr(float(np.exp(y[7] / 3))) not in (tmp_path / "model.json").read_text()
    for again in (sk.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        with pytest.raises(ValueError, match=r"give data=\(X, y\)"):
            again.confidence_band(frame)
    with pytest.raises(ValueError, match="not what the model was fitted on"):
        again.confidence_band(frame, data=(frame, np.exp(y[::-1] / 3)))
    band = again.confidence_band(frame, data=(frame[frame.columns[::-1]], np.exp(y / 3)))
    np.testing.assert_allclose(band, model.confidence_band(frame))


def test_a_bad_level_is_named():
    with pytest.raises(ValueError, match="level must lie"):
        sk.ShapeConstrainedRidge().fit(X, Y).confidence_band(X, 95)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_a_linear_classifiers_band_is_the_sandwichs(class_weight):
    rng = np.random.default_rng(0)
    x, at = rng.standard_normal(20_000), np.array([-1.0, 1.0, 2.5])
    y = rng.random(len(x)) < expit(1.5 * x - 3)
    settings = {"kernel": sk.Polynomial(1), "lambda_f": 1e-9, "class_weight": class_weight}
    model = sk.ShapeConstrainedClassifier(**settings).fit(x, y)
    weights = np.where(y, 1 / y.mean() - 1, 1.0) if class_weight else 1.0
    chances, design = model.predict_proba(x)[:, 1], np.vander(x, 2)
    bread = np.linalg.solve(
        design.T * weights * chances * (1 - chances) @ design, np.vander(at, 2).T
    )
    errors = np.linalg.norm((weights * (y - chances))[:, None] * design @ bread, axis=0)
    widths = np.diff(logit(model.confidence_band(at)))[:, 0]
    np.testing.assert_allclose(widths, 2 * 1.96 * errors, rtol=0.07)


def test_a_quantiles_band_is_the_textbooks():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 4000)
    model = sk.JointQuantileRegressor([0.5, 0.9], kernel=sk.Polynomial(1), lambda_f=1e-6)
    widths = np.diff(model.fit(x, x + rng.standard_normal(4000)).confidence_band([0.0])).ravel()
    levels = np.array([0.5, 0.9])
    errors = np.sqrt(levels * (1 - levels) / 4000) / norm.pdf(norm.ppf(levels))
    np.testing.assert_allclose(widths, 2 * 1.96 * errors, rtol=0.15)


def test_the_simultaneous_band_of_a_line_is_scheffes():
    rng = np.random.default_rng(0)
    x, far = rng.standard_normal(500), np.sinh(np.linspace(-5, 5, 200))
    model = sk.ShapeConstrainedRidge(kernel=sk.Polynomial(1), lambda_f=1e-9, extrapolation="kernel")
    model.fit(x, x + rng.standard_normal(500))
    narrow, wide = (np.diff(model.confidence_band(far, 0.95, flag)) for flag in (False, True))
    np.testing.assert_allclose(wide / narrow, np.sqrt(chi2.ppf(0.95, 2)) / 1.96, rtol=0.04)


def test_beyond_the_domain_a_band_widens_only_if_the_formula_goes_on():
    model = sk.ShapeConstrainedRidge([sk.Increasing()], **GIVEN).fit(X, Y)
    at = X.max() + np.array([0.0, 1e-9, 1.0])
    clipped = model.confidence_band(at)
    onward = model.set_params(extrapolation="kernel").confidence_band(at)
    assert (clipped == clipped[0]).all() and np.diff(onward[2]) > 1.5 * np.diff(onward[0])
    np.testing.assert_allclose(onward[:2], clipped[:2], atol=1e-6)
