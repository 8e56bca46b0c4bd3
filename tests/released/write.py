"""Write the saved models and signatures of a release: python -m tests.released.write FOLDER.

Run it once, at the commit that is released. Its files are never written again.
"""

import inspect
import json
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import socpkern as sk

RNG = np.random.default_rng(0)
X = RNG.uniform(0.0, 4.0, (24, 2)).round(2)
Y = ((0.5 * X + np.sin(2.0 * X)).sum(axis=1) + 0.2 * RNG.standard_normal(24)).round(2)
PROBES = RNG.uniform(-0.5, 4.5, (8, 2)).round(2)


def kernel_models():
    """Yield (name, estimator, number of inputs) for every kernel, shape, region and covering."""
    small = {"lambda_f": 1e-2, "max_points": 400, "max_rank": 16}
    wide = {"kernel": sk.Gaussian(2.0), **small}
    ridge, quantiles = sk.ShapeConstrainedRidge, sk.JointQuantileRegressor
    curved = [sk.Increasing("a"), sk.Decreasing(1), sk.Convex(0), sk.Concave("b")]
    yield "curved", ridge(curved, **wide), 2
    orders = [sk.NonNegative(), sk.NMonotone(3, 0), sk.AlternatingMonotone(1, 1)]
    yield "orders", ridge(orders, **wide), 2
    joint = [sk.WeakMajorizationMonotone(), sk.Supermodular(), sk.Convex()]
    yield "joint", ridge(joint, trend="linear", **wide), 2
    yield "equalities", ridge([sk.PassesThrough([1, 1], 2), sk.Integral(20.0)], **wide), 2
    regions = [
        sk.DerivativeBound(sk.partial(1, 0) - 2 * sk.partial(0, 1), lower=-1, on=sk.Box(1, 3)),
        sk.Bounded(upper=3, on=sk.Ball([2, 2], 1) | sk.Polytope(X[:9])),
    ]
    yield "regions", ridge(regions, **wide), 2
    total = sk.Matern([1, 2]) + 2 * sk.Polynomial(2)
    yield "sum", quantiles(np.array([0.2, 0.8]), kernel=total, **small), 2
    rough = sk.Periodic(3.0, 1.0) + sk.Laplacian(1.0)
    yield "rough", ridge(kernel=rough, fit_intercept=False, standardize=False, **small), 2
    additive = sk.Additive(groups=["a", "b"])
    yield "additive", quantiles([0.5], sk.Increasing(), kernel=additive, trend="linear"), 2
    part = [sk.NonCrossing(on=sk.Box(1, 3))]
    vertices = {"covering": sk.VertexGrid(20), "non_crossing": False, "extrapolation": "kernel"}
    yield "vertex_grid", quantiles([0.3, 0.7], part, **vertices, **wide), 1
    grid = {"covering": sk.BallGrid([4, 5], norm=2), "domain": sk.Box(-1, 5)}
    yield "ball_grid", quantiles([0.3, 0.7], **grid, **wide), 2
    balls = {"covering": sk.Balls([[2, 2]], 3), "norm_bound": 1.0, "per_function": True}
    yield "balls", quantiles([0.3, 0.7], **balls, **wide), 2
    yield "default_ridge", ridge([sk.Increasing()]), 1
    yield "default_quantiles", quantiles([0.1, 0.9], [sk.Concave()]), 1


def table(rows):
    """Return numbers, text with missing values, an ordered category, and dates."""
    frame = pd.DataFrame(rows, columns=["a", "b"])
    digits = (100 * frame.a).round().astype(int)
    return frame.assign(
        b=frame.b.mask(digits % 7 == 0),
        text=np.array(["u", "v", None])[digits % 3],
        grade=pd.Categorical.from_codes(digits % 2, ["low", "high"], ordered=True),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(digits % 50, "D"),
    )


