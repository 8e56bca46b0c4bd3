"""Random fits of every estimator agree with `predict` in C and in SQL, and keep their shapes."""

import copy
import functools
import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.export.targets import assert_agrees, every_target, predicted, run
from tests.helpers import open_gap

COUNT = int(os.environ.get("SOCPKERN_RANDOM_EXPORTS", "8"))
TOWNS = ["north", "North", "it's", 'a "b"', "c:\\", "*/ --", "??/", "žluť 東京", "{0}", "", " "]
START = pd.Timestamp("1969-12-25")
LINES, GRID = 6, 25

pytestmark = [open_gap, pytest.mark.filterwarnings("ignore::UserWarning")]


class Case(NamedTuple):
    model: Any
    rows: pd.DataFrame  # LINES runs of GRID rows along which "dose" rises, and then odd ones
    offset: np.ndarray
    expected: np.ndarray
    bounds: tuple[float, float]


def table(rng, n, is_odd):
    """Return every kind of column. Odd rows hold what a fit has not seen, or cannot take."""

    def sometimes(values, odd, share=0.1):
        return np.where(rng.random(n) < share, rng.choice(np.array(odd, values.dtype), n), values)

    def if_odd(values, odd, share=0.1):
        return sometimes(values, odd, share) if is_odd else values

    towns = sometimes(rng.choice(np.array(TOWNS, object), n), [None])
    seconds = if_odd(rng.uniform(0, 2e6, n), [-1e9, 3e9])
    grades = if_odd(rng.integers(0, 3, n), [-1, 3], 0.03)
    columns = {
        "dose": if_odd(rng.uniform(0, 4, n), [-1, 0, 1e-200, 5e-324, 9, np.inf, np.nan]),
        "months": sometimes(
            if_odd(rng.integers(0, 40, n) / 1.0, [-8.5, 99]), [-9, -8, np.nan], 0.3
        ),
        "town": if_odd(towns, ["NORTH", "north ", "nowhere"]),
        "grade": pd.Categorical.from_codes(
            grades, ["poor", "fair", "good", "new"][: 3 + is_odd], ordered=True
        ),
        "branch": pd.Categorical(if_odd(rng.choice([7, 20, 2**60 + 1], n), [8, 2**60], 0.1)),
        "is_new": rng.random(n) < 0.4,
        "weight": rng.lognormal(0, 2, n).astype(np.float32),
        "sold": START + pd.to_timedelta(sometimes(seconds.round(3), [np.nan]), "s").round("us"),
        "seen": START.tz_localize("Asia/Tokyo") + pd.to_timedelta(rng.integers(0, 500, n), "h"),
        "wait": pd.to_timedelta(rng.integers(-50, 50, n), "min"),
        "blank": if_odd(np.full(n, np.nan), [1.0]),
    }
    return pd.DataFrame(columns)


def estimator_for(seed, rng, signal, shapes, **settings):
    """Return an estimator with bounds that bind, its target, and the bounds."""
    noise = rng.standard_normal(len(signal))
    if seed % 4 < 2:
        scale = 10.0 ** rng.integers(-3, 6)
        y, bounds = scale * (signal + 0.3 * noise), (-0.7 * scale, 0.9 * scale)
        make = sk.ShapeConstrainedRidge
        make = functools.partial(sk.JointQuantileRegressor, [0.3, 0.5, 0.6]) if seed % 4 else make
    elif seed % 4 == 2:
        y, bounds, make = 2 * signal + noise > 0, (0.1, 0.8), sk.ShapeConstrainedClassifier
    else:
        family = str(rng.choice(["poisson", "gamma", "tweedie"]))
        y, bounds = np.exp(signal + 0.3 * noise), (0.7, 2.1)
        make = functools.partial(sk.ShapeConstrainedGLM, family=family)
    return make([*shapes, sk.Bounded(*bounds)], **settings), y, bounds


