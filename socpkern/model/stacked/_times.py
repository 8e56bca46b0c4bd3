"""Censored times: a Poisson row for each observation and piece of time in which it is at risk."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from socpkern._checks import finite_array
from socpkern._types import Floats, Indices, Mask
from socpkern.kernels._functionals import distinct_rows
from socpkern.model._rows import Target
from socpkern.model._training import Training
from socpkern.model.stacked._stacking import AxisSteps, Responses
from socpkern.problem._samples import weighted_quantiles
from socpkern.reading._input import check_length, read_target
from socpkern.reading._raw import DATE, DURATION, TEXT, read_column

# The pieces are equal in a blend of the events' ranks and of time itself, which has this share.
# By ranks alone, a long stretch with few events would be one piece.
TIME_SHARE = 0.25
# The largest ratio of neighbouring pieces' widths. The likelihood sees the hazard at one time in
# each piece, so a piece must not be so wide that a spline could swing unseen within it.
GRADING = 3.0
SAME_TIME = 1e-12  # times that differ by less than this share differ only by rounding


class Spells(NamedTuple):
    """Each is at risk from its entry to its time, where it has the event or is censored."""

    time: Floats
    event: Mask
    entry: Floats

    def take(self, rows: Indices | Mask) -> Spells:
        """Return some of them."""
        return Spells(self.time[rows], self.event[rows], self.entry[rows])

    def distinct(self) -> tuple[Spells, Indices]:
        """Return the distinct spells in order of time, and each one's index among them."""
        times = np.unique(np.append(self.time, self.entry))
        times = times[np.append(np.diff(times) > SAME_TIME * times[1:], True)]
        time, entry = (times[np.searchsorted(times, ends)] for ends in (self.time, self.entry))
        first, places = distinct_rows(np.column_stack([time, self.event, entry]))
        return Spells(time, self.event, entry).take(first), places


def _in_days(times: Any, name: str) -> Any:
    """Return durations as days, and all else as it is."""
    array = np.asarray(times)
    if array.dtype.kind not in "mMO" or np.ma.isMaskedArray(times):
        return times
    raw = read_column(array.ravel(), name)
    if raw.kind == DATE:
        raise TypeError(f"{name} holds dates: subtract the date at which each row's time starts")
    return raw.values.reshape(array.shape) if raw.kind == DURATION else times


def read_time_list(times: Any, name: str) -> Floats:
    """Return one time, or a sequence of them, as a vector."""
    checked = finite_array(_in_days(times, name), name)
    if checked.ndim > 1:
        raise ValueError(f"{name} must be one time or a list of times, got shape {checked.shape}")
    if (checked < 0.0).any():
        raise ValueError(f"{name} has a negative time: {checked.min():g}")
    return checked.reshape(-1)


def read_spells(y: Any, event: Any, entry: Any, weights: Floats) -> Spells:
    """Check the times, events and entries. A row of weight zero may hold any, or none."""
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        flags = [name for name in fields if y.dtype[name].kind == "b"]
        if len(fields) != 2 or len(flags) != 1:
            raise ValueError(
                f"a structured y must have a boolean event and a time, but has {y.dtype}"
            )
        if event is not None:
            raise ValueError("y is a structured array that holds the events: leave out event")
        event, y = y[flags[0]], y[fields[1 - fields.index(flags[0])]]
    time = _read_times(y, weights, "y")
    if entry is None or not np.ndim(entry):
        entry = np.full(len(time), 0.0 if entry is None else _in_days(entry, "entry"))
    start = _read_times(entry, weights, "entry")
    if (is_late := (start > time) & (weights > 0.0)).any():
        row = is_late.argmax()
        raise ValueError(
            f"entry is after the time in row {row}: {start[row]:g} > {time[row]:g}. Both count "
            "from the same origin"
        )
    has_event = np.ones(len(time), bool) if event is None else _read_events(event, weights)
    return Spells(time, has_event, start)


def _read_times(values: Any, weights: Floats, name: str) -> Floats:
    times = read_target(_in_days(values, name), weights, name)
    if (is_negative := (times < 0.0) & (weights > 0.0)).any():
        row = is_negative.argmax()
        raise ValueError(f"{name} has a negative time in row {row}: {times[row]:g}")
    return times + 0.0  # never −0


def _read_events(event: Any, weights: Floats) -> Mask:
    meaning = "event must be True or 1 for an event, and False or 0 where the time is censored"
    raw = read_column(check_length(np.asarray(event), len(weights), "event"), "event")
    if raw.kind == TEXT:
        raise ValueError(f"{meaning}, but it holds text such as {raw.labels[0]!r}")
    flags = read_target(event if np.ma.isMaskedArray(event) else raw.values, weights, "event")
    codes = np.unique(flags).tolist()
    if set(codes) - {0.0, 1.0}:
        if set(codes) <= {1.0, 2.0}:
            raise ValueError(
                f"{meaning}, but it is coded as 1 and 2. If 2 is the event, as in R, give "
                "event == 2"
            )
        listed = ", ".join(f"{code:g}" for code in codes[:5]) + ", ..." * (len(codes) > 5)
        raise ValueError(f"{meaning}, but it holds {listed}: compare it with the event's code")
    return np.asarray(flags == 1.0)


