import pickle

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.metrics import mean_pinball_loss, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import socpkern as sk
from tests.helpers import GIVEN, both_estimators, open_gap, wavy


def expected_failures(estimator):
    failures = {
        "check_sample_weight_equivalence_on_dense_data": "it sets cv to splits; ours is an integer",
        "check_fit1d": "a vector is accepted as one input",
        "check_supervised_y_2d": "a column vector y is accepted without scikit-learn's warning",
    }
    if isinstance(estimator, sk.JointQuantileRegressor):
        failures["check_regressors_train"] = "predict has a column per level, and score is no R²"
    return failures


SETTINGS = {"kernel": sk.Gaussian(3.0), "lambda_f": 1e-3, "max_points": 300}


@open_gap
@parametrize_with_checks(
    [sk.ShapeConstrainedRidge(**SETTINGS), sk.JointQuantileRegressor((0.25, 0.75), **SETTINGS)],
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


def test_repr_shows_only_what_was_set():
    model = sk.ShapeConstrainedRidge([sk.Increasing()], lambda_f=0.1)
    assert repr(model) == "ShapeConstrainedRidge(constraints=[Increasing()], lambda_f=0.1)"
