"""Saved models. docs/format.md describes the file."""

import hashlib
import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from socpkern._types import Floats
from socpkern.estimators._base import Estimator
from socpkern.estimators._encoding import decode, encode
from socpkern.estimators._frame import Frame
from socpkern.estimators._model import Model
from socpkern.estimators._regressors import JointQuantileRegressor, ShapeConstrainedRidge
from socpkern.estimators._tuning import Choice
from socpkern.kernels._functionals import Expansion, Functionals
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import Space
from socpkern.problem._solution import Solution

FORMAT, VERSION = "socpkern", 1


def _digest(model: Any) -> str:
    text = json.dumps(model, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def save(estimator: Estimator, path: str | os.PathLike[str]) -> None:
    """Write the file beside its place, then move it there."""
    model = encode(_describe(estimator))
    text = json.dumps(
        {"format": FORMAT, "version": VERSION, "sha256": _digest(model), "model": model}
    )
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {target.parent}")
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _describe(estimator: Estimator) -> dict[str, Any]:
    model = estimator._fitted()
    frame, solution, choice = model.frame, model.solution, model.choice
    kind = ShapeConstrainedRidge if model.quantiles is None else JointQuantileRegressor
    return {
        "estimator": kind.__name__,
        "parameters": {name: getattr(estimator, name) for name in kind._defaults()},
        "columns": frame.labels,
        "domain": frame.domain,
        "shapes": model.shapes,
        "quantiles": model.quantiles,
        "x_shift": frame.x_shift,
        "x_scale": frame.x_scale,
        "y_shift": frame.y_shift,
        "y_scale": frame.y_scale,
        "kernel": solution._space.kernel,
        "terms": [
            [
                {"operator": operator, "centers": points, "coefficients": term.coefficients[span]}
                for operator, points, span in term.functionals.spans()
            ]
            for term in solution._functions.terms
        ],
        "slopes": solution.slopes if solution._space.trend else None,
        "intercepts": solution.biases if frame.has_intercept else None,
        "unit": solution._unit,
        "report": solution.report,
        "tuning": {
            "bandwidth": choice.bandwidth,
            "lambda_f": choice.lambda_f,
            "results": choice.results,
        },
    }


def load(path: str | os.PathLike[str]) -> ShapeConstrainedRidge | JointQuantileRegressor:
    """Read a model written by an estimator's `save`. No code in the file is run.

    Raises
    ------
    ValueError
        If the file is damaged, is not a model, or comes from a newer version of socpkern.

    Examples
    --------
    >>> import pathlib, socpkern, tempfile
    >>> model = socpkern.ShapeConstrainedRidge().fit([1, 2, 3, 4], [1, 4, 9, 16])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(pathlib.Path(folder, "model.json"))
    ...     again = socpkern.load(pathlib.Path(folder, "model.json"))
    >>> bool(again.predict([2.5]) == model.predict([2.5]))
    True
    """
    content = Path(path).read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or is not a socpkern model: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a socpkern model")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {VERSION} that this socpkern "
            "reads: upgrade socpkern"
        )
    try:
        if version != VERSION:
            raise ValueError(f"there is no format version {version!r}")
        if _digest(document["model"]) != document["sha256"]:
            raise ValueError("its checksum does not match")
        return _rebuild(decode(document["model"]))
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing or unknown") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _rebuild(saved: dict[str, Any]) -> ShapeConstrainedRidge | JointQuantileRegressor:
    def array(value: Any, *shape: int) -> Floats:
        return np.array(value, dtype=np.float64).reshape(shape)

    d, count = len(saved["x_shift"]), len(saved["quantiles"] or [None])
    trend, intercept = saved["slopes"] is not None, saved["intercepts"] is not None
    x_units = array(saved["x_shift"], d), array(saved["x_scale"], d)
    y_units = saved["y_shift"], saved["y_scale"]
    frame = Frame(*x_units, *y_units, saved["domain"], saved["columns"], count, intercept)
    space = Space(saved["kernel"], d, count, count * intercept, trend)
    terms = []
    for (_, kernel), groups in zip(space.terms, saved["terms"], strict=True):
        pivots = Functionals(tuple((g["operator"], array(g["centers"], -1, d)) for g in groups))
        rows = [row for group in groups for row in group["coefficients"]]
        terms.append(Expansion(kernel, pivots, array(rows, len(pivots), count)))
    slopes = array(saved["slopes"], d, count) if trend else np.zeros((d, count))
    functions = Functions(space.kernel, tuple(terms), slopes)
    biases = array(saved["intercepts"] or (), space.n_biases)
    solution = Solution(
        space, functions, biases, frame.intercepts, saved["report"], (), saved["unit"]
    )
    tuning = saved["tuning"]
    results = tuning["results"] and {name: np.array(own) for name, own in tuning["results"].items()}
    choice = Choice(tuning["bandwidth"], tuning["lambda_f"], results)
    kinds: dict[str, Any] = {k.__name__: k for k in (ShapeConstrainedRidge, JointQuantileRegressor)}
    estimator = kinds[saved["estimator"]](**saved["parameters"])
    estimator._adopt(Model(frame, solution, saved["shapes"], saved["quantiles"], choice))
    return estimator