class SpellReader:
    """An outcome's index is that of the spell among the distinct ones."""

    def __init__(self, event: Any, entry: Any, n_pieces: int) -> None:
        self.event, self.entry, self.n_pieces = event, entry, n_pieces

    def target(self, y: Any, weights: Floats) -> Target:
        self.spells, outcomes = read_spells(y, self.event, self.entry, weights).distinct()
        return Target(outcomes.astype(np.float64), is_discrete=True)

    def steps(self, unstacked: Training) -> Pieces:
        samples, n_spells = unstacked.samples, len(self.spells.time)
        weights = np.bincount(samples.y[:, 0].astype(np.int64), samples.weights, n_spells)
        return Pieces(self.spells, weights, self.n_pieces)


class Pieces(AxisSteps):
    """Piece k reaches from just after axis[k] to axis[k + 1].

    Its position is the mean time at risk in it, where a smooth hazard equals the piece's rate of
    events, to second order.

    Recorded times are rounded, so an event is taken to have happened half of their usual spacing
    earlier. Like Efron's rule, that keeps ties from weakening the effects.
    """

    is_cumulative = False  # a spell's scores are the uncorrelated increments of a martingale

    def __init__(self, spells: Spells, weights: Floats, n_pieces: int) -> None:
        """`weights` has the total weight of each of the spells."""
        seen, weights = spells.take(weights > 0.0), weights[weights > 0.0]
        if not seen.event.any():
            raise ValueError(
                "there is no event: every time is censored, so no hazard can be fitted"
            )
        times = np.unique(np.append(seen.time, seen.entry.min()))
        if not (seen.time > seen.entry).any():
            raise ValueError("no row is ever at risk: every time is 0, or equal to its entry")
        self.spells, self.spacing = spells, float(np.median(np.diff(times)))
        events = np.bincount(np.searchsorted(times, seen.time), weights * seen.event, len(times))
        progress = (1.0 - TIME_SHARE) * np.cumsum(events) / events.sum()
        progress += TIME_SHARE * (times - times[0]) / np.ptp(times)
        ends = np.searchsorted(progress, np.arange(1, n_pieces) / n_pieces - 1e-9)
        self.axis = _graded(np.unique(times[[0, *ends, -1]]), times, self.spacing)
        self.positions = self._mean_times(seen, weights)
        self.typical_position = float(weighted_quantiles(times, events, [0.5])[0])

    def _mean_times(self, seen: Spells, weights: Floats) -> Floats:
        means = []
        for start, stop in zip(self.axis, self.axis[1:], strict=False):
            entries, exits = (
                (np.clip(ends, start, stop) - start) / (stop - start)
                for ends in (seen.entry, seen.time)
            )
            at_risk = weights * (exits - entries)
            share = 0.5 * np.average(entries + exits, weights=at_risk) if at_risk.any() else 0.5
            means.append(start + share * (stop - start))
        return np.array(means)

    def _last_pieces(self, times: Floats) -> Indices:
        return np.maximum(np.searchsorted(self.axis, times) - 1, 0)

    def ranges(self, outcomes: Indices) -> tuple[Indices, Indices, Indices]:
        time, event, entry = self.spells.take(outcomes)
        last = self._last_pieces(time)
        first = np.minimum(np.searchsorted(self.axis, entry, "right") - 1, last)
        n_pieces = np.where(event | (time > entry), last + 1 - first, 0)
        return first, n_pieces - event, event.astype(np.int64)

    def responses(self, outcomes: Indices, steps: Indices, chances: Floats) -> Responses:
        time, event, entry = self.spells.take(outcomes)
        is_event = event & (steps == self._last_pieces(time))
        exposure = np.minimum(time, self.axis[steps + 1]) - np.maximum(entry, self.axis[steps])
        # An event at the very entry, as at time 0, was at risk for half the spacing too.
        until_event = np.maximum(exposure - 0.5 * self.spacing, 0.5 * exposure)
        until_event[exposure == 0.0] = 0.5 * self.spacing
        # A row without an event enters the likelihood only by its weight times its exposure.
        exposure = np.where(is_event, until_event, exposure / chances)
        return Responses(is_event.astype(np.float64), np.log(exposure), np.ones(len(steps)))


def _graded(ends: Floats, times: Floats, spacing: float) -> Floats:
    """Halve the pieces that are far wider than a neighbour, until none is.

    A new end moves to an observed time within the spacing, so that tied times stay at an end.
    """
    while True:
        widths = np.diff(ends)
        beside = np.pad(widths, 1, constant_values=np.inf)
        is_wide = widths > GRADING * np.minimum(beside[:-2], beside[2:]) * (1.0 + 1e-9)
        middles = (ends[:-1] + 0.5 * widths)[is_wide]
        if not len(middles):
            return ends
        following = times[np.searchsorted(times, middles)]
        is_near = following - middles < np.minimum(spacing, 0.25 * widths[is_wide])
        ends = np.union1d(ends, np.where(is_near, following, middles))
