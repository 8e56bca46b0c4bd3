"""What all estimators share: their parameters, and what a fitted one can do."""

from __future__ import annotations

import numbers
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, real, weight_array
from socpkern._errors import DirectionWarning, GapWarning
from socpkern._threads import serial_blas
from socpkern._types import Floats
from socpkern.check._verify import MAX_CELLS, Verification
from socpkern.coverings._regions import Box
from socpkern.estimators._directions import wrong_directions
from socpkern.estimators._exporting import Exporting
from socpkern.estimators._inverse import as_entries, least_points, monotone_input
from socpkern.estimators._protocol import not_fitted
from socpkern.estimators._settings import Settings
from socpkern.families._family import Family
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import OperatorLike
from socpkern.kernels.splines._spline import Spline
from socpkern.model._model import Model
from socpkern.model._rows import Target
from socpkern.model._shapes import Shape, read_shapes
from socpkern.model._summary import summarise
from socpkern.model._terms import intercepts_of, names_of, term_values
from socpkern.model._training import read_training
from socpkern.model._turning import Turning
from socpkern.problem._report import Report
from socpkern.reading._input import read_all_but, read_like, read_offset, read_target
from socpkern.reading._raw import DATE
from socpkern.saving._encoding import decode, encode, pack, unpack
from socpkern.saving._file import check_version, write
from socpkern.saving._state import VERSION, describe, migrated, rebuild

_DATA = "(X, y), (X, y, sample_weight) or (X, y, sample_weight, offset)"


def offset_column(offset: ArrayLike | None, n_rows: int) -> Floats | None:
    """Return the offset of some predictions as (n, 1)."""
    return None if offset is None else read_offset(offset, np.ones(n_rows))[:, None]


