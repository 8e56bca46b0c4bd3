"""The full Gaussian kernel in three to six inputs: R², gap, time and peak memory."""

import argparse
import sys
import time
import tracemalloc
import warnings
from typing import NamedTuple

import numpy as np

import socpkern as sk
from bench.cases import MissingData, shared_file, standardized, synthetic
from bench.real_data import TABLES


class Surface(NamedTuple):
    table: str
    columns: str
    shape: object
    bandwidth: float
    lambda_f: float
    levels: tuple | None = None

    def load(self):
        if self.table == "Auto":
            X, y = TABLES["Auto"].load()
            return X[self.columns.split()], y
        import pandas as pd

        table = pd.read_csv(shared_file(f"tables/{self.table}.csv.xz"), nrows=2000)
        return table[self.columns.split()], table.iloc[:, -1]

    def estimator(self, **changes):
        given = {"kernel": sk.Gaussian(self.bandwidth), "lambda_f": self.lambda_f, **changes}
        if self.levels is None:
            return sk.ShapeConstrainedRidge([self.shape], **given)
        return sk.JointQuantileRegressor(self.levels, [self.shape], **given)


CCPP = Surface("ccpp", "AT V AP RH", sk.Decreasing(["AT", "V"]), 2.0, 1e-4)
AUTO = "weight horsepower year acceleration", sk.Decreasing(["weight", "horsepower"])
AIRFOIL = "frequency angle chord velocity thickness", sk.Increasing("velocity")
SURFACES = {
    "ccpp": CCPP,
    "ccpp_narrow": CCPP._replace(bandwidth=1.0),
    "Auto": Surface("Auto", *AUTO, 1.5, 1e-3),
    "airfoil": Surface("airfoil", *AIRFOIL, 2.0, 1e-4),
    "ccpp_quantiles": CCPP._replace(levels=(0.1, 0.5, 0.9)),
    "ccpp_three": Surface("ccpp", "AT V RH", sk.Decreasing(), 1.0, 1e-4),
}
# Inputs, and the length of each side of the box in bandwidths.
REACH = [(3, 8), (4, 3), (5, 2), (6, 1.5), (7, 1), (8, 1), (5, 3)]
HEADER = ["R²", "gap", "rank", "time", "peak memory", "verify"]


def measure(model, X, y):
    """Fit once. Memory is that of NumPy's arrays; the R² of quantiles is that of the middle one."""
    from bench.timing import duration  # imports private modules, which asv's old revisions lack

    tracemalloc.start()
    start = time.process_time()
    report = model.fit(X, y).report_
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    holds = model.verify().holds
    verified = f"{holds}, {duration(time.process_time() - start)}"
    curves = np.reshape(model.predict(X), (len(y), -1))
    score = 1.0 - np.mean((y - curves[:, curves.shape[1] // 2]) ** 2) / np.var(y)
    memory = f"{peak / 1e6:.0f} MB"
    return [f"{score:.3f}", f"{report.gap:.0e}", report.rank, duration(seconds), memory, verified]


def tables(names):
    for name in names:
        case = SURFACES[name]
        try:
            X, y = case.load()
        except MissingData as reason:
            print(reason, file=sys.stderr)
        else:
            yield [name, X.shape[1], case.bandwidth, *measure(case.estimator(), X, y)]


def reach():
    for n_inputs, side in REACH:
        X, y = synthetic(1000, n_inputs)
        given = {"kernel": sk.Gaussian(np.sqrt(12.0) / side), "lambda_f": 1e-3}
        yield [
            n_inputs,
            side,
            *measure(sk.ShapeConstrainedRidge([sk.Increasing(0)], **given), X, y),
        ]


def many_rows(count):
    """Four inputs that are correlated like ccpp's, with uniform or with normal tails."""
    correlations = [[1, 0.84, -0.5, -0.54], [0, 1, -0.41, -0.31], [0, 0, 1, 0.1], [0, 0, 0, 1]]
    root = np.linalg.cholesky(np.transpose(correlations))  # which reads the lower triangle
    for tails in ("uniform", "normal"):
        rng = np.random.default_rng(0)
        X = getattr(rng, tails)(-1.0, 1.0, (count, 4)) @ root.T
        a, b, c, d = standardized(X).T
        y = 0.2 * np.sin(1.5 * a) - a - 0.3 * np.tanh(b) + 0.05 * c + (0.05 * a - 0.1) * d
        y += 0.25 * rng.standard_normal(count)
        model = CCPP._replace(shape=sk.Decreasing([0, 1])).estimator()
        yield [tails, count, *measure(model, X, y)]


def main():
    from bench.timing import print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(SURFACES), choices=list(SURFACES))
    parser.add_argument("--reach", action="store_true", help="simulated data in up to 8 inputs")
    parser.add_argument("--rows", type=int, help="so many simulated rows in four inputs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sk.GapWarning)
    warm_up = sk.ShapeConstrainedRidge([sk.Increasing()], kernel=sk.Gaussian(1.0), lambda_f=1e-3)
    warm_up.fit(*synthetic(50))
    if arguments.reach:
        print_table(["inputs", "bandwidths a side", *HEADER], reach())
    elif arguments.rows:
        print_table(["tails", "rows", *HEADER], many_rows(arguments.rows))
    else:
        print_table(["case", "inputs", "bandwidth", *HEADER], tables(arguments.cases))


if __name__ == "__main__":
    main()
