"""A pair's resolution: its components are doubled while the data has detail that they miss."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from socpkern._types import TINY
from socpkern.families._working import Regression
from socpkern.kernels.splines._factors import Numbers
from socpkern.kernels.splines._table import Table
from socpkern.tuning._factors import COLUMNS, FactorMaker
from socpkern.tuning.pairs._level_curves import CURVES
from socpkern.tuning.terms._ridges import TermFit


@dataclass(frozen=True)
class Resolution:
    """When a finer pair is tried, and when it is kept. Gains are in the score."""

    crowded: float = 0.3  # a finer pair is tried from so many degrees of freedom per feature
    most_doublings: int = 3
    least_gain: float = 10.0  # a finer pair must gain this much, as it slows the fit
    least_gain_per_row: float = 0.002  # it must explain this share of the residuals' variance


RESOLUTION = Resolution()


def finer_table(table: Table, fit: TermFit, maker: FactorMaker) -> Table | None:
    """Return the table with its crowded pairs' components doubled, and the knots that they need.

    The features of two like columns grow with the square of their components, so only a small table
    doubles those.
    """
    doublings, freedoms = dict(table.pair_doublings), fit.freedoms[-len(table.groups) :]
    columns, is_small = list(table.columns), len(maker.points) <= COLUMNS.many_rows
    for t, count in table.pair_doublings.items():
        term = table.terms[t]
        numeric = {j: f for j in term.inputs if isinstance(f := table.factor(j), Numbers)}
        is_crowded = freedoms[t] > RESOLUTION.crowded * (term.span.stop - term.span.start)
        if is_crowded and count < RESOLUTION.most_doublings and (is_small or len(numeric) == 1):
            doublings[t] += 1
            for j, factor in numeric.items():
                if (n_knots := factor.rank << doublings[t]) > len(factor.cubics.knots):
                    columns[j] = replace(cast(Numbers, maker.factor(j, n_knots)), rank=factor.rank)
    if doublings == table.pair_doublings:
        return None
    finer = replace(table, columns=tuple(columns), doublings=tuple(doublings.values()))
    pairs = (finer.terms[t].span for t in doublings)
    n_features = sum(span.stop - span.start for span in pairs)
    # With more features than points, the score of data without noise would go on to interpolate.
    is_affordable = finer.rank <= len(maker.points) and n_features <= CURVES.most_features
    return finer if table.rank < finer.rank and is_affordable else None


def is_worth_refining(fit: TermFit, finer: TermFit, working: Regression) -> bool:
    """Say whether the gain in the score pays for finer pairs.

    The score takes the noise to be Gaussian, and would gain much by bending to a few outliers. So
    the gain is divided by the residuals' kurtosis, relative to the Gaussian's 3. Under heavy tails
    that mainly saves time, which a finer pair can double.
    """
    squares = (working.means - fit.values) ** 2
    squares /= (squares @ working.weights + TINY)[:, None]
    gain = (fit.score - finer.score) / max(float(np.max(squares**2 @ working.weights)) / 3.0, 1.0)
    return gain >= max(RESOLUTION.least_gain, RESOLUTION.least_gain_per_row * working.n)
