"""A model as a sum of terms: their inputs, names, values and importance."""

import numpy as np

from socpkern._types import Floats
from socpkern.model._model import Model

PROBES = 512  # points of the domain that stand in for training rows that a model no longer has


def inputs_of(model: Model) -> list[tuple[int, ...]]:
    """Return each term's inputs. An input that only the trend uses is a term too."""
    space, terms = model.solution.space, model.solution.functions.terms
    pairs = zip(terms, space.terms, strict=True)
    groups = [group for term, (inputs, _) in pairs for group in term.effects(inputs)]
    rest = sorted(set(range(space.n_inputs)).difference(*groups)) if space.trend else []
    return groups + [(j,) for j in rest]


def names_of(model: Model) -> list[str]:
    """Return each term's name."""
    return [" × ".join(map(model.units.name, inputs)) for inputs in inputs_of(model)]


def term_values(model: Model, points: Floats, which: range | None = None) -> Floats:
    """Return some terms or all at placed points, in the units of y or its link: (n, terms, Q)."""
    solution, points, inputs = model.solution, model.units.points(points), inputs_of(model)
    which = range(len(inputs)) if which is None else which
    values, start = np.zeros((len(points), len(which), model.units.n_curves)), 0
    for term, (term_inputs, _) in zip(solution.functions.terms, solution.space.terms, strict=True):
        count = len(term.effects(term_inputs))
        chosen = [i for i in range(count) if start + i in which]
        for i, effect in zip(chosen, term.effect_values(points, chosen), strict=True):
            values[:, which.index(start + i)] = effect
        start += count
    for place, columns in enumerate(list(inputs[i]) for i in which if solution.space.trend):
        values[:, place] += points[:, columns] @ solution.slopes[columns]
    values *= model.units.y_scale
    return values


def terms_at(model: Model, X: Floats, mode: str) -> Floats:
    """Return all terms at any rows. A line beyond the domain belongs to its column's term."""
    values, terms = term_values(model, model.place(X, mode)), inputs_of(model)
    if mode == "linear":
        clipped = model.evaluate(model.operator(0), X, "clip")
        for j, rise in model.lines.rises(clipped, X).items():
            holders = [t for t, inputs in enumerate(terms) if j in inputs]
            if holders:
                values[:, min(holders, key=lambda t: len(terms[t]))] += rise
    return values


def intercepts_of(model: Model) -> Floats:
    """Return what the terms lack to each curve."""
    return model.units.y_shift + model.units.y_scale * (
        model.units.intercepts @ model.solution.biases
    )


def typical_point(model: Model) -> Floats:
    """Return the codes of a typical training row. An old file has only the middle of its domain."""
    if model.reference is not None:
        return np.array(model.reference)
    domain = model.units.domain
    return domain.move_inside(np.floor(np.mean(domain.bounds, axis=0)))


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
    return tuple((scale * (term_values(model, points) / scale).std(axis=0).mean(axis=1)).tolist())
