"""The model that an estimator holds: its fitted attributes, its file and its pickle."""

from __future__ import annotations

import numbers
import os
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._types import Floats
from socpkern.coverings._regions import Box
from socpkern.estimators._lazy import CodedRows
from socpkern.estimators._protocol import not_fitted
from socpkern.estimators._settings import Settings
from socpkern.families._family import Family
from socpkern.kernels._base import Kernel
from socpkern.model._model import Model, averages_missing
from socpkern.model._shapes import Shape, read_shapes
from socpkern.model._terms import intercepts_of, names_of
from socpkern.model._turning import Turning
from socpkern.model.outside._strays import warn_of_clipped
from socpkern.problem._report import Report
from socpkern.reading._columns import Column
from socpkern.reading._input import Labels, read_like
from socpkern.reading._raw import DATE
from socpkern.saving._encoding import decode, encode, pack, unpack
from socpkern.saving._file import check_version, write
from socpkern.saving._state import VERSION, describe, migrated, rebuild


class Stateful(Settings, ABC):
    """The attributes are derived from the model, which is swapped in whole."""

    report_: Report
    kernel_: Kernel
    bandwidth_: Any
    lambda_f_: float
    cv_results_: dict[str, Floats] | None
    domain_: Box
    n_features_in_: int
    feature_names_in_: Any
    terms_: list[str]
    intercept_: Any
    turning_points_: dict[str, Any]

    @abstractmethod
    def _family(self) -> Family:
        """Return the losses and the link."""

    def _shapes(self) -> tuple[Shape, ...]:
        """Return all the shapes that the parameters ask for."""
        return read_shapes(self.constraints)

    def _columns(self, values: Floats) -> Floats:
        """Give an array whose last axis is the curve the shape of a prediction."""
        return values[..., 0]

    def _adopt(self, model: Model) -> None:
        vars(self).pop("feature_names_in_", None)
        vars(self).update(self._attributes(model), _model=model)

    def _attributes(self, model: Model) -> dict[str, Any]:
        kernel, units = model.solution.space.kernel, model.units
        fitted: dict[str, Any] = {
            "report_": model.solution.report,
            "kernel_": kernel,
            "bandwidth_": model.choice.bandwidth or getattr(kernel, "bandwidth", None),
            "lambda_f_": model.choice.lambda_f,
            "cv_results_": model.choice.results,
            "domain_": units.domain,
            "n_features_in_": units.n_inputs,
            "terms_": names_of(model),
            "intercept_": self._columns(intercepts_of(model))[()],
            "turning_points_": {},
        }
        for shape in model.shapes:
            if isinstance(shape, Turning):
                (j,), at = shape.inputs(units), shape.at
                is_date = units.columns[j].kind == DATE
                fitted["turning_points_"][units.name(j)] = (
                    np.datetime64(round(at * 86_400), "s") if is_date else at
                )
        if units.labels and all(isinstance(label, str) for label in units.labels):
            fitted["feature_names_in_"] = np.array(units.labels, dtype=object)
        return fitted

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def _fitted(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise not_fitted(type(self).__name__)
        return vars(self)["_model"]

    def _inputs(self) -> tuple[Labels | None, tuple[Column, ...]]:
        """Return the labels and the columns of the X that a user gives. They lead the model's."""
        units = self._fitted().units
        return units.labels, units.columns

    def _coding(self) -> tuple[Labels | None, tuple[Column, ...]]:
        """Return `_inputs` as they read new rows, with the missing values that `missing` allows."""
        labels, columns = self._inputs()
        if averages_missing(self.missing):
            columns = tuple(column.with_gaps for column in columns)
        return labels, columns

    def _read(self, X: ArrayLike | CodedRows) -> Floats:
        """Return the codes of new inputs."""
        if isinstance(X, CodedRows):
            return X.points
        points = read_like(X, *self._coding(), type(self).__name__)
        if self.extrapolation == "clip":
            warn_of_clipped(points, self._fitted().units)
        return points

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as JSON, atomically. `socpkern.load` reads it."""
        kind: Any = next(k for k in type(self).__mro__ if k.__module__.startswith("socpkern."))
        parameters = {name: getattr(self, name) for name in kind._defaults()}
        if not isinstance(self.cv, numbers.Integral | str | None):
            parameters["cv"] = f"a {type(self.cv).__name__}, which was not saved"
        header = {"estimator": kind.__name__, "parameters": parameters}
        write(encode(header | describe(self._fitted())), path)

    @classmethod
    def _of_file(cls, parameters: dict[str, Any], model: Model) -> Self:
        """Return the estimator. `verify` will also examine the shapes that its parameters show."""
        estimator = cls(**parameters)
        family, shown = estimator._family(), estimator._shapes()
        if bool(family.quantiles) != bool(model.quantiles) or family.link is not model.units.link:
            raise ValueError(f"its curves are not those of a {cls.__name__}")
        estimator._adopt(replace(model, claims=tuple(s for s in shown if s not in model.shapes)))
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        model = vars(self).get("_model")
        derived = {"_model", *self._attributes(model)} if model else ()
        given = {name: pack(value) for name, value in vars(self).items() if name not in derived}
        return {"version": VERSION, "given": given, "model": model and encode(describe(model))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:  # version 1 pickled the attributes themselves
            state = {"version": 1, "given": state, "model": None}
        check_version(state["version"], "the pickle")
        given = {name: unpack(value) for name, value in state["given"].items()}
        vars(self).update(self._defaults() | given)
        saved = state["model"] and migrated(state["model"], state["version"])
        if model := rebuild(decode(saved)) if saved else given.get("_model"):
            self._adopt(model)
