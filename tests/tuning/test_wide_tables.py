"""In a wide table, only the columns with a clear effect get curves."""

import numpy as np

import socpkern as sk


def test_a_wide_table_finds_its_few_curves_with_few_features(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.random((800, 200))
    X[rng.random(800) < 0.1, 5] = np.nan
    X[:, 6] = X[:, 6] > 0.5
    truth = np.cos(2 * np.pi * X[:, 0]) + np.tanh(10 * (X[:, 1] - 0.5)) + X[:, 2] + X[:, 6]
    model = sk.ShapeConstrainedRidge([sk.Increasing(list(range(1, 200)))])
    model.fit(X, truth + 0.3 * rng.normal(size=800))
    assert model.report_.rank < 500 and np.std(model.predict(X) - truth) < 0.1
    model.save(tmp_path / "model.json")
    assert sk.load(tmp_path / "model.json").kernel_ == model.kernel_
