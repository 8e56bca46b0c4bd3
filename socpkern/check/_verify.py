"""The way into the second proof: it picks the verifier that suits the fitted functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.check import _taylor
from socpkern.check._verification import Verification, worst
from socpkern.check.splines import _contacts, _decision
from socpkern.check.splines._stored import StoredSplines, read_splines
from socpkern.kernels._operators import Operator, along, normalised
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import Equation, Inequality, Space

__all__ = ["MAX_CELLS", "Verification", "Verifier", "verifier_of"]

MAX_CELLS = 2_000_000


def verifier_of(space: Space, functions: Functions, biases: Floats) -> Verifier:
    """Return the verifier of fitted functions."""
    if (splines := read_splines(functions)) is None:
        return Verifier(space, functions, biases)
    return SplineVerifier(space, functions, biases, splines)


@dataclass(frozen=True, eq=False)
class Verifier:
    """Examines the functions of any kernel, by Taylor's formula on boxes.

    In its methods, `unit` is the size of y, which scales every tolerance.
    """

    space: Space
    functions: Functions
    biases: Floats

    def values(self, points: Floats) -> Floats:
        """Return the functions at the points, without their intercepts: (n, Q)."""
        return self.functions.evaluate(along(self.space.n_inputs), points)

    def contact_tolerance(self, inequality: Inequality, unit: float) -> float:
        """Return how far an inequality may fall short at a contact, before `tolerance_factors`."""
        return _taylor.contact_tolerance(inequality, self.functions, self.biases, unit)

    def tolerance_factors(self, operator: Operator, points: Floats) -> Floats:
        """Return what multiplies an operator's tolerance at each point."""
        return np.ones(len(points))

    def examine(
        self,
        inequalities: Sequence[Inequality],
        equations: Sequence[Equation],
        unit: float,
        max_cells: int,
        touching: Sequence[str],
    ) -> Verification:
        """Return the worst outcome. The inequalities named in `touching` get their tolerance."""
        inputs = [term_inputs for term_inputs, _ in self.space.terms]
        arguments = inequalities, equations, unit, max_cells, touching
        return worst(_taylor.examine(self.functions, self.biases, inputs, *arguments))


@dataclass(frozen=True, eq=False)
class SplineVerifier(Verifier):
    """Examines splines and tables from their knots and coefficients, on polynomial pieces."""

    splines: StoredSplines

    def values(self, points: Floats) -> Floats:
        return self.splines.evaluate(along(self.space.n_inputs), points)

    def contact_tolerance(self, inequality: Inequality, unit: float) -> float:
        return _contacts.TOLERANCE * unit

    def tolerance_factors(self, operator: Operator, points: Floats) -> Floats:
        return _contacts.factors_at(self.splines, normalised(operator)[0], points)

    def examine(
        self,
        inequalities: Sequence[Inequality],
        equations: Sequence[Equation],
        unit: float,
        max_cells: int,
        touching: Sequence[str],
    ) -> Verification:
        splines, biases = self.splines, self.biases
        groups, others = _decision.grouped(splines, inequalities, touching)
        outcomes = [_decision.decide(splines, biases, group, unit, max_cells) for group in groups]
        outcomes += _decision.failed_equations(splines, biases, equations, unit)
        term_by_term = [
            _decision.as_convex_sum(
                splines, biases, inequality, inequality.name in touching, unit, max_cells
            )
            for inequality in others
        ]
        outcomes += [outcome for outcome in term_by_term if outcome is not None]
        others = [
            inequality
            for inequality, outcome in zip(others, term_by_term, strict=True)
            if outcome is None
        ]
        # Slanted regions and other full Hessians remain. Taylor's formula needs numbers in every
        # input, and its tolerance at a contact is not that of splines, so they get none.
        if others and splines.is_numeric:
            outcomes.append(super().examine(others, (), unit, max_cells, ()))
        else:
            outcomes += [
                Verification(None, -np.inf, None, inequality.name) for inequality in others
            ]
        return worst(outcomes)
