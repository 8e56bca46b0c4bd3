"""What a band promises, on random awkward fits. SOCPKERN_RANDOM_PROBLEMS sets how many."""

import os

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from tests.engines.spline.test_random_fits import draw_input, draw_signal, draw_task

COUNT = int(os.environ.get("SOCPKERN_RANDOM_PROBLEMS", 40))
pytestmark = pytest.mark.filterwarnings("ignore::socpkern.DirectionWarning")


def checked_band(model, rows, is_simultaneous, top):
    """Return (rows, Q, 2) limits that hold the fit, are in order, and lie between 0 and any top."""
    band = model.confidence_band(rows, simultaneous=is_simultaneous).reshape(len(rows), -1, 2)
    is_classifier = hasattr(model, "classes_")
    fitted = model.predict_proba(rows)[:, 1] if is_classifier else model.predict(rows)
    fitted = fitted.reshape(len(rows), -1)
    assert (band[..., 0] <= fitted).all() and (fitted <= band[..., 1]).all()
    assert (band[:, 1:] >= band[:, :-1]).all()
    assert top is None or 0.0 <= band.min() <= band.max() <= top
    return band


def assert_rising(before, after, y):
    assert (after >= before - 1e-9 * (np.abs(y).max() + np.minimum(np.abs(before), 1e300))).all()


@pytest.mark.parametrize("seed", range(COUNT))
def test_a_curves_band(seed):
    rng = np.random.default_rng(seed)
    x = draw_input(rng, n := rng.choice([3, 8, 40, 200, 3000]))
    flat = sk.DerivativeBound(1, 0, 0, on=sk.Box(np.quantile(np.unique(x), 0.7), x.max()))
    shapes = [sk.Increasing(), *[[], [sk.Concave()], [flat]][rng.integers(3)]]
    model, y, size = draw_task(rng, draw_signal(rng, x), shapes)
    top = size if rng.random() < 0.5 else None
    if top is not None:
        shapes += [sk.Bounded(0, top)] + [sk.PassesThrough(x.min(), 0)] * rng.integers(2)
    model.fit(x, y, rng.exponential(size=n) if rng.random() < 0.3 else None)
    grid = np.interp(np.linspace(0, 1, 500), np.linspace(0, 1, n), np.sort(x))
    band = checked_band(model, grid, seed % 2, top)
    assert_rising(band[:-1], band[1:], y)


@pytest.mark.parametrize("seed", range(COUNT // 5))
def test_a_tables_band(seed):
    rng = np.random.default_rng(seed)
    n, names = rng.choice([12, 60, 400]), "abcd"[: rng.integers(2, 5)]
    frame = pd.DataFrame({name: draw_input(rng, n) for name in names})
    parts = [draw_signal(rng, frame[name].to_numpy()) for name in names]
    level = rng.integers(0, 3, n)
    frame["text"] = np.array(["u", "v", None])[np.r_[2, level[1:]]]
    frame.loc[rng.integers(2, n, 3), rng.choice(list(names))] = np.nan
    shapes = [sk.Increasing("a"), [sk.Decreasing, sk.Convex][rng.integers(2)]("b")]
    model, y, size = draw_task(rng, (sum(parts) + parts[0] * (parts[1] - level)) / 2, shapes)
    top = size if rng.random() < 0.3 else None
    if top is not None:
        shapes.append(sk.Bounded(0, top))
    model.fit(frame, y)
    rows = pd.DataFrame({name: rng.choice(frame[name].to_numpy(), 300) for name in frame})
    rows.loc[:30, "text"] = "unseen"
    steps = np.sort(rng.uniform(frame.a.min(), frame.a.max(), (2, 300)), axis=0)
    band = checked_band(model, pd.concat([rows.assign(a=step) for step in steps]), seed % 2, top)
    assert_rising(band[:300], band[300:], y)
