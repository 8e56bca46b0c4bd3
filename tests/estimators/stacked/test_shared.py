"""What the ordinal and survival estimators have in common with each other and with the rest."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import socpkern as sk
from bench.stacked.simulations import BASE, SHAPES, STEPS, linear_grades, linear_times
from socpkern.model.stacked import _stacking
from socpkern.saving._file import read, write
from tests.estimators.stacked.cases import TIMES, both_kinds, data_of, estimator, fitted, outputs
from tests.helpers import open_gap


def linear(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    return linear_grades(rng, n) if kind == "ordinal" else linear_times(rng, n, spacing=0.1)[:3]


def widths(model):
    return np.ptp(model.contrast(STEPS, BASE)[:, 1:], axis=1)


def expected_failures(model):
    failures = {
        "check_fit1d": "a vector is accepted as one input",
        "check_supervised_y_2d": "a column vector y is accepted without scikit-learn's warning",
    }
    if isinstance(model, sk.ShapeConstrainedOrdinal):
        failures["check_classifiers_train"] = "predict is the median, and not the likeliest grade"
        failures["check_classifiers_classes"] = "text needs a declared order"
    return failures


@open_gap
@parametrize_with_checks(
    [sk.ShapeConstrainedOrdinal(), sk.ShapeConstrainedSurvival(time_pieces=4)],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_routing_passes_the_events():
    X, time, event = linear("survival", 100)
    with config_context(enable_metadata_routing=True):
        model = (
            sk.ShapeConstrainedSurvival().set_fit_request(event=True).set_score_request(event=True)
        )
        routed = cross_val_score(model, X, time, params={"event": event}, cv=2)
    records = np.rec.fromarrays([event, time])
    np.testing.assert_array_equal(
        routed, cross_val_score(estimator("survival", ()), X, records, cv=2)
    )


@both_kinds
def test_the_attributes_are_those_of_the_columns(kind):
    model, X = fitted(kind), data_of(kind)[0]
    assert model.feature_names_in_.tolist() == list(model.reference_) == list(X)
    assert model.n_features_in_ == len(model.domain_.lower) == X.shape[1]
    np.testing.assert_array_equal(outputs(model, X.iloc[:, ::-1]), outputs(model, X))
    np.testing.assert_allclose(outputs(model, X.iloc[3].to_dict()), outputs(model, X)[[3]])
    assert len(outputs(model, X[:0])) == len(model.predict(X[:0])) == 0
    assert model.verify().holds
    assert model.verify(sk.Decreasing("size")).holds is False


@both_kinds
def test_terms_contributions_and_contrasts_add_up(kind):
    model, X = fitted(kind), data_of(kind)[0]
    at = "good" if kind == "ordinal" else 1.5

    def link(rows):
        if kind == "survival":
            return np.log(model.predict_hazard(rows, at)[:, 0])
        return -np.log(1.0 / model.predict_above(rows)[:, 2] - 1.0)

    np.testing.assert_allclose(
        model.predict_terms(X, at=at).sum(axis=1) + model.intercept_, link(X)
    )
    parts, differences = model.contributions(X, at=at), link(X) - link(model.reference_)
    assert parts.shape == X.shape
    np.testing.assert_allclose(parts.sum(axis=1), differences, atol=1e-9)
    np.testing.assert_allclose(
        model.contrast(X, model.reference_, at=at)[:, 0], differences, atol=1e-9
    )
    assert (parts[:, 0] * (X["size"] - model.reference_["size"])).min() >= 0.0
    np.testing.assert_array_equal(
        model.contributions(X), model.contributions(X, at=model.reference_at_)
    )
    means = np.exp(link(X)) / (1.0 + np.exp(link(X)) * (kind == "ordinal"))
    lower, upper = model.confidence_band(X, at=at).T
    assert ((lower <= means + 1e-12) & (means <= upper + 1e-12)).all()


@both_kinds
def test_tables_count_observations_and_plots_show_each_term(kind):
    model, X = fitted(kind), data_of(kind)[0]
    table = pd.DataFrame(model.effect_table("grade")).set_index("grade")
    assert table["weight"].to_dict() == pytest.approx(X["grade"].value_counts().to_dict())
    assert table["ratio"].is_monotonic_increasing
    terms = pd.DataFrame(fitted(kind, has_pairs=False).term_table()).set_index("term")
    assert terms["p_value"]["size"] < 1e-3
    assert all(term in model.summary() for term in model.terms_)
    assert len(model.plot(band=0.9)) == len(model.terms_)
    X, *outcomes = linear(kind, 60)
    assert len(estimator(kind, (), interactions=0).fit(X[:, 0], *outcomes).plot()) == 2
    pyplot.close("all")


@both_kinds
def test_a_saved_model_gives_the_same_answers(kind, tmp_path):
    model, data = fitted(kind), data_of(kind)
    model.save(tmp_path / "model.json")
    X, expected = data[0][:20], model.contrast(data[0][:20], model.reference_)
    for again in sk.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(outputs(again, X), outputs(model, X))
        np.testing.assert_array_equal(again.predict(X), model.predict(X))
        assert again.verify().holds
        with pytest.raises(ValueError, match="needs the training rows"):
            again.contrast(X, again.reference_)
        backwards = tuple(member[::-1] for member in data)
        np.testing.assert_allclose(again.contrast(X, again.reference_, data=backwards), expected)
        with pytest.raises(ValueError, match="not what the model was fitted on"):
            again.term_table(data=(data[0], *backwards[1:]))


@both_kinds
def test_a_file_cannot_claim_more_than_is_proven(kind, tmp_path):
    fitted(kind).save(path := tmp_path / "model.json")
    saved = read(path)
    write(saved | {"axis": [*saved["axis"][:-1], 1e6]}, path)
    with pytest.raises(ValueError, match="do not rise within the domain"):
        sk.load(path)
    saved["parameters"]["constraints"] = [{"type": "Increasing", "feature": None, "on": None}]
    write(saved, path)
    assert sk.load(path).verify().holds is False


@both_kinds
def test_the_fitted_kernel_gives_the_same_model(kind):
    X, *outcomes = linear(kind, 150)
    model = estimator(kind, SHAPES).fit(X, *outcomes)
    assert not hasattr(model, "feature_names_in_")
    again = clone(model).set_params(kernel=model.kernel_, lambda_f=model.lambda_f_)
    np.testing.assert_allclose(outputs(again.fit(X, *outcomes), X), outputs(model, X), atol=1e-6)


@both_kinds
def test_weights_may_count_rows(kind):
    X, *outcomes = linear(kind, 600)
    rows = np.column_stack([X.round(), *outcomes])
    distinct, counts = np.unique(rows, axis=0, return_counts=True)
    listed, tabulated = ((table[:, :3], *table[:, 3:].T) for table in (rows, distinct))
    model = estimator(kind, SHAPES, interactions=0)
    repeated = clone(model).fit(*listed)
    counted = clone(model).set_params(frequency_weights=True).fit(*tabulated, sample_weight=counts)
    np.testing.assert_allclose(outputs(counted, X), outputs(repeated, X), atol=1e-6)
    np.testing.assert_allclose(widths(counted), widths(repeated), rtol=1e-4)
    weighed = model.set_params(frequency_weights=False).fit(*tabulated, sample_weight=counts)
    assert widths(weighed)[2] > 1.2 * widths(counted)[2]


@both_kinds
def test_copies_within_a_group_add_no_information(kind):
    data, groups = linear(kind, 200), np.repeat(np.arange(200), 4)
    copies = [np.repeat(member, 4, axis=0) for member in data]
    copies[0][:, 0] += 1e-3 * np.random.default_rng(0).normal(size=800)
    model = estimator(kind, SHAPES, interactions=0)
    alone, grouped = widths(model.fit(*data)), widths(model.fit(*copies, groups=groups))
    assert grouped[2] == pytest.approx(alone[2], rel=0.3)
    assert widths(model.fit(*copies))[2] < 0.7 * grouped[2]


@both_kinds
@pytest.mark.parametrize("cv", [3, KFold(3)], ids=["number", "splitter"])
def test_folds_keep_the_rows_of_an_observation_together(kind, cv, monkeypatch):
    from socpkern.tuning.validation._folds import Folding

    deals, deal = [], Folding.deal
    monkeypatch.setattr(Folding, "deal", lambda *a: deals.append(deal(*a)) or deals[-1])
    estimator(kind, SHAPES, cv=cv, interactions=0).fit(*linear(kind, 60))
    ((samples, folds, _),) = deals
    rows = pd.DataFrame(folds.T).groupby(samples.points[samples.places, 0])
    assert len(rows) == 60 < len(samples) / 2
    assert (rows.nunique() == 1).all(axis=None)


@both_kinds
def test_a_sample_of_the_steps_gives_nearly_the_fit_of_all(kind, monkeypatch):
    rng = np.random.default_rng(0)
    data = linear_grades(rng, 1000, np.linspace(-3, 3, 20))
    data = data if kind == "ordinal" else linear_times(rng, 1000, is_late=True)
    weights = rng.uniform(0.5, 1.5, 1000)
    whole = estimator(kind, SHAPES, interactions=0).fit(*data, sample_weight=weights)
    monkeypatch.setattr(_stacking, "MOST_ENTRIES", 0)
    sampled = clone(whole).fit(*data, sample_weight=weights)
    assert len(sampled._fitted().task.training.samples) < 5000
    assert np.abs(outputs(sampled, data[0]) - outputs(whole, data[0])).mean() < 0.01
    sampled.set_params(kernel=whole.kernel_, lambda_f=whole.lambda_f_, interactions="auto")
    sampled.fit(*data, sample_weight=weights)
    np.testing.assert_allclose(widths(sampled), widths(whole), rtol=0.15)


@both_kinds
def test_shapes_and_regions_are_in_the_columns_of_x(kind):
    X, *outcomes = linear(kind, 200)
    X, box = X[:, :2], sk.Box([0, -2], [1, 1])
    shapes = [sk.Concave(0), sk.DerivativeBound((1, 0), upper=0.03, on=box), sk.Bounded(0.05, 0.9)]
    model = estimator(kind, shapes, domain=sk.Box(-5, 5)).fit(X, *outcomes)
    assert model.domain_ == sk.Box([-5, -5], [5, 5])
    points = np.random.default_rng(0).uniform(*box.bounds, (200, 2))
    assert model.derivative(points, (1, 0)).max() <= 0.03 < model.derivative([[-2, 0]], (1, 0))
    means = model.predict_above(5 * X) if kind == "ordinal" else model.predict_hazard(5 * X, TIMES)
    assert 0.05 <= means.min() < means.max() <= 0.9
    assert model.verify(shapes).holds


@both_kinds
def test_a_shape_against_the_data_is_named(kind):
    subject = "y" if kind == "ordinal" else "the hazard"
    with pytest.warns(sk.DirectionWarning, match=f"{subject} rises as 'x0' rises"):
        estimator(kind, [sk.Decreasing(0)], interactions=0).fit(*linear(kind, 300))


@both_kinds
def test_lines_and_averages_keep_the_shapes(kind):
    model = copy.copy(fitted(kind)).set_params(extrapolation="linear", missing="average")
    rows = [model.reference_ | {"size": size, "sold": None} for size in (1, 10, 11, 12)]
    values = model.predict_above(rows) if kind == "ordinal" else -model.predict_survival(rows, 1e-3)
    assert np.diff(values, axis=0).min() > 0.0


@both_kinds
def test_predictions_join_a_table_and_are_lazy_on_dask(kind):
    dask = pytest.importorskip("dask.dataframe")
    model, (X, *outcomes) = fitted(kind), data_of(kind)
    times, expected = {"times": TIMES} if kind == "survival" else {}, outputs(model, X)
    table = X.assign(time=1.0)
    for joined in (
        model.with_predictions(table, "p", **times),
        model.with_predictions(dask.from_pandas(table, 2), "p", **times).compute(),
    ):
        np.testing.assert_allclose(joined.filter(regex=r"^p_\d$"), expected)
    lazy = dask.from_pandas(X, 2)
    np.testing.assert_allclose(outputs(model, lazy).compute(), expected)
    np.testing.assert_allclose(model.contributions(lazy).compute(), model.contributions(X))
    for method in estimator(kind).fit, model.score:
        with pytest.raises(TypeError, match="Dask"):
            method(lazy, *outcomes)


@both_kinds
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"kernel": sk.Gaussian()}, "Gaussian.* does not apply"),
        ({"constraints": [sk.Supermodular()]}, "Supermodular does not apply"),
        ({"constraints": [sk.PassesThrough([0, 0, 0], 0.5)]}, "PassesThrough does not apply"),
        ({"constraints": [sk.NMonotone(3, 0)]}, "above the second derivative"),
        ({"constraints": [sk.Increasing(0, on=sk.Ball(0, 1))]}, "Ball.* does not apply"),
        ({"constraints": [sk.Convex("cut")]}, "unknown feature 'cut'"),
        ({"constraints": [sk.Increasing(3)]}, "X has 3 column"),
        ({"constraints": [sk.Bounded(0.1)], "extrapolation": "linear"}, "does not go with Bounded"),
    ],
)
def test_what_does_not_apply_is_refused_by_name(kind, parameters, message):
    with pytest.raises(ValueError, match=message):
        estimator(kind).set_params(**{"constraints": ()} | parameters).fit(*linear(kind, 30))
    with pytest.raises(TypeError, match=r"inverse .* do not apply"):
        fitted(kind).inverse(0.5)
