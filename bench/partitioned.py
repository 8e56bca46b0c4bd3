"""Default fits of a Dask DataFrame: a simulated book of policies in Parquet, and the motor table.

    python -m bench.partitioned [--rows 30000000] [--folder SCRATCH]
    python -m bench.partitioned --motor

Each fit of the book has its own client process, and a LocalCluster on 127.0.0.1 whose workers have
one thread and 1 GB each. Thirty million rows take 1.5 GB of disk.
"""

import argparse
import json
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import socpkern as sk

PARTITION_ROWS = 250_000
SHAPES = [sk.Increasing(["power", "bonus", "density"]), sk.Decreasing("licence")]


def policies(n, seed):
    """Return twelve columns with an exposure, and Poisson claims that have two interactions."""
    rng = np.random.default_rng(seed)
    age, region, fuel = rng.uniform(18, 90, n), rng.integers(0, 22, n), rng.integers(0, 2, n)
    table = {
        "age": age.round(),
        "licence": ((age - 18) * rng.beta(5, 1, n)).round(1),
        "power": rng.integers(4, 16, n),
        "bonus": 50 + rng.geometric(0.1, n),
        "density": rng.lognormal(6, 1.5, n).round(),
        "car_age": rng.exponential(7, n).round(1),
        "value": rng.lognormal(9.5, 0.5, n),
        "mileage": np.where(rng.random(n) < 0.1, np.nan, rng.gamma(4, 3000, n)),
        "score": rng.normal(size=n),
        "noise": rng.normal(size=n),
        "region": pd.Categorical.from_codes(region, [f"R{i:02}" for i in range(22)]),
        "fuel": np.array(["diesel", "petrol"])[fuel],
    }
    young, power = np.exp(-(age - 18) / 8), np.log(table["power"] / 8)
    link = -2.3 + 0.8 * young + power * (0.2 + 0.6 * young) + 0.02 * (table["bonus"] - 60)
    link += 0.08 * np.log1p(table["density"]) - 0.1 * np.sqrt(table["licence"]) + np.sin(region) / 8
    link += 0.15 * np.tanh(table["score"]) * (1 + fuel) - 0.02 * np.minimum(table["car_age"], 15)
    exposure = rng.uniform(0.1, 1.0, n)
    claims = rng.poisson(exposure * np.exp(link))
    return pd.DataFrame(table | {"exposure": exposure, "claims": claims})


def write_book(folder, n_rows):
    """Write the partitions that are not there yet, and return all their paths."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    sizes = np.diff([*range(0, n_rows, PARTITION_ROWS), n_rows]).tolist()
    paths = [Path(folder) / f"{i:04}-{size}.parquet" for i, size in enumerate(sizes)]
    for seed, (path, size) in enumerate(zip(paths, sizes, strict=True)):
        if not path.exists():
            policies(size, seed).to_parquet(path)
    return [str(path) for path in paths]


class CountedPasses:
    """A scheduler of Dask's that notes the bytes and the seconds of each call to another."""

    def __init__(self, get):
        self.get, self.bytes, self.seconds = get, [], []

    def __call__(self, graph, keys, **settings):
        start = time.perf_counter()
        result = self.get(graph, keys, **settings)
        self.seconds.append(time.perf_counter() - start)
        self.bytes.append(len(pickle.dumps(result)))
        return result


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def fit_book(folder, n_rows, n_workers):
    from distributed import Client, LocalCluster

    limits = {"n_workers": n_workers, "threads_per_worker": 1, "memory_limit": "1GB"}
    sk.precompile()
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **limits) as cluster,
        Client(cluster) as client,
    ):
        client.run(sk.precompile)
        X = dd.read_parquet(write_book(folder, n_rows))
        y, offset = X.pop("claims"), np.log(X.pop("exposure"))
        passes, start = CountedPasses(client.get), time.perf_counter()
        with dask.config.set(scheduler=passes):
            model = sk.ShapeConstrainedGLM(SHAPES).fit(X, y, offset=offset)
        seconds, workers = time.perf_counter() - start, client.run(peak_megabytes)
    test = policies(500_000, 10**6)
    y, offset = test.pop("claims"), np.log(test.pop("exposure"))
    return {
        "seconds": seconds,
        "in passes": sum(passes.seconds),
        "client MB": peak_megabytes(),
        "worker MB": max(workers.values()),
        "bytes": passes.bytes,
        "pass seconds": [round(elapsed, 1) for elapsed in passes.seconds],
        "gap": model.report_.gap,
        "holds": model.verify().holds,
        "D²": model.score(test, y, offset=offset),
        "terms": model.terms_[12:],
    }


def in_child(*arguments):
    command = [sys.executable, "-m", "bench.partitioned", "--child", json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def book(n_rows, folder):
    with tempfile.TemporaryDirectory() as scratch:
        runs = {}
        for rows, n_workers in ((n_rows // 10, 2), (n_rows, 2), (n_rows, 1)):
            write_book(folder or scratch, rows)
            runs[rows, n_workers] = figures = in_child(folder or scratch, rows, n_workers)
            print(
                f"{rows:,} rows, {n_workers} worker(s), {len(figures['bytes'])} passes: {figures}",
                flush=True,
            )
    few, both, one = (run["seconds"] for run in runs.values())
    print(f"ten times the rows: {both / few:.2f} times the time; two workers: {one / both:.2f}")


def motor():
    """Compare the motor table in 16 partitions, on the local scheduler, with it in memory."""
    from bench.large import LargeTable

    table = LargeTable.load("motor")
    X, y, weights = table.train
    frame = dd.from_pandas(X.assign(y=y, weights=weights).reset_index(drop=True), 16)
    parts = frame[list(X.columns)], frame["y"], frame["weights"]
    whole = table.estimator().fit(X, y, weights)
    given = table.estimator(kernel=whole.kernel_, lambda_f=whole.lambda_f_).fit(*parts)
    for name, model in (("in memory", whole), ("its kernel, in partitions", given)):
        report = model.report_
        print(f"{name}: objective {report.objective:.7f}, bound {report.lower_bound:.7f}")
    deviance = table.deviance(whole.predict(table.test.X))
    for seed in range(5):
        model = table.estimator(random_state=seed).fit(*parts)
        ratio = table.deviance(model.predict(table.test.X)) / deviance
        print(f"default, seed {seed}: {ratio:.5f} of the test deviance in memory, {model.kernel_}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--folder", help="keeps the Parquet files for another run")
    parser.add_argument("--motor", action="store_true")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(fit_book(*json.loads(given.child))))
    elif given.motor:
        motor()
    else:
        book(given.rows, given.folder)
