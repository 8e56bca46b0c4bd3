"""A bar on standard error."""

import sys
from dataclasses import dataclass

WIDTH = 24


@dataclass
class Progress:
    """`total` may be a guess: the bar stays short of its end until `finish`."""

    title: str
    total: int
    visible: bool
    done: int = 0

    def step(self) -> None:
        """Count one step."""
        self.done += 1
        self._draw(self.done / max(self.total, self.done + 1), "")

    def finish(self) -> None:
        """Fill the bar, and end its line."""
        self._draw(1.0, "\n")

    def _draw(self, share: float, end: str) -> None:
        if self.visible:
            line = f"\r{self.title} [{'#' * round(WIDTH * share):<{WIDTH}}] {share:4.0%}"
            print(line, end=end, file=sys.stderr, flush=True)
