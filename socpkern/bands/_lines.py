"""Limits along the lines of ``extrapolation="linear"``, whose rates are linear forms too."""

import numpy as np

from socpkern._types import Floats
from socpkern.bands._bounds import bounds_on
from socpkern.bands._forms import Forms
from socpkern.bands._inference import Inference
from socpkern.kernels._operators import along
from socpkern.model.outside._lines import SECANT_SHARE, Line


def rate_limits(inference: Inference, line: Line, critical: Floats) -> Floats:
    """Return (Q, 2) limits for the rates of a line beyond the domain. They keep the shapes."""
    model, forms = inference.model, inference.forms
    probes = model.lines.probes(line.input, line.side)
    slope = along(model.units.n_inputs, line.input)
    if model.first_term.highest_order >= 1:
        tangents, scale = forms.at(probes, slope), 1.0
    else:
        inner, (lower, upper) = probes.copy(), model.units.domain.bounds
        scale = line.side * SECANT_SHARE * (upper - lower)[line.input]
        inner[:, line.input] -= scale
        tangents = forms.differences(probes, inner)
    mean = Forms(1, lambda x, _: tangents.results(x).mean(axis=1, keepdims=True) / scale)
    slopes = inference.of_changes.limits(mean, critical)[0][0]
    for bound in bounds_on(model, slope):
        bound.apply(slopes, np.array([bound.rows(probes, model.units.domain).any()]))
    return np.sort(np.column_stack([line.side * slopes, line.rates]), axis=1)[:, [0, -1]]


def along_lines(
    inference: Inference, X: Floats, reference: Floats | None, mode: str, critical: Floats
) -> Floats:
    """Return (n, Q, 2) limits of what lines beyond the domain add at X, less at a reference."""
    lines, limits = inference.model.lines, np.zeros((len(X), len(critical), 2))
    if mode != "linear":
        return limits

    def distances(line: Line, points: Floats) -> Floats:
        return lines.is_beyond(points)[:, line.input] * line.distances(points[:, line.input])

    both = X if reference is None else np.vstack([X, reference])
    for j in np.flatnonzero(lines.is_beyond(both).any(axis=0)).tolist():
        for line in lines.of(j):
            steps = distances(line, X) - (0.0 if reference is None else distances(line, reference))
            limits += np.sort(steps[:, None, None] * rate_limits(inference, line, critical), axis=2)
    return limits
