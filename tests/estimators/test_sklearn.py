import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import mean_pinball_loss, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import socpkern as sk
from tests.helpers import GIVEN, both_estimators, open_gap, wavy


def expected_failures(estimator):
    failures = {
        "check_fit1d": "a vector is accepted as one input",
        "check_supervised_y_2d": "a column vector y is accepted without scikit-learn's warning",
    }
    if isinstance(estimator, sk.JointQuantileRegressor):
        failures["check_regressors_train"] = "predict has a column per level, and score is no R²"
    return failures


SETTINGS = {"kernel": sk.Gaussian(3.0), "lambda_f": 1e-3, "max_points": 300}


@open_gap
@parametrize_with_checks(
    [
        sk.ShapeConstrainedRidge(**SETTINGS),
        sk.JointQuantileRegressor((0.25, 0.75), **SETTINGS),
        sk.ShapeConstrainedRidge(),
        sk.ShapeConstrainedClassifier(),
        sk.ShapeConstrainedGLM(),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@both_estimators
def test_grid_search_over_a_pipeline_with_named_columns(kind):
    X, y = wavy()
    data = pd.DataFrame({"dose": X[:, 0]})
    steps = (
        StandardScaler().set_output(transform="pandas"),
        kind(constraints=[sk.Increasing("dose")], lambda_f=1e-2),
    )
    name = f"{kind.__name__.lower()}__kernel__bandwidth"
    search = GridSearchCV(
        make_pipeline(*steps), {name: [1.0, 100.0]}, cv=3, error_score="raise"
    ).fit(data, y)
    assert search.best_params_ == {name: 1.0}


@both_estimators
def test_clone_and_pickle(kind):
    X, y = wavy()
    model = kind(constraints=[sk.Increasing(on=sk.Box(1, 3))], **GIVEN).fit(X, y)
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "report_")
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(again.predict(X), model.predict(X))
    assert again.verify().holds


def test_scores_are_scikit_learns():
    (X, y), weights = wavy(), np.arange(60.0)
    ridge, median = (
        sk.ShapeConstrainedRidge(**GIVEN).fit(X, y),
        sk.JointQuantileRegressor([0.3], **GIVEN).fit(X, y),
    )
    assert np.isclose(
        ridge.score(X, y, weights), r2_score(y, ridge.predict(X), sample_weight=weights)
    )
    loss = mean_pinball_loss(y, median.predict(X), sample_weight=weights, alpha=0.3)
    assert np.isclose(median.score(X, y, weights), -loss)


def test_metadata_routing_passes_the_weights_or_says_that_it_does_not():
    (X, y), weights = wavy(), np.arange(60.0) ** 3
    direct = sk.ShapeConstrainedRidge().fit(X, y, weights)
    with config_context(enable_metadata_routing=True):
        with pytest.raises(UnsetMetadataPassedError):
            make_pipeline(sk.ShapeConstrainedRidge()).fit(X, y, sample_weight=weights)
        asking = sk.ShapeConstrainedRidge().set_fit_request(sample_weight=True)
        pipeline = clone(make_pipeline(asking.set_score_request(sample_weight=True)))
        pipeline.fit(X, y, sample_weight=weights)
        assert pipeline.score(X, y, sample_weight=weights) == direct.score(X, y, weights)
        assert pickle.loads(pickle.dumps(pipeline)).score(X, y) == direct.score(X, y)


def test_repr_shows_only_what_was_set():
    model = sk.ShapeConstrainedRidge([sk.Increasing()], lambda_f=0.1)
    assert repr(model) == "ShapeConstrainedRidge(constraints=[Increasing()], lambda_f=0.1)"


@pytest.mark.parametrize("kind", [sk.ShapeConstrainedRidge, sk.ShapeConstrainedGLM])
def test_an_unknown_keyword_names_the_estimator(kind):
    with pytest.raises(TypeError, match=f"^{kind.__name__}.* 'loss'"):
        kind(loss="huber")
