"""A ridge for each term of a table, by Fellner and Schall's update of the marginal likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from socpkern._progress import advance
from socpkern._types import TINY, Floats, Indices
from socpkern.families._working import Regression
from socpkern.kernels.splines._design import TableDesign
from socpkern.kernels.splines._table import Table
from socpkern.tuning._evidence import RESOLUTION, RIDGES
from socpkern.tuning.terms._gram import RidgeFactors, TermGram


@dataclass(frozen=True)
class WeightUpdates:
    """How the terms' ridges are found, and how much exactness that needs."""

    most: int = 15  # updates
    prior: float = 1.0  # degrees of freedom that draw a term's variance to the mean of its kind
    power: float = 0.25  # of that mean; under a plain one, one strong term would roughen all others
    # Data whose whole fit has a χ² below `clear` may be all noise. As it falls to zero, up to
    # `sparsity` degrees of freedom draw each variance to zero.
    clear: float = 50.0
    sparsity: float = 0.2
    settled: float = 0.1  # the change in the score at which the ridges are left
    settled_share: float = 2e-4  # or this for each point, as a large fit would not feel it
    same_weights: float = 0.15  # the total change in the weights up to which a Gram matrix serves
    most_steps: int = 30  # of conjugate gradients
    leftover: float = 0.1  # of a step's gain: about what the next step would gain


UPDATES = WeightUpdates()


class TermFit(NamedTuple):
    """A table's fit at some ridges: one for each of its `own_parts`, then one for each term."""

    ridges: Floats
    score: float
    w: Floats  # (targets, features), the intercept last
    values: Floats  # (targets, points)
    freedoms: Floats  # for each ridge
    precisions: Floats  # n / σ² of each target


def lines(table: Table) -> dict[int, int]:
    """Return the place among the features of each column's straight line."""
    mains = ((term.inputs[0], term.span.start) for term in table.terms if len(term.inputs) == 1)
    return {j: start + line for j, start in mains if (line := table.factor(j).line) is not None}


class OwnRidge(NamedTuple):
    """Features of a numeric column that have a ridge of their own, apart from its curve's."""

    column: int
    features: slice
    scale: str  # the field of the column that multiplies them


def own_parts(table: Table) -> list[OwnRidge]:
    """Return the straight lines, and each column's extra states.

    A strong effect of a special or a missing value says nothing of how much its curve bends.
    """
    parts = [OwnRidge(j, slice(place, place + 1), "slope") for j, place in lines(table).items()]
    for term in (term for term in table.terms if len(term.inputs) == 1):
        coding, stop = table.factor(term.inputs[0]).coding, term.span.stop
        if count := len(coding.special_values) + coding.takes_missing:
            parts.append(OwnRidge(term.inputs[0], slice(stop - count, stop), "extra_scale"))
    return parts


def with_weights(table: Table, ridges: Floats) -> tuple[Table, float]:
    """Return the table and the one ridge that amount to these ridges."""
    columns: list[Any] = list(table.columns)
    own = ridges[-len(table.groups) :]
    for (j, _, scale), ridge in zip(own_parts(table), ridges, strict=False):
        value = getattr(columns[j], scale) * math.sqrt(own[table.groups.index((j,))] / ridge)
        columns[j] = replace(columns[j], **{scale: value})
    weights = tuple((own.min() / own).tolist())
    return replace(table, columns=tuple(columns), weights=weights), float(own.min())


