"""Branch and bound on a function of a Gaussian kernel, for more inputs than Taylor's formula bears.

On a cell, the function is within a multiple of its norm of its tensor Chebyshev interpolant, and
that polynomial is at least its least Bernstein coefficient. Each cell gets the least degrees that
may decide it. No spline, buffer or row of the fit is used.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from socpkern._types import EPS, TINY, Floats, Indices
from socpkern.coverings._regions import ConvexRegion
from socpkern.kernels._fitted import KERNEL_ULPS, FittedTerm
from socpkern.kernels._functionals import Expansion, magnitudes
from socpkern.kernels._operators import Operator, constant_term, on_coordinates
from socpkern.kernels._separable import Separable, bell_norm, gaussian_parts, sum_of_products


@dataclass(frozen=True)
class BernsteinSettings:
    """How much work a cell gets."""

    # The numbers of inputs it serves. In fewer, Taylor's formula is fast; in more, no tensor fits.
    inputs: range = range(3, 11)
    highest_degree: int = 9  # each degree doubles the rounding of the Bernstein coefficients
    most_coefficients: int = 120_000  # with more, two half cells of lower degree are cheaper
    error_share: float = 0.15  # the share of a cell's slack that interpolation may use up
    kept_tables: int = 768  # cells share their sides, so the factors along a side are kept
    cost: int = 8  # one cell here takes as long as this many of Taylor's formula


SETTINGS = BernsteinSettings()


def gaussian_term(term: FittedTerm, region: ConvexRegion) -> Expansion | None:
    """Return the term if `BernsteinMinimiser` suits it on this region."""
    lower, upper = region.bounds
    is_wide = np.count_nonzero(upper > lower) in SETTINGS.inputs
    if is_wide and isinstance(term, Expansion) and gaussian_parts(term.kernel, len(lower)):
        return term
    return None


class _Rule(NamedTuple):
    """Chebyshev interpolation on [0, 1], in the Bernstein basis."""

    nodes: Floats
    to_coefficients: Floats  # from the values at the nodes
    to_values: Floats  # from the coefficients, at equal steps from 0 to 1
    gain: float  # how much `to_coefficients` can enlarge an error


@functools.cache
def _rule(degree: int) -> _Rule:
    nodes = 0.5 - 0.5 * np.cos((np.arange(degree + 1) + 0.5) * (np.pi / (degree + 1)))
    exact, columns = [Fraction(node) for node in nodes.tolist()], []
    for node in exact:
        lagrange = [Fraction(1)]  # by powers of t / (1 − t), in exact arithmetic
        for other in (other for other in exact if other != node):
            pairs = zip([*lagrange, Fraction()], [Fraction(), *lagrange], strict=True)
            lagrange = [((1 - other) * b - other * a) / (node - other) for a, b in pairs]
        columns.append(
            [float(coefficient / math.comb(degree, i)) for i, coefficient in enumerate(lagrange)]
        )
    matrix, powers = np.array(columns).T, np.arange(degree + 1)
    t = powers[:, None] / max(degree, 1)
    values = t**powers * (1.0 - t) ** powers[::-1] * [math.comb(degree, i) for i in powers]
    return _Rule(nodes, matrix, values, float(np.abs(matrix).sum(axis=1).max()))


class _Examined(NamedTuple):
    """Cells, with what is known of each."""

    lower: Floats
    upper: Floats
    bounds: Floats  # a lower bound of the function on the whole cell
    probes: Floats  # the function's value where the bound is weakest
    axes: Indices  # the input along which to split


class BernsteinMinimiser:
    """Brackets the minimum, on a region, of D applied to one Gaussian term plus a trend."""

    cost = SETTINGS.cost

    def __init__(
        self, operator: Operator, term: Expansion, slopes: Floats, region: ConvexRegion
    ) -> None:
        self.operator, self.term, self.slopes, self.region = operator, term, slopes, region
        lower, upper = (side[None, :] for side in region.bounds)
        self.wide = np.flatnonzero(upper > lower).tolist()
        parts = gaussian_parts(term.kernel, len(slopes))
        self.rates = np.max([part.rates for part in parts], axis=0)
        self.orders = np.max([index for index, _ in operator.terms], axis=0).tolist()
        # By Cauchy and Schwarz, the term never exceeds this.
        self.sup_norm = float(term.norms()[0] * magnitudes(term.kernel, operator, lower, upper)[0])
        self.separable = Separable(parts, operator, term.functionals)
        self.weights = self.separable.weights(term.coefficients[:, 0])
        self.absolute_weight = self.separable.rounding_scale(term.coefficients[:, 0])
        self._table = functools.lru_cache(SETTINGS.kept_tables)(self._make_table)
        self.least, self.point = math.inf, lower[0]
        self.cells = self._examine(lower, upper, np.array([self.sup_norm]))

    @property
    def bounds(self) -> Floats:
        """A lower bound on each cell."""
        return self.cells.bounds

    def _make_table(self, j: int, lower: float, upper: float, degree: int) -> tuple[Floats, float]:
        """Return the Bernstein coefficients of the columns' factors on a side, and their size."""
        rule = _rule(degree)
        table = rule.to_coefficients @ self.separable.factor(
            j, lower + (upper - lower) * rule.nodes
        )
        return table, float(np.abs(table).max(initial=1.0))

    def _errors(self, lower: Floats, upper: Floats) -> Floats:
        """Bound the error of interpolation, relative to ‖Φ‖, by cell, input and degree."""
        degrees = range(SETTINGS.highest_degree + 1)
        factors = [
            [2.0 * bell_norm(r + p + 1) / bell_norm(r) / math.factorial(p + 1) for p in degrees]
            for r in self.orders
        ]
        quarters = (0.25 + EPS) * (upper - lower) * self.rates
        # The nodes are rounded, and no Lebesgue constant of these degrees exceeds 3.
        shifts = 32.0 * EPS * np.maximum(np.abs(lower), np.abs(upper)) * self.rates
        misplaced = shifts * np.sqrt(2.0 * np.array(self.orders) + 1.0) * (upper > lower)
        return np.asarray(
            factors * quarters[:, :, None] ** np.add(degrees, 1) + misplaced[..., None]
        )

    def _degrees(self, errors: Floats, slack: Floats) -> Indices:
        """Return the least degrees whose errors fit within the slack, if they are affordable."""
        wanted = SETTINGS.error_share * slack / (len(self.wide) * self.sup_norm + TINY)
        enough = errors <= wanted[:, None, None]
        enough[:, :, -1] = True
        degrees = enough.argmax(axis=2)
        degrees[:, self.wide] = np.maximum(degrees[:, self.wide], 1)
        # A cell that cannot be decided only has to say where to look.
        degrees[(degrees + 1.0).prod(axis=1) > SETTINGS.most_coefficients] = np.isin(
            np.arange(degrees.shape[1]), self.wide
        )
        return np.asarray(degrees)

    def _least_coefficient(
        self, lower: Sequence[float], upper: Sequence[float], degrees: Sequence[int]
    ) -> tuple[float, list[float], list[float]]:
        """Return a cell's least coefficient, less its rounding and without the trend's constant.

        Also return its place, from 0 to 1, and how far each input pulls it below the function.
        """
        tables, sizes = zip(
            *map(self._table, range(len(lower)), lower, upper, degrees), strict=True
        )
        tensor = sum_of_products(self.weights, tables)
        rules = [_rule(degree) for degree in degrees]
        noises = [(len(rule.nodes) + KERNEL_ULPS) * EPS * rule.gain for rule in rules]
        rounding = (len(self.weights) + 8 * len(lower) + 8) * EPS + sum(noises)
        rounding *= self.absolute_weight * math.prod(map(sum, zip(sizes, noises, strict=True)))
        if factor := constant_term(self.operator):
            for j in np.flatnonzero(self.slopes).tolist():
                rise = factor * self.slopes[j] * (upper[j] - lower[j])
                np.moveaxis(tensor, j, -1)[...] += np.linspace(0.0, rise, degrees[j] + 1)
                rounding += 8 * len(lower) * EPS * abs(rise)
        place = tuple(map(int, np.unravel_index(tensor.argmin(), tensor.shape)))
        least, sags = float(tensor[place]), []
        for j, rule in enumerate(rules):
            line = tensor[place[:j]][:, *place[j + 1 :]]
            sags.append(float(rule.to_values[place[j]] @ line) - least)
        return least - rounding, [i / max(p, 1) for i, p in zip(place, degrees, strict=True)], sags

    def _examine(self, lower: Floats, upper: Floats, slack: Floats) -> _Examined:
        """Bound the function on cells where it is expected to exceed its target by `slack`."""
        errors = self._errors(lower, upper)
        degrees = self._degrees(errors, slack)
        errors = np.take_along_axis(errors, degrees[:, :, None], axis=2)[:, :, 0]
        per_cell = map(self._least_coefficient, lower.tolist(), upper.tolist(), degrees.tolist())
        least, places, sags = map(np.array, zip(*per_cell, strict=True))
        distance = (1.0 + 1e-12) * self.sup_norm * np.expm1(np.log1p(errors).sum(axis=1))
        ends = [on_coordinates(self.operator, side) * self.slopes for side in (lower, upper)]
        by_norm = np.minimum(*ends).sum(axis=1) - self.sup_norm
        bounds = np.fmax(least - distance + ends[0].sum(axis=1), by_norm)

        points = self.region.move_inside(lower + places * (upper - lower))
        probes = self.term.evaluate(self.operator, points)[:, 0]
        probes += on_coordinates(self.operator, points) @ self.slopes
        if probes.min() < self.least:
            self.least, self.point = float(probes.min()), points[probes.argmin()]
        # Across a slanted border, the bound is weak because the cell overhangs.
        overhang = np.abs(points - lower - places * (upper - lower)).any(axis=1) * (probes - bounds)
        widths = (upper - lower) * self.rates + TINY * (upper - lower)
        losses = sags + self.sup_norm * errors + (overhang[:, None] + TINY) * widths
        return _Examined(lower, upper, bounds, probes, losses.argmax(axis=1))

    def split_below(self, level: float, most: int) -> int:
        """Split up to `most` of the cells whose bound is below the level; return how many."""
        cells = self.cells
        chosen = np.flatnonzero(cells.bounds < level)
        chosen = np.sort(chosen[np.argsort(cells.bounds[chosen])[:most]])
        lower, upper, axes = cells.lower[chosen], cells.upper[chosen], cells.axes[chosen]
        middles = np.where(
            np.arange(lower.shape[1]) == axes[:, None], 0.5 * (lower + upper), np.nan
        )
        lower = np.concatenate([lower, np.fmax(lower, middles)])
        upper = np.concatenate([np.fmin(upper, middles), upper])
        slack = np.tile(cells.probes[chosen] - level, 2)
        if (inside := self.region.meets(lower, upper)).any():
            halves = self._examine(lower[inside], upper[inside], slack[inside])
        else:
            halves = _Examined(*(column[:0] for column in cells))
        kept = (np.delete(column, chosen, axis=0) for column in cells)
        self.cells = _Examined(*map(np.concatenate, zip(kept, halves, strict=True)))
        return len(chosen)
