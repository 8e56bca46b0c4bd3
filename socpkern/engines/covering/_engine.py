"""The paper's method as an engine."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._errors import InfeasibleError, SolverError
from socpkern._types import Floats, Mask
from socpkern.coverings._regions import Box
from socpkern.engines._engine import Certified, Draws, Engine, Fold, Sampling
from socpkern.engines.covering._diagnosis import advice
from socpkern.engines.covering._held_out import make_folds
from socpkern.engines.covering._search import Search
from socpkern.engines.covering.discretise._contacts import touching
from socpkern.engines.covering.discretise._plan import make_plan
from socpkern.kernels._operators import along
from socpkern.problem._options import Options
from socpkern.problem._statement import Statement

REFITS = 80  # for a band: the fewest of which a 95% interval leaves out any


class CoveringEngine(Engine):
    """Any kernel of numeric inputs, any loss, and any shape."""

    def accepts(self, statement: Statement) -> bool:
        return statement.space.kernel.is_numeric

    def solve(self, statement: Statement) -> Certified:
        search, boxed = Search(statement, self.options), _on_boxes(statement, self.options)
        try:
            search.run()
        except SolverError:
            if boxed is None or not _add_fit_of(boxed, search):
                raise
        else:
            if boxed is not None and not search.is_closed:
                _add_fit_of(boxed, search)
        assert search.certificate.best is not None
        report = search.certificate.report(search.finite.iterations)
        return Certified(search.certificate.best, report, advice(search, report) or None)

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


def _on_boxes(statement: Statement, options: Options) -> Statement | None:
    """Return the statement with boxes around its regions, if those would get product coverings."""
    inequalities = statement.inequalities
    if options.covering is not None or all(isinstance(e.region, Box) for e in inequalities):
        return None
    boxed = replace(
        statement, inequalities=[replace(e, region=Box(*e.region.bounds)) for e in inequalities]
    )
    before, after = (
        sum(cover.suits_product for cover in make_plan(own).covers) for own in (statement, boxed)
    )
    return boxed if after > before else None


def _add_fit_of(stricter: Statement, search: Search) -> bool:
    """Give a search the fit of a statement that implies its own; say whether there is one."""
    other = Search(stricter, search.options)
    try:
        fit = other.run()
    except (InfeasibleError, SolverError):
        return False
    if fit.touching != touching(search.statement):
        return False
    search.certificate.add_fit(fit)
    search.finite.iterations += other.finite.iterations
    search.is_on_boxes = search.certificate.best is fit
    return True
