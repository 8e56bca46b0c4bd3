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
from socpkern.kernels.splines._table import Table, Term
from socpkern.tuning._evidence import RIDGES, least_residual
from socpkern.tuning.terms._gram import RidgeFactors, TermGram


@dataclass(frozen=True)
class WeightUpdates:
    """How the terms' ridges are found, and how much exactness that needs."""

    most: int = 15  # the ridges are updated at most so many times
    prior: float = 1.0  # so many degrees of freedom draw a term's variance to the mean of its kind
    # The mean of a kind's variances is a power mean with this exponent. Under a plain mean, one
    # strong term would roughen all others.
    power: float = 0.25
    # Data whose whole fit has a χ² below `clear` may be all noise. As it falls to zero, up to
    # `sparsity` degrees of freedom draw each variance to zero.
    clear: float = 50.0
    sparsity: float = 0.2
    # The updates end when the score changes by less than `least_tolerance`. On a sampled Gram
    # matrix, so much for each degree of freedom or for each point will do, whichever is less.
    tolerance_per_freedom: float = 0.03
    tolerance_per_point: float = 2e-4  # conjugate gradients may leave as much
    least_tolerance: float = 0.1
    same_weights: float = 0.15  # a sampled Gram matrix is kept until the weights change by so much
    most_steps: int = 30  # conjugate gradients take at most so many steps
    leftover: float = 0.1  # a step of conjugate gradients gains about this share of the last one


UPDATES = WeightUpdates()


class TermFit(NamedTuple):
    """A table's fit at some ridges: its `separate_ridges`, and then one for each term."""

    ridges: Floats
    score: float
    w: Floats  # (targets, features), the intercept last
    values: Floats  # (targets, points)
    freedoms: Floats  # for each ridge
    precisions: Floats  # n / σ² of each target


def line_places(table: Table) -> dict[int, int]:
    """Return the place among the features of each column's straight line."""
    mains = ((term.inputs[0], term.span.start) for term in table.terms if len(term.inputs) == 1)
    return {j: start + line for j, start in mains if (line := table.factor(j).line) is not None}


class SeparateRidge(NamedTuple):
    """Features of a numeric column that have a ridge apart from that of its curve."""

    column: int
    features: slice
    scale: str  # the field of the column that multiplies them


def separate_ridges(table: Table) -> list[SeparateRidge]:
    """Return the straight lines, and each column's extra states.

    A strong effect of a special or a missing value says nothing of how much its curve bends.
    """
    parts = [
        SeparateRidge(j, slice(place, place + 1), "slope")
        for j, place in line_places(table).items()
    ]
    for term in (term for term in table.terms if len(term.inputs) == 1):
        coding, stop = table.factor(term.inputs[0]).coding, term.span.stop
        if count := len(coding.special_values) + coding.takes_missing:
            parts.append(SeparateRidge(term.inputs[0], slice(stop - count, stop), "extra_scale"))
    return parts


def _kind(table: Table, term: Term) -> str:
    """Name the terms whose variances are drawn together.

    A numeric column of two values is a straight line, and says nothing of how much curves bend.
    """
    factors = [table.factor(j) for j in term.inputs]
    if len(factors) == 1 and not factors[0].coding.levels and factors[0].line is None:
        return "slope"
    is_straight = all(factor.is_straight for factor in factors)
    return str((len(factors), term.level_axis is None, is_straight))


def with_weights(table: Table, ridges: Floats) -> tuple[Table, float]:
    """Return the table and the one ridge that amount to these ridges."""
    columns: list[Any] = list(table.columns)
    of_terms = ridges[-len(table.groups) :]
    for (j, _, scale), ridge in zip(separate_ridges(table), ridges, strict=False):
        scaled = getattr(columns[j], scale) * math.sqrt(of_terms[table.groups.index((j,))] / ridge)
        columns[j] = replace(columns[j], **{scale: scaled})
    weights = tuple((of_terms.min() / of_terms).tolist())
    return replace(table, columns=tuple(columns), weights=weights), float(of_terms.min())


