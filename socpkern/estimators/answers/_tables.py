"""The table of a model's terms, and that of one term's effects. Each is a dict of columns."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.special import ndtr

from socpkern._types import Floats, Indices
from socpkern.bands._bounds import allowed_differences
from socpkern.bands._contrasts import beside
from socpkern.bands._inference import Inference
from socpkern.bands._terms import at_corners, p_values, term_effects, term_freedoms
from socpkern.estimators.answers._entries import entries_of
from socpkern.model._model import Model
from socpkern.model._summary import term_columns
from socpkern.model._terms import inputs_of, names_of, typical_point
from socpkern.model._units import listed
from socpkern.problem._samples import weighted_quantiles
from socpkern.reading._columns import Column

# For a term of one column, and of two: the most values of a number that each get a row. Any more
# are stood for by quantiles at so many evenly spaced normal scores, which resolve the tails.
MOST_VALUES, QUANTILES = (120, 12), (21, 7)
OUTER_SCORE = 2.5

Table = dict[str, Any]


def term_table(inference: Inference, named_pairs: Collection[frozenset[int]] | None) -> Table:
    """Return the terms, in their order. A pair has a p-value only if the user has named it.

    `named_pairs` is None if the data chose no terms.
    """
    model, chances = inference.model, p_values(inference)
    for term, inputs in enumerate(inputs_of(model)):
        if len(inputs) > 1 and named_pairs is not None and frozenset(inputs) not in named_pairs:
            chances[term] = np.nan
    table = term_columns(model) | {"p_value": chances}
    if model.freedom is None:
        table["df"] = term_freedoms(inference)
    return {name: table[name] for name in ("term", "df", "importance", "p_value", "shapes")}


def effect_table(inference: Inference, term: Any, level: float) -> Table:
    """Return a term's effects against its commonest value. `term` is as the user names it."""
    model, training = inference.model, inference.task.training
    units, index = model.units, find_term(model, term)
    inputs, weights = inputs_of(model)[index], training.given_weights()
    if len(inputs) > 2:
        raise ValueError(
            f"effect_table takes a term of one or two columns, but {names_of(model)[index]!r} has "
            f"{len(inputs)}: use contrast"
        )
    values, places = zip(
        *(
            _values(training.samples.points[:, j], weights, units.columns[j], len(inputs))
            for j in inputs
        ),
        strict=True,
    )
    shape = tuple(map(len, values))
    weights = np.bincount(np.ravel_multi_index(places, shape), weights, math.prod(shape))
    X = np.tile(typical_point(model), (len(weights), 1))
    X[:, inputs] = np.stack(np.meshgrid(*values, indexing="ij"), axis=-1).reshape(len(X), -1)
    commonest = np.flatnonzero(weights >= (1.0 - 1e-9) * weights.max())
    base = X[commonest[[(len(commonest) - 1) // 2]]]  # of several, the middle one is best known
    effects = term_effects(inference, index, X, base, np.ones(1), level)[0]
    effects[(base == X).all(axis=1)] = 0.0
    effects = _within_shapes(model, index, effects, X, base)

    results = dict(zip(("effect", "lower", "upper"), effects.reshape(-1, 3).T, strict=True))
    results["weight"] = np.repeat(weights, units.n_curves)
    if not units.link.is_linear:
        results["ratio"] = np.exp(results["effect"])
    if model.quantiles:
        results = {"quantile": np.tile(model.quantiles, len(X))} | results
    table: Table = {}
    for j in inputs:
        name = units.name(j)
        while name in results or name in table:
            name += "_"
        table[name] = entries_of(np.repeat(X[:, j], units.n_curves), units.columns[j])
    return table | results


def find_term(model: Model, term: Any) -> int:
    """Return the place in `terms_` of a term that is given by its name or by its columns."""
    names, terms = names_of(model), list(map(set, inputs_of(model)))
    if isinstance(term, str) and term in names:
        return names.index(term)
    unknown = ValueError(f"the model has no term {term!r}; its terms are {names}")
    if not all(isinstance(column, str | numbers.Integral) for column in listed(term)):
        raise unknown
    try:
        return terms.index({model.units.index(column, "term") for column in listed(term)})
    except ValueError:
        raise unknown from None


def _values(x: Floats, weights: Floats, column: Column, n_columns: int) -> tuple[Floats, Indices]:
    """Return the codes that a table lists for a column, and the nearest of them to each entry."""
    on_curve = x < column.ceiling
    values = np.arange(float(len(column.levels))) if column.levels else np.unique(x[on_curve])
    if not column.levels and len(values) > MOST_VALUES[n_columns - 1]:
        levels = ndtr(np.linspace(-OUTER_SCORE, OUTER_SCORE, QUANTILES[n_columns - 1]))
        inner = weighted_quantiles(x[on_curve], weights[on_curve], levels)
        values = np.union1d(inner, values[[0, -1]])
    extras = np.unique(x[~on_curve])
    nearest = np.searchsorted(0.5 * values[:-1] + 0.5 * values[1:], x)
    places = np.where(on_curve, nearest, len(values) + np.searchsorted(extras, x))
    return np.append(values, extras), places


def _within_shapes(model: Model, term: int, effects: Floats, X: Floats, base: Floats) -> Floats:
    """Give the limits of a column's term the sign that the shapes give it."""
    j, *others = inputs_of(model)[term]
    if others:
        return effects
    ends = zip(at_corners(model, j, X), at_corners(model, j, base), strict=True)
    allowed = [allowed_differences(model, *rows) for rows in ends]
    least, most = np.min(allowed, axis=0)[:, 0], np.max(allowed, axis=0)[:, 1]
    return beside(
        effects[:, :, 0], np.clip(effects[:, :, 1:], least[:, None, None], most[:, None, None])
    )
