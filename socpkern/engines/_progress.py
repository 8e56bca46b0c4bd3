"""When a search whose gap is still open should stop. Both engines follow this one rule."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class StoppingRule:
    """Work is counted in multiplications, so that a fit does not depend on the machine."""

    # The gap must fall by this factor within a search's patience.
    least_fall: float = 0.9
    # Beyond this work, about a second, the gap must fall by `fall` whenever it grows by `growth`.
    free_work: float = 2e10
    fall: float = 0.5
    growth: float = 3.0


RULE = StoppingRule()


class Progress:
    """The gap and the work at the end of each round. `patience` is a number of rounds."""

    def __init__(
        self, patience: int, first_gap: float = math.inf, most_rounds: float = math.inf
    ) -> None:
        self._most_rounds = most_rounds
        self.patience, self._gaps, self._works = patience, [first_gap], [0.0]

    def note(self, gap: float, work: float) -> None:
        """Add a round's absolute gap, and all the work so far."""
        self._gaps.append(gap)
        self._works.append(work)

    @property
    def is_stalled(self) -> bool:
        """Whether the rounds are spent, or the gap falls too slowly for what it costs."""
        gaps, work = self._gaps, self._works[-1]
        if len(gaps) > self._most_rounds:
            return True
        if len(gaps) > self.patience + 1 and gaps[-1] > RULE.least_fall * gaps[-1 - self.patience]:
            return True
        earlier = [
            gap for gap, then in zip(gaps, self._works, strict=True) if RULE.growth * then <= work
        ]
        # Without a proven fit the gap is infinite, and any work is worth a fit.
        return work > RULE.free_work and RULE.fall * earlier[-1] < gaps[-1] < math.inf
