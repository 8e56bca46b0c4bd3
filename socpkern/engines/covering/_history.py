"""How the gap has fallen from round to round, which tells whether another is worth its time."""

import math
from typing import NamedTuple

from socpkern.engines._progress import Progress
from socpkern.problem._certificate import Certificate
from socpkern.problem._statement import SMALL_OBJECTIVE

WORTH = 0.5  # of an open gap: what a round must gain in the fit itself, once it cannot close it


class _Round(NamedTuple):
    objective: float
    gap: float
    rank: int
    rank_loss: float


class History:
    """Follows a certificate, and the part of its gap that is due to the rank."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate
        self.rank_loss = 0.0  # what the basis's truncation cost the latest bound
        self.unbuffered = 0.0  # that bound within the basis, where only buffers part it from a fit
        self._rounds: list[_Round] = []
        # Before any round, a constant is the best fit and zero the best bound.
        self.progress = Progress(3, certificate.statement.small_cost / SMALL_OBJECTIVE)

    def add_bound(self, value: float, rank_loss: float, guides: bool) -> None:
        """Pass on a lower bound. The best, or one that `guides`, prices the rank."""
        if math.isfinite(value) and (guides or value > self.certificate.lower):
            self.rank_loss, self.unbuffered = rank_loss, value + rank_loss
        self.certificate.add_bound(value)

    def end_round(self, rank: int, work: float) -> None:
        """Note where a round has ended."""
        certificate = self.certificate
        self.progress.note(certificate.objective - certificate.lower, work)
        self._rounds.append(_Round(certificate.objective, certificate.gap, rank, self.rank_loss))

    @property
    def is_still_gaining(self) -> bool:
        """Whether the last round improved the fit itself, and not only its certificate."""
        if len(self._rounds) < 2:
            return True
        before, now = self._rounds[-2], self.certificate
        return before.objective - now.objective >= WORTH * before.gap * now.scale

    def rank_loss_at(self, rank: int) -> float:
        """Predict the rank's part of the gap, as a power of the rank; 0 if nothing is known."""
        if len(self._rounds) < 2:
            return 0.0
        before, now = self._rounds[-2:]
        if not 0 < before.rank < now.rank or min(before.rank_loss, now.rank_loss) <= 0.0:
            return 0.0
        power = math.log(now.rank_loss / before.rank_loss) / math.log(now.rank / before.rank)
        return float(now.rank_loss * (rank / now.rank) ** min(power, 0.0))
