"""The saved models of earlier releases export too."""

import numpy as np
import pytest

import socpkern as sk
from tests.export.targets import assert_agrees, every_target, predicted, run
from tests.released.test_promises import FOLDERS
from tests.released.write import inputs

ROWS = np.random.default_rng(0).uniform(-0.5, 4.5, (40, 2)).round(2)
NAMES = [
    ["default_quantiles", "joint", "rough", "sum"],
    ["classifier", "coded", "contact", "regions", "table", "tweedie"],
]
FILES = [FOLDERS[i] / f"{name}.json" for i, names in enumerate(NAMES) for name in names]


@every_target
@pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_a_saved_model_exports(path, target):
    model = sk.load(path)
    frame = inputs(ROWS[:, : model.n_features_in_], model.n_features_in_)
    if "Periodic" in repr(model.kernel_) and target != "c":
        with pytest.raises(ValueError, match="Periodic kernel cannot be written as SQL"):
            model.to_sql("new", target)
        return
    expected = predicted(model, frame)
    assert np.isfinite(expected).all()
    assert_agrees(run(target, model, frame), expected)
