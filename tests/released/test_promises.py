"""Programs keep working, and saved models keep opening."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import socpkern as sk
from tests.helpers import open_gap
from tests.released.write import X, Y, outputs, signatures, table

FOLDERS = sorted(Path(__file__).parent.glob("version_*"))
FILES = [path for folder in FOLDERS for path in sorted(folder.glob("*.json"))]
FILES += [path.with_suffix(".pickle") for path in FILES]
every_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}/{p.name}")
every_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda p: p.name)


def opened(path):
    return sk.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())


def recorded(path):
    return json.loads((path.parent / "expected.txt").read_text())[path.stem]


@every_file
def test_a_saved_model_opens_whole_and_saves_again(path, tmp_path):
    model, expected = opened(path), recorded(path)
    model.save(tmp_path / "again.json")
    for twin in (model, sk.load(tmp_path / "again.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(outputs(twin, expected["X"]), expected["predictions"], rtol=1e-8)
        assert twin.report_.objective == expected["objective"]
        assert twin.lambda_f_ == expected["lambda_f"]
        assert twin.feature_names_in_[0] == "a"
        assert twin.verify().holds
        assert repr(clone(twin)) == repr(twin)


@open_gap
@pytest.mark.parametrize("path", sorted(FOLDERS[0].glob("*.json")), ids=lambda p: p.stem)
def test_given_values_mean_the_same_problem(path):
    model = opened(path)
    old, d = model.report_, model.n_features_in_
    model.set_params(kernel=model.kernel_, lambda_f=model.lambda_f_)
    new = model.fit(pd.DataFrame(X[:, :d], columns=["a", "b"][:d]), Y).report_
    assert max(old.lower_bound, new.lower_bound) <= min(old.objective, new.objective) * (1 + 1e-9)
    assert new.gap <= max(2 * old.gap, 1e-3)


@every_release
def test_the_general_problems_objects_open(folder):
    saved = pickle.loads((folder / "objects.pkl").read_bytes())
    solution, points = saved["solution"], saved["X"]
    np.testing.assert_allclose(solution.predict(points), saved["predictions"], rtol=1e-8)
    np.testing.assert_allclose(
        saved["function"](points) + solution.biases[1], saved["predictions"][:, 1], rtol=1e-8
    )
    assert solution.verify().holds
    assert saved["verification"].holds
    again = saved["problem"].solve(gap_tol=1e-2).report
    assert again.objective == pytest.approx(solution.report.objective, rel=2e-2)
    assert saved["result"].objective == pytest.approx(2.0)
    assert saved["unfitted"].fit(X[:, 0], Y).verify().holds


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda p: p.name)
def test_pickled_spline_kernels_mean_the_same_problem(folder):
    saved = pickle.loads((folder / "objects.pkl").read_bytes())
    problem, solution = saved["on_spline"]
    assert solution.verify().holds
    assert problem.solve().report.objective == pytest.approx(solution.report.objective, rel=2e-3)
    kernel, lambda_f, report, predictions = saved["table"]
    model = sk.ShapeConstrainedRidge(kernel=kernel, lambda_f=lambda_f).fit(table(X), Y)
    assert model.report_.objective == pytest.approx(report.objective, rel=1e-8)
    np.testing.assert_allclose(outputs(model, saved["X"]), predictions, rtol=1e-6)


@every_release
def test_released_calls_still_bind(folder):
    current = signatures()
    for name, old in json.loads((folder / "signatures.txt").read_text()).items():
        new = current[name]
        positional = [parameter[0] for parameter in old if parameter[1].startswith("POSITIONAL")]
        assert [parameter[:2] for parameter in new[: len(positional)]] == [
            parameter[:2] for parameter in old[: len(positional)]
        ], name
        assert {parameter[0] for parameter in old} <= {parameter[0] for parameter in new}, name
        required = [
            {parameter[0] for parameter in signature if not parameter[2]}
            for signature in (new, old)
        ]
        assert required[0] <= required[1], name
