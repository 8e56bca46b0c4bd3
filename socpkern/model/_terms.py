"""A model as a sum of terms: their inputs, names, values and importance."""

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._operators import along
from socpkern.kernels.splines._expansion import Known
from socpkern.model._model import Model

PROBES = 512  # points of the domain that stand in for training rows that a model no longer has


def inputs_of(model: Model) -> list[tuple[int, ...]]:
    """Return each term's inputs. An input that only the trend uses is a term too."""
    if model.splines is not None:
        return list(model.splines.kernel.groups)
    space = model.solution.space
    groups = [inputs for inputs, _ in space.terms]
    rest = sorted(set(range(space.n_inputs)).difference(*groups)) if space.trend else []
    return groups + [(j,) for j in rest]


def names_of(model: Model) -> list[str]:
    """Return each term's name."""
    return [" × ".join(map(model.units.name, inputs)) for inputs in inputs_of(model)]


def term_values(model: Model, index: int, points: Floats, known: Known | None = None) -> Floats:
    """Return one term at placed points, in the units of y or of its link: (n, Q)."""
    solution, value, points = model.solution, along(points.shape[1]), model.units.points(points)
    if model.splines is not None:
        return (
            model.units.y_scale
            * model.splines.term(index, value, points, {} if known is None else known).T
        )
    inputs, terms = list(inputs_of(model)[index]), solution.functions.terms
    values = terms[index].evaluate(value, points) if index < len(terms) else 0.0
    return model.units.y_scale * (values + points[:, inputs] @ solution.slopes[inputs])


def all_values(model: Model, points: Floats) -> Floats:
    """Return every term: (n, terms, Q)."""
    known: Known = {}
    values = np.empty((len(points), len(inputs_of(model)), model.units.n_curves))
    for index in range(values.shape[1]):
        values[:, index] = term_values(model, index, points, known)
    return values


def intercepts_of(model: Model) -> Floats:
    """Return what the terms lack to each curve."""
    return model.units.y_shift + model.units.y_scale * (
        model.units.intercepts @ model.solution.biases
    )


def importances_of(model: Model) -> tuple[float, ...]:
    """Return each term's deviation over the training rows, averaged over the curves."""
    if model.importances is not None:
        return model.importances
    if model.preview is not None:
        points = model.preview[0]
    else:
        points = np.random.default_rng(0).uniform(
            *model.units.domain.bounds, (PROBES, model.units.n_inputs)
        )
    scale = model.units.y_scale  # dividing first keeps the squares from overflowing
    return tuple((scale * (all_values(model, points) / scale).std(axis=0).mean(axis=1)).tolist())
