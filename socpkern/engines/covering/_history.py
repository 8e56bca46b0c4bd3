"""How the gap has fallen from round to round, which tells whether another is worth its time."""

import math
from typing import NamedTuple

from socpkern.engines._progress import Progress
from socpkern.engines.covering._settings import LIMITS
from socpkern.problem._certificate import Certificate
from socpkern.problem._statement import SMALL_OBJECTIVE

# Once the gap cannot close, a round must lower the objective by this share of it to be followed.
WORTHWHILE_GAIN = 0.5


class _Round(NamedTuple):
    objective: float
    gap: float
    rank: int
    rank_loss: float
    is_new: bool  # whether its covering or its basis differed from the round before


class History:
    """Follows a certificate, and the part of its gap that is due to the rank."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate
        # What the basis's truncation cost the latest lower bound.
        self.rank_loss = 0.0
        # The lower bound for functions of the basis. A fit exceeds it by what its buffers cost.
        self.bound_in_basis = 0.0
        self.rounds: list[_Round] = []
        # Before any round, a constant is the best fit and zero the best bound.
        first_gap = certificate.statement.small_cost / SMALL_OBJECTIVE
        self.progress = Progress(patience=3, first_gap=first_gap, most_rounds=LIMITS.rounds)

    def add_bound(self, bound: float, rank_loss: float, prices_rank: bool) -> None:
        """Pass on a lower bound. Keep its rank loss if it is the best, or `prices_rank`."""
        if math.isfinite(bound) and (prices_rank or bound > self.certificate.lower):
            self.rank_loss, self.bound_in_basis = rank_loss, bound + rank_loss
        self.certificate.add_bound(bound)

    def end_round(self, rank: int, work: float, is_new: bool) -> None:
        """Note where a round has ended."""
        objective, gap = self.certificate.objective, self.certificate.gap
        self.progress.note(objective - self.certificate.lower, work)
        self.rounds.append(_Round(objective, gap, rank, self.rank_loss, is_new))

    @property
    def is_still_gaining(self) -> bool:
        """Whether the last round improved the fit itself, and not only its certificate."""
        if len(self.rounds) < 2:
            return True
        before, now = self.rounds[-2], self.certificate
        return before.objective - now.objective >= WORTHWHILE_GAIN * before.gap * now.scale

    def rank_loss_at(self, rank: int) -> float:
        """Predict the rank's part of the gap, as a power of the rank; 0 if nothing is known."""
        if len(self.rounds) < 2:
            return 0.0
        before, now = self.rounds[-2:]
        if not 0 < before.rank < now.rank or min(before.rank_loss, now.rank_loss) <= 0.0:
            return 0.0
        power = math.log(now.rank_loss / before.rank_loss) / math.log(now.rank / before.rank)
        return float(now.rank_loss * (rank / now.rank) ** min(power, 0.0))
