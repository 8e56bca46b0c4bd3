"""What a fit remembers of each column, and the coding of new entries by it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from socpkern._checks import distinct_numbers, store
from socpkern._types import Floats
from socpkern.kernels._coding import FIRST_PLACE, extra_places
from socpkern.reading._labels import LARGEST_SINGLE, LevelIndex, label_of
from socpkern.reading._raw import (
    DATE,
    EMPTY,
    KINDS,
    NUMBER,
    ORDERED,
    TEXT,
    WORDS,
    RawColumn,
)
from socpkern.reading._suspects import check_text, spellings_of, warn, warn_of_twins, warn_of_unseen

# Doubles that span fewer steps of their own precision than this may not tell the rows apart.
FEWEST_STEPS = 1_000


@dataclass(frozen=True)
class Column:
    """One input of a model. Its fields are saved under these names.

    A level is coded by its position, and a missing value in text is the level None. Any other
    missing value, and an unseen level of text, is coded as infinity, and a special value by its
    place beyond all numbers. An empty column is coded as 0.
    """

    kind: str = NUMBER
    levels: tuple[str | None, ...] = ()
    has_gaps: bool = False  # whether it takes missing values
    has_zone: bool | None = None  # whether the fit's dates had a time zone; None if not known
    has_numeric_levels: bool = False  # whether an ordered category was one of numbers
    has_rounded_levels: bool = False  # whether whole numbers beyond 2⁵³ lost digits in `levels`
    special_values: tuple[float, ...] = ()
    has_exact_codes: bool = False  # whether special values have no `twins`, as in earlier files

    def __post_init__(self) -> None:
        if self.kind not in KINDS or bool(self.levels) != (self.kind in (TEXT, ORDERED)):
            raise ValueError(f"a column of kind {self.kind!r} has {len(self.levels)} levels")
        if not all(isinstance(level, str | None) for level in self.levels):
            raise TypeError("a column's levels must be text")
        store(self, special_values=distinct_numbers(self.special_values, "special_values"))
        if self.special_values and self.kind != NUMBER:
            raise ValueError(f"a column of kind {self.kind!r} has special values")

    @classmethod
    def of(cls, raw: RawColumn, special_values: tuple[float, ...] = ()) -> Column:
        """Describe the training rows of a column."""
        missing = np.isnan(raw.values)
        has_missing = bool(missing.any())
        if missing.all():
            return cls(EMPTY)
        if special_values and raw.kind != NUMBER:
            raise TypeError(
                f"special_values are for numbers, but {raw.name} holds {WORDS[raw.kind]}"
            )
        if raw.kind != TEXT:
            _check_digits(raw)
            has_zone = raw.has_zone if raw.kind == DATE else None
            return cls(raw.kind, (), has_missing, has_zone, special_values=special_values)
        if order := raw.source.order():
            ordered = tuple(dict.fromkeys(map(label_of, order)))
            warn_of_twins(raw.name, ordered)
            return cls(ORDERED, ordered, has_missing, has_numeric_levels=raw.was_numbers)
        counts = raw.label_counts(raw.label_positions())[:-1]
        check_text(raw, counts)
        used = sorted({raw.labels[i] for i in np.flatnonzero(counts).tolist()})
        if len(used) == 1 and not (used[0].strip() or has_missing):
            return cls(EMPTY)
        warn_of_twins(raw.name, used)
        return cls(TEXT, (*used, None) if has_missing else tuple(used), has_missing)

    @property
    def is_plain(self) -> bool:
        """Whether it has no levels, gaps or special values, so that every kernel can take it."""
        return not (self.levels or self.has_gaps or self.special_values)

    @property
    def needs_stand_in(self) -> bool:
        """Whether a model has no place for a missing value. Text has that of an unseen level."""
        return not self.has_gaps and self.kind not in (TEXT, EMPTY)

    @functools.cached_property
    def with_gaps(self) -> Column:
        """The column that codes a missing value as infinity, if this one would refuse it."""
        return self if self.has_gaps else replace(self, has_gaps=True)

    @property
    def ceiling(self) -> float:
        """The least code that is not on the column's curve."""
        return FIRST_PLACE if self.special_values else np.inf

    @property
    def extras(self) -> dict[str, float]:
        """The codes of the special values and of a missing value, by the names that show them."""
        has_missing = self.has_gaps and self.kind != TEXT
        names = [f"{value:.15g}" for value in self.special_values] + ["missing"] * has_missing
        places = extra_places(len(self.special_values), has_missing)
        return dict(zip(names, places.tolist(), strict=True))

    def twins(self, are_single: bool) -> dict[float, float]:
        """Return the special value that a number stands for, if single precision came between.

        A long whole number rounds to another, such as 10⁸, that doubles may hold in its own right.
        So it has a twin only among entries that `are_single`.
        """
        twins: dict[float, float] = {}
        for value in () if self.has_exact_codes else self.special_values:
            if abs(value) < LARGEST_SINGLE and (are_single or not value.is_integer()):
                rounded = float(np.float32(value))
                twins.setdefault(float(label_of(value)) if rounded == value else rounded, value)
        return {twin: value for twin, value in twins.items() if twin not in self.special_values}

    def place_special(self, values: Floats, are_single: bool = False) -> Floats:
        """Return numbers as codes."""
        if not self.special_values:
            return values
        codes = np.minimum(values, 0.5 * FIRST_PLACE)
        places = dict(zip(self.special_values, self.extras.values(), strict=False))
        places |= {twin: places[value] for twin, value in self._twins[are_single].items()}
        for value, place in places.items():
            codes[values == value] = place
        return codes

    @functools.cached_property
    def _twins(self) -> tuple[dict[float, float], dict[float, float]]:
        return self.twins(False), self.twins(True)

    @functools.cached_property
    def index(self) -> LevelIndex:
        """The levels by label, built once so that a small prediction stays cheap."""
        return LevelIndex(self.levels, self.has_rounded_levels)

    @functools.cached_property
    def _spellings(self) -> dict[str, str | None]:
        return spellings_of(self.levels)

    def position(self, entry: object) -> int | None:
        """Return the position of the level that a shape names, if it names exactly one."""
        matches = self.index.matches(label_of(entry))
        return matches[0] if len(matches) == 1 else None

    def encode(self, raw: RawColumn, takes_days: bool = False, warns: bool = True) -> Floats:
        """Return the codes of the entries. With `takes_days`, numbers may stand for dates."""
        if self.kind == EMPTY:
            return np.zeros(len(raw.values))
        missing = np.isnan(raw.values)
        if missing.any() and not self.has_gaps:
            raise ValueError(
                f"{raw.name} contains NaN (a missing value) in row {raw.first_row(missing)}, but "
                'it had none in the fit: set missing="average" to give such rows the column\'s '
                "average, fill them, or fit on rows that have some"
            )
        if missing.all():
            return np.full(len(missing), self.missing_code)
        if self.levels:
            return self._encode_levels(raw, warns)
        if not (takes_days and raw.kind == NUMBER):
            self._check_kind(raw)
        raw.check_finite()
        codes = self.place_special(raw.values, raw.source.is_single)
        return np.where(missing, np.inf, codes) if self.has_gaps else codes

    @property
    def missing_code(self) -> float:
        """The code of a missing value, if the column takes any."""
        return self.index.positions.get(None, np.inf)

    def _check_kind(self, raw: RawColumn) -> None:
        now, then = WORDS[raw.kind], WORDS[self.kind]
        if now != then:
            raise TypeError(f"{raw.name} holds {now}, but in the fit it held {then}")
        if self.has_zone and not raw.has_zone:
            raise TypeError(
                f"{raw.name} holds dates without a time zone, but in the fit they had one: say "
                "which zone they are in, as pandas' tz_localize does"
            )
        if self.has_zone is False and raw.has_zone:
            warn(
                f"{raw.name} holds dates with a time zone, but in the fit they had none, and were "
                "taken as UTC. Convert these to the clock of the fit, and drop the zone."
            )

    def _encode_levels(self, raw: RawColumn, warns: bool) -> Floats:
        if self.index.has_numerals if raw.kind == NUMBER else raw.source.is_category:
            raw = raw.as_text()
        self._check_kind(raw)
        n_labels = len(raw.labels)
        entries = raw.label_positions()
        counts = raw.label_counts(entries)
        codes = np.full(n_labels + 1, np.inf)
        codes[n_labels] = self.missing_code
        unseen: dict[str, int] = {}
        for i in np.flatnonzero(counts[:n_labels]).tolist():
            label = raw.labels[i]
            matches = self.index.matches(label, raw.was_numbers)
            if len(matches) > 1:
                rivals = " or ".join(repr(self.levels[match]) for match in matches[:3])
                raise ValueError(
                    f"{raw.name} holds {label}, which could be the level {rivals}: give it as "
                    "text, spelled as in the fit"
                )
            if matches:
                codes[i] = matches[0]
            else:
                unseen[label] = int(counts[i])
        if unseen and self.kind == ORDERED:
            known = ", ".join(map(repr, self.levels[:8])) + ", ..." * (len(self.levels) > 8)
            raise ValueError(
                f"{raw.name} holds the unseen level {next(iter(unseen))!r}, which has no place in "
                f"the order of the fit: {known}"
            )
        if unseen and warns:
            warn_of_unseen(raw.name, unseen, int(counts.sum()), self._spellings)
        return codes[entries]


def _check_digits(raw: RawColumn) -> None:
    """Raise if the values differ so little, for their size, that doubles confuse them."""
    raw.check_finite()
    lowest, highest = float(np.nanmin(raw.values)), float(np.nanmax(raw.values))
    step = np.spacing(max(abs(lowest), abs(highest)))
    if highest - lowest < FEWEST_STEPS * step and raw.merges_entries():
        way_out = ", or give the column a category type if they are levels" * (raw.kind == NUMBER)
        raise ValueError(
            f"{raw.name} holds {WORDS[raw.kind]} that differ only in digits beyond double "
            f"precision: subtract the smallest{way_out}"
        )
