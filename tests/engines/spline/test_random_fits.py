"""Random default fits, checked through `predict` alone. SOCPKERN_RANDOM_PROBLEMS sets how many."""

import os
import warnings

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from bench.slowest import draw_table

COUNT = int(os.environ.get("SOCPKERN_RANDOM_PROBLEMS", 40))
INPUTS = [
    lambda rng, n: rng.random(n),
    lambda rng, n: rng.lognormal(0, 2.5, n),
    lambda rng, n: rng.integers(0, rng.integers(2, 9), n) * 1.0,
    lambda rng, n: rng.standard_cauchy(n),
    lambda rng, n: rng.integers(0, 4, n) + 1e-9 * rng.random(n),
    lambda rng, n: np.maximum(rng.standard_normal(n), 0.5),
]


def draw_input(rng, n):
    x = INPUTS[rng.integers(len(INPUTS))](rng, n)
    x[:2] = x.min() - 0.1, x.max() + 0.1
    return (x + rng.choice([0, 0, 1e4])) * 10.0 ** rng.integers(-8, 9)


def draw_signal(rng, x):
    ranks = pd.Series(x).rank(pct=True).to_numpy()
    return [ranks, np.sin(7 * ranks), 1.0 * (ranks > 0.5), 0 * ranks, (x - x.min()) / np.ptp(x)][
        rng.integers(5)
    ]


def draw_task(rng, signal, shapes):
    """Return an estimator, y, and the size of y's values."""
    n, kind, size = len(signal), rng.integers(4), 10.0 ** rng.integers(-6, 7)
    if kind == 2:
        y = rng.random(n) < 1 / (1 + np.exp(-rng.choice([2, 50]) * (signal - signal.mean())))
        return sk.ShapeConstrainedClassifier(shapes), np.r_[False, True, y[2:]], None
    if kind == 3:
        family = rng.choice(["poisson", "gamma", "tweedie"])
        means = np.exp(2 * signal - rng.choice([0, 3]))
        y = rng.gamma(2, means) if family == "gamma" else np.r_[1, rng.poisson(means[1:])]
        return sk.ShapeConstrainedGLM(shapes, str(family)), size * y, None
    y = size * (signal + rng.choice([0, 0.01, 0.3]) * rng.standard_t(rng.choice([1, 30]), n))
    if kind == 1:
        return sk.JointQuantileRegressor([0.05, 0.5, 0.8], shapes), y, size
    return sk.ShapeConstrainedRidge(shapes), y, size


# 424 has values 1e-10 of the range apart. In 787, the solver's point runs off to infinity.
@pytest.mark.parametrize("seed", sorted({*range(2 * COUNT), 424, 783, 787}))
def test_a_curve_has_its_shapes(seed):
    rng = np.random.default_rng(seed)
    x = draw_input(rng, n := rng.choice([3, 8, 40, 200, 3000]))
    low, cut, high = x.min(), np.quantile(np.unique(x), 0.7), x.max()
    shapes = [sk.Increasing()] * (is_rising := rng.random() < 0.7)
    shapes += [
        [],
        [sk.Concave()],
        [sk.Convex(on=sk.Box(low, cut)), sk.Concave(on=sk.Box(cut, high))],
        [sk.DerivativeBound(1, 0, 0, on=sk.Box(cut, high))],
        [sk.Unimodal()],
        [sk.SShaped()],
    ][rng.integers(6)]
    model, y, size = draw_task(rng, draw_signal(rng, x), shapes)
    if is_bounded := size is not None and rng.random() < 0.5:
        shapes += [sk.Bounded(0, size)] + [sk.PassesThrough(low, 0)] * rng.integers(2)
    model.fit(x, y, rng.exponential(size=n) if rng.random() < 0.3 else None)
    grid = np.interp(np.linspace(0, 1, 3000), np.linspace(0, 1, n), np.sort(x))
    values = model.derivative(grid, 0).reshape(3000, -1)
    assert np.diff(values, axis=1).min(initial=0.0) >= 0.0
    if is_rising:
        assert model.derivative(grid).min() >= 0.0
        assert np.diff(values, axis=0).min() >= -1e-9 * max(np.abs(values).max(), np.abs(y).max())
    if is_bounded:
        assert 0.0 <= values.min() <= values.max() <= size


@pytest.mark.parametrize("seed", range(COUNT))
def test_a_table_has_its_shapes(seed):
    rng = np.random.default_rng(seed)
    n, names = rng.choice([12, 60, 400]), "abcde"[: rng.integers(2, 6)]
    frame = pd.DataFrame({name: draw_input(rng, n) for name in names})
    parts, level = (
        [draw_signal(rng, frame[name].to_numpy()) for name in names],
        rng.integers(0, 3, n),
    )
    frame["text"] = np.array(["u", "v", None])[np.r_[2, level[1:]]]
    frame.loc[rng.integers(2, n, 3), rng.choice(list(names))] = np.nan
    shapes = [sk.Increasing("a"), [sk.Decreasing, sk.Convex, sk.Increasing][rng.integers(3)]("b")]
    model, y, size = draw_task(rng, (sum(parts) + parts[0] * (parts[1] - level)) / 2, shapes)
    if is_bounded := size is not None and rng.random() < 0.3:
        shapes.append(sk.Bounded(0, 2 * size))
    with warnings.catch_warnings():
        if np.count_nonzero(y) == 1:  # a table can fit one event exactly, under no penalty at all
            warnings.filterwarnings("ignore", ".*penalty is too weak", sk.GapWarning)
        model.fit(frame, y)
    rows = pd.DataFrame({name: rng.choice(frame[name].to_numpy(), 4000) for name in frame})
    rows.loc[:300, "text"] = "unseen"
    steps = np.sort(rng.uniform(frame.a.min(), frame.a.max(), (2, 4000)), axis=0)
    before, after = (model.derivative(rows.assign(a=step), 0).reshape(4000, -1) for step in steps)
    assert (after - before).min() >= 0.0 and np.diff(before, axis=1).min(initial=0.0) >= 0.0
    if is_bounded:
        assert 0.0 <= model.predict(rows).min() <= model.predict(rows).max() <= 2 * size


@pytest.mark.filterwarnings("ignore::socpkern.DirectionWarning")
@pytest.mark.parametrize("seed", range(COUNT // 5))
def test_a_table_with_many_binding_shapes_closes_its_gap(seed):
    """The usual run keeps to the smaller tables. `python -m bench.slowest` times them all."""
    sizes = {} if COUNT > 100 else {"rows": (30, 100), "columns": (2, 3, 5)}
    model, X, y = draw_table(seed, **sizes)
    assert model.fit(X, y).report_.gap <= 1e-3
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({name: rng.choice(X[name].to_numpy(), 2000) for name in X})
    values = model.derivative(rows, 0).reshape(2000, -1)
    assert np.diff(values, axis=1).min(initial=0.0) >= 0.0
    for shape in model.constraints:
        if isinstance(shape, sk.Bounded):
            assert shape.lower <= values.min() <= values.max() <= (shape.upper or np.inf)
        elif isinstance(shape, sk.Increasing | sk.Convex):
            order = 1 + isinstance(shape, sk.Convex)
            assert model.derivative(rows, order, feature=shape.feature).min() >= 0.0
