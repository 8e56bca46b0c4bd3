"""From the data of an ordinal or survival estimator to its model."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from socpkern._errors import DirectionWarning
from socpkern._threads import serial_blas
from socpkern.coverings._regions import Box
from socpkern.estimators._base import Estimator
from socpkern.estimators._directions import wrong_directions
from socpkern.families._family import LeastSquares
from socpkern.kernels._base import Kernel
from socpkern.kernels.splines._spline import Spline
from socpkern.model._rows import Grouping, Rows, read_groups
from socpkern.model._shapes import Decreasing, Shape
from socpkern.model._task import Task
from socpkern.model._training import check_frequency_weights, read_training, typical_row
from socpkern.model.stacked._shapes import on_stacked_table, stacked_box, without_axis
from socpkern.model.stacked._slices import check_lines, kernel_of_columns
from socpkern.model.stacked._stacking import OutcomeReader
from socpkern.model.stacked._training import StackedTable
from socpkern.problem._options import MAX_POINTS, MAX_RANK
from socpkern.reading._input import Labels, labels_of, name_of
from socpkern.reading._order import check_row_order
from socpkern.reading._partitions import is_partitioned

if TYPE_CHECKING:
    from socpkern.tuning._candidates import UserChoices

PILOT_ROWS = 10_000  # stacked rows of the fit that measures the design effect


class FitArguments(NamedTuple):
    """The data of a fit. The reader holds what the outcomes have beside y."""

    X: Any
    y: Any
    sample_weight: Any
    groups: Any
    reader: OutcomeReader


class StackedFitting(Estimator):
    """Fits the default model to stacked rows."""

    # The parameters that belong to the paper's method are fixed.
    lambda_b, norm_bound, bias_bound, trend, covering = 0.0, None, None, None, None
    fit_intercept = standardize = True
    rank_tol = epsilon = "auto"
    max_points, max_rank = MAX_POINTS, MAX_RANK
    _data_hint = "data=, a tuple of the arguments of fit in their order"
    _subject: ClassVar[str | None] = None  # what the shapes are about, if that is not y
    _shaped_axis: ClassVar[str | None] = None  # the name by which shapes may bind the axis

    @abstractmethod
    def _axis_name(self, labels: Sequence[str | int]) -> str:
        """Return what to call the axis beside columns of these names."""

    @abstractmethod
    def _arguments_of(self, data: Any) -> FitArguments:
        """Read the `data` argument of the methods that need the training rows."""

    def _given_kernel(self) -> Kernel | None:
        return self.kernel or Spline()

    def _fit(self, given: FitArguments) -> Self:
        from socpkern.estimators._fitting import fit_model

        self._check()
        if given.y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        with serial_blas():
            shapes = self._shapes()
            rows, table = self._stack(given, shapes, self.kernel or Spline(), None)
            task = self._with_user_shapes(self._shapeless_task(table), table, shapes)
            choices = self._stacked_choices(task, table, given, rows)
            del rows
            model, doubts = fit_model(task, choices)
            if message := wrong_directions(model, task):
                doubts.append(DirectionWarning(message))
            unstacked = table.unstacked
            model = replace(
                model,
                classes=unstacked.classes,
                has_groups=given.groups is not None,
                reference=(*typical_row(unstacked), table.steps.typical_position),
                axis=tuple(table.steps.axis.tolist()),
                has_names=unstacked.labels is not None,
            )
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=3)
        self._adopt(model)
        return self

    def _stack(
        self, given: FitArguments, shapes: Sequence[Shape], kernel: Kernel, order: Labels | None
    ) -> tuple[Rows, StackedTable]:
        """Read X as any estimator does, with the index of each row's outcome for y."""
        X, y, weights, groups, reader = given
        if any(map(is_partitioned, (X, y))):
            raise TypeError(
                f"{type(self).__name__} stacks its rows in memory, and cannot be fitted to a Dask "
                "DataFrame: call compute() on it, or on a sample of it"
            )
        check_row_order(X, y=y, sample_weight=weights, groups=groups)
        axis_name = self._axis_name(labels_of(X) or [name_of(X) or ""])
        rows, unstacked = read_training(
            *(X, y, weights, None, reader.target, LeastSquares()),
            without_axis(shapes, self._shaped_axis),
            kernel_of_columns(kernel, axis_name),
            self.special_values,
            order,
            check_frequency_weights(self.frequency_weights),
        )
        if groups is not None:
            grouping = Grouping.of(rows, read_groups(groups, rows.kept))
            unstacked = replace(unstacked, grouping=grouping)
        unstacked = replace(unstacked, target=self._subject or unstacked.target)
        return rows, StackedTable(unstacked, reader.steps(unstacked), axis_name)

    def _shapeless_task(self, table: StackedTable) -> Task:
        family = self._family()
        training = table.training(family.link, self._design_effect(table))
        task = replace(self._task(training, family, ()), domain=None)
        units = task.plain_units
        box = self.domain or Box(units.domain.lower[:-1], units.domain.upper[:-1])
        return replace(task, domain=stacked_box(box, units, table.steps.axis.tolist()))

    def _with_user_shapes(self, task: Task, table: StackedTable, shapes: Sequence[Shape]) -> Task:
        from socpkern.tuning._shape_structure import ShapeStructure

        stacked = on_stacked_table(shapes, task.plain_units, table.steps.axis.tolist())
        if table.steps.is_cumulative:
            stacked += (Decreasing(table.labels[-1]),)
        task = replace(task, shapes=stacked)
        if ShapeStructure(task).beyond_splines:
            raise ValueError(f"{type(self).__name__} takes no shape above the second derivative")
        check_lines(task.shapes, task.plain_units, self.extrapolation)
        return task

    def _design_effect(self, table: StackedTable) -> float:
        """Return how many stacked rows hold the information of one independent row.

        Good predictors leave few cuts in doubt, and so lower it. A small additive fit shows that.
        """
        from socpkern.estimators._fitting import fit_model
        from socpkern.tuning._candidates import UserChoices
        from socpkern.tuning.validation._folds import N_FOLDS, Folding

        if not table.steps.is_cumulative:
            return 1.0
        pilot, family = table.thinned(PILOT_ROWS), self._family()
        points, y = pilot.points(), pilot.rows.y
        without_columns = pilot.design_effect(family.scoring(y, -points[:, -1])[0])
        task = self._task(pilot.training(family.link, without_columns), family, ())
        task = replace(task, options=replace(task.options, verbose=0))
        additive = UserChoices(None, None, None, 0, False, Folding(N_FOLDS, None, None, 0), False)
        model = fit_model(task, additive).model
        links = model.evaluate(model.operator(0), points, "clip")[:, 0]
        return pilot.design_effect(family.scoring(y, links)[0])

    def _stacked_choices(
        self, task: Task, table: StackedTable, given: FitArguments, rows: Rows
    ) -> UserChoices:
        """Return the choices, with folds that keep each observation's rows together."""
        groups = given.groups
        if groups is None and isinstance(self.cv, Integral):
            groups = np.arange(len(rows.kept))
        choices = self._choices(task, given.X, given.y, groups, rows)
        if (dealt := choices.folding.given) is None:
            return choices
        return choices._replace(folding=replace(choices.folding, given=table.folds(*dealt)))

    def _members(self, data: Any, optional: Sequence[str]) -> tuple[Any, ...]:
        """Return X, y and each of the optional members of `data`, with None for one left out."""
        size = 2 + len(optional)
        if not isinstance(data, tuple | list) or not 2 <= len(data) <= size:
            raise TypeError(f"data must be (X, y, {', '.join(optional)}), or its first members")
        return (*data, *[None] * size)[:size]

    def _read_task(self, data: Sequence[Any]) -> Task:
        model, given = self._fitted(), self._arguments_of(data)
        if model.has_groups and given.groups is None:
            raise ValueError("the fit had groups: give them as the last member of data")
        table = self._stack(given, (), model.setting.kernel, self._inputs()[0])[1]
        ends, known = table.steps.axis, np.array(model.axis)
        if ends.shape != known.shape or not np.allclose(ends, known, 1e-9, 1e-9 * np.ptp(known)):
            raise ValueError("data is not what the model was fitted on: give the arguments of fit")
        return replace(self._shapeless_task(table), shapes=model.shapes)