def coded_table(rows):
    """Return `table` with the columns whose labels and times are easiest to misread."""
    frame = table(rows)
    digits = (100 * frame.a).round().astype(int)
    return frame.assign(
        shop=pd.Categorical(np.array([7, 20, 100])[digits // 3 % 3]),
        dose=pd.Categorical(np.array([0.1, 0.25], dtype=np.float32)[digits // 2 % 2]),
        code=pd.Categorical(np.array(["01", "02"])[digits // 5 % 2]),
        rank=pd.Categorical.from_codes(digits // 7 % 3, [1, 2, 5], ordered=True),
        band=pd.cut(frame.a, [-1, 2, 5]),
        hour=pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + pd.to_timedelta(digits % 40, "h"),
        wait=pd.to_timedelta(digits % 11, "s"),
    )


def inputs(rows, d):
    """Return the first d columns."""
    if d == 13:
        frame = coded_table(np.asarray(rows))
        return frame.assign(team=np.array(list("pqrst"))[(100 * frame.b.fillna(0)).astype(int) % 5])
    if d > 2:
        return (table if d == 5 else coded_table)(np.asarray(rows))
    return pd.DataFrame(rows, columns=["a", "b"][:d])


def outputs(model, rows):
    predict = getattr(model, "predict_proba", model.predict)
    return predict(inputs(rows, model.n_features_in_))


def spline_models():
    """Yield what `kernel_models` does, for the links, tables, contacts and turning points."""
    ridge, quantiles = sk.ShapeConstrainedRidge, sk.JointQuantileRegressor
    shapes = [sk.Increasing(["a", "grade"]), sk.Convex("day", on=sk.Between("day", "2020-01-09"))]
    pairs = [("a", "b"), ("a", "text")]
    yield "table", ridge(shapes, interactions=pairs), 5
    yield "table_quantiles", quantiles([0.2, 0.8], shapes[:1], interactions=0), 5
    yield "classifier", sk.ShapeConstrainedClassifier([sk.Bounded(0.1, 0.9)], interactions=0), 5
    yield "tweedie", sk.ShapeConstrainedGLM([sk.Concave()], "tweedie", power=1.2), 1
    yield "gamma", sk.ShapeConstrainedGLM(family="gamma", kernel=sk.Gaussian(2.0), lambda_f=0.1), 1
    yield "contact", quantiles([0.2, 0.8], [sk.NonNegative(), sk.PassesThrough(0, 0)]), 1
    yield "turning", ridge([sk.Unimodal("a"), sk.UShaped("b"), sk.SShaped("day")]), 5
    yield "coded", ridge([sk.Increasing(["a", "rank", "band"])], interactions=0), 12


def weighted_models():
    """Yield the same for special values, class weights, offsets and a curve for each level."""
    ridge, rising = sk.ShapeConstrainedRidge, [sk.Increasing("a")]
    yield "special", ridge(rising, special_values={"b": [X[1, 1], PROBES[0, 1]]}), 5
    yield "falling", ridge([sk.SShaped(falling=True)]), 1
    yield "class_weight", sk.ShapeConstrainedClassifier(rising, class_weight={"yes": 3}), 2
    yield "offset", sk.ShapeConstrainedGLM(rising), 2
    yield "level_curves", ridge(rising, interactions=[("a", "team")]), 13


def stacked_and_scoring_models():
    """Yield the same for grades, survival, convex pairs, and the options for new rows."""
    ridge, rising = sk.ShapeConstrainedRidge, [sk.Increasing("a")]
    yield "ordinal", sk.ShapeConstrainedOrdinal(rising), 5
    yield "survival", sk.ShapeConstrainedSurvival(rising), 5
    yield "convex_pair", ridge([sk.Convex()], interactions=[("a", "b")]), 2
    yield "lines", ridge(rising, extrapolation="linear", missing="average"), 5


def fitted(name, model, d):
    y = np.where(Y > 2.0, "yes", "no") if hasattr(model, "predict_proba") else Y
    others = {"offset": {"offset": X[:, 1] / 4}, "survival": {"event": X[:, 1] < 3}}.get(name, {})
    return model.fit(inputs(X[:, :d], d), Y.round() if name == "ordinal" else y, **others)


def general_problem():
    kernel, box = sk.Gaussian(1.5), sk.Box(0, 4)
    floor = sk.KernelExpansion(kernel, [[2.0, 2.0]], [0.5])
    return sk.Problem(
        X,
        Y,
        kernel=kernel,
        regularizer=sk.Regularizer(1e-1, 1e-3),
        loss=[sk.HuberLoss(0.5), sk.PinballLoss(0.8)],
        bias_set=sk.BiasSet(-5, 5),
        constraints=[
            sk.Constraint(0, box, W=[1, 0], U=[1, 0], f_0=floor),
            sk.HessianConstraint(box, W=[0, -1], inputs=[0]),
            sk.Equality(0, [1, 1], 2.0, W=[1, 0], U=[1, 0]),
            sk.IntegralEquality(sk.Box([1, 1], [2, 1]), 2.5, W=[0, 1], U=[0, 1]),
        ],
    )


def signatures():
    """Return each public callable's parameters as [name, kind, whether it has a default]."""
    by_name = {}
    for module in (sk, sk.ipm, sk.datasets):
        for name in module.__all__:
            value = getattr(module, name)
            members = {name: value}
            if inspect.isclass(value):
                members |= {f"{name}.{key}": member for key, member in inspect.getmembers(value)}
            for key, member in members.items():
                is_ours = str(getattr(member, "__module__", "")).startswith("socpkern")
                if "._" in key or not (is_ours and callable(member)):
                    continue
                is_error = inspect.isclass(member) and issubclass(member, Exception)
                parameters = () if is_error else inspect.signature(member).parameters.values()
                by_name[f"{module.__name__}.{key}"] = [
                    [parameter.name, parameter.kind.name, parameter.default is not parameter.empty]
                    for parameter in parameters
                ]
    return by_name


def is_documented(name):
    """Kernels, losses and shapes have only internal members, and others have some."""
    *_, owner, member = name.split(".")
    if not inspect.isclass(kind := getattr(sk, owner, None)):
        return True
    text = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
    is_listed = re.search(rf"`{member}[(`]", text) is not None
    return is_listed and not issubclass(kind, sk.Kernel | sk.Loss | sk.Shape)


def main(folder):
    warnings.simplefilter("ignore", sk.GapWarning)
    warnings.simplefilter("ignore", sk.DirectionWarning)
    expected = {}
    kinds = kernel_models, spline_models, weighted_models, stacked_and_scoring_models
    for name, model, d in (entry for kind in kinds for entry in kind()):
        fitted(name, model, d).save(folder / f"{name}.json")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        expected[name] = {
            "X": PROBES[:, :d].tolist(),
            "predictions": outputs(model, PROBES[:, :d]).tolist(),
            "objective": model.report_.objective,
            "lambda_f": model.lambda_f_,
        }
    problem = general_problem()
    solution = problem.solve(gap_tol=1e-2)
    spline = sk.Spline([0, 1, 2, 4], 0.5)
    rising = {"constraints": [sk.Constraint(1, sk.Box(0, 4))], "regularizer": sk.Regularizer(1e-2)}
    on_spline = sk.Problem(X[:, 0], Y, kernel=spline, **rising)
    tabled = sk.ShapeConstrainedRidge(interactions=[("a", "text")]).fit(table(X), Y)
    objects = {
        "on_spline": (on_spline, on_spline.solve()),
        "table": (tabled.kernel_, tabled.lambda_f_, tabled.report_, outputs(tabled, PROBES)),
        "problem": problem,
        "solution": solution,
        "function": solution.function(1),
        "verification": solution.verify(),
        "result": sk.ipm.solve(None, [1.0], [[-1.0]], [-2.0], nonneg=1),
        "unfitted": sk.ShapeConstrainedRidge([sk.Increasing()], kernel=sk.Matern()),
        "X": PROBES,
        "predictions": solution.predict(PROBES),
    }
    (folder / "objects.pkl").write_bytes(pickle.dumps(objects, protocol=4))
    public = {name: signature for name, signature in signatures().items() if is_documented(name)}
    for name, entries in (("expected", expected), ("signatures", public)):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (folder / f"{name}.txt").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
