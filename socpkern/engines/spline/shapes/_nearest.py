"""What both methods do for a step: find the nearest point that meets some rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

from socpkern._types import Floats
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._rows import GroupRows, RowParts
from socpkern.engines.spline.shapes._shapes import Shapes

Start = TypeVar("Start")


class NearestPointProblem(NamedTuple):
    """Minimise ½‖y − target‖² in the metric, to the gap that `tolerance` gives for that value."""

    metric: Metric
    target: Floats
    feasible: Floats  # a point that meets the shapes
    tolerance: Callable[[float], float]
    expected_change: float = 0.0  # of the objective, from the last solve's rows to these


class NearestPoint(NamedTuple):
    """The point, each group's multipliers, and the gap that is left."""

    y: Floats
    multipliers: list[RowParts]
    error: float


class NearestSolver(ABC, Generic[Start]):
    """Each solve starts from the last one's answer."""

    def __init__(self, shapes: Shapes, has_margins: bool) -> None:
        self.shapes, self.has_margins = shapes, has_margins
        self.work = 0.0  # of all its solves, in multiplications
        self._last: Start | None = None

    @property
    def is_warm(self) -> bool:
        """Whether the next solve has an answer to start from."""
        return self._last is not None

    def start_from(self, other: Self) -> None:
        """Take the last answer of a solver whose rows have the same states."""
        self._last = other._last

    def stiffen(self) -> None:
        """Miss the rows by less from now on, if they may be missed at all."""

    @abstractmethod
    def nearest(self, rows: list[GroupRows], problem: NearestPointProblem) -> NearestPoint:
        """Return the answer under these rows."""
