"""What a search has proven so far: a fit that has the shapes, and a bound below every such fit."""

import math
from typing import NamedTuple

from socpkern._errors import SolverError
from socpkern._progress import say
from socpkern._types import Floats
from socpkern.problem._functions import Functions
from socpkern.problem._options import Options
from socpkern.problem._report import Report, distance
from socpkern.problem._statement import Statement

# Equalities hold only to a tolerance, so a valid lower bound may exceed a fit's objective by this
# share of the objective.
BOUND_TOLERANCE = 1e-6
# Sums of squares cancel, so a valid lower bound may be too high by this share of their terms.
BOUND_ROUNDING = 1e-12


class ProvenFit(NamedTuple):
    """Functions that passed an engine's final check. `Report` describes the other fields."""

    functions: Functions
    biases: Floats
    objective: float
    unit: float  # the size of y that the tolerances of equalities and contacts refer to
    rank: int
    n_points: int
    iterations: int
    touching: tuple[str, ...]
    eta: float = 0.0
    covering_free: tuple[str, ...] = ()


class Certificate:
    """Keeps the best proven fit and the best lower bound that any round has found."""

    def __init__(self, statement: Statement, options: Options) -> None:
        self.statement, self.options = statement, options
        self.best: ProvenFit | None = None
        self.lower = 0.0  # no loss is negative
        #: By how much the best fit's objective may gain from the tolerance at its contacts.
        self.tolerated = 0.0

    @property
    def objective(self) -> float:
        """The best fit's objective."""
        return self.best.objective if self.best else math.inf

    @property
    def scale(self) -> float:
        """What the gap is relative to."""
        return max(self.objective if self.best else 0.0, self.statement.small_cost)

    @property
    def gap(self) -> float:
        """The best fit's relative distance from the lower bound."""
        return max(self.objective - self.lower, 0.0) / self.scale

    def add_fit(self, fit: ProvenFit) -> None:
        """Keep a proven fit if it is the best."""
        if fit.objective < self.objective:
            self.best = fit
        self._check()

    def add_bound(self, value: float) -> None:
        """Keep a lower bound if it is the best."""
        if math.isfinite(value):
            self.lower = max(self.lower, value)
        self._check()

    def tolerate(self, amount: float) -> None:
        """Let bounds exceed the best fit by this much, as its contacts hold only to a tolerance."""
        self.tolerated = amount

    def _check(self) -> None:
        """Raise if the bound contradicts the fit, which only a bug can cause."""
        leeway = BOUND_TOLERANCE * self.scale + BOUND_ROUNDING * self.statement.cost_unit
        if self.lower > self.objective + leeway + self.tolerated:
            raise SolverError(
                f"the lower bound {self.lower:.9g} exceeds the objective {self.objective:.9g} of a "
                "proven fit, so the certificate is wrong. Please report this, with the data"
            )

    def show_round(self, n_points: int, rank: int) -> None:
        """Print where a round has ended, if that is asked for."""
        if self.options.verbose:
            say(
                f"points {n_points:6d}  rank {rank:4d}  objective {self.objective:.7g}  "
                f"lower bound {self.lower:.7g}  gap {self.gap:.1e}"
            )

    def report(self, total_iterations: int) -> Report:
        """Return the certificate as the user sees it."""
        fit, statement = self.best, self.statement
        assert fit is not None
        lower = min(self.lower, fit.objective)  # they cross only by rounding
        return Report(
            status="optimal" if self.gap <= self.options.gap_tol else "suboptimal",
            objective=fit.objective,
            lower_bound=lower,
            gap=self.gap,
            distance_bound=distance(fit.objective - lower, statement.regularizer.lambda_f),
            bias_distance_bound=distance(fit.objective - lower, statement.regularizer.lambda_b),
            rank=fit.rank,
            n_points=fit.n_points,
            eta=fit.eta,
            covering_free=fit.covering_free,
            iterations=fit.iterations,
            total_iterations=total_iterations,
            touching=fit.touching,
            kernel=repr(statement.space.kernel),
            loss=", ".join(dict.fromkeys(loss.description for loss in statement.losses)),
        )

    def warning(self, *hints: str) -> str:
        """Return the text of a `GapWarning` about an open gap."""
        opening = f"the gap is {self.gap:.2g}, above gap_tol={self.options.gap_tol:g}."
        return " ".join(["The shapes hold, but", opening, *hints])
