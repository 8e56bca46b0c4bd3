import pickle

import numpy as np
import pytest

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
