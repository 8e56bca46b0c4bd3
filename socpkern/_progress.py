"""One bar on standard error for a whole fit. Any code may advance it."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

WIDTH, TITLE_WIDTH = 24, 16


@dataclass
class _Bar:
    title: str = ""
    done: float = 0.0
    end: float = 0.0  # where the present stage ends
    pace: float = 0.0  # the share of the stage's rest that a step covers

    def draw(self, text: str | None = None) -> None:
        marks = "#" * int(WIDTH * self.done)
        line = f"{self.title:<{TITLE_WIDTH}} [{marks:<{WIDTH}}] {self.done:4.0%}"
        print("\r" + (line if text is None else text.ljust(len(line))), end="", file=sys.stderr)
        sys.stderr.flush()


_BAR: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextlib.contextmanager
def progress_bar(is_shown: bool) -> Iterator[None]:
    """Show a bar until the block ends, and fill it unless the block raises."""
    bar = _Bar() if is_shown else None
    token = _BAR.set(bar)
    try:
        yield
        if bar:
            _Bar("done", 1.0).draw()
    finally:
        _BAR.reset(token)
        if bar:
            print(file=sys.stderr)


def stage(title: str, share: float, steps: int) -> None:
    """Begin a stage that takes this share of what is left, in about so many steps."""
    if bar := _BAR.get():
        bar.title, bar.done, bar.pace = title, bar.end, min(1.5 / steps, 0.5)
        bar.end += share * (0.99 - bar.end)
        bar.draw()


def advance() -> None:
    """Count a step. However many there are, the bar stays within the stage."""
    if bar := _BAR.get():
        bar.done += bar.pace * (bar.end - bar.done)
        bar.draw()


def say(line: str) -> None:
    """Print a line on standard output, above any bar."""
    if bar := _BAR.get():
        bar.draw("")
        print(end="\r", file=sys.stderr, flush=True)
    print(line, flush=True)
    advance()
