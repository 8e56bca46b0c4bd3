"""Bounds on  D(W·f) + U·b − b_0  over cells, with the rounding here and in `predict`."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set

import numpy as np

from socpkern._types import Floats
from socpkern.check.splines._axes import UNIT_ROUNDOFF, AxisCells
from socpkern.check.splines._least_sum import Edge, ForestSum
from socpkern.check.splines._stored import Part, StoredSplines
from socpkern.problem._requirements import Inequality

# Roundings on the longest path, without the sums over the terms and the functions. Here: 16 for a
# state along each input, and 12 in a pair's product. In `predict`, after the weights: 16 products
# to add, the operator's factor, and the way to the user's units.
PROOF_STEPS, PREDICT_STEPS = 24, 28

#: What a contact adds to a part's lower bound: a factor for each cell, along each of its inputs.
Slack = Callable[[Part, list[AxisCells]], list[Floats]]
#: Some of the terms, each named by its inputs.
Terms = Set[tuple[int, ...]]


class Bounds:
    """Inequalities with one operator and one box. They are the *members*.

    Each input that the operator involves is a node, and each pair an edge. A pair that would close
    a cycle gets a copy of one input as a node of its own, which can only lower a least sum.
    Given `only`, f is the sum of the terms of those inputs.
    """

    def __init__(
        self,
        splines: StoredSplines,
        biases: Floats,
        members: list[Inequality],
        only: Terms | None = None,
    ) -> None:
        self.splines, self.members, self.operator = splines, members, members[0].operators[0]
        self.W = np.array([member.W for member in members])
        U, b_0 = (
            np.array([member.U for member in members]),
            np.array([member.b_0 for member in members]),
        )
        self.level, self._level_size = U @ biases - b_0, np.abs(U) @ np.abs(biases) + np.abs(b_0)
        terms = splines.parts(self.operator)
        self._sum_steps = sum(map(len, terms)) + int(
            np.count_nonzero(np.hstack([self.W, U]), 1).max()
        )
        self._sum_steps += 20 * (len(self.operator.terms) - 1)  # more products, in each pair
        terms = [parts for parts in terms if only is None or parts[0].inputs in only]
        self._singles = [part for parts in terms for part in parts if len(part.inputs) == 1]
        self.n_terms = len(terms)

        self.orders: dict[int, int] = {}  # the highest order of derivative along each input
        for part in (part for parts in terms for part in parts):
            for j, order in zip(part.inputs, part.orders, strict=True):
                self.orders[j] = max(self.orders.get(j, 0), order)
        self.inputs = sorted(self.orders, key=lambda j: -self.orders[j])  # each node's input
        self._nodes = {j: node for node, j in enumerate(self.inputs)}
        self.links = self._spanning_forest([parts for parts in terms if len(parts[0].inputs) == 2])

    def _spanning_forest(self, pairs: list[list[Part]]) -> list[tuple[int, int, list[Part]]]:
        """Return each pair with its parent and child, breadth first."""
        links, reached = [], set()
        for root in range(len(self.orders)):
            queue = [] if root in reached else [root]
            reached.add(root)
            for parent in queue:
                j = self.inputs[parent]
                for parts in [parts for parts in pairs if j in parts[0].inputs]:
                    child = self._nodes[sum(parts[0].inputs) - j]
                    if child in reached:
                        self.inputs.append(self.inputs[child])
                        child = len(self.inputs) - 1
                    else:
                        reached.add(child)
                        queue.append(child)
                    links.append((parent, child, parts))
                pairs = [parts for parts in pairs if j not in parts[0].inputs]
        return links

    def first_cells(self) -> list[AxisCells]:
        """Cover the box. There is no derivative along an extra state."""
        lower, upper = self.members[0].region.bounds
        return [
            self.splines.axes[j].cells(lower[j], upper[j], not self.orders[j]) for j in self.inputs
        ]

    def work(self, nodes: Sequence[AxisCells]) -> int:
        """Return the number of cells of the largest term."""
        pairs = [len(nodes[parent]) * len(nodes[child]) for parent, child, _ in self.links]
        return max([1, *map(len, nodes), *pairs])

    def least_sum(
        self,
        nodes: Sequence[AxisCells],
        side: float,
        slack: Slack | None,
        with_predict: bool = True,
    ) -> ForestSum:
        """Minimise over the states, each lowered (side −1) or raised (+1) by its rounding.

        That is the rounding of this proof and, unless `with_predict` is false, that of `predict`.
        """
        proof_rounding = side * (PROOF_STEPS + self._sum_steps) * UNIT_ROUNDOFF
        predict_side = side * with_predict
        tables = [np.zeros((len(self.W), len(cells) * cells.n_states)) for cells in nodes]
        for part in self._singles:
            cells = nodes[node := self._nodes[part.inputs[0]]]
            table = self._single(part, cells, proof_rounding, predict_side)
            if slack is not None:
                table += slack(part, [cells])[0][:, None, None]
            tables[node] += table.reshape(-1, len(self.W)).T
        edges = []
        for parent, child, parts in self.links:
            ends = {self.inputs[node]: nodes[node] for node in (parent, child)}
            factors = [
                self._pair(part, ends, proof_rounding, predict_side, slack) for part in parts
            ]
            upper, lower = (
                np.concatenate([by_input[j] for by_input in factors], axis=2) for j in ends
            )
            edges.append(Edge(parent, child, upper, lower))
        rounding = side * (2 * self._sum_steps + 8) * UNIT_ROUNDOFF * self._level_size
        return ForestSum(self.level + rounding, tables, edges)

    def pair_table(self, ends: dict[int, AxisCells], side: float, with_predict: bool) -> Floats:
        """Return the only pair's (members, states, states) table, shifted as in `least_sum`."""
        ((_, _, (part,)),) = self.links
        proof_rounding = side * (PROOF_STEPS + self._sum_steps) * UNIT_ROUNDOFF
        factors = self._pair(part, ends, proof_rounding, side * with_predict, None)
        first, second = (factors[j] for j in ends)
        return first @ second.swapaxes(1, 2)

    def _single(
        self, part: Part, cells: AxisCells, proof_rounding: float, predict_side: float
    ) -> Floats:
        """Return a term's (cells, states, members) table."""
        (order,), weights = part.orders, part.factor * self.W.T
        values, sizes = cells.states(order, part.coefficients)
        # `predict` weights the differences from a piece's last coefficient, and adds that back.
        local = part.coefficients[cells.on_coefficients(0)[0]]
        spread = np.abs(local - local[:, -1:]).max(axis=1)
        norm, error = (bound[:, None] for bound in cells.predict_weights(order))
        total = norm * spread + (0.0 if order else np.abs(local[:, -1]))
        error = error * spread + (PREDICT_STEPS + self._sum_steps) * UNIT_ROUNDOFF * total
        shifts = proof_rounding * sizes + predict_side * error[:, None]
        return np.asarray(values @ weights + shifts @ np.abs(weights))

    def _pair(
        self,
        part: Part,
        ends: dict[int, AxisCells],
        proof_rounding: float,
        predict_side: float,
        slack: Slack | None,
    ) -> dict[int, Floats]:
        """Return, for each input, its (members, states, k) factor of a pair's table."""
        if self.splines.is_swapped(part):
            swapped = part.coefficients.swapaxes(0, 1)
            part = Part(part.inputs[::-1], part.orders[::-1], part.factor, swapped)
        (first, second), (down, across) = (ends[j] for j in part.inputs), part.orders
        (n_rows, n_columns, count), weights = part.coefficients.shape, part.factor * self.W.T
        values, sizes = (
            table.reshape(-1, n_columns, count)
            for table in first.states(down, part.coefficients.reshape(n_rows, -1))
        )
        basis, basis_sizes = (
            table.reshape(-1, n_columns) for table in second.states(across, np.eye(n_columns))
        )
        lefts = [
            values @ weights,
            2.0 * proof_rounding * sizes.max(axis=1, keepdims=True) @ np.abs(weights),
        ]
        rights = [basis, basis_sizes.sum(axis=1, keepdims=True)]

        # Each further column is a product of a factor for each cell of either input.
        largest = np.abs(part.coefficients).max(axis=1)[first.on_coefficients(0)[0]].max(axis=1)
        largest = predict_side * largest @ np.abs(weights)
        norm, error = (bound[:, None] for bound in first.predict_weights(down))
        other_norm, other_error = second.predict_weights(across)
        error = error + (PREDICT_STEPS + self._sum_steps) * UNIT_ROUNDOFF * norm
        products = [(largest * error, other_norm), (largest * norm, other_error)]
        if slack is not None:
            first_factor, second_factor = slack(part, [first, second])
            products.append((first_factor[:, None] * np.ones(len(self.W)), second_factor))
        for first_factor, second_factor in products:
            lefts.append(np.repeat(first_factor, first.n_states, axis=0)[:, None])
            rights.append(np.repeat(second_factor, second.n_states)[:, None])
        right = np.hstack(rights)
        return {
            part.inputs[0]: np.concatenate(lefts, axis=1).transpose(2, 0, 1),
            part.inputs[1]: np.broadcast_to(right, (len(self.W), *right.shape)),
        }


def by_cell(marginal: Floats, cells: AxisCells) -> Floats:
    """Turn a (members, states) array into (members, cells, states of a cell)."""
    return marginal.reshape(len(marginal), len(cells), cells.n_states)
