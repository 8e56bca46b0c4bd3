"""Rows far from what a fit has seen get a warning, and ordinary work gets none."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, train_test_split

import socpkern as sk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "income": np.sort(RNG.lognormal(10, 0.8, 400)),
        "share": RNG.uniform(0, 1, 400),
        "celsius": RNG.uniform(10, 35, 400),
        "kilograms": RNG.normal(75, 10, 400),
        "year": np.repeat(np.arange(2015, 2025), 40),
        "day": pd.date_range("2020-01-01", periods=400),
    }
)
Y = np.log(X.income) + X.share + 0.2 * RNG.normal(size=400)


@pytest.fixture(scope="module")
def model():
    return sk.ShapeConstrainedRidge(interactions=0).fit(X, Y)


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("income", X.income / 1000),
        ("income", X.income * 1000),
        ("income", np.log(X.income)),
        ("income", -X.income),
        ("share", X.share * 100),
        ("celsius", 32 + 1.8 * X.celsius),
        ("celsius", X.celsius + 273.15),
        ("kilograms", X.kilograms * 2.2),
        ("year", X.year - 2000),
        ("day", X.day - pd.Timedelta(days=18_000)),
    ],
)
def test_a_change_of_units_warns_unless_extrapolation_is_asked_for(model, name, changed):
    rows = X.assign(**{name: changed})
    for use in (model.predict, model.with_predictions, lambda rows: model.score(rows, Y)):
        with pytest.warns(UserWarning, match=f"'{name}' lies outside the domain in .* units"):
            use(rows)
    model.predict(rows[:10])
    try:
        model.set_params(extrapolation="linear").predict(rows)
    finally:
        model.set_params(extrapolation="clip")


def test_a_later_period_and_a_wide_grid_do_not_warn(model):
    model.predict(X.assign(year=2025, day=X.day + pd.Timedelta(days=430)))
    model.predict(X.assign(year=2025 + X.year % 2))
    model.predict(X.assign(share=np.linspace(1, 2, len(X)) + 0.1 * (X.share - 0.5)))
    model.predict(X.assign(share=np.linspace(-1, 2, len(X))))


@pytest.mark.parametrize("folds", [KFold(3), TimeSeriesSplit(3)], ids=type)
def test_a_grid_search_on_sorted_rows_does_not_warn(folds):
    estimator = sk.ShapeConstrainedRidge(interactions=0)
    grid = {"constraints": [[], [sk.Increasing("income")]]}
    GridSearchCV(estimator, grid, cv=folds, error_score="raise").fit(X, Y)


@pytest.mark.parametrize("columns", [["income"], ["income", "share", "year", "day"]])
def test_a_kernel_warns_of_rows_far_beyond_its_knots(columns):
    train, _, y, _ = train_test_split(X[columns], Y, random_state=0)
    model = sk.ShapeConstrainedRidge(interactions=0).fit(train, y)
    model.set_params(kernel=model.kernel_, lambda_f=model.lambda_f_, interactions="auto")
    model.fit(X[columns], Y)
    for income in (X.income / 1000, X.income + np.linspace(0, 1.5, len(X)) * X.income.max()):
        with pytest.warns(UserWarning, match="'income' runs from .* but the kernel's knots only"):
            model.fit(X[columns].assign(income=income), Y)