class Estimator(Settings, Exporting, ABC):
    """The base of the four estimators."""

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

    def _target(self, y: Any, weights: Floats) -> Target:
        """Return y as numbers."""
        return Target(read_target(y, weights))

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit a model whose shapes are proven. If that fails, an earlier model stays whole.

        Parameters
        ----------
        X : array, list or data frame of shape (n, d), or (n,) for one input
            The default model also takes text, categories, dates and missing values.
        y : array of shape (n,)
        sample_weight : array of shape (n,), optional
            A row of weight zero is dropped, and its y may be missing.
        groups : array of shape (n,), optional
            Asks for cross-validation that keeps each group whole, or is passed to a splitter.
        offset : array of shape (n,), optional
            A known part of each row's prediction, on the link's scale, such as the logarithm of an
            exposure. Shapes bind the prediction without it.

        Raises
        ------
        InfeasibleError
            If the shapes contradict each other.
        SolverError
            If they could not be proven.

        Warns
        -----
        GapWarning
            If the shapes hold, but the fit is not proven to be within `gap_tol` of the best.
        DirectionWarning
            If a monotone shape flattens a column whose data clearly go the other way.
        """
        # What only fits, bands and plots need is imported late, so that a saved model starts fast.
        from socpkern.estimators._fitting import fit_model

        family, shapes = self._family(), self._shapes()
        self._check()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        with serial_blas():
            kernel = self._given_kernel() or Spline()
            rows, training = read_training(
                X,
                y,
                sample_weight,
                offset,
                self._target,
                family,
                shapes,
                kernel,
                self.special_values,
            )
            task = self._task(training, family, shapes)
            given = self._choices(task, X, y, groups, rows)
            del rows  # a copy of the data that the fit can do without
            model, advice = fit_model(task, given)
            model = replace(model, classes=training.classes, has_offset=training.has_offset)
            doubt = wrong_directions(model, task)
        if advice:
            warnings.warn(advice, GapWarning, stacklevel=2)
        if doubt:
            warnings.warn(doubt, DirectionWarning, stacklevel=2)
        self._adopt(model)
        return self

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

    def _read(self, X: ArrayLike) -> Floats:
        units = self._fitted().units
        return read_like(X, units.labels, units.columns, type(self).__name__)

    def predict(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Floats:
        """Return the prediction at each row of X: (n,), or (n, Q) for quantiles.

        An `offset` is added on the link's scale. Without one it is 0, also if the fit had one.
        """
        model, points = self._fitted(), self._read(X)
        values = model.evaluate(model.operator(0), points, self.extrapolation)
        known = offset_column(offset, len(points))
        return self._columns(model.means(values, points, self.extrapolation, known))

    def derivative(
        self, X: ArrayLike, order: OperatorLike = 1, *, feature: int | str | None = None
    ) -> Floats:
        """Return a derivative of the prediction, or of its link, in the user's units.

        Parameters
        ----------
        X : array, list or data frame
            Derivatives are zero along a missing or special value, and with
            ``extrapolation="clip"`` along a clipped input. Dates count in days.
        order : int (for one input), multi-index or Operator
        feature : index or column name, optional
            The input along which an integer order is taken.
        """
        model = self._fitted()
        operator = model.operator(order, feature)
        return self._columns(model.evaluate(operator, self._read(X), self.extrapolation))

    def inverse(
        self, values: ArrayLike, X: ArrayLike | None = None, feature: int | str | None = None
    ) -> Any:
        """Return the least point of the domain at which the prediction reaches each value.

        Parameters
        ----------
        values : float, or array of shape (n,)
            On the scale of `predict` without an offset, or probabilities of ``classes_[1]``.
        X : array, list or data frame, optional
            The other columns, if there are any: one row, or a row for each value. One value also
            serves for all rows. The feature's own column is ignored, and may be left out.
        feature : index or column name, optional
            A column that the shapes make monotone on the whole domain. Needed if there are several.

        Returns
        -------
        ndarray of shape (n,), or (n, Q) for quantiles
            NaN where the curve never has the value. Dates come as ``datetime64`` in UTC, and an
            ordered category as positions.
        """
        model, wanted = self._fitted(), finite_array(values, "values")
        units, (j, sign) = model.units, monotone_input(model, feature)
        if units.n_inputs == 1:
            points = np.zeros((1, 1))
        elif X is None:
            raise ValueError(f"inverse needs X, with the columns other than {units.name(j)!r}")
        else:
            points = read_all_but(X, j, units.labels, units.columns, type(self).__name__)
        if wanted.ndim > 1 or len({wanted.size, len(points)} - {1}) > 1:
            raise ValueError(f"values has shape {wanted.shape}, but X has {len(points)} rows")
        rows, targets = np.broadcast_arrays(np.arange(len(points)), wanted)
        found = least_points(model, targets, points[rows], j, sign, self.extrapolation)
        entries = as_entries(self._columns(found), units.columns[j].kind)
        return entries[0] if X is None and not wanted.ndim else entries

    def predict_terms(self, X: ArrayLike) -> Floats:
        """Return the contribution of each of `terms_`: (n, terms), or (n, terms, Q).

        With `intercept_` they add up to the prediction, or to its link.
        """
        model = self._fitted()
        with serial_blas():
            return self._columns(term_values(model, model.place(self._read(X), self.extrapolation)))

    def summary(self) -> str:
        """Return a table of the terms, with the shapes and the certificate."""
        return summarise(self._fitted(), type(self).__name__)

    def confidence_band(
        self,
        X: ArrayLike,
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        data: Sequence[Any] | None = None,
        offset: ArrayLike | None = None,
    ) -> Floats:
        """Return limits for the true curve, on the scale of `predict` or of the probability.

        Both limits are as monotone and as bounded as the fit. `random_state` seeds them.

        Parameters
        ----------
        X : array, list or data frame
        level : float
        simultaneous : bool
            Cover all rows of X at once, and not each by itself.
        data : (X, y), (X, y, sample_weight) or (X, y, sample_weight, offset), optional
            The training rows. A model that was loaded or unpickled needs them, as it holds none.
        offset : array of shape (n,), optional
            That of the rows of X, as in `predict`.

        Returns
        -------
        ndarray of shape (n, 2), or (n, Q, 2) for quantiles
        """
        limits = self._band(self._read(X), level, simultaneous, data)
        if (known := offset_column(offset, len(limits))) is not None:
            limits = self._fitted().units.link.shifted(limits, known[:, :, None])
        return self._columns(limits.swapaxes(1, 2)) if self._fitted().quantiles is None else limits

    def _band(
        self, points: Floats, level: float, simultaneous: bool, data: Sequence[Any] | None
    ) -> Floats:
        from socpkern.bands._limits import band, check_rows

        model, task = self._fitted(), self._fitted().task
        if not 0.0 < real(level, "level") < 1.0:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
        with serial_blas():
            if data is not None:
                if not isinstance(data, tuple | list) or len(data) not in (2, 3, 4):
                    raise TypeError(f"data must be {_DATA}")
                asked = self._family(), model.shapes
                X, y, weights, offset = (*data, None, None)[:4]
                if model.has_offset and offset is None:
                    raise ValueError(
                        "the fit had an offset: give data=(X, y, sample_weight, offset)"
                    )
                known = *asked, model.setting.kernel, self.special_values, model.units.labels
                training = read_training(X, y, weights, offset, self._target, *known)[1]
                task = self._task(training, *asked)
                check_rows(model, task)
            if task is None:
                raise ValueError(
                    "a band needs the training rows, which a saved model does not hold: give "
                    f"data={_DATA}"
                )
            how = self.extrapolation, level, bool(simultaneous), self._seed()
            return band(model, task, points, *how)

    def error_bound(self, X: ArrayLike, order: OperatorLike = 0) -> Floats:
        """Bound how far a derivative is from that of the best function with these shapes.

        The bound is on the optimisation, not on the statistical error, and holds for every curve.
        For values it leaves out the intercept. It is inf where a trend enters. Returns (n,).
        """
        model = self._fitted()
        points = model.units.points(model.place(self._read(X), self.extrapolation))
        return model.solution.error_bound(points, model.units.operator(model.operator(order)))

    def _scored(
        self, X: ArrayLike, sample_weight: ArrayLike | None, offset: ArrayLike | None
    ) -> tuple[Floats, Floats]:
        """Return the (n, Q) links with their offset, and weights that add up to 1."""
        model = self._fitted()
        if model.has_offset and offset is None:
            warnings.warn(
                "the fit had an offset, but score was given none, and takes 0. Inside "
                "scikit-learn, enable metadata routing and call set_score_request(offset=True).",
                stacklevel=3,
            )
        values = model.evaluate(model.operator(0), self._read(X), self.extrapolation)
        weights = weight_array(sample_weight, len(values))
        known = read_offset(0.0 if offset is None else offset, weights)
        return values + known[:, None], weights / weights.sum()

    def verify(
        self, constraints: Sequence[Shape] | Shape | None = None, *, max_cells: int = MAX_CELLS
    ) -> Verification:
        """Prove shapes again from the fitted function alone, or find where one fails.

        The proof uses none of the fit's rows, and covers the rounding of `predict`. Shapes in
        ``report_.touching`` get their tolerance.

        Parameters
        ----------
        constraints : shape or sequence of shapes, optional
            They need not have been imposed. Default: those of the fit.
        max_cells : int
            The cells examined for one term of a constraint before the answer is "undecided".
        """
        model = self._fitted()
        shapes = model.shapes + model.claims if constraints is None else read_shapes(constraints)
        return model.verify(shapes, self.extrapolation, max_cells)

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
        given = {name: pack(own) for name, own in vars(self).items() if name not in derived}
        return {"version": VERSION, "given": given, "model": model and encode(describe(model))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:  # version 1 pickled the attributes themselves
            state = {"version": 1, "given": state, "model": None}
        check_version(state["version"], "the pickle")
        given = {name: unpack(own) for name, own in state["given"].items()}
        vars(self).update(self._defaults() | given)
        saved = state["model"] and migrated(state["model"], state["version"])
        if model := rebuild(decode(saved)) if saved else given.get("_model"):
            self._adopt(model)

    def plot(self, ax: Any = None, *, band: float | None = None) -> Any:
        """Draw the fit with Matplotlib, and return the axes.

        One or two numeric inputs give the data with curves or contours. More, an additive kernel
        or a sequence of axes give a panel for each term, with partial residuals: curves, bars for
        levels, and heat maps for pairs.

        Parameters
        ----------
        ax : axes, or a sequence with one for each term, optional
        band : float, optional
            The level of a pointwise confidence band. Among several terms, each column's panel
            then shows the prediction for a typical row, with the band.
        """
        from socpkern.model._plots import plot

        model = self._fitted()
        if band is None:
            return plot(model, ax, None)
        return plot(model, ax, lambda points: self._band(points, band, False, None))
