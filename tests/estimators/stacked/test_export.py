import copy
import ctypes

import numpy as np
import pytest

import socpkern as sk
from tests.estimators.stacked.cases import TIMES, both_kinds, data_of, estimator, fitted, outputs
from tests.export import targets


def exported(target, model, frame):
    times = {} if hasattr(model, "classes_") else {"times": TIMES}
    count = len(TIMES) if times else len(model.classes_)
    if target != "c":
        with targets.connect(target) as database:
            targets.store(database, target, frame)
            names, values = targets.fetch(database, model.to_sql("new", target, **times), count)
        assert names[frame.shape[1] :] == [f"prediction_{k}" for k in range(count)]
        return values
    library = targets.compiled(model.to_c(**times))
    x, values = targets.c_rows(library, model, frame), np.empty((len(frame), count))
    for row, out in zip(x, values, strict=True):
        library.predict(*(ctypes.c_void_p(array.ctypes.data) for array in (row, out)))
    return values


def assert_valid(model, values):
    assert 0.0 <= values.min() <= values.max() <= 1.0
    if hasattr(model, "classes_"):
        np.testing.assert_allclose(values.sum(axis=1), 1.0, rtol=1e-15)
    else:
        assert np.diff(values[:, np.argsort(TIMES)], axis=1).max() <= 0.0


@both_kinds
@targets.every_target
@pytest.mark.parametrize("has_pairs", [False, True])
def test_the_export_agrees_with_python(kind, target, has_pairs):
    model, frame = copy.copy(fitted(kind, has_pairs)), data_of(kind)[0][:40]
    frame.loc[:3, "size"] = [1e-3, 20.0, 1e200, np.nan]
    if has_pairs:
        model.set_params(extrapolation="linear", missing="average")
    values, is_refused = exported(target, model, frame), frame["size"].isna() & (not has_pairs)
    assert np.isnan(values[is_refused]).all()
    assert_valid(model, values[~is_refused])
    np.testing.assert_allclose(values[~is_refused], outputs(model, frame[~is_refused]), atol=1e-12)


def test_the_query_for_sqlite_grows_only_in_proportion_to_the_times():
    model = fitted("survival", has_pairs=False)
    few, many = (len(model.to_sql("new", "sqlite", times=np.arange(n))) for n in (4, 16))
    assert many < 4.1 * few


@targets.every_target
def test_grades_that_meet_at_a_bound_get_no_negative_probability(target):
    X, y = data_of("ordinal")
    model = estimator("ordinal", [sk.Bounded(0.45, 0.5)], interactions=[("size", "cut")])
    values = exported(target, model.fit(X[["size"]], y), X[["size"]])
    assert_valid(model, values)
    assert values.min() < 1e-3
    np.testing.assert_allclose(values, outputs(model, X[["size"]]), atol=1e-12)
