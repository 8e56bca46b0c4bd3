"""What the shapes say of the size of a value, a derivative or a difference."""

import math

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._operators import Operator, along, normalised
from socpkern.model._clamps import Clamp
from socpkern.model._model import Model
from socpkern.model._shapes import inequalities_of


def bounds_on(model: Model, operator: Operator) -> list[Clamp]:
    """Return what the shapes say of the size of a derivative, or of the values."""
    bounds: list[Clamp] = []
    if not operator.terms:
        return bounds
    direction, size = normalised(operator)
    for inequality in inequalities_of(model.shapes, model.units):
        its_direction, its_size = normalised(inequality.operator)
        if its_direction == direction:
            factor = its_size / size
            sign, bound = math.copysign(1.0, factor), inequality.bound / factor + 0.0
            bounds.append(Clamp(operator, inequality.region, sign, bound, math.inf))
    return bounds


def allowed_differences(model: Model, X: Floats, reference: Floats) -> Floats:
    """Return the least and the most that the shapes allow p(X) − p(reference) to be: (n, 2).

    On the segment between two rows, it is the sum of each column's step times a mean slope. A bound
    on that slope counts if one convex part of its region holds both rows.
    """
    units, (X, reference) = model.units, np.broadcast_arrays(X, reference)
    allowed = np.zeros((len(X), 2))
    for j in range(units.n_inputs):
        moves = np.flatnonzero(X[:, j] != reference[:, j])
        ends, slopes = (X[moves], reference[moves]), np.tile([-np.inf, np.inf], (len(moves), 1))
        for bound in bounds_on(model, along(units.n_inputs, j)):
            for part in bound.region.convex_parts(units.n_inputs):
                within = bound._replace(region=part)
                within.apply(slopes, np.all([within.rows(e, units.domain) for e in ends], axis=0))
        # A special or missing value is in no region, so only the sign of its step matters.
        steps = np.subtract(*(np.minimum(end[:, j], np.finfo(float).max / 4) for end in ends))
        allowed[moves] += np.sort(steps[:, None] * slopes, axis=1)
    return allowed
