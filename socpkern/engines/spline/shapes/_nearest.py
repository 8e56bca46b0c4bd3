"""What both methods do for a step: find the nearest point that meets some rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from socpkern._types import Floats
from socpkern.engines.spline.shapes._metric import Metric
from socpkern.engines.spline.shapes._rows import GroupRows, Tables
from socpkern.engines.spline.shapes._shapes import Shapes

Start = TypeVar("Start")


class Question(NamedTuple):
    """Minimise ½‖y − target‖² in the metric, to the gap that `tolerance` gives for that value."""

    metric: Metric
    target: Floats
    near: Floats  # a point that meets the shapes
    tolerance: Callable[[float], float]


class Answer(NamedTuple):
    """The point, each group's multipliers, and the gap that is left."""

    y: Floats
    masses: list[Tables]
    error: float


class NearestSolver(ABC, Generic[Start]):
    """Each solve starts from the last one's answer."""

    def __init__(self, shapes: Shapes, has_margins: bool) -> None:
        self.shapes, self.has_margins = shapes, has_margins
        self.expected_change = 0.0  # of the objective, from the last solve's rows to the next's
        self.work = 0.0  # of all its solves, in multiplications
        self.last: Start | None = None

    def stiffen(self) -> None:
        """Miss the rows by less from now on, if they may be missed at all."""

    @abstractmethod
    def nearest(self, rows: list[GroupRows], question: Question) -> Answer:
        """Return the answer under these rows."""