def case_of(model, seed, train, rows, bounds, rules):
    model, rng = copy.copy(model).set_params(**rules), np.random.default_rng(seed)
    doses = np.linspace(train.dose.min(), train.dose.max(), GRID)
    starts = train[:LINES].copy()
    if model.extrapolation == "linear":
        doses[[0, 1, 2, -3, -2, -1]] = -1e308, -30.0, -0.1, 4.1, 30.0, 1e308
        for name in {"weight", "wait"} & set(starts):
            starts[name] *= 40
    if model.missing == "average":
        for i, name in enumerate(starts.columns[1:]):
            if name != "is_new":
                starts.loc[i % LINES, name] = None
    lines = starts.iloc[np.repeat(np.arange(LINES), GRID)].assign(dose=np.tile(doses, LINES))
    frame = pd.concat([lines, rows], ignore_index=True)
    frame = frame.astype({name: "category" for name in frame if name == "branch"})
    offset = np.zeros(len(frame))
    offset[-20:] = rng.choice([0.3, -2.0, 800.0, -800.0, np.nan, np.inf], 20)
    return Case(model, frame, offset, predicted(model, frame, offset), bounds)


@functools.cache
def case(fit, seed, is_lenient):
    """Each fit is exported under one of the plain rules, and with lines and averages."""
    rules = {"extrapolation": ("clip", "kernel", "raise")[seed % 3]}
    if is_lenient:
        rules = {"extrapolation": "linear", "missing": "average"}
    elif seed % 4 == 3:
        rules["missing"] = "average"
    return case_of(*fit(seed), rules)


@functools.cache
def spline_fit(seed):
    rng = np.random.default_rng(seed)
    train, rows = table(rng, 80, False), table(rng, 60, True)
    others = rng.permutation(train.columns[1:]).tolist()
    names = ["dose", *(others[:5] if seed % 2 else others[3:])]
    signal = np.sin(2 * train.dose) / 2 + train.dose / 2 - 1 + (train.months == -9) - train.is_new
    paired = [name for name in names if name != "blank"]
    pairs = [paired[1::-1], paired[1:3], paired[2:4]]
    special = {"months": [-9, -8]} if "months" in names else None
    model, y, bounds = estimator_for(
        seed, rng, signal, [sk.Increasing("dose")], interactions=pairs, special_values=special
    )
    return model.fit(train[names], y), seed, train[names], rows[names], bounds


KERNELS = [
    sk.Gaussian([1.5, 2.0]),
    sk.Matern(2.0, nu=3.5) + 0.5 * sk.Polynomial(2),
    sk.Additive([sk.Matern(2.0), sk.Laplacian(1.0)]),
    sk.Additive([sk.Gaussian(1.0), sk.Spline([-2.0, 0.0, 0.5, 2.0], 1.0)], [1, 0]),
    sk.Periodic(9.0, 1.0),
    sk.Polynomial(3, 0.5),
    2.0 * sk.Additive(sk.Gaussian(2.0), [(1, 0), 1]),
]


@functools.cache
def kernel_fit(seed):
    rng = np.random.default_rng(seed)
    names = ["dose", "wait"]
    train, rows = table(rng, 40, False)[names], table(rng, 40, True)[names]
    model, y, bounds = estimator_for(
        seed,
        rng,
        np.sin(2 * train.dose) / 2 + train.dose / 2 - 1,
        [sk.Increasing("dose")],
        kernel=KERNELS[seed % len(KERNELS)],
        trend=rng.choice([None, "linear"]),
        lambda_f=1e-2,
        gap_tol=0.1,
    )
    return model.fit(train, y), seed, train, rows, bounds


@every_target
@pytest.mark.parametrize("seed", range(COUNT))
@pytest.mark.parametrize("fit", [spline_fit, kernel_fit])
@pytest.mark.parametrize("is_lenient", [False, True], ids=["plain", "lines_and_averages"])
def test_a_random_fit_is_exported_with_its_shapes(is_lenient, fit, seed, target):
    model, rows, offset, expected, (lower, upper) = case(fit, seed, is_lenient)
    if "Periodic" in repr(model.kernel_) and target != "c":
        with pytest.raises(ValueError, match="Periodic kernel cannot be written as SQL"):
            model.to_sql("new", target)
        return
    assert np.isfinite(expected[LINES * GRID :]).any()
    assert np.isnan(expected).any()
    values = run(target, model, rows, offset)
    assert_agrees(values, expected)

    lines = values[: LINES * GRID]
    assert (np.diff(lines.reshape(LINES, GRID, -1), axis=1) >= 0.0).all()
    inside = lines if model.extrapolation == "kernel" else values[offset == 0.0]
    assert lower <= np.nanmin(inside) <= np.nanmax(inside) <= upper
    assert not (np.diff(inside, axis=1) < 0.0).any()
