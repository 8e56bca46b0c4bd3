"""How much of a combination g = Σ c_i Φ_i a basis misses: the root of ‖g‖² − ‖Fg‖².

That is a seminorm of g, so it is at most its sum over any parts that g is split into.
"""

import numpy as np

from socpkern._types import Floats
from socpkern.kernels._basis import Basis
from socpkern.kernels._compiled_gaussian import compiled, inner_products
from socpkern.kernels._functionals import Expansion, chunks


def squared_norms(g: Expansion) -> Floats:
    """Return an upper bound of each ‖g_q‖² that is exact but for rounding."""
    fast = compiled(g.kernel, g.functionals)
    return g.norms_from(fast.squares(g.functionals, g.coefficients) if fast else g.squares()) ** 2


def missed_by_residuals(basis: Basis, g: Expansion) -> Floats:
    """Return the bound for which each functional is a part of its own."""
    residuals = np.concatenate([[], *(basis.residuals(*group) for group in g.functionals.groups)])
    return np.asarray(np.sqrt(residuals) @ np.abs(g.coefficients))


def missed_in_blocks(basis: Basis, g: Expansion, size: int) -> Floats:
    """Return the bound for interleaved parts of at most this many functionals.

    Where the coefficients are noise, its square is that of `missed_by_residuals` over the size.
    """
    total, count = np.zeros(g.coefficients.shape[1]), len(g.coefficients)
    step = -(-count // size)
    for first in range(step):
        chosen = np.arange(first, count, step)
        part = Expansion(g.kernel, g.functionals.take(chosen), g.coefficients[chosen])
        inner = sum(
            inner_products(g.kernel, basis.pivots, part.functionals[rows]) @ part.coefficients[rows]
            for rows in chunks(len(chosen), basis.rank)
        )
        kept = (basis.whiten(np.asarray(inner)) ** 2).sum(axis=1)
        total += np.sqrt(np.maximum(squared_norms(part) - kept, 0.0))
    return total
