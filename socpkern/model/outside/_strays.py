"""Warnings of rows that lie where a model knows nothing, as they do after a change of units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.model._units import UserUnits
from socpkern.problem._samples import thinned
from socpkern.reading._raw import DATE, NUMBER, RawColumn
from socpkern.reading._suspects import warn


@dataclass(frozen=True)
class StrayRule:
    """Which rows are too far out. Lengths are in widths of the domain, or of the knots."""

    fewest_rows: int = 30  # fewer are a forecast, or a look at the model
    judged_rows: int = 1_000  # more rows are thinned to this many
    outside: float = 0.9  # the share of the rows to predict that must lie outside the domain
    farthest: float = 10.0  # the largest median distance of rows that only continue the domain
    # Rows that continue the domain start within `steps` mean steps between the nearer half of their
    # values, or within `gap_share` of that half's range.
    steps: float = 10.0
    gap_share: float = 0.1
    # Where rows overlap the domain, the first decile of their distances is at most this share of
    # the median. For uniform distances it is 0.2.
    decile_share: float = 0.35
    margin: float = 0.1  # how far beyond the knots a few more rows of the same kind may lie
    beyond_margin: float = 0.1  # the share of the training rows that may lie beyond that margin
    beyond_knots: float = 0.5  # the share of the training rows that may lie outside the knots


RULE = StrayRule()


def warn_of_clipped(X: Floats, units: UserUnits) -> None:
    """Warn of a column in which nearly all codes lie outside the domain.

    Rows that only continue the domain are ordinary: a later period, or a fold of sorted rows.
    """
    if len(X) < RULE.fewest_rows:
        return
    X, given = thinned(X, RULE.judged_rows), slice(X.shape[1])  # a model may have a further input
    lower, upper = (side[given] for side in units.domain.bounds)
    on_curve = units.ceilings[given] > X
    counts = on_curve.sum(axis=0)
    outside = (on_curve & ((lower > X) | (upper < X))).sum(axis=0)
    is_suspect = (counts >= RULE.fewest_rows) & (outside >= RULE.outside * counts) & (lower < upper)
    for j in np.flatnonzero(is_suspect).tolist():
        codes, kind = X[on_curve[:, j], j], units.columns[j].kind
        if not _continues(codes, lower[j], upper[j], kind == NUMBER):
            warn(
                f"X column {units.name(j)!r} lies outside the domain in "
                f"{outside[j] / counts[j]:.0%} of the rows: its median is "
                f"{_shown(np.quantile(codes, 0.5, method='lower'), kind)}, but the domain runs "
                f"from {_shown(lower[j], kind)} to {_shown(upper[j], kind)}. Those rows get the "
                "prediction at its end. Are the units those of the fit? To follow a line beyond "
                'the domain, set extrapolation="linear".'
            )


def _continues(codes: Floats, lower: float, upper: float, has_units: bool) -> bool:
    """Say whether the values take up where the domain ends, and stay near it."""
    with np.errstate(over="ignore"):
        distances = np.maximum(lower - codes, codes - upper) / (upper - lower)
    gap, decile, median = np.quantile(distances, [0.0, 0.1, 0.5], method="lower")
    if gap > 1.0 or median > RULE.farthest:
        return False
    distinct = np.unique(distances)
    if not has_units or len(distinct) == 1:
        return True
    if gap < 0.0:  # a noisy trend is dense at the end, which other units reach only with a tail
        return bool(median <= 1.0 and decile <= RULE.decile_share * median)
    share = max(RULE.steps / (0.5 * len(distinct)), RULE.gap_share)
    return bool(gap <= share * (np.median(distinct) - gap))


def warn_beyond_knots(raw: RawColumn, codes: Floats, span: tuple[float, float]) -> None:
    """Warn if many of a training column's codes on its curve lie far from the given knots."""
    if not len(codes):
        return
    distances = np.maximum(span[0] - codes, codes - span[1]) / (span[1] - span[0])
    share = np.mean(distances > 0.0)
    if share > RULE.beyond_knots or np.mean(distances > RULE.margin) > RULE.beyond_margin:
        first, last, least, largest = (
            _shown(code, raw.kind) for code in (*span, codes.min(), codes.max())
        )
        warn(
            f"{raw.name} runs from {least} to {largest}, but the kernel's knots only from {first} "
            f"to {last}. Beyond them the curve is one cubic, which may fit badly: leave out kernel "
            "and lambda_f to have them chosen for these rows."
        )


def _shown(code: float, kind: str) -> str:
    if kind == DATE and abs(code) < 1e9:
        return str(np.datetime64(int(np.floor(code)), "D"))
    return f"{code:.6g}"
