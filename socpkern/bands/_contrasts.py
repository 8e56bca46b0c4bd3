"""The difference between the predictions for two rows, with limits that respect the shapes."""

import numpy as np

from socpkern._types import Floats
from socpkern.bands._inference import Inference
from socpkern.bands._limits import along_lines, bounds_on
from socpkern.kernels._operators import along
from socpkern.model._model import Model


def contrasts(
    inference: Inference, X: Floats, reference: Floats, mode: str, level: float
) -> Floats:
    """Return p(X) − p(reference) and its limits: (n, Q, 3). One reference row serves for all."""
    model, value, estimates = inference.model, along(X.shape[1]), inference.of_changes
    ends, critical = (
        (model.place(X, mode), model.place(reference, mode)),
        estimates.pointwise(level),
    )
    limits = estimates.limits(inference.forms.differences(*ends), critical)[0]
    limits = np.clip(limits, *allowed_differences(model, *ends).T[:, :, None, None])
    limits += along_lines(inference, X, reference, mode, critical)
    return beside(model.evaluate(value, X, mode) - model.evaluate(value, reference, mode), limits)


def beside(fitted: Floats, limits: Floats) -> Floats:
    """Return the fit's (n, Q) values, then limits that are widened to hold them: (n, Q, 3)."""
    lower, upper = np.minimum(limits[:, :, 0], fitted), np.maximum(limits[:, :, 1], fitted)
    return np.stack([fitted, lower, upper], axis=2)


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
