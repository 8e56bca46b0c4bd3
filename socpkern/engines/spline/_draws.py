"""Random splines for a band: the fit plus Gaussian noise with the sandwich covariance."""

from dataclasses import replace

import numpy as np

from socpkern._errors import SolverError
from socpkern._types import Floats
from socpkern.engines._engine import Draws, Sampling
from socpkern.engines.spline._fit import SplineSearch
from socpkern.engines.spline.objective._hessian import Hessian
from socpkern.engines.spline.objective._slabs import DataSlab
from socpkern.engines.spline.shapes._listed import ContradictionError
from socpkern.kernels._operators import along
from socpkern.kernels.splines._design import TableDesign, table_design
from socpkern.kernels.splines._expansion import SplineExpansion

FREE_DRAWS, PROJECTED_DRAWS = 2000, 200  # fewer where each costs a projection on the shapes
HESSIAN_EFFORT = 10.0  # a sample's error would widen the band, and no later step corrects it
PRIOR_SHARE = 0.2  # of the prior's variance is added: it stands for the bias that is left
PROJECTION_GAP = 3e-3  # of a draw's mean distance from the fit, as the objective measures it


def gaussian_draws(search: SplineSearch, sampling: Sampling, need_shapes: bool) -> Draws:
    """Return curves about a finished search's fit. Shapes come by projection, in its Hessian."""
    objective, rank = search.objective, search.table.rank
    rows = DataSlab(search.statement.samples, objective.design)
    noise = sampling.noise(
        _without_levels(rows.design), rows.predict(search.x), sum(search.freedom())
    )
    hessian = objective.hessian(objective.rows.share(noise.curvatures), HESSIAN_EFFORT)
    count = PROJECTED_DRAWS if need_shapes else FREE_DRAWS
    normals = sampling.rng.standard_normal((2, count // 2, *search.x.shape))
    variances = rows.per_point(noise.variances[None])
    gradients = noise.mixing @ _gradients(rows.design, variances, normals[0], sampling.rng)
    prior = np.outer(PRIOR_SHARE * noise.dispersions, 2.0 * objective.ridge / sampling.count)
    gradients += normals[1] * np.sqrt(prior)
    steps = np.stack([own.solve(gradients[:, q]) for q, own in enumerate(hessian.parts)], axis=1)
    found = search.x + np.vstack([steps, -steps])  # antithetic pairs
    if need_shapes:
        spread = 0.5 * float(np.vdot(gradients, steps)) / len(steps)
        found = _projected(search, hessian, np.vstack([gradients, -gradients]), spread)
    x = found.reshape(-1, found.shape[2])
    expansion = SplineExpansion.of_features(search.table, x[:, :rank].T)
    biases = x[:, rank:].sum(axis=1)

    def curves(points: Floats) -> Floats:
        values = expansion.evaluate(along(points.shape[1]), points) + biases
        return values.reshape(len(points), count, -1)

    return curves


def _without_levels(design: TableDesign) -> TableDesign:
    """Return the design in which the noise is smoothed. Many levels would each have few rows."""
    table = design.table
    if not table.level_rank:
        return design
    kept = [t for t, term in enumerate(table.terms) if term.level_axis is None]
    groups, weights = tuple(table.groups[t] for t in kept), tuple(table.weights[t] for t in kept)
    table = replace(table, groups=groups, weights=weights)
    return table_design(table, design.points, design.has_intercept, design.room)


def _gradients(
    design: TableDesign, variances: Floats, normals: Floats, rng: np.random.Generator
) -> Floats:
    """Return (draws, Q, width) sums of the features, times noise of (1, points) variances."""
    if design.table.level_rank:  # their covariance has no cheap root, so each point gets its noise
        deviations, shape = np.sqrt(variances), (normals.shape[1], variances.shape[1])
        return np.array([design.sums(deviations * rng.standard_normal(shape)) for _ in normals])
    values, axes = np.linalg.eigh(design.grams(variances)[0])
    return np.asarray(normals @ (axes * np.sqrt(np.maximum(values, 0.0))).T)


def _projected(search: SplineSearch, hessian: Hessian, pulls: Floats, spread: float) -> Floats:
    """Return the points that have the shapes and lie nearest to the fit plus each H⁻¹ pull."""
    solver = search.solver
    solver.may_refine, solver.allowed = False, lambda _: PROJECTION_GAP * spread
    try:
        steps = (solver.minimise(search.x, -pull, hessian, 0.0, is_exact=True) for pull in pulls)
        return np.array([solver.settle(step.x, has_margins=True) for step in steps])
    except ContradictionError:
        raise SolverError("the band's curves could not be given the shapes") from None
