"""How an estimator comes by its training rows: in `fit`, and later through `data=`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from socpkern._checks import positive, real
from socpkern._types import Floats
from socpkern.estimators._state import Stateful
from socpkern.kernels._base import Kernel
from socpkern.model._rows import Grouping, Rows, Target, read_groups
from socpkern.model._shapes import Shape
from socpkern.model._task import Task
from socpkern.model._training import Training, check_frequency_weights, read_training
from socpkern.reading._input import Labels, read_target
from socpkern.reading._order import check_row_order
from socpkern.reading._partitions import Partitions, is_partitioned

if TYPE_CHECKING:
    from socpkern.bands._inference import Inference

Data = Sequence[Any] | None
MEMBERS = "(X, y), or as many of (X, y, sample_weight, offset, groups) as the fit had"


def check_level(level: float, name: str = "level") -> float:
    """Check the level of an interval."""
    if not 0.0 < (value := real(level, name)) < 1.0:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {level}")
    return value


class TrainingData(Stateful):
    """The part of an estimator that reads training rows. Callers hold BLAS at one thread."""

    _data_hint: ClassVar[str] = f"data={MEMBERS}"  # how an error asks for the training rows

    def _target(self, y: Any, weights: Floats) -> Target:
        """Return y as numbers."""
        return Target(read_target(y, weights))

    def _read_training(
        self,
        data: Sequence[Any],
        shapes: Sequence[Shape],
        kernel: Kernel,
        order: Labels | None,
        needs_memory: str | None,
    ) -> tuple[Rows | None, Training]:
        """Read X, y, weights, offset and groups. `needs_memory` names what cannot take a stream."""
        X, y, weights, offset, groups = data
        check_row_order(X, y=y, sample_weight=weights, offset=offset, groups=groups)
        are_counts = check_frequency_weights(self.frequency_weights)
        how = self._target, self._family(), shapes, kernel, self.special_values, order, are_counts
        rows: Rows | None
        if is_partitioned(X):
            from socpkern.model.partitioned._table import read_partitioned

            partitions = Partitions(X, y, weights, offset, positive(self.max_memory, "max_memory"))
            rows, training = read_partitioned(partitions, *how, needs_memory, self._seed())
        else:
            rows, training = read_training(X, y, weights, offset, *how)
        if groups is None or rows is None:
            return rows, training
        numbers = read_groups(groups, rows.kept)
        grouping = Grouping.of(rows, numbers, are_proportions=training.has_proportions)
        return rows, replace(training, grouping=grouping)

    def _task_of(self, data: Data) -> Task:
        """Return the task of the fit, with the rows that it kept or those in `data`."""
        from socpkern.bands._inference import PURPOSE, check_rows

        model = self._fitted()
        if data is not None:
            check_rows(model, task := self._read_task(data))
            return task
        if model.task is None:
            raise ValueError(
                f"{PURPOSE} needs the training rows, which a saved model does not hold: give "
                + self._data_hint
            )
        return model.task

    def _read_task(self, data: Sequence[Any]) -> Task:
        """Return the task that the fit would make of the rows in `data`."""
        from socpkern.bands._inference import PURPOSE

        model = self._fitted()
        if not isinstance(data, tuple | list) or not 2 <= len(data) <= 5:
            raise TypeError(f"data must be {MEMBERS}")
        members = *_, offset, groups = (*data, None, None, None)[:5]
        if model.has_groups and groups is None:
            raise ValueError("the fit had groups: give data=(X, y, sample_weight, offset, groups)")
        if model.has_offset and offset is None:
            raise ValueError("the fit had an offset: give data=(X, y, sample_weight, offset)")
        known = model.shapes, model.setting.kernel, model.units.labels, PURPOSE
        return self._task(self._read_training(members, *known)[1], self._family(), model.shapes)

    def _inference(self, data: Data) -> Inference:
        """Return the estimate and covariance that all intervals and tests share."""
        from socpkern.bands._inference import inference_of  # a saved model starts without them

        return inference_of(self._fitted(), self._task_of(data), self._seed())
