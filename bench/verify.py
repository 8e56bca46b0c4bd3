"""The time of `verify` over that of the default fit which it proves."""

import argparse
import json
import time
import warnings

import numpy as np
import pandas as pd

import socpkern as sk
from bench.cases import MissingData, shared_file
from bench.timing import duration, print_table

R = sk.ShapeConstrainedRidge
KINDS = {"mean": R, "class": sk.ShapeConstrainedClassifier, "count": sk.ShapeConstrainedGLM}


def simulated():
    """Yield a name, an estimator, X and y. The data fall in places, so that the shapes bind."""
    rng = np.random.default_rng(0)
    x = rng.random(200)
    y = x + 0.3 * np.sin(9 * x) + 0.1 * rng.standard_normal(200)
    plateau = sk.DerivativeBound(1, 0, 0, on=sk.Between(0, 0.7))
    yield "a rising curve", R([sk.Increasing()]), x, y
    yield "concave, with a plateau", R([sk.Increasing(), sk.Concave(), plateau]), x, y
    yield "a peak", R([sk.Unimodal()]), x, y
    levels = [0.1, 0.3, 0.5, 0.7, 0.9]
    yield "five quantiles", sk.JointQuantileRegressor(levels, [sk.Increasing()]), x, y
    X = rng.random((2000, 5))
    y = np.sin(5 * X[:, 0] * X[:, 1]) + X[:, 1] * X[:, 2] - X[:, 0] * X[:, 2] + X[:, 3]
    y += 0.1 * rng.standard_normal(2000)
    yield "5 columns", R([sk.Increasing([0, 1, 3])]), X, y
    circle = [(0, 1), (1, 2), (0, 2)]
    yield "bounded, pairs in a circle", R([sk.Bounded(0, 1.8)], interactions=circle), X, y
    yield "30 rising columns", R([sk.Increasing()]), (X := rng.random((1000, 30))), X.sum(axis=1)


def tables(names):
    for name in names:
        try:
            about = json.loads(shared_file("tables/index.json").read_text())[name]
        except MissingData as reason:
            print(f"skipped {name}: {reason}")
            continue
        X = pd.read_csv(shared_file(f"tables/{name}.csv.xz"))
        shapes = [
            *map(sk.Increasing, about["increasing"]),
            *map(sk.Decreasing, about["decreasing"]),
        ]
        y = X.pop(about["target"])
        yield name, KINDS[about["task"]](shapes), X, y


def timed(function, *arguments):
    """Return the least processor time of the runs that fit into half a second."""
    times = []
    while sum(times) < 0.5:
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return min(times)


def row(name, model, X, y):
    fit, proof = timed(model.fit, X, y), timed(model.verify)
    return name, model.verify().holds, duration(fit), duration(proof), f"{proof / fit:.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", default=["california", "taiwan", "bike"])
    cases = [*simulated(), *tables(parser.parse_args().tables)]
    sk.precompile()
    warnings.simplefilter("ignore", sk.GapWarning)  # pairs in a circle leave a gap
    print_table(["model", "holds", "fit", "verify", "over the fit"], (row(*case) for case in cases))


if __name__ == "__main__":
    main()
