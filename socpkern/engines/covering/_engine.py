"""The paper's method as an engine."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.engines._engine import Certified, Draws, Engine, Fold, Sampling
from socpkern.engines.covering._diagnosis import advice
from socpkern.engines.covering._held_out import make_folds
from socpkern.engines.covering._search import Search
from socpkern.kernels._operators import along
from socpkern.problem._statement import Statement

REFITS = 80  # for a band: the fewest of which a 95% interval leaves out any


class CoveringEngine(Engine):
    """Any kernel of numeric inputs, any loss, and any shape."""

    def accepts(self, statement: Statement) -> bool:
        return statement.space.kernel.is_numeric

    def solve(self, statement: Statement) -> Certified:
        search = Search(statement, self.options)
        fit = search.run()
        report = search.certificate.report(search.finite.iterations)
        return Certified(fit, report, advice(search, report) or None)

    def folds(self, statement: Statement, splits: Sequence[tuple[Mask, Mask]]) -> list[Fold]:
        return make_folds(statement, self.options, splits)

    def draws(self, statement: Statement, sampling: Sampling, need_shapes: bool) -> Draws:
        """Return proven fits under the weights of the Bayesian bootstrap."""
        samples, fits = statement.samples, []
        are_single = sampling.count == len(samples)
        repeats = np.ones(len(samples)) if are_single else sampling.count * samples.weights
        for _ in range(REFITS):
            weights = samples.weights * np.maximum(sampling.rng.gamma(repeats) / repeats, 1e-9)
            drawn = replace(samples, weights=weights / weights.sum())
            fits.append(self.solve(replace(statement, samples=drawn)).fit)

        def values(points: Floats) -> Floats:
            curves = [fit.functions.evaluate(along(points.shape[1]), points) for fit in fits]
            return np.stack(curves, axis=1) + [statement.intercepts @ fit.biases for fit in fits]

        return values
