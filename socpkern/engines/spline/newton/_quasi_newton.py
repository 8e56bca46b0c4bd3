"""Steps without shapes, by limited-memory BFGS from a Hessian.

The Hessian of a small sample is far off in a few directions. The gradients at the points visited
show those directions at no cost.
"""

import itertools

import numpy as np

from socpkern._types import Floats
from socpkern.engines.spline.newton._model import NewtonModel, Step
from socpkern.engines.spline.objective._hessian import Hessian


class QuasiNewton:
    """A `ModelSolver`, whose steps may be left with a share `tol` of the objective."""

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._hessian: Hessian | None = None
        self._visited: list[tuple[Floats, Floats]] = []  # points and gradients, under that Hessian

    def __call__(self, model: NewtonModel) -> Step:
        if model.hessian is not self._hessian:
            self._hessian, self._visited = model.hessian, []
        self._visited.append((model.x, model.gradient))
        changes = ((b[0] - a[0], b[1] - a[1]) for a, b in itertools.pairwise(self._visited))
        secants = [(s, y, curvature) for s, y in changes if (curvature := np.vdot(s, y)) > 0.0]
        step, shares = model.gradient, []
        for s, y, curvature in reversed(secants):  # Nocedal's two-loop recursion
            shares.append(np.vdot(s, step) / curvature)
            step = step - shares[-1] * y
        step = model.hessian.solve(step)
        for (s, y, curvature), share in zip(secants, reversed(shares), strict=True):
            step += (share - np.vdot(y, step) / curvature) * s
        return Step.without_shapes(model.x - step, self._tol * model.value)
