"""The rows that make a pair convex: a 2 × 2 Hessian at each combination of two inputs' states.

The three entries are splines of one degree on the same knots. So the Hessian at any point is an
average of these matrices, and is positive semidefinite if they all are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.spline._groups import Group
from socpkern.engines.spline._states import in_piece_widths
from socpkern.engines.spline.shapes._mesh import Mesh
from socpkern.engines.spline.shapes._rows import Columns, GroupRows, NodeForms, RowParts, edge_forms
from socpkern.problem._requirements import extreme_eigenvalue

ANGLE_STEP = 2.0**-40  # a row's direction is a whole number of these radians


@dataclass(frozen=True, eq=False)
class ConeRows(GroupRows):
    """The edges are the entries u, m and v of the matrices [u m; m v], and the nodes are empty.

    A matrix stands for the linear rows  u cos²θ + 2m cosθ sinθ + v sin²θ ≥ 0,  one for each
    angle θ. Such a row is named by its member, its two states, and its angle.
    """

    @property
    def key_width(self) -> int:
        return 4

    def least(self, x: Floats) -> Floats:
        entries = self.tables(x, np.zeros(len(self.W))).edges
        return np.asarray(_least_eigenvalues(entries).min(axis=(1, 2)))

    def violated(self, x: Floats, margins: Floats) -> Indices:
        """Return the lowest row at each state of the first input, where it misses its margin."""
        entries = self.tables(x, margins).edges
        least = _least_eigenvalues(entries)
        members, a = (least.min(axis=2) < 0.0).nonzero()
        b = least[members, a].argmin(axis=1)
        u, m, v = (entry[members, a, b] for entry in entries)
        angles = 0.5 * np.arctan2(-2.0 * m, v - u)
        return np.column_stack([members, a, b, np.round(angles / ANGLE_STEP).astype(np.int64)])

    def listed(self, keys: Indices, width: int) -> Floats:
        members, a, b, _ = keys.T
        forms = np.zeros((len(keys), width))
        for edge, factors in zip(self.edges, _entry_factors(keys), strict=True):
            products = edge.left[a][:, edge.picks[0]] * edge.right[b][:, edge.picks[1]]
            forms[:, edge.columns] += factors[:, None] * products
        return np.asarray(self.W[members][:, :, None] * forms[:, None, :])

    def sizes(self, keys: Indices) -> Floats:
        return np.asarray(self.edges[0].sizes[keys[:, 1], keys[:, 2]])

    def summed(self, tables: RowParts, keys: Indices) -> Floats:
        entries = np.array([entry[keys[:, 0], keys[:, 1], keys[:, 2]] for entry in tables.edges])
        return np.asarray((entries * _entry_factors(keys)).sum(axis=0))


def _least_eigenvalues(entries: list[Floats]) -> Floats:
    return extreme_eigenvalue(np.moveaxis(np.array(entries), 0, -1), 0)


def _entry_factors(keys: Indices) -> Floats:
    cosines, sines = np.cos(ANGLE_STEP * keys[:, 3]), np.sin(ANGLE_STEP * keys[:, 3])
    return np.array([cosines**2, 2.0 * cosines * sines, sines**2])


def cone_rows(
    group: Group, meshes: Sequence[Mesh | None], columns: Columns, at_points: bool
) -> GroupRows:
    """Return a group's matrices at its control points, or else at points. See `group_rows`."""
    forest, states = group.forest, []
    for j, mesh in zip(forest.inputs, meshes, strict=True):
        assert mesh is not None
        piece, _ = blossoms = mesh.arguments()
        states.append(
            in_piece_widths(forest.states_of(j, blossoms, at_points), mesh.cubics.widths[piece])
        )
    (link,) = forest.links
    term, first = forest.table.terms[link.term], link.nodes.index(0)
    u, m, v = (
        edge_forms(link._replace(monomials=[monomial]), term, 0, 1, states, columns)
        for monomial in sorted(link.monomials, key=lambda monomial: -monomial[0][first])
    )
    # An error in any entry moves an eigenvalue by no more than itself.
    sizes = np.maximum(u.sizes, v.sizes) + m.sizes
    edges = [u._replace(sizes=sizes), m._replace(sizes=0.0 * sizes), v._replace(sizes=sizes)]
    nodes = [
        NodeForms(np.zeros((len(places), 0)), u.columns[:0], np.zeros(len(places)), places)
        for _, _, places in states
    ]
    return ConeRows.of_parts(nodes, edges, group)
