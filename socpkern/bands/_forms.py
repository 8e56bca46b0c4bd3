"""Linear forms in a curve's coordinates: its values, derivatives, differences and single terms.

Every interval is about some such forms. They take points in the user's units, and give results in
the units of y or of its link, less the shift of y.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from socpkern._types import Floats
from socpkern.bands._settings import ERRORS
from socpkern.engines._engine import FeatureMap
from socpkern.kernels._design import SLAB
from socpkern.kernels._functionals import distinct_rows
from socpkern.kernels._operators import Operator, along, constant_term, on_coordinates
from socpkern.model._model import Model
from socpkern.model._terms import inputs_of


class Forms(NamedTuple):
    """`apply` turns (k, width) coordinates into the (k, forms) results of a slice of the forms."""

    size: int
    apply: Callable[[Floats, slice], Floats]

    def chunks(self, coordinates: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield the results of all forms, some at a time."""
        step = max(ERRORS.chunk, coordinates.shape[1])  # a chunk pays for all levels' features
        for top in range(0, self.size, step):
            span = slice(top, min(top + step, self.size))
            yield span, self.apply(coordinates, span)

    def results(self, coordinates: Floats) -> Floats:
        """Return the results of all forms at once."""
        return np.hstack([results for _, results in self.chunks(coordinates)])


class FormMaker:
    """The forms of one model, whose functions these features span."""

    def __init__(self, model: Model, features: FeatureMap) -> None:
        self.model, self.features = model, features
        space, terms = model.solution.space, inputs_of(model)
        trends = [
            next(t for t, inputs in enumerate(terms) if j in inputs)
            for j in range(space.n_inputs * space.trend)
        ]
        free = np.array(trends + [-1] * bool(space.n_biases), dtype=np.int64)
        #: The term of each coordinate; −1 for the intercept.
        self.terms = np.concatenate([features.effects, free])

    def at(self, X: Floats, operator: Operator | None = None) -> Forms:
        """Return the values at some points, or a derivative there."""
        if operator is None or operator == along(X.shape[1]):
            return Forms(len(X), lambda x, span: self._values(x, X[span]))
        return Forms(len(X), lambda x, span: self._derivatives(x, X[span], operator))

    def differences(self, X: Floats, reference: Floats) -> Forms:
        """Return the values at X less those at one reference row, or at one for each."""

        def apply(x: Floats, span: slice) -> Floats:
            others = reference if len(reference) == 1 else reference[span]
            values, count = self._values(x, np.vstack([X[span], others])), len(X[span])
            return values[:, :count] - values[:, count:]

        return Forms(len(X), apply)

    def of_term(self, term: int, X: Floats, reference: Floats, shares: Floats) -> Forms:
        """Return a term's values at X, less its mean over reference rows with these shares."""

        def apply(x: Floats, span: slice) -> Floats:
            x = np.where(self.terms == term, x, 0.0)
            values, count = self._values(x, np.vstack([X[span], reference])), len(X[span])
            return values[:, :count] - (values[:, count:] @ shares)[:, None]

        return Forms(len(X), apply)

    def _values(self, x: Floats, X: Floats) -> Floats:
        units = self.model.units
        first, places = distinct_rows(X)
        return units.y_scale * self.features.design(units.points(X[first])).predict(x)[:, places]

    def _derivatives(self, x: Floats, X: Floats, operator: Operator) -> Floats:
        units, space = self.model.units, self.model.solution.space
        operator, points = units.operator(operator), units.points(X)
        rank, step = len(self.features.effects), max(SLAB // x.shape[1], 1)
        parts = (points[top : top + step] for top in range(0, len(points), step))
        results = np.hstack([x[:, :rank] @ self.features.derivatives(operator, p) for p in parts])
        if space.trend:
            results += x[:, rank : rank + space.n_inputs] @ on_coordinates(operator, points).T
        return results + constant_term(operator) * x[:, -1:] if space.n_biases else results
