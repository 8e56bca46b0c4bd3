"""The parameters that all estimators have, and the task that they make of some data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from socpkern._checks import non_negative, whole
from socpkern.coverings._fixed import Covering
from socpkern.coverings._regions import Box
from socpkern.estimators._protocol import Parameters
from socpkern.families._family import Family
from socpkern.kernels._base import Kernel
from socpkern.kernels._radial import Gaussian
from socpkern.model._model import averages_missing, check_extrapolation
from socpkern.model._rows import Rows
from socpkern.model._shapes import Shape
from socpkern.model._task import Task
from socpkern.model._training import Training
from socpkern.problem._options import MAX_MEMORY, MAX_POINTS, MAX_RANK, Options, is_auto
from socpkern.problem._penalties import Regularizer
from socpkern.reading._partitions import computed, is_partitioned

if TYPE_CHECKING:
    from socpkern.tuning._candidates import UserChoices


class Settings(Parameters):
    """`ShapeConstrainedRidge` documents them."""

    constraints: Sequence[Shape] | Shape
    kernel: Kernel | None
    lambda_f: float | str
    interactions: Any
    special_values: Mapping[Any, Any] | None
    lambda_b: float
    norm_bound: float | None
    bias_bound: float | None
    per_function: bool = False
    smoothing: float | str = "auto"
    fit_intercept: bool
    trend: str | None
    standardize: bool
    domain: Box | None
    extrapolation: str
    missing: str
    frequency_weights: bool | str
    covering: Covering | None
    gap_tol: float
    rank_tol: float | str
    epsilon: float | str
    max_points: int
    max_rank: int
    max_memory: float
    cv: Any
    n_jobs: int | None
    random_state: int | None
    verbose: int

    def __init__(
        self,
        constraints: Sequence[Shape] | Shape = (),
        *,
        kernel: Kernel | None = None,
        lambda_f: float | str = "auto",
        interactions: Any = "auto",
        special_values: Mapping[Any, Any] | None = None,
        lambda_b: float = 0.0,
        norm_bound: float | None = None,
        bias_bound: float | None = None,
        fit_intercept: bool = True,
        trend: str | None = None,
        standardize: bool = True,
        domain: Box | None = None,
        extrapolation: str = "clip",
        missing: str = "raise",
        frequency_weights: bool | str = "auto",
        covering: Covering | None = None,
        gap_tol: float = 1e-3,
        rank_tol: float | str = "auto",
        epsilon: float | str = "auto",
        max_points: int = MAX_POINTS,
        max_rank: int = MAX_RANK,
        max_memory: float = MAX_MEMORY,
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    # The one estimator that has no constructor of its own. Errors in the arguments show this name.
    __init__.__qualname__ = "ShapeConstrainedRidge.__init__"

    def _keep(self, arguments: dict[str, Any]) -> None:
        vars(self).update((name, value) for name, value in arguments.items() if name != "self")

    def _check(self) -> None:
        check_extrapolation(self.extrapolation)
        averages_missing(self.missing)
        if not isinstance(self.domain, Box | None):
            raise TypeError(f"domain must be a Box, got {self.domain!r}; other regions go in on=")
        if not isinstance(self.kernel, Kernel | None):
            raise TypeError(f"kernel must be a kernel such as Gaussian(), got {self.kernel!r}")
        for name in ("fit_intercept", "standardize", "per_function", "non_crossing"):
            if not isinstance(getattr(self, name, True), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if self.trend is not None and not (isinstance(self.trend, str) and self.trend == "linear"):
            raise ValueError(f'trend must be None or "linear", got {self.trend!r}')
        if self.n_jobs is not None and not whole(self.n_jobs, "n_jobs", -(2**15)):
            raise ValueError("n_jobs must not be 0")

    def _seed(self) -> int | None:
        return None if self.random_state is None else whole(self.random_state, "random_state", 0)

    def _given_kernel(self) -> Kernel | None:
        """Return None if the model is ours to choose. A penalty has meaning for one kernel only."""
        is_free = is_auto(self.lambda_f, "lambda_f") and self.norm_bound is None
        return self.kernel or (None if is_free and self.covering is None else Gaussian())

    def _task(self, training: Training, family: Family, shapes: tuple[Shape, ...]) -> Task:
        budgets = self.max_points, self.max_rank, self.max_memory
        options = Options(
            self.covering, self.gap_tol, self.rank_tol, self.epsilon, *budgets, self.verbose
        )
        penalty = (
            float(self.norm_bound is None) if isinstance(self.lambda_f, str) else self.lambda_f
        )
        bounds = {"norm_bound": self.norm_bound, "bias_bound": self.bias_bound}
        regularizer = Regularizer(penalty, self.lambda_b, **bounds, per_function=self.per_function)
        switches = bool(self.fit_intercept), self.trend, bool(self.standardize)
        return Task(training, family, shapes, regularizer, *switches, self.domain, options)

    def _choices(self, task: Task, X: Any, y: Any, groups: Any, rows: Rows | None) -> UserChoices:
        """Return what the parameters fix, and what they leave open. A stream has no `rows`."""
        from socpkern.tuning._candidates import (
            UserChoices,  # a saved model starts without the tuning
        )
        from socpkern.tuning.validation._folds import N_FOLDS, Folding, read_folds

        kernel, units, seed = self._given_kernel(), task.plain_units, self._seed()
        is_open = isinstance(self.lambda_f, str) and self.norm_bound is None
        folding = Folding(N_FOLDS, None, self.n_jobs, seed)
        if rows is not None:
            together = groups
            is_plain = groups is None and isinstance(self.cv, Integral | None)
            if is_plain and task.training.has_proportions:
                together = np.arange(len(rows.kept))  # a row's successes stay with its failures
            if is_partitioned(X):
                together = None if together is None else np.asarray(together)
                X, y = map(computed, (X, y)) if hasattr(self.cv, "split") else (None, None)
            folding = Folding(*read_folds(self.cv, X, y, together, rows, seed), self.n_jobs, seed)
        return UserChoices(
            kernel and units.by_index(kernel.for_labels(units.labels)),
            None if is_open else task.regularizer.lambda_f,
            None
            if is_auto(self.smoothing, "smoothing")
            else non_negative(self.smoothing, "smoothing"),
            self.interactions,
            self.extrapolation == "kernel",
            folding,
            self.cv is not None or groups is not None,
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        is_default = self.kernel is None and isinstance(self.lambda_f, str)
        kernel = self.kernel if isinstance(self.kernel, Kernel) else Gaussian()
        by_splines = is_default or kernel.is_open or not kernel.is_numeric
        others = self.trend, self.norm_bound, self.bias_bound, self.covering
        takes_tables = by_splines and all(parameter is None for parameter in others)
        tags.input_tags.allow_nan = tags.input_tags.string = takes_tables
        return tags
