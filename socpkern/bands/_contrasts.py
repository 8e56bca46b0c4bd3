"""The difference between the predictions for two rows, with limits that respect the shapes."""

import numpy as np

from socpkern._types import Floats
from socpkern.bands._bounds import allowed_differences
from socpkern.bands._inference import Inference
from socpkern.bands._lines import along_lines
from socpkern.kernels._operators import along


def contrasts(
    inference: Inference, X: Floats, reference: Floats, mode: str, level: float
) -> Floats:
    """Return p(X) − p(reference) and its limits: (n, Q, 3). One reference row serves for all."""
    model, value, estimates = inference.model, along(X.shape[1]), inference.of_changes
    ends = model.place(X, mode), model.place(reference, mode)
    critical = estimates.pointwise(level)
    limits = estimates.limits(inference.forms.differences(*ends), critical)[0]
    limits = np.clip(limits, *allowed_differences(model, *ends).T[:, :, None, None])
    limits += along_lines(inference, X, reference, mode, critical)
    return beside(model.evaluate(value, X, mode) - model.evaluate(value, reference, mode), limits)


def beside(fitted: Floats, limits: Floats) -> Floats:
    """Return the fit's (n, Q) values, then limits that are widened to hold them: (n, Q, 3)."""
    lower, upper = np.minimum(limits[:, :, 0], fitted), np.maximum(limits[:, :, 1], fitted)
    return np.stack([fitted, lower, upper], axis=2)
