"""Each column's distribution over the training rows, small enough to be saved."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.model._units import UserUnits
from socpkern.problem._samples import Samples
from socpkern.solve._solution import Solution

MOST_NODES = 64


class Marginal(NamedTuple):
    """A quadrature rule: the mean of g over a column is  weights · g(nodes)."""

    nodes: Floats  # increasing codes, none of an extra state
    weights: Floats  # they add up to 1, and some may be negative

    def quantiles(self, levels: Floats) -> Floats:
        """Return the node at each level from 0 to 1."""
        below = np.maximum.accumulate(np.cumsum(self.weights))
        return self.nodes[np.searchsorted(below[:-1], levels)]


def marginal_of_kernel(solution: Solution, j: int) -> Marginal | None:
    """Return the distribution by which a table's kernel has centred an input, if it has."""
    term = solution.functions.terms[0]
    factors: Any = getattr(term.kernel, "columns", None)
    if not factors or factors[j] is None or factors[j].shares is None:
        return None
    factor = factors[j]
    if term.knots(j) is None:
        weights = np.array(factor.shares[:-1])
        nodes = np.arange(float(len(weights)))
    else:  # the shares are the B-splines' means, so this rule is exact for every spline
        cubics = factor.cubics
        nodes, weights = cubics.sites, np.array(factor.shares[: cubics.size]) @ cubics.interpolation
    return Marginal(nodes, weights / weights.sum()) if weights.sum() > 0.0 else None


def marginal_of_samples(samples: Samples, units: UserUnits, j: int) -> Marginal | None:
    """Return an input's distinct values, or if they are many the means of bins of equal weight."""
    values = samples.points[:, j]
    on_curve = values < units.ceilings[j]
    nodes, places = np.unique(values[on_curve], return_inverse=True)
    if not len(nodes):
        return None
    point_weights = samples.per_point(samples.weights)[on_curve]
    weights: Floats = np.bincount(places, point_weights / point_weights.sum())
    if len(nodes) <= MOST_NODES:
        return Marginal(nodes, weights)
    bins = np.floor(MOST_NODES * (np.cumsum(weights) - 0.5 * weights))
    starts = np.flatnonzero(np.diff(bins, prepend=-1.0))
    bin_weights = np.add.reduceat(weights, starts)
    return Marginal(np.add.reduceat(weights * nodes, starts) / bin_weights, bin_weights)


def marginal_of_units(units: UserUnits, j: int) -> Marginal | None:
    """Return an input's mean, which is all that an earlier file knows, if X was standardised."""
    if not units.x_shift.any() and (units.x_scale == 1.0).all():
        return None
    return Marginal(units.x_shift[[j]], np.ones(1))
