"""What true shapes do to the error on simulated tables with interactions.

    python -m bench.shapes                          # with and without the shapes
    python -m bench.shapes --free before.json       # at an old commit, with this file copied in
    python -m bench.shapes --against before.json    # also the ratio to that commit, without shapes

The error is the root mean square distance from the truth at new rows, averaged over the seeds.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import socpkern as sk
from bench.timing import print_table

TEST_ROWS = 4000


class Truth(NamedTuple):
    """A function, its columns, and the shapes that it has.

    A column is a range that is drawn evenly, the deviation of a lognormal, or a number of levels.
    The function gets a level as its position among them, from 0 to 1.
    """

    name: str
    columns: dict
    function: Callable
    shapes: list
    rows: int
    noise: float


def soft_plus(u, sharpness):
    return np.logaddexp(0.0, sharpness * u) / sharpness


UNIT = (0.0, 1.0)
TRUTHS = [
    Truth(
        "saturation",
        {"x": (0.0, 10.0), "z": UNIT},
        lambda x, z: (1 + 2 * z) * x / (0.5 + 2 * z + x),
        [sk.Increasing("x"), sk.Concave("x"), sk.NonNegative()],
        400,
        0.1,
    ),
    Truth(
        "moving hinge",
        {"x": UNIT, "z": UNIT, "u": UNIT},
        lambda x, z, u: 4 * soft_plus(x + 0.5 * z - 0.8, 12) + np.sin(4 * u) / 2,
        [sk.Increasing(["x", "z"]), sk.Convex("x"), sk.Convex("z")],
        500,
        0.15,
    ),
    Truth(
        "CES in two skewed inputs",
        {"K": 0.6, "L": 0.6},
        lambda K, L: (0.4 / K + 0.6 / L) ** -0.9,
        [sk.Increasing(), sk.Concave()],
        400,
        0.1,
    ),
    Truth(
        "Diewert in five inputs",
        dict.fromkeys("abcde", (0.2, 4.0)),
        lambda a, b, c, d, e: np.sqrt([a * b, b * c, a * c, d * e]).sum(axis=0),
        [sk.Increasing(), sk.Concave()],
        600,
        0.25,
    ),
    Truth(
        "convex cost in eight inputs",
        dict.fromkeys("abcdefgh", (-1.0, 1.0)),
        lambda a, b, c, d, e, f, g, h: (
            np.hypot(0.5, a - b) + soft_plus(b + c, 3) + (d + e) ** 2 / 3 + np.exp(f - g) / 4 + h
        ),
        [sk.Convex()],
        800,
        0.2,
    ),
    Truth(
        "ceiling",
        {"x": UNIT, "z": UNIT, "u": UNIT},
        lambda x, z, u: (1 + 2 * z**2) * np.sin(np.pi * np.minimum(x, 0.5)) + u,
        [sk.Increasing(), sk.DerivativeBound(1, 0, 0, feature="x", on=sk.Between("x", 0.5, 1))],
        400,
        0.15,
    ),
    Truth(
        "threshold on a bound",
        {"x": UNIT, "z": UNIT},
        lambda x, z: 6 * np.maximum(x - 0.3, 0) ** 2 * np.exp(z - 0.5),
        [sk.Increasing(), sk.NonNegative(), sk.PassesThrough([0.3, 1.0], 0)],
        300,
        0.15,
    ),
    Truth(
        "bounded share",
        dict.fromkeys("xzuv", UNIT),
        lambda x, z, u, v: expit(8 * (x + z - 1)) * 0.8 + 0.2 * u * v,
        [sk.Increasing(), sk.Bounded(0, 1)],
        500,
        0.08,
    ),
    Truth(
        "complements with a bounded slope",
        {"x": UNIT, "z": UNIT},
        lambda x, z: -soft_plus(x - z, 6) + x,
        [sk.Supermodular(), sk.DerivativeBound(1, 0, 1, feature="x")],
        300,
        0.04,
    ),
    Truth(
        "peak of varying height",
        {"x": (0.0, 40.0), "z": UNIT, "u": UNIT},
        lambda x, z, u: (1 + 3 * z) * np.exp(-(((x - 24) / 8) ** 2)) + u**2,
        [sk.Unimodal("x"), sk.Increasing(["z", "u"])],
        500,
        0.25,
    ),
    Truth(
        "S of varying height, by level",
        {"x": (-3.0, 3.0), "level": 6},
        lambda x, level: (1 + 2 * level) * expit(2.5 * (x - 0.4)),
        [sk.SShaped("x")],
        300,
        0.2,
    ),
    Truth(
        "pinned response, by level",
        {"x": (0.0, 50.0), "level": 8},
        lambda x, level: (3 - 2 * level) * np.log1p(x / (3 + 20 * level)),
        [
            sk.Increasing("x"),
            sk.Concave("x"),
            sk.PassesThrough([[0, f"level {i}"] for i in range(8)], 0),
        ],
        480,
        0.3,
    ),
    Truth(
        "falling demand, by level",
        {"x": 0.5, "level": 30, "u": UNIT},
        lambda x, level, u: (2 + np.sin(9 * level)) * np.exp(-x * (0.5 + level)) + u / 2,
        [sk.Decreasing("x"), sk.Convex("x"), sk.Increasing("u")],
        600,
        0.1,
    ),
    Truth(
        "valley, by level",
        {"x": UNIT, "level": 5, "u": UNIT},
        lambda x, level, u: (2 + 6 * level) * (x - 0.35) ** 2 + np.sqrt(u),
        [sk.UShaped("x"), sk.Increasing("u")],
        400,
        0.2,
    ),
]


def draw(truth, rng, count):
    """Return the columns as a frame, and as the function takes them."""
    shown, given = {}, {}
    for name, kind in truth.columns.items():
        if isinstance(kind, int):
            codes = rng.integers(kind, size=count)
            shown[name], given[name] = [f"level {i}" for i in codes], codes / (kind - 1)
        elif isinstance(kind, float):
            shown[name] = given[name] = rng.lognormal(0.0, kind, count)
        else:
            shown[name] = given[name] = rng.uniform(*kind, count)
    return pd.DataFrame(shown), truth.function(**given)


def problem(truth, seed):
    """Return training rows, and new rows within their range with the truth there."""
    rng = np.random.default_rng(seed)
    X, values = draw(truth, rng, truth.rows)
    y = values + truth.noise * rng.normal(size=truth.rows)
    new, expected = draw(truth, rng, TEST_ROWS)
    numbers = X.select_dtypes("number")
    new_numbers = new[numbers.columns]
    is_inside = (
        ((new_numbers >= numbers.min()) & (new_numbers <= numbers.max())).all(axis=1).to_numpy()
    )
    return X, y, new[is_inside], expected[is_inside]


def measure(truth, shapes, seeds, kernel):
    """Return the mean error, the longest time and the widest gap."""
    results = []
    for seed in seeds:
        X, y, new, expected = problem(truth, seed)
        start = time.process_time()
        model = sk.ShapeConstrainedRidge(shapes, kernel=kernel).fit(X, y)
        seconds = time.process_time() - start
        assert model.verify().holds, f"{truth.name}, seed {seed}"
        error = np.sqrt(np.mean((model.predict(new) - expected) ** 2))
        results.append((error, seconds, model.report_.gap))
    errors, seconds, gaps = np.transpose(results)
    return errors.mean(), seconds.max(), gaps.max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=range(5))
    parser.add_argument("--only", default="", help="a part of the truths' names")
    parser.add_argument("--free", type=Path, help="write the errors without shapes, and stop")
    parser.add_argument("--against", type=Path, help="errors that --free wrote")
    parser.add_argument("--default", action="store_true", help="leave out kernel=Spline()")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    truths = [truth for truth in TRUTHS if arguments.only in truth.name]
    settings = arguments.seeds, None if arguments.default else sk.Spline()
    free = {truth.name: measure(truth, [], *settings)[0] for truth in truths}
    if arguments.free:
        arguments.free.write_text(json.dumps(free))
        return
    before = json.loads(arguments.against.read_text()) if arguments.against else {}
    header = ["truth", "columns", "rows", "without shapes", "with", "ratio", "slowest", "gap"]
    rows, ratios = [], []
    for truth in truths:
        error, seconds, gap = measure(truth, truth.shapes, *settings)
        ratios.append(error / free[truth.name])
        figures = f"{free[truth.name]:.4f}", f"{error:.4f}", f"{ratios[-1]:.2f}", f"{seconds:.1f} s"
        rows.append([truth.name, len(truth.columns), truth.rows, *figures, f"{gap:.0e}"])
        if before:
            rows[-1].append(f"{free[truth.name] / before[truth.name]:.3f}")
    print_table(header + ["without shapes, over before"] * bool(before), rows)
    print(f"\nGeometric mean of the ratio: {np.exp(np.mean(np.log(ratios))):.3f}")


if __name__ == "__main__":
    main()
