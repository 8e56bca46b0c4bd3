"""Predictions on a Dask DataFrame."""

import numpy as np
import pytest

import socpkern as sk
from tests.model.partitioned.frames import partitioned, sorted_shop

X, Y = sorted_shop()
FEW = slice(None, None, -30)  # with the rare level
SEEN = X.fillna({"size": 1.0})


@pytest.mark.parametrize(
    ("model", "y", "methods"),
    [
        (sk.ShapeConstrainedRidge(), Y, ["predict", "predict_terms"]),
        (
            sk.JointQuantileRegressor([0.1, 0.9]),
            Y,
            ["predict", "predict_interval", "predict_terms"],
        ),
        (
            sk.ShapeConstrainedClassifier(),
            Y.gt(1).map({True: "dear", False: "cheap"}),
            ["predict", "predict_proba", "decision_function"],
        ),
    ],
)
def test_predictions_are_lazy_and_those_of_the_rows_in_memory(model, y, methods, passes):
    model.set_params(interactions=0).fit(X[FEW], y[FEW])
    calls = [(method, {} if method == "predict_terms" else {"offset": Y / 9}) for method in methods]
    calls += [("derivative", {"feature": "size"})]
    expected = [getattr(model, name)(SEEN, **given) for name, given in calls]
    frame, offset = partitioned(SEEN[SEEN.columns[::-1]]), {"offset": partitioned(Y / 9)}
    lazy = [
        getattr(model, name)(frame, **given | (offset if "offset" in given else {}))
        for name, given in calls
    ]
    assert not passes.bytes
    model.fit(X[FEW], y[FEW].sort_values(ascending=True))  # which must not reach them
    for ours, theirs in zip(lazy, expected, strict=True):
        assert ours.dtype == theirs.dtype and ours.shape[1:] == theirs.shape[1:]
        np.testing.assert_array_equal(ours.compute(), theirs)


def test_a_prediction_becomes_a_column():
    model, frame = sk.ShapeConstrainedRidge(interactions=0).fit(X[FEW], Y[FEW]), partitioned(SEEN)
    scored = frame.assign(price=model.predict(frame, offset=1.0)).compute()
    np.testing.assert_array_equal(scored["price"], model.predict(SEEN, offset=1.0))


def test_wrong_columns_are_refused_at_once_and_bad_values_with_their_partition():
    model = sk.ShapeConstrainedRidge(interactions=0, extrapolation="raise").fit(X[FEW], Y[FEW])
    with pytest.raises(ValueError, match=r"missing \['age'\]"):
        model.predict(partitioned(X.drop(columns="age")))
    lazy = model.set_params(extrapolation="clip").predict(partitioned(X))
    with pytest.raises(ValueError, match=r"in partition 1, X column 'size' contains NaN .* row 3"):
        lazy.compute()
