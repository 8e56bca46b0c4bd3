"""Branch and bound by Taylor's formula. It uses neither the coverings nor the solver's rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from socpkern._types import EPS, Floats, Indices
from socpkern.check._gaussian import BernsteinMinimiser, gaussian_term
from socpkern.check._verification import Verification
from socpkern.coverings._cells import Cells, grid
from socpkern.coverings._regions import Box, ConvexRegion
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._operators import Operator, differentiate, on_coordinates
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import Equation, Inequality, extreme_eigenvalue

MAX_ROUNDS = 2000
# Once a shape is proven, a few more rounds raise its margin towards this share of the least value.
SHARPNESS, SHARPENING_ROUNDS = 0.1, 3
# A contact may fall short by this many rounding allowances: the final check's, and this proof's.
CONTACT_ALLOWANCES = 4
# In up to this many inputs, second derivatives are worth computing.
FEW_INPUTS = 8
# On a cell with up to this many corners, a Hessian's linear part is minimised exactly, at them.
FEW_CORNERS = 32


class TaylorMinimiser:
    """Brackets the minimum, on a region, of some of φ's terms plus a trend.

    The minimum lies between the least of `bounds`, which has a lower bound for each cell, and
    `least`, the value at `point`. `wide` lists the inputs along which the region has a width.
    Several operators are the entries of a Hessian, whose least eigenvalue is then minimised.
    """

    def __init__(
        self,
        operators: tuple[Operator, ...],
        terms: list[FittedTerm],
        slopes: Floats,
        region: ConvexRegion,
    ) -> None:
        self.operators, self.terms, self.slopes, self.region = operators, terms, slopes, region
        self.norms = [float(term.norms()[0]) for term in terms]
        self.cells = grid(*region.bounds, 1)
        self.wide = np.flatnonzero(self.cells.widths[0]).tolist()
        spare_orders = [term.kernel.smoothness - operators[0].order for term in terms]
        self.order = int(min([2 if len(self.wide) <= FEW_INPUTS else 1, *spare_orders]))
        # In many inputs a cell is dear and splitting helps little, so it is charged as several.
        self.cost = max(len(self.wide) ** 2 // (16 if len(self.wide) <= FEW_INPUTS else 1), 1)
        self.least, self.point = math.inf, self.cells.centres[0]
        self.bounds, self.axes = self._examine(self.cells)

    def _entries(self, points: Floats, *inputs: int) -> Floats:
        """Return the operators at the points, differentiated along the inputs.

        Beyond the order of the Taylor expansion, only the trend is differentiated.
        """
        values = np.zeros((len(points), len(self.operators)))
        for i, operator in enumerate(differentiate(entry, *inputs) for entry in self.operators):
            values[:, i] = on_coordinates(operator, points) @ self.slopes
            for term in self.terms if len(inputs) <= self.order else ():
                values[:, i] += term.evaluate(operator, points)[:, 0]
        return values

    def _examine(self, cells: Cells) -> tuple[Floats, Indices]:
        """Return a lower bound on each cell, and the input along which to split it."""
        centres = cells.centres
        half = np.maximum(cells.upper - centres, centres - cells.lower) * (1.0 + 4.0 * EPS)
        values, steps = self._entries(centres), np.zeros((*half.shape, len(self.operators)))
        for j in self.wide:
            steps[:, j] = self._entries(centres, j) * half[:, [j]]
        if values.shape[1] > 1 and 2 ** len(self.wide) <= FEW_CORNERS:
            signs = Cells(-np.sign(half[:1]), np.sign(half[:1])).nodes()[0]
            linear = extreme_eigenvalue(values[:, None] + signs @ steps, 0).min(axis=1)
        else:
            linear = extreme_eigenvalue(values, 0) - extreme_eigenvalue(np.abs(steps).sum(1), -1)
        taylor = linear - extreme_eigenvalue(self._beyond_linear(cells, half), -1)

        probes = self.region.move_inside(centres - np.sign(steps[:, :, 0]) * half)
        eigenvalues = extreme_eigenvalue(np.vstack([values, self._entries(probes)]), 0)
        eigenvalues[: len(cells)][(self.region.move_inside(centres) != centres).any(axis=1)] = (
            np.inf
        )
        if eigenvalues.min() < self.least:
            self.least, self.point = (
                float(eigenvalues.min()),
                np.vstack([centres, probes])[eigenvalues.argmin()],
            )
        return np.maximum(taylor, self._crude(cells)), self._longest(cells, half, steps)

    def _beyond_linear(self, cells: Cells, half: Floats) -> Floats:
        """Bound the rest of Taylor's expansion, by cell and operator."""
        total = np.zeros((len(cells), len(self.operators)))
        for inputs in itertools.combinations_with_replacement(self.wide, self.order):
            weight = half[:, list(inputs)].prod(axis=1, keepdims=True)
            if self.order == 2:
                second = self._entries(cells.centres, *inputs)
                square = inputs[0] == inputs[1]
                weight *= 0.5 if square else 1.0
                helps = square and len(self.operators) == 1  # upward curvature costs nothing
                total += weight * (np.maximum(-second, 0.0) if helps else np.abs(second))
            for i, operator in enumerate(differentiate(entry, *inputs) for entry in self.operators):
                for term, norm in zip(self.terms, self.norms, strict=True):
                    change = term.kernel.modulus(operator, cells.lower, cells.upper, half, np.inf)
                    # A Lipschitz derivative has made only part of its change along the way.
                    lipschitz = term.kernel.smoothness > operator.order
                    total[:, i] += weight[:, 0] * norm * change / (1 + lipschitz * self.order)
        return total

    def _longest(self, cells: Cells, half: Floats, steps: Floats) -> Indices:
        """Return the input along which the function may change most."""
        change = np.abs(steps).sum(axis=2) + 1e-300 * half
        for j, (term, norm) in itertools.product(
            self.wide, zip(self.terms, self.norms, strict=True)
        ):
            side = np.where(np.arange(half.shape[1]) == j, half, 0.0)
            for operator in self.operators:
                change[:, j] += norm * term.kernel.modulus(
                    operator, cells.lower, cells.upper, side, np.inf
                )
        return change.argmax(axis=1)

    def _crude(self, cells: Cells) -> Floats:
        """Return the trend's least value less sup ‖Φ‖ · ‖φ‖, which needs no small cells."""
        ends = [
            on_coordinates(self.operators[0], x) * self.slopes for x in (cells.lower, cells.upper)
        ]
        bound = np.minimum(*ends).sum(axis=1)
        for term, norm in zip(self.terms, self.norms, strict=True):
            sizes = [term.kernel.sup_norm(op, cells.lower, cells.upper) for op in self.operators]
            bound -= norm * extreme_eigenvalue(np.column_stack(sizes), -1)
        return np.asarray(bound)

    def split_below(self, level: float, most: int) -> int:
        """Split up to `most` of the cells whose bound is below the level; return how many."""
        chosen = np.flatnonzero(self.bounds < level) if self.wide else np.zeros(0, dtype=int)
        if len(chosen) > most:
            chosen = chosen[np.argpartition(self.bounds[chosen], most)[:most]]
        if len(chosen):
            halves = self.cells[chosen].split(self.axes[chosen]).within(self.region)
            kept = np.delete(np.arange(len(self.cells)), chosen)
            bounds, axes = (
                self._examine(halves) if len(halves) else (self.bounds[:0], self.axes[:0])
            )
            self.cells = self.cells[kept] + halves
            self.bounds = np.append(self.bounds[kept], bounds)
            self.axes = np.append(self.axes[kept], axes)
        return len(chosen)


