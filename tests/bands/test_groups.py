"""Intervals for rows that come in groups."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t

import socpkern as sk
from socpkern.bands import _groups
from socpkern.bands._contrasts import contrasts
from socpkern.bands._inference import inference_of

LINEAR = {"kernel": sk.Polynomial(1), "lambda_f": 1e-6}


def grouped(n_groups, size, seed=0):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    x = rng.standard_normal(n_groups)[groups] + 0.5 * rng.standard_normal(len(groups))
    return x, x + rng.standard_normal(n_groups)[groups] + rng.standard_normal(len(x)), groups


def half_width(model, **data):
    return np.ptp(model.contrast([1.0], 0.0, **data)[0, 1:]) / 2


@pytest.mark.parametrize("size", [1, 6])
def test_the_error_is_that_of_leaving_each_group_out(size):
    x, y, groups = grouped(15, size)
    moves = [np.polyfit(x[groups != g], y[groups != g], 1)[0] for g in range(15)]
    error = np.sqrt(14 / 15 * np.sum((moves - np.polyfit(x, y, 1)[0]) ** 2))
    model = sk.ShapeConstrainedRidge(**LINEAR).fit(x, y, groups=[f"g{g}" for g in groups])
    freedom = min(14, len(x) - 3)
    assert half_width(model) == pytest.approx(t.ppf(0.975, freedom) * error, rel=0.01)


def test_a_sketch_has_about_the_error_of_the_jackknife(monkeypatch):
    x, y, groups = grouped(150, 8)
    model = sk.ShapeConstrainedRidge(**LINEAR)
    exact = half_width(model.fit(x, y, groups=groups))
    monkeypatch.setattr(_groups, "JACKKNIFE", replace(_groups.JACKKNIFE, most_features=0))
    assert 0.0 < abs(half_width(model.fit(x, y, groups=groups)) / exact - 1.0) < 0.12


def test_a_group_that_stands_for_copies_has_their_error():
    x, y, groups = grouped(12, 4)
    model = sk.ShapeConstrainedRidge(**LINEAR, frequency_weights=True)
    copied = np.r_[groups, groups + 12, groups + 24]
    expected = half_width(model.fit(np.tile(x, 3), np.tile(y, 3), groups=copied))
    fitted = model.fit(x, y, np.full(48, 3), groups=groups)._fitted()
    training = fitted.task.training
    training = replace(training, grouping=training.grouping._replace(copies=np.full(12, 3.0)))
    inference = inference_of(fitted, replace(fitted.task, training=training), 0)
    limits = contrasts(inference, np.ones((1, 1)), np.zeros((1, 1)), "clip", 0.95)[0, 0, 1:]
    assert np.ptp(limits) / 2 == pytest.approx(expected, rel=0.01)


def test_proportions_have_the_limits_of_their_trials():
    rng = np.random.default_rng(0)
    x, litters = np.tile([0.0, 1.0, 2.0], 20), np.arange(60) // 2
    hits = rng.binomial(5, rng.beta(2, 2, 30)[litters])
    model = sk.ShapeConstrainedClassifier(**LINEAR)
    expected = half_width(model.fit(x, hits / 5, np.full(60, 5), groups=litters))
    outcomes = (np.arange(5) < hits[:, None]).ravel()
    model.fit(np.repeat(x, 5), outcomes, groups=np.repeat(litters, 5))
    assert half_width(model) == pytest.approx(expected, rel=1e-3)


def test_a_level_that_is_a_group_does_not_look_certain():
    x, y, groups = grouped(10, 20)
    frame = pd.DataFrame({"x": x, "group": [f"g{g}" for g in groups]})
    model = sk.ShapeConstrainedRidge(interactions=0).fit(frame, y + 5.0 * groups)
    table = model.effect_table("group", data=(frame, y + 5.0 * groups, None, None, groups))
    assert np.sort(table["upper"] - table["lower"])[1] > 2 * 1.96 * np.sqrt(2 / 20)


def test_a_loaded_model_asks_for_its_groups():
    x, y, groups = grouped(20, 10)
    weights = np.r_[0.0, np.ones(199)]
    model = sk.ShapeConstrainedRidge(**LINEAR).fit(x, y, weights, groups=groups)
    loaded = pickle.loads(pickle.dumps(model))
    with pytest.raises(ValueError, match="the fit had groups"):
        half_width(loaded, data=(x, y, weights))
    data = x, y, weights, None, groups
    assert half_width(loaded, data=data) == pytest.approx(half_width(model))
    # Groups may also be given for the intervals alone.
    plain = sk.ShapeConstrainedRidge(**LINEAR).fit(x, y, weights)
    assert half_width(plain, data=data) == pytest.approx(half_width(model))
    assert half_width(plain) < 0.7 * half_width(model)


def test_one_group_is_refused():
    x, y, groups = grouped(1, 30)
    model = sk.ShapeConstrainedRidge(**LINEAR).fit(x, y, groups=groups)
    with pytest.raises(ValueError, match="at least two groups"):
        model.confidence_band(x)
    assert "p-value" not in model.summary()
