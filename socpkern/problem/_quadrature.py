"""The integral over a box, as a combination of values."""

import functools
import math

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import along

MAX_NODES = 200_000
ROUGH_NODES = 16_384  # nodes for a kernel with kinks, where many short panels beat a high order
ERROR = 1e-9  # the rule's error in the mean of a smooth function of unit norm


def quadrature(kernel: Kernel, lower: Floats, upper: Floats, name: str) -> tuple[Floats, Floats]:
    """Return the nodes and weights of a composite Gauss–Legendre rule for the mean on a box."""
    n_integrated = int(np.count_nonzero(upper > lower))
    rules = []
    for j, (start, stop) in enumerate(zip(lower, upper, strict=True)):
        if start == stop:
            order = panels = 1
        elif math.isinf(kernel.smoothness):
            order, panels = _smooth_rule(kernel, lower, upper, j)
        else:
            order, panels = 4, max(1, round(ROUGH_NODES ** (1.0 / n_integrated) / 4))
        rules.append((start, stop, order, panels))
    count = math.prod(order * panels for _, _, order, panels in rules)
    if count > MAX_NODES:
        raise ValueError(
            f"{name} needs {count:,} quadrature nodes, above the limit of {MAX_NODES:,}: "
            "integrate over fewer inputs or a smaller box, or use a wider bandwidth"
        )
    ticks, weights = [], []
    for start, stop, order, panels in rules:
        nodes, node_weights = np.polynomial.legendre.leggauss(order)
        fractions = (np.arange(panels)[:, None] + (nodes + 1.0) / 2.0).ravel() / panels
        ticks.append(start + (stop - start) * fractions)
        weights.append(np.tile(node_weights / (2.0 * panels), panels))
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(count, -1)
    return points, functools.reduce(np.multiply.outer, weights).ravel()


def _smooth_rule(kernel: Kernel, lower: Floats, upper: Floats, j: int) -> tuple[int, int]:
    """Return the cheapest order and panels whose error term is below ERROR.

    With n nodes on panels of width h, the mean errs by h^2n n!⁴ / ((2n + 1) (2n)!³) · |f^(2n)|.
    """
    options = []
    for n in (2, 4, 6, 8):
        size = kernel.sup_norm(along(len(lower), *[j] * (2 * n)), lower[None], upper[None])[0]
        factor = size * math.factorial(n) ** 4 / ((2 * n + 1) * math.factorial(2 * n) ** 3)
        options.append(
            (n, max(1, math.ceil((upper[j] - lower[j]) * (factor / ERROR) ** (0.5 / n))))
        )
    return min(options, key=math.prod)
