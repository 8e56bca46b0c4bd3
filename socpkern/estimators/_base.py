"""What both estimators share: from the user's data to a `Problem`, and back."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import weight_array, whole
from socpkern._threads import serial_blas
from socpkern._types import Floats
from socpkern.coverings._fixed import Covering
from socpkern.coverings._regions import Box
from socpkern.estimators._protocol import Parameters, not_fitted
from socpkern.kernels._base import Kernel, needs_bandwidth
from socpkern.kernels._operators import OperatorLike
from socpkern.kernels._radial import Gaussian
from socpkern.model._input import read_like, read_target, read_training_data
from socpkern.model._model import Choice, Model, check_extrapolation, constraints_of
from socpkern.model._plots import plot
from socpkern.model._shapes import Shape, read_shapes
from socpkern.model._units import UserUnits, measure_units
from socpkern.problem._losses import Loss
from socpkern.problem._options import Options, is_auto
from socpkern.problem._penalties import Regularizer
from socpkern.problem._samples import Samples, merge_samples, thinned
from socpkern.problem._statement import Statement, state
from socpkern.prove._verify import MAX_CELLS, Verification
from socpkern.saving._encoding import decode, encode, pack, unpack
from socpkern.saving._file import check_version, write
from socpkern.saving._state import VERSION, describe, rebuild
from socpkern.solve._problem import solve_statement
from socpkern.solve._report import Report
from socpkern.tuning._cross_validation import Folding, bandwidth_grid, choose, lambda_grid

PREVIEW_ROWS = 2000


class Estimator(Parameters, ABC):
    """The base of `ShapeConstrainedRidge` and `JointQuantileRegressor`."""

    constraints: Sequence[Shape] | Shape
    kernel: Kernel | None
    lambda_f: float | str
    lambda_b: float
    norm_bound: float | None
    bias_bound: float | None
    per_function: bool = False
    fit_intercept: bool
    trend: str | None
    standardize: bool
    domain: Box | None
    extrapolation: str
    covering: Covering | None
    gap_tol: float
    rank_tol: float | str
    epsilon: float | str
    max_points: int
    max_rank: int
    max_memory: float
    cv: int
    n_jobs: int | None
    random_state: int | None
    verbose: int

    report_: Report
    kernel_: Kernel
    bandwidth_: Any
    lambda_f_: float
    cv_results_: dict[str, Floats] | None
    domain_: Box
    n_features_in_: int
    feature_names_in_: Any

    def _keep(self, arguments: dict[str, Any]) -> None:
        vars(self).update((name, value) for name, value in arguments.items() if name != "self")

    @abstractmethod
    def _task(self) -> tuple[list[Loss], tuple[Shape, ...], tuple[float, ...] | None]:
        """Return the curves' losses, all the shapes, and the quantile levels."""

    @abstractmethod
    def _columns(self, values: Floats) -> Floats:
        """Give an (n, Q) array the shape of a prediction."""

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a model whose shapes are proven. If that fails, an earlier model stays whole.

        Parameters
        ----------
        X : array, list or data frame of shape (n, d), or (n,) for one input
        y : array of shape (n,)
        sample_weight : array of shape (n,), optional
            A row of weight zero is dropped.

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
        """
        losses, shapes, quantiles = self._task()
        options, folding = self._settings()
        points, target, labels = read_training_data(X, y, type(self).__name__)
        with serial_blas():
            samples = merge_samples(
                points, target[:, None], weight_array(sample_weight, len(target))
            )
            regions = [each for shape in shapes for each in shape.regions(points.shape[1])]
            regions += [] if self.domain is None else [self.domain]
            units = measure_units(
                samples, labels, regions, len(losses), bool(self.fit_intercept), self.standardize
            )
            if options.covering is not None:
                covering = options.covering.standardized(units.x_shift, units.x_scale)
                options = replace(options, covering=covering)
            statement, choice = self._state(samples, units, losses, shapes, options, folding)
        solution = solve_statement(statement, options, (), stacklevel=3)
        rows = thinned(np.arange(len(samples)), PREVIEW_ROWS)
        preview = samples.points[samples.places[rows]], samples.y[rows, 0]
        self._adopt(Model(units, solution, shapes, quantiles, choice, preview))
        return self

    def _settings(self) -> tuple[Options, Folding]:
        check_extrapolation(self.extrapolation)
        if not isinstance(self.domain, Box | None):
            raise TypeError(f"domain must be a Box, got {self.domain!r}; other regions go in on=")
        if not isinstance(self.kernel, Kernel | None):
            raise TypeError(f"kernel must be a kernel such as Gaussian(), got {self.kernel!r}")
        for name in ("fit_intercept", "standardize", "per_function", "non_crossing"):
            if not isinstance(getattr(self, name, True), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if self.n_jobs is not None and not whole(self.n_jobs, "n_jobs", -(2**15)):
            raise ValueError("n_jobs must not be 0")
        budgets = self.max_points, self.max_rank, self.max_memory
        options = Options(
            self.covering, self.gap_tol, self.rank_tol, self.epsilon, *budgets, self.verbose
        )
        seed = None if self.random_state is None else whole(self.random_state, "random_state", 0)
        return options, Folding(whole(self.cv, "cv", 2), self.n_jobs, seed, options.verbose)

    def _state(
        self,
        samples: Samples,
        units: UserUnits,
        losses: list[Loss],
        shapes: tuple[Shape, ...],
        options: Options,
        folding: Folding,
    ) -> tuple[Statement, Choice]:
        """State the standardised problem, choosing what is "auto"."""
        kernel = units.by_index(self.kernel or Gaussian())
        search_lambda = is_auto(self.lambda_f, "lambda_f") and self.norm_bound is None
        given = float(search_lambda) if isinstance(self.lambda_f, str) else self.lambda_f
        bounds = {"norm_bound": self.norm_bound, "bias_bound": self.bias_bound}
        regularizer = Regularizer(given, self.lambda_b, **bounds, per_function=self.per_function)
        scaled = replace(
            samples,
            points=units.points(samples.points),
            y=(samples.y - units.y_shift) / units.y_scale,
        )
        statement = state(
            scaled,
            kernel.with_bandwidth(1.0),
            losses,
            regularizer,
            constraints_of(shapes, units),
            units.intercepts,
            self.trend,
        )
        bandwidths = bandwidth_grid(kernel, statement) if needs_bandwidth(kernel) else None
        lambdas = lambda_grid(statement) if search_lambda else np.array([regularizer.lambda_f])
        choice = choose(statement, options, kernel, bandwidths, lambdas, folding)
        space = replace(statement.space, kernel=kernel.with_bandwidth(choice.bandwidth or 1.0))
        regularizer = replace(regularizer, lambda_f=choice.lambda_f)
        return replace(statement, space=space, regularizer=regularizer), choice

    def _adopt(self, model: Model) -> None:
        vars(self).pop("feature_names_in_", None)
        vars(self).update(self._attributes(model), _model=model)

    def _attributes(self, model: Model) -> dict[str, Any]:
        kernel, labels = model.solution.space.kernel, model.units.labels
        fitted = {
            "report_": model.solution.report,
            "kernel_": kernel,
            "bandwidth_": model.choice.bandwidth or getattr(kernel, "bandwidth", None),
            "lambda_f_": model.choice.lambda_f,
            "cv_results_": model.choice.results,
            "domain_": model.units.domain,
            "n_features_in_": model.units.n_inputs,
        }
        if labels and all(isinstance(label, str) for label in labels):
            fitted["feature_names_in_"] = np.array(labels, dtype=object)
        return fitted

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in vars(self)

    def _fitted(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise not_fitted(type(self).__name__)
        return vars(self)["_model"]

    def _read(self, X: ArrayLike) -> Floats:
        units = self._fitted().units
        return read_like(X, units.labels, units.n_inputs, type(self).__name__)

    def predict(self, X: ArrayLike) -> Floats:
        """Return the prediction at each row of X: (n,) for ridge, (n, Q) for quantiles."""
        return self.derivative(X, 0)

    def derivative(self, X: ArrayLike, order: OperatorLike = 1) -> Floats:
        """Return a derivative of the prediction, in the user's units and with its shape.

        Parameters
        ----------
        X : array, list or data frame
            With ``extrapolation="clip"``, derivatives along a clipped input are zero.
        order : int (for one input), multi-index or Operator
        """
        model = self._fitted()
        return self._columns(
            model.evaluate(model.operator(order), self._read(X), self.extrapolation)
        )

    def error_bound(self, X: ArrayLike, order: OperatorLike = 0) -> Floats:
        """Bound how far a derivative is from that of the best function with these shapes.

        The bound is on the optimisation, not on the statistical error, and holds for every curve.
        For values it leaves out the intercept. It is inf where a trend enters. Returns (n,).
        """
        model = self._fitted()
        points = model.units.points(model.place(self._read(X), self.extrapolation))
        return model.solution.error_bound(points, model.units.operator(model.operator(order)))

    def _scored(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[Floats, Floats, Floats]:
        """Return predictions, targets, and weights that add up to 1."""
        predictions = self.predict(X)
        weights = weight_array(sample_weight, len(predictions))
        return predictions, read_target(y, len(predictions)), weights / weights.sum()

    def verify(
        self, constraints: Sequence[Shape] | Shape | None = None, *, max_cells: int = MAX_CELLS
    ) -> Verification:
        """Prove shapes by branch and bound on the fitted function, or find where one fails.

        Parameters
        ----------
        constraints : shape or sequence of shapes, optional
            They need not have been imposed. Default: those of the fit.
        max_cells : int
            The cells examined for one constraint before the answer is "undecided".
        """
        model = self._fitted()
        shapes = model.shapes + model.claims if constraints is None else read_shapes(constraints)
        return model.verify(shapes, self.extrapolation, max_cells)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as JSON, atomically. `socpkern.load` reads it."""
        kind: Any = next(k for k in type(self).__mro__ if k.__module__.startswith("socpkern."))
        parameters = {name: getattr(self, name) for name in kind._defaults()}
        header = {"estimator": kind.__name__, "parameters": parameters}
        write(encode(header | describe(self._fitted())), path)

    @classmethod
    def _of_file(cls, parameters: dict[str, Any], model: Model) -> Self:
        """Return the estimator. `verify` will also examine the shapes that its parameters show."""
        estimator = cls(**parameters)
        _, shown, quantiles = estimator._task()
        if (quantiles is None) != (model.quantiles is None):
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
        if model := rebuild(decode(state["model"])) if state["model"] else given.get("_model"):
            self._adopt(model)

    def plot(self, ax: Any = None) -> Any:
        """Draw the data, the fit and the domain with Matplotlib, and return the axes.

        One input gives curves and two give contours (of the middle quantile). An additive kernel
        gives a panel for each term, up to a constant, with partial residuals for data; `ax` is
        then a sequence of axes.
        """
        return plot(self._fitted(), ax)