Minimiser = TaylorMinimiser | BernsteinMinimiser


def _minimiser(
    operators: tuple[Operator, ...], terms: list[FittedTerm], slopes: Floats, region: ConvexRegion
) -> Minimiser:
    """Return the fastest minimiser that suits these terms."""
    if len(operators) == len(terms) == 1 and (term := gaussian_term(terms[0], region)):
        return BernsteinMinimiser(operators[0], term, slopes, region)
    return TaylorMinimiser(operators, terms, slopes, region)


def _separated(
    inequality: Inequality, phi: Functions, inputs: list[tuple[int, ...]]
) -> list[Minimiser]:
    """Split the box around the region into independent problems, one for each term."""
    (lower, upper), minimisers = inequality.region.bounds, []
    unused = tuple(set(range(len(lower))).difference(*inputs))
    for term_inputs, term in [
        *zip(inputs, phi.terms, strict=True),
        *[(unused, None)] * bool(unused),
    ]:
        is_used = np.isin(np.arange(len(lower)), term_inputs)
        acts = term is not None and any(map(term.kernel.acts, inequality.operators))
        box = Box(lower, np.where(is_used, upper, lower))
        terms = [term] if term is not None and acts else []
        minimisers.append(_minimiser(inequality.operators, terms, phi.slopes[:, 0] * is_used, box))
    return minimisers


