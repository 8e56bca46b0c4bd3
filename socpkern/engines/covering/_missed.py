"""How much of a combination g = Σ c_i Φ_i a basis misses: the root of ‖g‖² − ‖Fg‖².

That is a seminorm of g, so it is at most its sum over any parts that g is split into.
"""

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._basis import Basis
from socpkern.kernels._compiled_gaussian import inner_products, norms
from socpkern.kernels._functionals import Expansion, chunks

FEW = 300  # the norm of up to this many functionals takes less time than leaving some out


def squared_norms(g: Expansion, error: float) -> Floats:
    """Bound each ‖g_q‖² from above. The norms may be too large by `error`.

    Most of a covering's multipliers are nearly zero, and the triangle inequality bounds those.
    """
    if len(g.coefficients) <= FEW:
        return norms(g) ** 2
    sizes = np.abs(g.coefficients.T) * g.functionals.norms(g.kernel)
    largest = sizes.max(axis=0)
    rising = np.sort(largest)
    is_kept = largest >= rising[rising[:-1].cumsum().searchsorted(0.5 * error)]
    kept = is_kept.nonzero()[0]
    part = Expansion(g.kernel, g.functionals.take(kept), g.coefficients[kept])
    return np.asarray((norms(part) + sizes @ ~is_kept) ** 2)


def missed_by_residuals(basis: Basis, g: Expansion) -> Floats:
    """Return the bound for which each functional is a part of its own."""
    residuals = np.concatenate([[], *(basis.residuals(*group) for group in g.functionals.groups)])
    return np.asarray(np.sqrt(residuals) @ np.abs(g.coefficients))


def missed_in_blocks(basis: Basis, g: Expansion, size: int) -> Floats:
    """Return the bound for interleaved parts of at most this many functionals.

    Where the coefficients are noise, its square is that of `missed_by_residuals` over the size.
    """
    total, count = np.zeros(g.coefficients.shape[1]), len(g.coefficients)
    step, pivots = -(-count // size), basis.pivots.groups
    for first in range(step):
        chosen = np.arange(first, count, step)
        part = Expansion(g.kernel, g.functionals.take(chosen), g.coefficients[chosen])
        inner = sum(
            inner_products(g.kernel, pivots, part.functionals[rows].groups)
            @ part.coefficients[rows]
            for rows in chunks(len(chosen), basis.rank)
        )
        kept = (basis.whiten(np.asarray(inner)) ** 2).sum(axis=1)
        total += np.sqrt(np.maximum(norms(part) ** 2 - kept, 0.0))
    return total
