"""Large tables and kernels of high rank, beside another checkout and tuned LightGBM.

    python -m bench.large --against FOLDER

Each fit runs in a child process, once the compiled code is loaded. A table gets one thread.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import socpkern as sk
from bench.cases import MissingData, shared_file, synthetic
from bench.surfaces import SURFACES

ROOT = Path(__file__).resolve().parent.parent
NAMES = "california", "taiwan", "bike", "motor", "houses"
HIGH_RANKS = "ccpp_narrow", "ccpp_quantiles"
KINDS = {"mean": "Ridge", "class": "Classifier", "count": "GLM"}
OBJECTIVES = {"mean": "l2", "class": "binary", "count": "poisson"}
# 100 times the mean test deviance of the counts, without shapes (arXiv 2601.07675).
PUBLISHED = {"GLM": 24.102, "GAM": 23.956, "network": 23.819, "pairwise network": 23.740}


def house_sales(n_rows=21_430, n_postcodes=70, seed=0):
    """Simulate log prices, of which 15,000 are for training. Return a description and the table.

    Eight of 18 numeric columns raise the price, six have other effects and four have none. Each
    postcode has its own level, and its own slope in five columns.
    """
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(n_postcodes, 5.0))
    postcode, (size, quality) = (
        rng.choice(n_postcodes, n_rows, p=shares),
        rng.normal(size=(2, n_rows)),
    )

    def noise(scale):
        return scale * rng.normal(size=n_rows)

    rising = {
        "living": np.round(np.exp(5.2 + 0.35 * size + noise(0.2))),
        "lot": np.round(np.exp(6.5 + 0.3 * size + noise(0.7))),
        "bathrooms": np.clip(np.round(4 * (2.1 + 0.55 * size + noise(0.45))) / 4, 0.75, 6),
        "grade": np.clip(np.round(7.6 + 0.6 * size + 0.8 * quality + noise(0.4)), 3, 13),
        "condition": np.clip(np.round(3.3 + 0.2 * quality + noise(0.7)), 1, 5),
        "view": rng.binomial(4, 0.06, n_rows),
        "waterfront": rng.binomial(1, 0.01, n_rows),
        "neighbours": np.round(np.exp(5.2 + 0.25 * size + 0.1 * quality + noise(0.2))),
    }
    others = {
        "built": np.clip(np.round(1972 + 10 * quality + noise(27)), 1900, 2015),
        "bedrooms": np.clip(np.round(3.3 + 0.6 * size + noise(0.7)), 1, 8),
        "floors": rng.choice([1, 1.5, 2, 3], n_rows, p=[0.5, 0.1, 0.37, 0.03]),
        "basement": np.round(np.maximum(20 * size + noise(50), 0)),
        "distance": rng.uniform(2, 30, n_postcodes)[postcode] * np.exp(noise(0.15)),
        "day": rng.integers(0, 390, n_rows),
    } | {f"unrelated_{k}": noise(1.0) for k in range(4)}
    X = pd.DataFrame(rising | others)
    local_effects = [
        0.45 * np.log(X.living / 180),
        0.08 * np.log(X.lot / 650),
        0.1 * (X.grade - 7.6),
        0.15 * np.log(X.neighbours / 180),
        0.05 * ((X.built - 1965) / 35) ** 2,
    ]
    slopes = rng.lognormal(0.0, 0.35, (len(local_effects), n_postcodes))[:, postcode]
    y = 13 + rng.normal(0, 0.3, n_postcodes)[postcode] + (slopes * local_effects).sum(axis=0)
    y += 0.06 * np.sqrt(X.bathrooms) + 0.05 * X.condition + 0.06 * X["view"] + 0.45 * X.waterfront
    y += 0.03 * np.cos(X.day / 58) - 0.1 * np.log(X.distance) - 0.006 * (X.bedrooms - 3.5) ** 2
    y += 0.02 * X.floors - 0.0004 * X.basement + noise(0.15)
    about = {"task": "mean", "target": "log_price", "increasing": list(rising), "decreasing": []}
    return about, X.assign(postcode=[f"P{code:02}" for code in postcode], log_price=y)


class Rows(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    weights: np.ndarray

    def take(self, rows):
        return Rows(self.X.iloc[rows], self.y[rows], self.weights[rows])


class LargeTable(NamedTuple):
    task: str
    signs: dict
    train: Rows
    test: Rows

    @classmethod
    def load(cls, name):
        """Motor has its published split, and rates for a target. The others are split 70/30."""
        if name == "houses":
            about, X = house_sales()
        else:
            about = json.loads(shared_file("tables/index.json").read_text())[name]
            X = pd.read_csv(shared_file(f"tables/{name}.csv.xz"))
        weights = X.pop(about["exposure"]).to_numpy() if "exposure" in about else np.ones(len(X))
        y = X.pop(about["target"]).to_numpy() / weights
        if "split" in X:
            is_train = (X.pop("split") == "train").to_numpy()
            parts = np.flatnonzero(is_train), np.flatnonzero(~is_train)
        else:
            parts = np.split(np.random.default_rng(0).permutation(len(y)), [int(0.7 * len(y))])
        signs = dict.fromkeys(about["increasing"], 1) | dict.fromkeys(about["decreasing"], -1)
        return cls(about["task"], signs, *map(Rows(X, y, weights).take, parts))

    def estimator(self, **settings):
        shapes = [(sk.Increasing if s > 0 else sk.Decreasing)(c) for c, s in self.signs.items()]
        return getattr(sk, f"ShapeConstrained{KINDS[self.task]}")(shapes, **settings)

    def deviance(self, means):
        """Return the mean over the test rows; under an exposure, it is that of the counts."""
        y = self.test.y
        if self.task == "class":
            means = np.clip(means, 1e-12, 1 - 1e-12)
            by_row = 2 * sk.LogisticLoss()(y, np.log(means / (1 - means)))
        elif self.task == "count":
            by_row = 2 * sk.PoissonLoss()(y, np.log(means))
        else:
            by_row = (y - means) ** 2
        return float(np.mean(self.test.weights * by_row))


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def fit_table(name, save=None, like=None):
    """Fit the default, or with the kernel and penalty of the model in the file `like`."""
    table = LargeTable.load(name)
    given = (
        {"kernel": (other := sk.load(like)).kernel_, "lambda_f": other.lambda_f_} if like else {}
    )
    sk.precompile()
    model, seconds = timed(table.estimator(**given).fit, *table.train)
    megabytes = peak_megabytes()
    if save:
        model.save(save)
    X, report = table.test.X, model.report_
    means = model.predict_proba(X)[:, 1] if table.task == "class" else model.predict(X)
    figures = {"seconds": seconds, "deviance": table.deviance(means), "gap": report.gap}
    figures["megabytes"] = megabytes
    return figures | {
        "bounds": [report.lower_bound, report.objective],
        "holds": model.verify().holds,
    }


def tuned_lightgbm(task, signs, X, y, weights):
    """Its depth and trees are chosen on the last fifth of the rows, and it is refitted on all."""
    import lightgbm

    settings = {
        "objective": OBJECTIVES[task],
        "monotone_constraints": [signs.get(column, 0) for column in X],
        "learning_rate": 0.1,
        "num_threads": 1,
        "verbose": -1,
    }
    cut, trials = int(0.8 * len(X)), []
    first = lightgbm.Dataset(X[:cut], y[:cut], weight=weights[:cut])
    last = first.create_valid(X[cut:], y[cut:], weight=weights[cut:])
    for depth in (2, 4, 6):
        at_depth = settings | {"max_depth": depth, "num_leaves": 2**depth}
        stop = [lightgbm.early_stopping(50, verbose=False)]
        trial = lightgbm.train(at_depth, first, 5000, [last], callbacks=stop)
        trials.append((min(trial.best_score["valid_0"].values()), trial.best_iteration, at_depth))
    _, trees, at_depth = min(trials, key=lambda trial: trial[0])
    return lightgbm.train(at_depth, lightgbm.Dataset(X, y, weight=weights), trees)


def fit_lightgbm(name):
    import lightgbm  # noqa: F401 (so that the import is not timed)

    table = LargeTable.load(name)
    X, y, weights = table.train
    text = [column for column in X if not pd.api.types.is_numeric_dtype(X[column])]
    categories = {column: pd.CategoricalDtype(sorted(X[column].unique())) for column in text}
    model, seconds = timed(
        lambda: tuned_lightgbm(table.task, table.signs, X.astype(categories), y, weights)
    )
    means = model.predict(table.test.X.astype(categories))
    return {"seconds": seconds, "deviance": table.deviance(means)}


def fit_synthetic(n_rows):
    """Fit 20 columns."""
    sk.precompile()
    model = sk.ShapeConstrainedRidge([sk.Increasing(0)])
    seconds = timed(model.fit, *synthetic(n_rows, 20))[1]
    return {"seconds": seconds, "megabytes": peak_megabytes(), "objective": model.report_.objective}


def fit_surface(name):
    """Fit a case of `bench.surfaces`."""
    sk.precompile()
    model = SURFACES[name].estimator()
    with warnings.catch_warnings(action="ignore", category=sk.GapWarning):
        seconds = timed(model.fit, *SURFACES[name].load())[1]
    return {"seconds": seconds, "megabytes": peak_megabytes(), "objective": model.report_.objective}


def in_child(function, *arguments, folder=ROOT, threads=1):
    """Call a function of this file, with the socpkern of a folder."""
    names = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"
    environment = os.environ | dict.fromkeys(names, str(threads)) | {"PYTHONSAFEPATH": "1"}
    environment["PYTHONPATH"] = os.pathsep.join([str(folder), str(ROOT)])
    call = json.dumps([function.__name__, *arguments])
    command = [sys.executable, __file__, "--call", call]
    lines = subprocess.check_output(command, env=environment, text=True).splitlines()
    return json.loads(next(line for line in lines if line.startswith("{")))  # BLAS may print too


def in_turns(runs, repeats):
    """Make each run, a function with its argument and options, in turns. Keep its fastest."""
    turns = [
        {
            label: in_child(call, argument, **options)
            for label, (call, argument, options) in runs.items()
        }
        for _ in range(repeats)
    ]
    return {key: min((turn[key] for turn in turns), key=lambda run: run["seconds"]) for key in runs}


def compare_tables(names, against, repeats):
    from bench.timing import duration, print_table

    by_table = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            by_table[name] = runs = in_turns(
                {"ours": (fit_table, name, {}), "LightGBM": (fit_lightgbm, name, {})}, repeats
            )
            if against:
                path = str(Path(folder, f"{name}.json"))
                runs["other"] = in_child(fit_table, name, path, folder=against)
                runs["same"] = in_child(fit_table, name, None, path)
    peers = ["LightGBM", "other"][: 1 + bool(against)]
    header = ["table", "time", "test error", "gap", "verified", "peak memory"]
    header += [f"{peer}: {what}" for peer in peers for what in ("time", "speed-up", "error ratio")]
    rows = []
    for name, runs in by_table.items():
        ours = runs["ours"]
        error = f"{ours['deviance'] ** 0.5:.5g}"
        rows.append([name, duration(ours["seconds"]), error, f"{ours['gap']:.0e}", ours["holds"]])
        rows[-1] += [
            " against ".join(f"{runs[who]['megabytes']:.0f} MB" for who in ("ours", *peers[1:]))
        ]
        for peer in map(runs.get, peers):
            rows[-1] += [duration(peer["seconds"]), f"{peer['seconds'] / ours['seconds']:.1f}"]
            rows[-1] += [f"{(ours['deviance'] / peer['deviance']) ** 0.5:.3f}"]
    print_table(header, rows)
    print("\nThe test error is the root of the mean deviance, and its ratio is ours over theirs.")
    for peer in peers:
        ratios = [runs[peer]["seconds"] / runs["ours"]["seconds"] for runs in by_table.values()]
        print(
            f"Geometric mean of the speed-up over {peer}: {statistics.geometric_mean(ratios):.1f}"
        )
    if against:
        rows = []
        for name, runs in by_table.items():
            ours, theirs = runs["same"]["bounds"], runs["other"]["bounds"]
            cells = (f"{low:.7g} to {high:.7g}" for low, high in (ours, theirs))
            rows.append([name, *cells, max(ours[0], theirs[0]) <= min(ours[1], theirs[1])])
        print_table(["the other's kernel_ and lambda_f_", "our optimum", "its own", "agree"], rows)
    if "motor" in by_table:
        measured = {who: 100 * by_table["motor"][who]["deviance"] for who in ("ours", *peers)}
        cells = measured | {f"published {who}": value for who, value in PUBLISHED.items()}
        print_table(["motor", "100 × test deviance"], ([k, f"{v:.3f}"] for k, v in cells.items()))


def compare_runs(title, runs, repeats):
    from bench.timing import duration, print_table

    results = in_turns(runs, repeats)
    first = next(iter(results.values()))["seconds"]
    rows = (
        [
            label,
            duration(run["seconds"]),
            f"{first / run['seconds']:.2f}",
            f"{run['megabytes']:.0f} MB",
            f"{run['objective']:.7f}",
        ]
        for label, run in results.items()
    )
    print_table([title, "time", "the first's time over it", "peak memory", "objective"], rows)


def variants(function, argument, against):
    """Return the runs on one thread, on two, and in any other checkout."""
    runs = {"one thread": (function, argument, {}), "two": (function, argument, {"threads": 2})}
    return runs | ({"other": (function, argument, {"folder": against})} if against else {})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, help="another checkout of socpkern")
    parser.add_argument("--tables", nargs="*", default=NAMES, choices=NAMES)
    parser.add_argument("--surfaces", nargs="*", default=HIGH_RANKS, choices=list(SURFACES))
    parser.add_argument("--no-sizes", action="store_true")
    parser.add_argument("--repeats", type=int, default=3, help="the least time counts")
    parser.add_argument("--call", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.call:
        name, *values = json.loads(arguments.call)
        print(json.dumps(globals()[name](*values)))
        return
    against = arguments.against and arguments.against.resolve()
    try:
        if arguments.tables:
            compare_tables(arguments.tables, against, arguments.repeats)
        for name in arguments.surfaces:
            SURFACES[name].load()  # which may be missing
            compare_runs(name, variants(fit_surface, name, against), arguments.repeats)
    except MissingData as reason:
        print(reason)
    if not arguments.no_sizes:
        runs = variants(fit_synthetic, 10**6, against) | {
            "100,000 rows": (fit_synthetic, 10**5, {})
        }
        compare_runs("1,000,000 rows of 20 columns", runs, arguments.repeats)


if __name__ == "__main__":
    main()
