"""Averages of a model over its columns, taken as independent of each other.

A missing value in a column that had none gets a *stand-in*: the value at which the column has its
average effect. That is a point of the domain, so whatever is proven of the model holds for the row,
with the same rounding and in every language.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from socpkern._threads import serial_blas
from socpkern._types import Floats
from socpkern.kernels._fitted import FittedTerm
from socpkern.model._units import UserUnits
from socpkern.model.outside._marginals import Marginal
from socpkern.solve._solution import Solution

# The probes are a Korobov lattice, which takes each of a column's quantiles once and needs no seed.
PROBES, LATTICE_STEP = 127, 29
# The search for a stand-in narrows its interval eightfold in each round.
CANDIDATES, ROUNDS = 17, 8


class Averages:
    """Stand-ins and probes of a model. `marginal(j)` is input j's distribution, or None."""

    def __init__(
        self, units: UserUnits, solution: Solution, marginal: Callable[[int], Marginal | None]
    ) -> None:
        self.units, self.solution, self.marginal = units, solution, marginal
        self._stand_ins: dict[int, float] = {}

    def effects(self, j: int) -> list[tuple[FittedTerm, int, tuple[int, ...]]]:
        """Return the effects that depend on an input: each one's term, place in it, and inputs."""
        terms = zip(self.solution.functions.terms, self.solution.space.terms, strict=True)
        return [
            (term, place, inputs)
            for term, (term_inputs, _) in terms
            for place, inputs in enumerate(term.effects(term_inputs))
            if j in inputs
        ]

    def probes(self, j: int) -> Floats:
        """Return points whose mean averages over the inputs that interact with this one.

        There is one point if none does. An unknown distribution is taken to be uniform.
        """
        partners = sorted({k for *_, inputs in self.effects(j) for k in inputs} - {j})
        lower, upper = self.units.domain.bounds
        points = np.tile(lower, (PROBES if partners else 1, 1))
        for count, k in enumerate(partners):
            levels = (np.arange(PROBES) * pow(LATTICE_STEP, count, PROBES) % PROBES + 0.5) / PROBES
            if (marginal := self.marginal(k)) is None:
                points[:, k] += levels * (upper[k] - lower[k])
            else:
                points[:, k] = marginal.quantiles(levels)
        return self.units.domain.move_inside(points)

    def stand_in(self, j: int) -> float:
        """Return the code that replaces a missing value of an input that has an order."""
        if j not in self._stand_ins:
            with serial_blas():
                self._stand_ins[j] = self._nearest_to_average(j)
        return self._stand_ins[j]

    def _nearest_to_average(self, j: int) -> float:
        """Minimise the squared distance, over probes and curves, from the average over an input.

        For one curve and an input without pairs the distance reaches zero, as the curve is
        continuous.
        """
        lower, upper = self.units.domain.lower[j], self.units.domain.upper[j]
        if lower == upper or not (self.effects(j) or self.solution.slopes[j].any()):
            return float(lower)
        if (marginal := self.marginal(j)) is None:
            raise ValueError(
                f'missing="average" needs the distribution of column {self.units.name(j)!r}, which '
                "this model was saved without, by an earlier socpkern: fit it again"
            )
        probes = self.probes(j)
        average = marginal.weights @ self._dependent_part(j, marginal.nodes, probes)
        candidates = np.linspace(lower, upper, CANDIDATES)
        candidates = np.union1d(candidates, np.clip(marginal.nodes, lower, upper))
        for _ in range(ROUNDS):
            best = int(
                np.square(self._dependent_part(j, candidates, probes) - average)
                .sum(axis=1)
                .argmin()
            )
            stand_in, near = candidates[best], candidates[max(best - 1, 0) : best + 2]
            candidates = np.union1d(stand_in, np.linspace(near[0], near[-1], CANDIDATES))
        return float(stand_in)

    def _dependent_part(self, j: int, codes: Floats, probes: Floats) -> Floats:
        """Return what of the standardised curves depends on an input: (codes, probes · Q)."""
        points = np.tile(probes, (len(codes), 1))
        points[:, j] = np.repeat(codes, len(probes))
        points = self.units.points(points)
        values = np.outer(points[:, j], self.solution.slopes[j])
        for term, place, _ in self.effects(j):
            values += next(term.effect_values(points, [place]))
        return values.reshape(len(codes), -1)
