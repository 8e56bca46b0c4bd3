"""The exported C beside LightGBM's predict, and one row from Python: python -m bench.export.

With --against FOLDER, the checkout there fits taiwan, and both score one row of that model.
"""

import argparse
import ctypes
import functools
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import socpkern as sk
from bench.cases import MissingData, shared_file
from bench.large import tuned_lightgbm
from bench.real_data import ESTIMATORS
from bench.tables import as_categories
from bench.timing import ONE_THREAD, duration, least_of, print_table
from tests.export.targets import TARGETS, assert_agrees, c_rows, compiled, predicted, run

ROOT = Path(__file__).parent.parent
TIMED_ROWS = 20_000
CHECKED_ROWS = 2_000  # that go through each database

ALL_ROWS = """
void predict_rows(const double *x, long n, long d, double *out)
{
    for (long i = 0; i < n; i++) predict(x + i * d, out + i);
}
"""

FIT = """
import pickle, sys, socpkern as sk
about, X, y = pickle.load(open(sys.argv[1], "rb"))
shapes = [sk.Increasing(about["increasing"]), sk.Decreasing(about["decreasing"])]
sk.ShapeConstrainedClassifier(shapes).fit(X, y).save("model.json")
"""

ONE_ROW = """
import pickle, sys, timeit, socpkern
model, row = socpkern.load("model.json"), pickle.load(open(sys.argv[1], "rb"))[1][:1].copy()
print(min(timeit.repeat(lambda: model.predict_proba(row), number=1, repeat=500)))
"""


def load(name):
    """Return the table's description, X, y, weights, and the training and test rows."""
    about = json.loads(shared_file("tables/index.json").read_text())[name]
    X = pd.read_csv(shared_file(f"tables/{name}.csv.xz"))
    order = np.random.default_rng(0).permutation(len(X))
    train, test = np.split(order, [int(0.7 * len(X))])
    X = X.drop(columns="split", errors="ignore")
    weights = X.pop(about["exposure"]).to_numpy() if "exposure" in about else np.ones(len(X))
    y = X.pop(about["target"]).to_numpy()
    return about, X, y / weights if "exposure" in about else y, weights, train, test


def seconds(function):
    """Return the least processor time of many runs."""

    def once():
        start = time.thread_time()
        return function(), time.thread_time() - start

    return least_of(once, most=300)[1]


def largest_difference(target, model, frame):
    expected = predicted(model, frame)
    try:
        return f"{np.abs(run(target, model, frame) - expected).max() / expected.max():.0e}"
    except pytest.skip.Exception:
        return "not installed"


def measure(name):
    """Return a row of each of the three tables."""
    about, X, y, weights, train, test = load(name)
    shapes = [sk.Increasing(label) for label in about["increasing"]]
    shapes += [sk.Decreasing(label) for label in about["decreasing"]]
    model = ESTIMATORS[about["task"]](shapes).fit(X.iloc[train], y[train], weights[train])
    coded = as_categories(X, X)
    signs = dict.fromkeys(about["increasing"], 1) | dict.fromkeys(about["decreasing"], -1)
    booster = tuned_lightgbm(about["task"], signs, coded.iloc[train], y[train], weights[train])
    rows, coded = X.iloc[test[:TIMED_ROWS]], coded.iloc[test[:TIMED_ROWS]]
    differences = [largest_difference(target, model, rows[:CHECKED_ROWS]) for target in TARGETS]

    # Both get an array of doubles in which the levels are already coded.
    library = compiled(model.to_c() + ALL_ROWS, "-O2")
    x, out = c_rows(library, model, rows), np.empty(len(rows))
    arguments = [ctypes.c_void_p(x.ctypes.data), *map(ctypes.c_long, x.shape)]
    ours = seconds(lambda: library.predict_rows(*arguments, ctypes.c_void_p(out.ctypes.data)))
    assert_agrees(out, predicted(model, rows)[:, 0])
    columns = [
        column.cat.codes if column.dtype == "category" else column for _, column in coded.items()
    ]
    array = np.column_stack(columns).astype(np.float64)
    theirs = seconds(lambda: booster.predict(array, num_threads=1))
    sizes = f"{len(model.terms_)} terms", f"{booster.num_trees()} trees"
    speeds = [f"{1e9 * total / len(rows):,.0f} ns" for total in (ours, theirs)]

    predict = getattr(model, "predict_proba", model.predict)
    forms = rows[:1].copy(), rows.iloc[0], rows[:1].to_dict("records")[0]
    single = [seconds(functools.partial(predict, form)) for form in forms]
    single.append(seconds(functools.partial(booster.predict, coded[:1].copy(), num_threads=1)))
    return (
        [name, *differences],
        [name, *sizes, *speeds, f"{theirs / ours:.1f}"],
        [name, *map(duration, single)],
    )


def against_checkout(checkout):
    about, X, y, _, train, _ = load("taiwan")
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "data.pickle")
        data.write_bytes(pickle.dumps((about, X.iloc[train], y[train])))

        def output(code, root):
            environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(root.resolve())}
            command = [sys.executable, "-c", code, data]
            return subprocess.check_output(command, env=environment, cwd=folder)

        output(FIT, checkout)
        ours, theirs = (float(output(ONE_ROW, root)) for root in (ROOT, checkout))
    row = ["taiwan", duration(ours), duration(theirs), f"{ours / theirs:.3f}"]
    print_table(["a frame of one row", "here", checkout.name, "ratio"], [row])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", default=["taiwan", "motor"])
    parser.add_argument("--against", type=Path, help="compare with the checkout in this folder")
    arguments = parser.parse_args()
    headers = (
        ["largest difference from Python", *TARGETS],
        ["for each row", "socpkern", "LightGBM", "C at -O2", "LightGBM's predict", "ratio"],
        ["one row from Python", "frame", "Series", "dict", "LightGBM on the frame"],
    )
    results = [measure(name) for name in arguments.tables]
    for i, header in enumerate(headers):
        print_table(header, [rows[i] for rows in results])
    if arguments.against:
        against_checkout(arguments.against)


if __name__ == "__main__":
    try:
        main()
    except MissingData as reason:
        print(reason)