class TermRegression:
    """Ridge regressions on a table of unit weights, with an intercept.

    An `earlier` regression on the same points spares the work on the terms that both have.
    """

    def __init__(
        self, design: TableDesign, working: Regression, earlier: TermRegression | None = None
    ) -> None:
        weights, equations = working.weights, working.equations
        self.design, self.table = design, design.table
        #: The equations' coefficients.
        self.rows = np.zeros((0, design.width)) if equations is None else equations.rows(design)
        table, parts = self.table, own_parts(self.table)
        sizes = np.array([term.span.stop - term.span.start for term in table.terms])
        #: For each feature but the intercept, the place of its ridge.
        self.owners: Indices = np.repeat(len(parts) + np.arange(len(sizes)), sizes)
        for place, part in enumerate(parts):
            self.owners[part.features] = place
        kinds = [part.scale for part in parts]
        for term in table.terms:
            is_line = all(table.factor(j).is_straight for j in term.inputs)
            kinds.append(str((len(term.inputs), term.level_axis is None, is_line)))
        self.kinds = np.unique(kinds, return_inverse=True)[1]
        lent = earlier.gram if earlier and earlier.serves(working) else None
        self.gram: TermGram = TermGram(design, weights, self.rows, lent)
        self.is_exact = self.gram.is_exact

    def serves(self, working: Regression) -> bool:
        """Say whether its Gram matrix can stand for that of another regression."""
        if bool(len(self.rows)) != (working.equations is not None):
            return False
        change = np.abs(working.weights - self.gram.weights).sum()
        return bool(change <= (1e-12 if self.is_exact else UPDATES.same_weights))

    def optimise(
        self, working: Regression, ridges: Floats, start: TermFit | None, most: int = UPDATES.most
    ) -> TermFit:
        """Raise the marginal likelihood. `start` may be the fit of a table with fewer terms."""
        settled = UPDATES.settled
        if not self.is_exact:
            settled = max(settled, UPDATES.settled_share * len(working.weights))
        system = _System(self, ridges)
        w, values, residual = self._solve(working, system, start, settled)
        first = fit = self._scored(working, system, w, values, residual)
        for _ in range(most - 1):
            # A change of the ridges moves the solution without a pass over the points.
            last, penalties, system = fit, system.penalties, _System(self, self.updated(fit))
            descent = (penalties - system.penalties) * w
            step = system.solve(descent)
            residual = residual - (descent * (w + step)).sum(axis=1)
            w = w + step
            fit = self._scored(working, system, w, values, residual)
            if abs(last.score - fit.score) < settled:
                break
        if fit is first:
            return fit
        values = self.design.predict(w)
        return self._scored(working, system, w, values, self._residual(working, system, w, values))

    def updated(self, fit: TermFit) -> Floats:
        """Return the next ridges: each variance goes to ‖w‖² over the degrees of freedom."""
        energies = np.bincount(self.owners, fit.precisions @ fit.w[:, :-1] ** 2 / len(fit.w))
        counts = np.maximum(np.bincount(self.kinds), 1)
        typical = (np.bincount(self.kinds, fit.ridges**-UPDATES.power) / counts)[self.kinds]
        typical **= 1.0 / UPDATES.power
        doubt = UPDATES.sparsity * (1.0 - self.clarity(fit))
        variances = (energies + UPDATES.prior * typical) / (fit.freedoms + UPDATES.prior + doubt)
        return np.clip(1.0 / variances, RIDGES[-1], RIDGES[0])

    def clarity(self, fit: TermFit) -> float:
        """Return how clearly a fit stands out from noise, from 0 to 1."""
        weights = self.gram.weights
        centred = fit.values - (fit.values @ weights)[:, None]
        return min(float(np.max(fit.precisions * (centred**2 @ weights))) / UPDATES.clear, 1.0)

    def _solve(
        self, working: Regression, system: _System, start: TermFit | None, settled: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return w, its values and its penalised mean square, by conjugate gradients."""
        w, values = np.zeros((len(working.means), self.design.width)), np.zeros_like(working.means)
        if start is not None and len(start.w) == len(w):
            w[:, : start.w.shape[1] - 1], w[:, -1] = start.w[:, :-1], start.w[:, -1]
            values = start.values
        direction, last = np.zeros_like(w), np.ones(len(w))
        for _ in range(UPDATES.most_steps):
            descent = self.design.sums(working.weights * (working.means - values))
            descent += self._misses(working, w) @ self.rows - system.penalties * w
            step = system.solve(descent)
            promise = (step * descent).sum(axis=1)
            direction, last = step + (promise / last)[:, None] * direction, promise + TINY
            change = self.design.predict(direction)
            curvature = change**2 @ working.weights + direction**2 @ system.penalties
            length = promise / (curvature + ((direction @ self.rows.T) ** 2).sum(axis=1) + TINY)
            w, values = w + length[:, None] * direction, values + length[:, None] * change
            residual = self._residual(working, system, w, values)
            gain = np.mean(working.precision(residual) * length * promise)
            if self.is_exact or UPDATES.leftover * gain < settled:
                break
        return w, values, residual

    def _misses(self, working: Regression, w: Floats) -> Floats:
        """Return the (targets, equations) residuals."""
        return (0.0 if working.equations is None else working.equations.values) - w @ self.rows.T

    def _residual(self, working: Regression, system: _System, w: Floats, values: Floats) -> Floats:
        squares = (working.means - values) ** 2 @ working.weights + working.scatter
        squares += (self._misses(working, w) ** 2).sum(axis=1)
        return squares + w**2 @ system.penalties + _residual_floor(working)

    def _scored(
        self, working: Regression, system: _System, w: Floats, values: Floats, residual: Floats
    ) -> TermFit:
        residual = np.maximum(residual, _residual_floor(working))
        score = float(working.misfit(residual, 1).mean() + system.complexity)
        return TermFit(
            system.ridges, score, w, values, system.freedoms, working.precision(residual)
        )


class _System(RidgeFactors):
    """The Gram matrix plus the ridges, with what the score takes from it."""

    def __init__(self, regression: TermRegression, ridges: Floats) -> None:
        advance()
        self.ridges, self.penalties = ridges, np.append(ridges[regression.owners], 0.0)
        super().__init__(regression.gram, self.penalties)
        shares = 1.0 - (self.penalties * self.inverse_diagonal)[:-1]
        self.freedoms = np.maximum(np.bincount(regression.owners, shares), 1e-9)
        self.complexity = self.log_determinant - np.log(self.penalties[:-1]).sum()


def _residual_floor(working: Regression) -> Floats:
    return RESOLUTION * (working.means**2 @ working.weights + working.scatter) + TINY
