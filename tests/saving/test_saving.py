import hashlib
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.helpers import GIVEN, open_gap, wavy
from tests.released.write import PROBES, outputs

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
        (lambda text: text.replace('"version": 1', '"version": 5'), "version 5, newer .* upgrade"),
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


RELEASED = sorted((HERE.parent / "released").glob("version_*/*.json"))


def as_javascript_writes(text):
    def number(token):
        return int(value) if (value := float(token)).is_integer() else value

    return json.dumps(json.loads(text, parse_float=number))


@pytest.mark.parametrize("path", RELEASED, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_whole_floats_may_be_rewritten_as_integers(path, tmp_path):
    model = sk.load(path)
    model.save(tmp_path / "new.json")
    for source in (path, tmp_path / "new.json"):
        text = as_javascript_writes(source.read_text())
        (tmp_path / "model.json").write_text(text)
        loaded = sk.load(tmp_path / "model.json")
        assert (loaded.report_, loaded.verify()) == (model.report_, model.verify())
        points = PROBES[:, : model.n_features_in_]
        np.testing.assert_array_equal(outputs(loaded, points), outputs(model, points))
        (tmp_path / "model.json").write_text(text.replace('"rank": ', '"rank": 1'))
        with pytest.raises(ValueError, match="checksum"):
            sk.load(tmp_path / "model.json")


def forged(name, tmp_path, change, version=1):
    """Return a released file, changed and with its checksum made anew."""
    document = json.loads((HERE.parent / f"released/version_{version}/{name}.json").read_text())
    change(document["model"])
    text = json.dumps(document["model"], sort_keys=True, separators=(",", ":"))
    if version > 1:  # its checksum reads every number as a float, and no zero as negative
        numbers = dict.fromkeys(["parse_int", "parse_float"], lambda token: float(token) + 0.0)
        text = json.dumps(json.loads(text, **numbers), separators=(",", ":"))
    document["sha256"] = hashlib.sha256(text.encode()).hexdigest()
    (tmp_path / "model.json").write_text(json.dumps(document))
    return tmp_path / "model.json"


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("y_scale", -1.0, "y_scale must be positive"),
        ("x_scale", [-1.0], "x_scale must be positive"),
        ("y_shift", 10**400, "damaged"),
        ("unit", 1e30, "unit is 1e"),
        ("intercepts", [None], "intercepts contains NaN"),
        ("intercepts", None, "no intercepts"),
        ("shapes", [], "lists none"),
        ("shapes", [1], "must hold shapes"),
        ("quantiles", [0.5], "not those of a ShapeConstrainedRidge"),
        ("domain", None, "domain"),
        ("kernel", {"type": "Gaussian", "bandwidth": "auto"}, "needs a bandwidth"),
        ("kernel", {"type": "Laplacian", "bandwidth": 1.0}, "no centre of order 1"),
        ("terms", [], "damaged"),
        ("report", {}, "Report"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_forged_file_is_refused(key, value, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sk.load(forged("default_ridge", tmp_path, lambda model: model.update({key: value})))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model["splines"].pop(), "reshape"),
        (lambda model: model.update(splines=None), "text or missing values, but no splines"),
        (lambda model: model.update(link="probit"), "no link"),
        (lambda model: model.update(link="log"), "not those of a ShapeConstrainedRidge"),
        (lambda model: model.update(x_scale=[2.0] * 5), "shifted or scaled"),
        (lambda model: model["kinds"][2]["levels"].reverse(), "levels of its term"),
        (lambda model: model["kinds"][0].update(has_gaps=True), "unlike its term"),
        (lambda model: model["kernel"]["columns"][0]["spline"]["knots"].reverse(), "increasing"),
        (lambda model: model["kernel"]["groups"][-1].append(1), "one or two"),
    ],
)
def test_a_forged_table_is_refused(change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sk.load(forged("table", tmp_path, change, version=2))


def test_verify_reads_a_tables_own_coefficients(tmp_path):
    def lift(model):
        model["splines"][0][0] += 10.0

    assert sk.load(forged("table", tmp_path, lift, version=2)).verify().holds is False


def test_verify_examines_the_shapes_that_a_file_shows(tmp_path):
    def claim(model):
        model["parameters"]["constraints"][0]["type"] = "Decreasing"

    assert sk.load(forged("default_ridge", tmp_path, claim)).verify().holds is False


def test_a_huge_unit_does_not_prove_an_equality(tmp_path):
    def shift(model):
        model.update(unit=1e30, y_scale=1.0)

    assert sk.load(forged("equalities", tmp_path, shift)).verify().holds is False


def test_deep_and_long_files_are_refused(tmp_path):
    nested = "[" * 900 + "]" * 900
    for text in (
        "[" * 10**6,
        f'{{"format": "socpkern", "version": 2, "sha256": 0, "model": {nested}}}',
    ):
        (tmp_path / "model.json").write_text(text)
        with pytest.raises(ValueError, match="damaged"):
            sk.load(tmp_path / "model.json")
    os.truncate(tmp_path / "model.json", 2**27 + 1)
    with pytest.raises(ValueError, match="its size is over"):
        sk.load(tmp_path / "model.json")


def test_levels_may_come_as_a_series(tmp_path):
    model = sk.JointQuantileRegressor(pd.Series([0.2, 0.8]), **GIVEN).fit(X, Y)
    model.save(tmp_path / "model.json")
    assert sk.load(tmp_path / "model.json").quantiles == (0.2, 0.8)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_the_temporary_file_is_as_private_as_its_target(tmp_path, monkeypatch):
    modes = []
    (tmp_path / "model.json").touch(0o600)
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    sk.load(HERE / "model_version_1.json").save(tmp_path / "model.json")
    assert modes == [0o600]


def test_a_pickle_names_only_its_estimator_and_holds_no_rows():
    model = sk.ShapeConstrainedRidge([sk.Increasing(on=sk.Box(1, 3))], **GIVEN).fit(X, Y)
    content = pickle.dumps(model)
    assert content.count(b"socpkern.") == 1
    assert not any(value.tobytes() in content or value.tobytes()[::-1] in content for value in Y)
    assert pickle.loads(content).get_params() == model.get_params()
