"""Held-out losses along a path of λ_f, from loose solves that share one basis."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from socpkern._threads import serial_blas
from socpkern._types import Floats, Indices
from socpkern.ipm._iteration import Settings
from socpkern.ipm._lagrangian import solve_structured
from socpkern.ipm._structured import StructuredSystem
from socpkern.problem._assembly import Assembly
from socpkern.problem._options import Options
from socpkern.problem._reduced import Reduced
from socpkern.problem._statement import Statement

RANK_TOL = 1e-6
RANK = 96  # for one term; further terms add `RANK_PER_TERM` each
RANK_PER_TERM = 12


def held_out_losses(
    statement: Statement, options: Options, lambdas: Sequence[float], folds: Indices
) -> Floats:
    """Return the mean held-out loss for each λ_f; inf where a solve fails.

    `folds` gives each sample's fold. Shapes are imposed at the points of the first covering, as
    these fits are scored and never returned. Shapes too large for any covering are imposed as the
    final fit will impose them, so that the score shows what that costs.
    """
    rank = min(RANK + RANK_PER_TERM * (len(statement.space.terms) - 1), options.max_rank)
    options = replace(options, covering=None, epsilon="auto")
    tol = max((1e-3 if statement.has_kinks else 1e-4) * statement.focus, 1e-8)
    samples, losses = statement.samples, np.zeros(len(lambdas))
    with serial_blas():
        reduced = Reduced(statement, options, RANK_TOL, rank)
        uncovered = any(site.cover is None for site in reduced.plan.sites)
        patches = reduced.plan.patches(tightened=uncovered)
        reduced.prepare(patches)
        for fold in range(int(folds.max()) + 1):
            design = reduced.design.subset(np.flatnonzero(folds != fold))
            held_out = reduced.design.subset(np.flatnonzero(folds == fold))
            scorer, weight = (
                replace(statement, samples=held_out.samples),
                samples.weights[folds == fold].sum(),
            )
            assembly = Assembly(
                statement, design, design.rows if statement.has_kinks else None, patches
            )
            system = StructuredSystem(assembly.program)
            for i, ridge in enumerate(lambdas):
                for run in (run for runs in assembly.w for run in runs):
                    run.ridge = ridge
                system.read_ridges()
                result = solve_structured(system, Settings(tol, tol))
                if result.status in ("optimal", "inaccurate"):
                    inputs = assembly.design_inputs(*assembly.unpack(result.x))
                    losses[i] += weight * scorer.loss(held_out.predict(inputs))
                else:
                    losses[i] = np.inf
    return losses