def _decide(
    minimisers: list[Minimiser], level: float, allowance: float, budget: int
) -> Verification:
    """Decide whether the minima and the level add up to at least zero."""
    sharpening, cost = SHARPENING_ROUNDS, max(minimiser.cost for minimiser in minimisers)
    for _ in range(MAX_ROUNDS):
        lower = level - allowance + sum(float(minimiser.bounds.min()) for minimiser in minimisers)
        upper = level + sum(minimiser.least for minimiser in minimisers)
        if upper < -allowance:
            witness = minimisers[0].point.copy()
            for minimiser in minimisers[1:]:
                witness[minimiser.wide] = minimiser.point[minimiser.wide]
            return Verification(False, upper, witness)
        sharpening -= lower >= 0.0
        if lower >= 0.0 and (lower >= SHARPNESS * (upper - allowance) or sharpening < 0):
            break
        # Within rounding of zero nothing can be proven, but a witness may still turn up.
        allowed_gap = (
            (1.0 - SHARPNESS) * (upper - allowance) if upper > allowance else upper + 2 * allowance
        )
        most = min(max(budget, 0), 50_000) // cost
        count = sum(
            minimiser.split_below(minimiser.least - allowed_gap / len(minimisers), most)
            for minimiser in minimisers
        )
        budget -= 2 * cost * count
        if not count:
            break
    return Verification(True if lower >= 0.0 else None, lower)


def contact_tolerance(
    inequality: Inequality, functions: Functions, biases: Floats, unit: float
) -> float:
    """Return how far an inequality may fall short at a contact.

    The final check leaves it within half its tolerance and one allowance of its bound.
    """
    allowance = inequality.allowance(
        functions, biases, [term.rounding() for term in functions.terms]
    )
    return inequality.contact_tolerance(functions, unit, CONTACT_ALLOWANCES * allowance)


def examine(
    functions: Functions,
    biases: Floats,
    inputs: list[tuple[int, ...]],
    inequalities: Sequence[Inequality],
    equations: Sequence[Equation],
    unit: float,
    max_cells: int,
    touching: Sequence[str] = (),
) -> list[Verification]:
    """Examine each constraint. `inputs` are those of each of the kernel's terms.

    The inequalities named in `touching` may fall short by the tolerance of an equality.
    """
    outcomes, roundings = [], [term.rounding() for term in functions.terms]
    for inequality in inequalities:
        phi, level = inequality.phi(functions), inequality.level(biases)
        allowance = inequality.allowance(functions, biases, roundings)
        tolerance = (
            contact_tolerance(inequality, functions, biases, unit)
            if inequality.name in touching
            else 0.0
        )
        level += tolerance
        is_one_term = len(inputs[0]) == len(phi.slopes)
        outcome = (
            None
            if is_one_term
            else _decide(_separated(inequality, phi, inputs), level, allowance, max_cells)
        )
        if outcome is None or not (outcome.holds or isinstance(inequality.region, Box)):
            terms = [term for term in phi.terms if any(map(term.kernel.acts, inequality.operators))]
            joint = _minimiser(inequality.operators, terms, phi.slopes[:, 0], inequality.region)
            outcome = _decide([joint], level, allowance, max_cells)
        margin = inequality.scale * (outcome.margin - tolerance)
        outcomes.append(Verification(outcome.holds, margin, outcome.witness, inequality.name))
    for equation in equations:
        if (misfit := equation.misfit(functions, biases, unit)) > 0.0:
            witness = equation.points[0] if len(equation.points) == 1 else None
            outcomes.append(Verification(False, -misfit, witness, equation.name))
    return outcomes
