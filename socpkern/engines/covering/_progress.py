"""What a search has proven so far, and whether another round is worth its time."""

import math
from typing import NamedTuple

from socpkern._errors import SolverError
from socpkern.engines.covering._final_check import Fit
from socpkern.engines.covering.discretise._plan import Plan
from socpkern.problem._statement import Statement

PATIENCE, PROGRESS = 4, 0.9  # in so many rounds the gap must fall by this factor
WORTH = 0.5  # of an open gap: what a round must gain in the fit itself, once it cannot close it
# How far a valid lower bound may lie above a fit's objective. Equalities hold to a tolerance,
# which is worth a share of the objective, and sums of squares cancel to a share of their terms.
BOUND_TOLERANCE, BOUND_ROUNDING = 1e-6, 1e-12


class Incumbent(NamedTuple):
    """A proven fit, and what it took."""

    fit: Fit
    plan: Plan
    rank: int
    iterations: int


class _Round(NamedTuple):
    objective: float
    gap: float
    rank: int
    rank_loss: float


class Progress:
    """Keeps the best proven fit and the best lower bound that any round has found."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.best: Incumbent | None = None
        self.lower = 0.0  # no loss is negative
        self.rank_loss = 0.0  # what the basis's truncation cost the latest bound
        self.unbuffered = 0.0  # that bound within the basis, where only buffers part it from a fit
        self._rounds: list[_Round] = []

    @property
    def objective(self) -> float:
        """The best fit's objective."""
        return self.best.fit.objective if self.best else math.inf

    @property
    def scale(self) -> float:
        """What the gap is relative to."""
        return max(self.objective if self.best else 0.0, self.statement.small_cost)

    @property
    def gap(self) -> float:
        """The best fit's relative distance from the lower bound."""
        return max(self.objective - self.lower, 0.0) / self.scale

    def add_fit(self, found: Incumbent) -> None:
        """Keep a proven fit if it is the best."""
        if found.fit.objective < self.objective:
            self.best = found
        self._check()

    def add_bound(self, value: float, rank_loss: float, guides: bool) -> None:
        """Keep a lower bound if it is the best. The best, or one that `guides`, prices the rank."""
        if math.isfinite(value):
            if guides or value > self.lower:
                self.rank_loss, self.unbuffered = rank_loss, value + rank_loss
            self.lower = max(self.lower, value)
        self._check()

    def _check(self) -> None:
        leeway = BOUND_TOLERANCE * self.scale + BOUND_ROUNDING * self.statement.cost_unit
        if self.lower > self.objective + leeway:
            raise SolverError(
                f"the lower bound {self.lower:.9g} exceeds the objective {self.objective:.9g} of a "
                "proven fit, so the certificate is wrong. Please report this, with the data"
            )

    def end_round(self, rank: int) -> None:
        """Note where a round has ended."""
        self._rounds.append(_Round(self.objective, self.gap, rank, self.rank_loss))

    @property
    def is_stagnant(self) -> bool:
        """Whether the last few rounds have left the gap as it was."""
        rounds = self._rounds
        return len(rounds) >= PATIENCE and rounds[-1].gap > PROGRESS * rounds[-PATIENCE].gap

    @property
    def is_still_gaining(self) -> bool:
        """Whether the last round improved the fit itself, and not only its certificate."""
        if len(self._rounds) < 2:
            return True
        before = self._rounds[-2]
        return before.objective - self.objective >= WORTH * before.gap * self.scale

    def rank_loss_at(self, rank: int) -> float:
        """Predict the rank's part of the gap, as a power of the rank; 0 if nothing is known."""
        if len(self._rounds) < 2:
            return 0.0
        before, now = self._rounds[-2:]
        if not 0 < before.rank < now.rank or min(before.rank_loss, now.rank_loss) <= 0.0:
            return 0.0
        power = math.log(now.rank_loss / before.rank_loss) / math.log(now.rank / before.rank)
        return float(now.rank_loss * (rank / now.rank) ** min(power, 0.0))
