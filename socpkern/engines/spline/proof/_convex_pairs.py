"""The final check that a pair is convex by itself, on the stored coefficients."""

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline._states import in_piece_widths
from socpkern.kernels.splines._cubics import DEGREE, Subintervals
from socpkern.problem._requirements import extreme_eigenvalue


def is_convex_pair(
    group: Group,
    core: Floats,
    subintervals: dict[int, Subintervals],
    allowances: Floats,
    tolerances: Floats,
) -> Mask:
    """Say for each member whether its Hessian's Bernstein coefficients are positive semidefinite.

    `core` has the members' raw coefficients along its last axis. Rounding may change each of them
    by its allowance. At a contact, it is enough that adding a convex function of each input, which
    together are within the tolerance, would make them so.
    """
    forest = group.forest
    inputs, axes = forest.table.groups[group.terms[0]], []
    for j in inputs:
        piece, _ = blossoms = subintervals[j].arguments(DEGREE)
        widths = forest.cubics(j).widths[piece]
        axes.append((in_piece_widths(forest.states_of(j, blossoms, False), widths), widths))
    (first, _), (second, _) = axes
    core = core.transpose(2, 0, 1)
    entries = [first.rows[2 - k] @ core @ second.rows[k].T for k in range(3)]
    u, m, v = (np.outer(first.sizes[2 - k], second.sizes[k]) for k in range(3))
    least = extreme_eigenvalue(np.stack(entries, axis=-1), 0)
    beyond_rounding = least - allowances[:, None, None] * (np.maximum(u, v) + m)
    is_proven = beyond_rounding.min(axis=(1, 2)) >= -tolerances

    distances = np.zeros(len(core))
    for j, (_, widths), other_axis in zip(inputs, axes, (2, 1), strict=True):
        lengths = (
            (subintervals[j].stop - subintervals[j].start).repeat(DEGREE + 1)
            * widths
            / (DEGREE + 1)
        )
        curvatures = np.maximum(-least.min(axis=other_axis), 0.0) / widths**2
        # A kink of that size lifts the values by at most a quarter of the width.
        distances += (curvatures @ lengths) * lengths.sum() / 4.0
    return np.asarray(is_proven & (distances <= tolerances))
