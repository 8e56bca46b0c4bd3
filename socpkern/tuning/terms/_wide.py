"""A wide table's column starts as a straight line, and gets a curve if the data ask for one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from socpkern._types import Floats
from socpkern.families._working import Regression
from socpkern.kernels.splines._table import Table
from socpkern.tuning._factors import COLUMNS, FactorMaker
from socpkern.tuning.terms._ridges import TermFit


@dataclass(frozen=True)
class Screening:
    """Which columns get curves."""

    bins: int = 5  # the mean residuals are tested in so many bins of equal size
    least_score: float = 18.5  # χ² on 4 degrees of freedom exceeds this once in a thousand times


SCREENING = Screening()


def with_curves(
    table: Table, fit: TermFit, working: Regression, maker: FactorMaker
) -> Table | None:
    """Return the table with curves for its straight columns of a clear effect, if there are any."""
    scores = {}
    for term in table.terms:
        factor = table.factor(j := term.inputs[0])
        if len(term.inputs) == 1 and factor.is_straight:
            x = maker.points[:, j]
            line = fit.w[:, term.span] @ factor.times(x, 0, factor.loadings)
            scores[j] = _score(
                x, working.means - fit.values + line, working.weights, fit.precisions
            )
    clear = sorted((j for j in scores if scores[j] > SCREENING.least_score), key=scores.__getitem__)
    if not (chosen := clear[-COLUMNS.most_curves :]):
        return None
    columns = list(table.columns)
    for j in chosen:
        columns[j] = maker.factor(j, maker.knots_for(len(chosen)))
    return replace(table, columns=tuple(columns))


def _score(x: Floats, residuals: Floats, weights: Floats, precisions: Floats) -> float:
    """Return the χ² of the (targets, points) residuals' means in bins of x."""
    ends = np.quantile(x, np.linspace(0, 1, SCREENING.bins + 1)[1:-1], method="lower")
    bins = ends.searchsorted(x) + ends.searchsorted(x, side="right")  # a tie has a bin of its own
    totals = np.bincount(bins, weights)
    sums = np.array([np.bincount(bins, weights * target) for target in residuals])[:, totals > 0.0]
    return float(np.mean(precisions * (sums**2 / totals[totals > 0.0]).sum(axis=1)))