class TermRegression:
    """Ridge regressions on a table of unit weights, with an intercept.

    An `earlier` regression on the same points spares the work on the terms that both have.
    """

    def __init__(
        self, design: TableDesign, working: Regression, earlier: TermRegression | None = None
    ) -> None:
        weights, equations = working.weights, working.equations
        self.design, self.table = design, design.table
        #: The (equations, features) coefficients of the noiseless observations.
        self.equation_rows = (
            np.zeros((0, design.width)) if equations is None else equations.rows(design)
        )
        table, separate = self.table, separate_ridges(self.table)
        sizes = np.array([term.span.stop - term.span.start for term in table.terms])
        #: For each feature but the intercept, the place of its ridge.
        self.ridge_of: Indices = np.repeat(len(separate) + np.arange(len(sizes)), sizes)
        for place, ridge in enumerate(separate):
            self.ridge_of[ridge.features] = place
        kinds = [ridge.scale for ridge in separate] + [_kind(table, term) for term in table.terms]
        #: For each ridge, a number that it shares with those of like terms, such as all lines.
        self.kinds = np.unique(kinds, return_inverse=True)[1]
        earlier_gram = earlier.gram if earlier and earlier.has_gram_for(working) else None
        self.gram: TermGram = TermGram(design, weights, self.equation_rows, earlier_gram)
        self.is_exact = self.gram.is_exact

    def has_gram_for(self, working: Regression) -> bool:
        """Say whether its Gram matrix can stand for that of another regression."""
        if bool(len(self.equation_rows)) != (working.equations is not None):
            return False
        change = np.abs(working.weights - self.gram.weights).sum()
        return bool(change <= (1e-12 if self.is_exact else UPDATES.same_weights))

    def optimise(
        self, working: Regression, ridges: Floats, start: TermFit | None, most: int = UPDATES.most
    ) -> TermFit:
        """Raise the marginal likelihood. `start` may be the fit of a table with fewer terms."""
        by_points = 0.0 if self.is_exact else UPDATES.tolerance_per_point * len(working.weights)
        system = _System(self, ridges)
        w, values, residual = self._solve(working, system, start, by_points)
        first = fit = self._scored(working, system, w, values, residual)
        for _ in range(most - 1):
            # A change of the ridges moves the solution without a pass over the points.
            last, penalties, system = fit, system.penalties, _System(self, self.updated(fit))
            descent = (penalties - system.penalties) * w
            step = system.solve(descent)
            residual = residual - (descent * (w + step)).sum(axis=1)
            w = w + step
            fit = self._scored(working, system, w, values, residual)
            tolerance = min(UPDATES.tolerance_per_freedom * fit.freedoms.sum(), by_points)
            if abs(last.score - fit.score) < max(tolerance, UPDATES.least_tolerance):
                break
        if fit is first:
            return fit
        values = self.design.predict(w)
        return self._scored(working, system, w, values, self._residual(working, system, w, values))

    def updated(self, fit: TermFit) -> Floats:
        """Return the next ridges: each variance goes to ‖w‖² over the degrees of freedom."""
        square_norms = np.bincount(self.ridge_of, fit.precisions @ fit.w[:, :-1] ** 2 / len(fit.w))
        counts = np.maximum(np.bincount(self.kinds), 1)
        typical = (np.bincount(self.kinds, fit.ridges**-UPDATES.power) / counts)[self.kinds]
        typical **= 1.0 / UPDATES.power
        doubt = UPDATES.sparsity * (1.0 - self.clarity(fit))
        variances = (square_norms + UPDATES.prior * typical) / (
            fit.freedoms + UPDATES.prior + doubt
        )
        return np.clip(1.0 / variances, RIDGES[-1], RIDGES[0])

    def clarity(self, fit: TermFit) -> float:
        """Return how clearly a fit stands out from noise, from 0 to 1."""
        weights = self.gram.weights
        centred = fit.values - (fit.values @ weights)[:, None]
        return min(float(np.max(fit.precisions * (centred**2 @ weights))) / UPDATES.clear, 1.0)

    def _solve(
        self, working: Regression, system: _System, start: TermFit | None, tolerance: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return w, its values and its penalised mean square, by conjugate gradients.

        The loop carries the values at the points, and stops before it forms the next gradient. That
        saves one of its few passes over the points against the shared `conjugate_gradients`.
        """
        w, values = np.zeros((len(working.means), self.design.width)), np.zeros_like(working.means)
        if start is not None and len(start.w) == len(w):
            w[:, : start.w.shape[1] - 1], w[:, -1] = start.w[:, :-1], start.w[:, -1]
            values = start.values
        direction, last = np.zeros_like(w), np.ones(len(w))
        for _ in range(UPDATES.most_steps):
            descent = self.design.sums(working.weights * (working.means - values))
            descent += (
                self._equation_residuals(working, w) @ self.equation_rows - system.penalties * w
            )
            step = system.solve(descent)
            decrement = (step * descent).sum(axis=1)
            direction, last = step + (decrement / last)[:, None] * direction, decrement + TINY
            change = self.design.predict(direction)
            curvature = change**2 @ working.weights + direction**2 @ system.penalties
            length = decrement / (
                curvature + ((direction @ self.equation_rows.T) ** 2).sum(axis=1) + TINY
            )
            w, values = w + length[:, None] * direction, values + length[:, None] * change
            residual = self._residual(working, system, w, values)
            gain = np.mean(working.precision(residual) * length * decrement)
            if self.is_exact or UPDATES.leftover * gain < tolerance:
                break
        return w, values, residual

    def _equation_residuals(self, working: Regression, w: Floats) -> Floats:
        """Return the (targets, equations) residuals."""
        return (
            0.0 if working.equations is None else working.equations.values
        ) - w @ self.equation_rows.T

    def _residual(self, working: Regression, system: _System, w: Floats, values: Floats) -> Floats:
        """Return each target's penalised mean square."""
        squares = (working.means - values) ** 2 @ working.weights + working.scatter
        squares += (self._equation_residuals(working, w) ** 2).sum(axis=1)
        return squares + w**2 @ system.penalties + _least_residual(working)

    def _scored(
        self, working: Regression, system: _System, w: Floats, values: Floats, residual: Floats
    ) -> TermFit:
        residual = np.maximum(residual, _least_residual(working))
        score = float(working.misfit(residual, 1).mean() + system.complexity)
        return TermFit(
            system.ridges, score, w, values, system.freedoms, working.precision(residual)
        )


class _System(RidgeFactors):
    """The Gram matrix plus the ridges, with what the score takes from it."""

    def __init__(self, regression: TermRegression, ridges: Floats) -> None:
        advance()
        self.ridges, self.penalties = ridges, np.append(ridges[regression.ridge_of], 0.0)
        super().__init__(regression.gram, self.penalties)
        shares = 1.0 - (self.penalties * self.inverse_diagonal)[:-1]
        self.freedoms = np.maximum(np.bincount(regression.ridge_of, shares), 1e-9)
        self.complexity = self.log_determinant - np.log(self.penalties[:-1]).sum()


def _least_residual(working: Regression) -> Floats:
    return least_residual(working.means**2 @ working.weights + working.scatter)
