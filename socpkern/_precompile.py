"""Compiling the solver ahead of its first use."""

import numpy as np

from socpkern import ipm
from socpkern.estimators._regressors import JointQuantileRegressor
from socpkern.kernels._radial import Gaussian
from socpkern.kernels.splines._design import SIZES, CompiledDesign
from socpkern.kernels.splines._factors import Levels
from socpkern.kernels.splines._table import Table
from socpkern.model._shapes import Bounded, Convex


def precompile() -> None:
    """Compile the solver and cache it on disk, for instance while an image is built.

    The cache is the package's ``__pycache__``, or ``NUMBA_CACHE_DIR`` if that is set. It is valid
    for one kind of processor; see docs/deployment.md.

    Examples
    --------
    >>> import socpkern
    >>> socpkern.precompile()
    """
    # Every compiled function has one signature, so a few small jobs reach them all.
    X = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 2]])
    model = JointQuantileRegressor([0.5], Convex(), kernel=Gaussian(4.0), lambda_f=1.0)
    model.fit(X, [1, 0, 0, 1, 3])
    JointQuantileRegressor([0.5], Convex()).fit([0, 1, 2, 3], [0, 2, 3, 3])
    JointQuantileRegressor([0.5], Bounded(upper=0.5), interactions=0).fit(X, [1, 0, 0, 1, 3])
    JointQuantileRegressor([0.5], Convex(), interactions=[(0, 1)]).fit(X, [1, 0, 0, 1, 3])
    y = np.arange(2 * SIZES.many_levels + 2) // 2
    JointQuantileRegressor([0.5], Bounded(upper=1.0)).fit([[f"level {k}"] for k in y], y)
    ipm.solve(None, [1.0], [[0.0], [-1.0]], [1.0, 0.0], soc=[2])
    table = Table((Levels(("a",), (1.0, 0.0), is_centred=False),), ((0,),), (1.0,))
    design = CompiledDesign(table, np.zeros((1, 1)), True)
    design.moments(np.ones((1, 1)), design.predict(np.zeros((1, design.width))))
