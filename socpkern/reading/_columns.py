"""What a fit knows of each column, and the coding of cells by it."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.reading._cells import DATE, DURATION, KINDS, NUMBER, ORDERED, TEXT, Cells
from socpkern.reading._suspects import check_text, warn_of_twins

_NUMERAL = re.compile(r"[-+.e\d]+")
_WORDS = {NUMBER: "numbers", DATE: "dates", DURATION: "durations", TEXT: "text", ORDERED: "text"}


@dataclass(frozen=True)
class Column:
    """A level is coded by its position, and a gap in text is the level None.

    Any other gap, and an unseen level, is coded as infinity.
    """

    kind: str = NUMBER
    levels: tuple[str | None, ...] = ()
    has_gaps: bool = False

    def __post_init__(self) -> None:
        if self.kind not in KINDS or bool(self.levels) != (self.kind in (TEXT, ORDERED)):
            raise ValueError(f"a column of kind {self.kind!r} has {len(self.levels)} levels")

    @classmethod
    def of(cls, cells: Cells) -> Column:
        """Describe the training rows of a column."""
        gaps = np.isnan(cells.values)
        has_gaps = bool(gaps.any())
        if gaps.all():
            return cls(NUMBER, (), True)
        levels: list[str | None] = list(cells.levels)
        if cells.kind == TEXT:
            check_text(cells)
            levels = [levels[int(i)] for i in np.unique(cells.values[~gaps])] + [None] * has_gaps
        warn_of_twins(cells.name, levels)
        return cls(cells.kind, tuple(levels), has_gaps)

    @property
    def is_plain(self) -> bool:
        """Whether any kernel can take it."""
        return not (self.levels or self.has_gaps)

    def encode(self, cells: Cells, takes_days: bool = False) -> Floats:
        """Return the codes of a column's cells. With `takes_days`, numbers may stand for dates."""
        gaps = np.isnan(cells.values)
        if gaps.any() and not self.has_gaps:
            raise ValueError(
                f"{cells.name} contains NaN (a missing value) in row {gaps.argmax()}, but it had "
                "none in the fit: fill them, or fit on rows that have some"
            )
        if self.levels and cells.kind == NUMBER:
            are_numbers = all(_NUMERAL.fullmatch(level) for level in self.levels if level)
            cells = cells.as_text() if are_numbers else cells
        is_days = takes_days and cells.kind == NUMBER and not self.levels
        if _WORDS[cells.kind] != _WORDS[self.kind] and not (is_days or gaps.all()):
            now, then = _WORDS[cells.kind], _WORDS[self.kind]
            raise TypeError(f"{cells.name} holds {now}, but in the fit it held {then}")
        if not self.levels:
            return np.where(gaps, np.inf, cells.values) if self.has_gaps else cells.values
        places = {label: float(i) for i, label in enumerate(self.levels)}
        codes = np.where(gaps, len(cells.levels), cells.values).astype(np.int64)
        labels = [*cells.levels, None]
        if unseen := [labels[i] for i in np.unique(codes) if labels[i] not in places]:
            warn_of_twins(cells.name, unseen, self.levels)
        return np.array([places.get(label, np.inf) for label in labels])[codes]
