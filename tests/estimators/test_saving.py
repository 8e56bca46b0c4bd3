import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.helpers import GIVEN, open_gap, wavy

X, Y = wavy(40, 2)
DATA = pd.DataFrame(X, columns=["a", "b"])
HERE = Path(__file__).parent
EVERY_SHAPE = [
    *(sk.Increasing("a"), sk.Decreasing(1), sk.Convex(0), sk.Concave("b"), sk.NonNegative()),
    *(sk.NMonotone(3, 0), sk.AlternatingMonotone(1, 1), sk.WeakMajorizationMonotone()),
    *(sk.Supermodular(), sk.PassesThrough([1, 1], 2), sk.Integral(20.0), sk.Convex()),
    sk.DerivativeBound(sk.partial(1, 0) - 2 * sk.partial(0, 1), lower=-1),
    sk.Bounded(upper=3, on=sk.Ball([2, 2], 1) | sk.Polytope(X[:9])),
]
SMALL = {"lambda_f": 1e-2, "max_points": 500}
MODELS = [
    *(sk.ShapeConstrainedRidge([shape], kernel=sk.Gaussian(2.0), **SMALL) for shape in EVERY_SHAPE),
    sk.JointQuantileRegressor(
        np.array([0.2, 0.8]), kernel=sk.Matern([1, 2]) + 2 * sk.Polynomial(2), **SMALL
    ),
    sk.JointQuantileRegressor(
        [0.5], sk.Increasing(), kernel=sk.Additive(groups=["a", "b"]), trend="linear"
    ),
    sk.ShapeConstrainedRidge(
        kernel=sk.Periodic(3.0, 1.0) + sk.Laplacian(1.0), fit_intercept=False, **SMALL
    ),
    sk.JointQuantileRegressor(covering=sk.BallGrid([4, 5]), domain=sk.Box(-1, 5), **GIVEN),
    sk.JointQuantileRegressor(covering=sk.Balls([[2, 2]], 3), norm_bound=1.0, **GIVEN),
    sk.JointQuantileRegressor(max_points=1, trend="linear", **GIVEN),
]


@open_gap
@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_a_loaded_model_is_the_same_model(model, tmp_path):
    model.fit(DATA, Y).save(tmp_path / "model.json")
    loaded = sk.load(tmp_path / "model.json")
    assert type(loaded) is type(model)
    assert (loaded.report_, loaded.kernel_, loaded.domain_) == (
        model.report_,
        model.kernel_,
        model.domain_,
    )
    np.testing.assert_array_equal(loaded.predict(DATA[["b", "a"]]), model.predict(DATA))
    assert loaded.verify() == model.verify()
    assert loaded.verify().holds
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()
    np.testing.assert_array_equal(loaded.fit(DATA, Y).predict(X), model.predict(X))


def test_version_1_still_opens():
    model = sk.load(HERE / "model_version_1.json")
    expected = np.loadtxt(HERE / "model_version_1_predictions.csv", delimiter=",")
    np.testing.assert_allclose(model.predict(expected[:, :2]), expected[:, 2:], rtol=1e-10)
    assert (model.report_.status, model.feature_names_in_.tolist()) == ("optimal", ["a", "b"])
    assert model.verify().holds


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not a socpkern model"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2, newer .* upgrade"),
        (lambda text: text.replace('"y_scale": ', '"y_scale": -'), "checksum"),
        (lambda text: text.replace('"sha256"', '"other"'), "damaged: 'sha256'"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(spoil, message, tmp_path):
    (tmp_path / "model.json").write_text(spoil((HERE / "model_version_1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        sk.load(tmp_path / "model.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_reformatting_the_file_does_no_harm(encoding, tmp_path):
    document = json.loads((HERE / "model_version_1.json").read_text())
    (tmp_path / "model.json").write_text(
        json.dumps(document, indent=2, sort_keys=True), encoding, newline="\r\n"
    )
    assert sk.load(tmp_path / "model.json").report_.status == "optimal"


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        sk.load(HERE / "model_version_1.json").save(tmp_path / "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
