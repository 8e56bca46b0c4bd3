"""Random splines for a band: the fit plus Gaussian noise with the sandwich covariance."""

import numpy as np

from socpkern._errors import SolverError
from socpkern._types import Floats
from socpkern.engines._engine import Draws, Sampling
from socpkern.engines.spline._cuts import Pool
from socpkern.engines.spline._fit import SplineSearch
from socpkern.engines.spline._projection import project, settle
from socpkern.kernels._operators import along
from socpkern.kernels.splines._expansion import SplineExpansion

FREE_DRAWS, PROJECTED_DRAWS = 2000, 200  # fewer where each costs a projection on the shapes
PRIOR_SHARE = 0.2  # of the prior's variance is added: it stands for the bias that is left


def gaussian_draws(search: SplineSearch, sampling: Sampling, need_shapes: bool) -> Draws:
    """Return curves about a finished search's fit. Shapes come by projection, in its Hessian."""
    objective, rank = search.objective, search.table.rank
    noise = sampling.noise(objective.design, objective.predict(search.x), sum(search.freedom()))
    metric = objective.metric(noise.curvatures)
    count = PROJECTED_DRAWS if need_shapes else FREE_DRAWS
    covariance = objective.design.grams(objective.per_point(noise.variances[None]))[0]
    values, axes = np.linalg.eigh(covariance)
    normals = sampling.rng.standard_normal((2, count // 2, *search.x.shape))
    gradients = (noise.mixing @ normals[0]) @ (axes * np.sqrt(np.maximum(values, 0.0))).T
    prior = np.outer(PRIOR_SHARE * noise.dispersions, 2.0 * objective.ridge / sampling.count)
    gradients += normals[1] * np.sqrt(prior)
    steps = (metric @ (metric.swapaxes(1, 2) @ gradients.transpose(1, 2, 0))).transpose(2, 0, 1)
    found = search.x + np.vstack([steps, -steps])  # antithetic pairs
    pool = Pool(search.shapes, at_points=False)
    for x in found if need_shapes else ():
        nearest = project(pool, x, metric)
        if nearest.conflict is not None:
            raise SolverError("the band's curves could not be given the shapes")
        x[:] = settle(pool, nearest.x)
        pool.keep(nearest.cuts)
    x = found.reshape(-1, found.shape[2])
    expansion = SplineExpansion.of_features(search.table, x[:, :rank].T)
    biases = x[:, rank:].sum(axis=1)

    def curves(points: Floats) -> Floats:
        values = expansion.evaluate(along(points.shape[1]), points) + biases
        return values.reshape(len(points), count, -1)

    return curves
