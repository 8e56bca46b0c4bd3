"""The default increasing fit on six known curves, beside isotonic regression, scam and pyGAM."""

import contextlib
import statistics

import numpy as np

import socpkern as sk
from bench.cases import MissingData, load, shared_file
from bench.timing import best_time, duration, print_table

# Mean RMSE to the truth of scam 1.2-22 on the same rows, at 50 and at 500 of them.
SCAM = {
    "line": (0.0301, 0.0120),
    "sigmoid": (0.0384, 0.0154),
    "root": (0.0230, 0.0112),
    "hinge": (0.0279, 0.0141),
    "logskew": (0.668, 1.02),
    "dose": (0.312, 0.315),
}


def errors():
    import pandas as pd
    from sklearn.isotonic import IsotonicRegression

    table, rows, ratios = pd.read_csv(shared_file("curves.csv")), [], []
    for case, runs in table.groupby("case", sort=False):
        run_errors = []
        for _, run in runs.groupby("seed"):
            models = sk.ShapeConstrainedRidge([sk.Increasing()]), IsotonicRegression()
            fits = [model.fit(run.x, run.y).predict(run.x) for model in models]
            run_errors.append(np.sqrt(np.mean((fits - run.truth.to_numpy()) ** 2, axis=1)))
        ours, isotonic = np.mean(run_errors, axis=0)
        scam = next(
            by_size[len(run) > 100] for name, by_size in SCAM.items() if case.startswith(name)
        )
        ratios.append(ours / min(isotonic, scam))
        rows.append(
            [case, *(f"{rmse:.4f}" for rmse in (ours, isotonic, scam)), f"{ratios[-1]:.2f}"]
        )
    print_table(["truth", "socpkern", "isotonic", "scam", "over the better"], rows)
    print(f"\nGeometric mean of the ratio: {statistics.geometric_mean(ratios):.3f}")


def cost_of_choosing():
    for name in ("engel", "mcycle", "GAGurine", "caution", "wind"):
        X, y = load(name)
        cells = []
        for kind in (sk.ShapeConstrainedRidge, sk.JointQuantileRegressor):
            model, default = best_time(lambda kind=kind, X=X, y=y: kind().fit(X, y))
            given = kind(kernel=model.kernel_, lambda_f=model.lambda_f_)
            given.smoothing = getattr(model, "smoothing_", "auto")
            refit = best_time(lambda given=given, X=X, y=y: given.fit(X, y))[1]
            cells += [duration(default), f"{default / refit:.1f}"]
        yield name, *cells


def against_pygam():
    from pygam import LinearGAM, s

    rng = np.random.default_rng(0)
    X = rng.random((500, 1))
    y = np.tanh(6 * X[:, 0] - 3) + 0.2 * rng.standard_normal(500)
    ours = best_time(lambda: sk.ShapeConstrainedRidge([sk.Increasing()]).fit(X, y))[1]
    with contextlib.redirect_stdout(None):
        gam = LinearGAM(s(0, constraints="monotonic_inc"))
        theirs = best_time(lambda: LinearGAM(gam.terms).gridsearch(X, y, progress=False))[1]
    print(f"\n500 rows: {duration(ours)}, and {theirs / ours:.0f} times that by pyGAM's gridsearch")


def main():
    against_pygam()
    try:
        errors()
        header = ["data", "default ridge", "over a refit", "default quantiles", "over a refit"]
        print_table(header, cost_of_choosing())
    except MissingData as reason:
        print(reason)


if __name__ == "__main__":
    main()
