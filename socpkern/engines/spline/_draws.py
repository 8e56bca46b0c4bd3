"""Random splines for a band: the fit plus Gaussian noise with the sandwich covariance."""

import numpy as np

from socpkern._errors import SolverError
from socpkern._types import Floats
from socpkern.engines._engine import Draws, Sampling
from socpkern.engines.spline._fit import SplineSearch
from socpkern.engines.spline._newton import Hessian
from socpkern.engines.spline.shapes._listed import ContradictionError
from socpkern.kernels._operators import along
from socpkern.kernels.splines._expansion import SplineExpansion

FREE_DRAWS, PROJECTED_DRAWS = 2000, 200  # fewer where each costs a projection on the shapes
PRIOR_SHARE = 0.2  # of the prior's variance is added: it stands for the bias that is left
PROJECTION_GAP = 3e-3  # of a draw's mean distance from the fit, as the objective measures it


def gaussian_draws(search: SplineSearch, sampling: Sampling, need_shapes: bool) -> Draws:
    """Return curves about a finished search's fit. Shapes come by projection, in its Hessian."""
    objective, rank = search.objective, search.table.rank
    noise = sampling.noise(objective.design, objective.predict(search.x), sum(search.freedom()))
    hessian = objective.hessian(noise.curvatures)
    metric = hessian.metric
    count = PROJECTED_DRAWS if need_shapes else FREE_DRAWS
    covariance = objective.design.grams(objective.per_point(noise.variances[None]))[0]
    values, axes = np.linalg.eigh(covariance)
    normals = sampling.rng.standard_normal((2, count // 2, *search.x.shape))
    gradients = (noise.mixing @ normals[0]) @ (axes * np.sqrt(np.maximum(values, 0.0))).T
    prior = np.outer(PRIOR_SHARE * noise.dispersions, 2.0 * objective.ridge / sampling.count)
    gradients += normals[1] * np.sqrt(prior)
    steps = (metric @ (metric.swapaxes(1, 2) @ gradients.transpose(1, 2, 0))).transpose(2, 0, 1)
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


def _projected(search: SplineSearch, hessian: Hessian, pulls: Floats, spread: float) -> Floats:
    """Return the points that have the shapes and lie nearest to the fit plus each H⁻¹ pull."""
    solver = search.solver
    solver.may_refine, solver.allowed = False, lambda _: PROJECTION_GAP * spread
    try:
        steps = (solver.minimise(search.x, -pull, hessian, 0.0, is_exact=True) for pull in pulls)
        return np.array([solver.settle(step.x, has_margins=True) for step in steps])
    except ContradictionError:
        raise SolverError("the band's curves could not be given the shapes") from None
