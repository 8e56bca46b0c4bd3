"""The final check of shapes that touch: they hold to a tolerance on the values."""

import itertools

import numpy as np

from socpkern._types import Floats, Mask
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline._states import States, link_table
from socpkern.kernels.splines._cubics import DEGREE, Subintervals
from socpkern.kernels.splines._expansion import SplineExpansion

CONTACT = 0.5e-8  # in units. The manual states twice this; the rest covers this check's rounding.
MAX_HALVINGS = 10


def _is_along_one_input(group: Group) -> bool:
    return len(group.operator.terms) == 1 and np.count_nonzero(group.operator.terms[0][0]) == 1


def tolerance_sizes(
    group: Group, subintervals: dict[int, Subintervals], states: list[States]
) -> list[States]:
    """Return the states, with sizes that turn a tolerance on values into one on derivatives.

    Where `is_near_in_values` cannot add the shortfalls up, each piece gets only its share.
    """
    resized = []
    for j, node in zip(group.forest.inputs, states, strict=True):
        sizes = {0: np.ones(len(node.places))}
        for order in node.sizes.keys() - {0}:
            widths = group.forest.cubics(j).widths
            per_piece = widths**-order
            if not _is_along_one_input(group):
                per_piece = 1.0 / (len(widths) * widths * widths.sum() ** (order - 1))
            sizes[order] = np.repeat(per_piece[subintervals[j].piece], group.forest.degree(j) + 1)
        resized.append(node._replace(sizes=sizes))
    return resized


def is_near_in_values(
    group: Group,
    expansion: SplineExpansion,
    biases: Floats,
    tolerances: Floats,
    budget: int,
    first: dict[int, Subintervals],
) -> Mask:
    """Say for each member whether its shortfalls, integrated, stay within its tolerance.

    Pairs start from the `first` subintervals, the solver's, as they can afford few halvings.
    """
    forest = group.forest
    is_near = (tolerances == 0.0) | (not forest.links) | (not _is_along_one_input(group))
    level = group.level(biases)
    cores = [expansion.blocks[link.term] @ group.W.T for link in forest.links]
    is_curve = len(forest.inputs) == len(cores) == 1
    subintervals = forest.first_subintervals() if is_curve else first
    for _ in range(MAX_HALVINGS):
        if is_near.all() or budget < 0:
            break
        distances = _of_curves if is_curve else _of_pairs
        is_near |= distances(group, subintervals, cores, level) <= tolerances
        if is_curve and group.operator.order == 2:  # a broken line, which halving does not sharpen
            break
        subintervals = {j: mesh.halved() for j, mesh in subintervals.items()}
        budget -= max(len(mesh.piece) for mesh in subintervals.values()) ** (1 if is_curve else 2)
    return np.asarray(is_near)


def _of_curves(
    group: Group, subintervals: dict[int, Subintervals], cores: list[Floats], level: Floats
) -> Floats:
    """Return how far each Bézier polygon lies from a rising one, or from its convex hull."""
    ((j, mesh),), order = subintervals.items(), group.operator.order
    cubics, (piece, arguments) = group.forest.cubics(j), mesh.arguments(DEGREE)
    weights = cubics.blossom(piece, arguments, 0)[0]
    x = (cubics.knots[piece] - group.forest.lower[j])[:, None]
    x = x + arguments * cubics.widths[piece, None]
    # The blossom of x, or of x²/2, whose derivative is the level's.
    power = x.mean(axis=1) if order == 1 else (x * np.roll(x, 1, axis=1)).mean(axis=1) / 2.0
    polygons = np.outer(power, level)
    for offset, weight in enumerate(weights):
        polygons += weight[:, None] * cores[0][piece + offset]
    if order == 1:
        return np.asarray((np.maximum.accumulate(polygons) - polygons).max(axis=0))
    # Neighbours share a point. The runs between points are exact even on tiny pieces.
    polygons = polygons[np.append(True, np.arange(1, len(piece)) % (DEGREE + 1) > 0)]
    runs = np.repeat((mesh.stop - mesh.start) * cubics.widths[mesh.piece] / DEGREE, DEGREE)
    return np.array([_above_hull(runs, polygon) for polygon in polygons.T])


def _above_hull(runs: Floats, heights: Floats) -> float:
    """Return the greatest height of a polygon above its convex hull, by Andrew's chain."""
    if not runs.all():  # the region has no width
        return 0.0
    y, corners, spans = heights.tolist(), [0], list[float]()
    for i, span in enumerate(runs.tolist(), 1):
        run = span
        while spans and (
            (y[corners[-1]] - y[corners[-2]]) * run > (y[i] - y[corners[-1]]) * spans[-1]
        ):
            corners.pop()
            run += spans.pop()
        corners.append(i)
        spans.append(run)
    greatest = 0.0
    for (a, b), span in zip(itertools.pairwise(corners), spans, strict=True):
        if b > a + 1:
            chord = y[a] + (y[b] - y[a]) * np.cumsum(runs[a:b]) / span
            greatest = max(greatest, float((heights[a + 1 : b + 1] - chord).max()))
    return greatest


def _of_pairs(
    group: Group, subintervals: dict[int, Subintervals], cores: list[Floats], level: Floats
) -> Floats:
    """Integrate the greatest shortfall over the other inputs, along the differentiated one."""
    forest, j = group.forest, group.forest.inputs[0]
    states = forest.states(subintervals, at_points=False)
    tables = [
        link_table(link, [states[node] for node in link.nodes], core, 0.0 * level)
        for link, core in zip(forest.links, cores, strict=True)
    ]
    shortfalls = np.maximum(-forest.minimise(tables, level).at_roots()[0].T, 0.0)
    mesh, count = subintervals[j], forest.degree(j) + 1
    widths = (mesh.stop - mesh.start) * group.forest.cubics(j).widths[mesh.piece]
    area = np.repeat(widths / count, count) @ shortfalls
    # A kink of that size lifts the values by at most a quarter of the width.
    return np.asarray(area * (1.0 if group.operator.order == 1 else widths.sum() / 4.0))
