"""What tuning, bands and estimators may ask of an engine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import Floats, Indices, Mask
from socpkern.kernels._design import Design
from socpkern.kernels._operators import Operator
from socpkern.problem._certificate import ProvenFit
from socpkern.problem._options import Options
from socpkern.problem._report import Report
from socpkern.problem._statement import Statement

Fold = Callable[[float], float]  # from λ_f to the mean held-out loss; inf where the fit fails
Profile = Callable[[Statement], float]  # from a statement to its optimum; inf where it has none


class FeatureMap(NamedTuple):
    """Features whose coordinates have the kernel's norm, then any trend's, then any intercept's."""

    design: Callable[[Floats], Design]  # at distinct points in sorted order
    derivatives: Callable[[Operator, Floats], Floats]  # of the kernel's features: (features, n)
    effects: Indices  # for each of the kernel's features, the term that a user sees it in


class Certified(NamedTuple):
    """A proven fit, with its certificate."""

    fit: ProvenFit
    report: Report
    advice: str | None  # the text of a `GapWarning`
    freedom: tuple[float, ...] | None = None  # each term's degrees of freedom, if they are known


class Engine(ABC):
    """A method that fits statements under the given options. Callers hold BLAS at one thread."""

    has_cheap_rows = False  # whether samples cost as little under a loss with kinks as otherwise
    takes_streams = False  # whether `solve` takes a statement's `stream`

    def __init__(self, options: Options) -> None:
        self.options = options

    @abstractmethod
    def accepts(self, statement: Statement) -> bool:
        """Say whether it can prove these shapes for this kernel and these losses."""

    @abstractmethod
    def solve(self, statement: Statement) -> Certified:
        """Return a proven fit, or raise `InfeasibleError` or `SolverError`."""

    @abstractmethod
    def folds(self, statement: Statement, splits: Sequence[tuple[Mask, Mask]]) -> list[Fold]:
        """Return quick, unproven refits for each pair of training and held-out samples.

        They are fastest along a path of falling λ_f.
        """

    def profile(self, statement: Statement) -> Profile:
        """Return quick refits of statements that differ from this one only in their shapes."""

        def optimum(other: Statement) -> float:
            try:
                return self.solve(other).fit.objective
            except (InfeasibleError, SolverError):
                return math.inf

        return optimum

    @abstractmethod
    def features(self, statement: Statement) -> FeatureMap:
        """Return features that span the statement's functions, at least around its samples."""
