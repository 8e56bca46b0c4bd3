"""The nearest point that meets the shapes, by the active-set method on the rows that are violated.

It meets them to rounding even where they leave no interior, and it names rows that contradict each
other. But it takes in one dense row at a time, so it suits shapes of one input, and small moves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.spline.shapes._metric import DenseMetric
from socpkern.engines.spline.shapes._nearest import NearestPoint, NearestPointProblem, NearestSolver
from socpkern.engines.spline.shapes._rows import GroupRows, RowParts
from socpkern.engines.spline.shapes._shapes import Shapes

# The solver may miss a row by this share of its margin. A miss of twice as much is a violation.
LEEWAY = 0.4
MAX_ROUNDS = 2000  # of constraint generation
MOST_ENTRIES = 1 << 22  # of the rows that one group adds in a round
MAX_PASSES = 12  # of `project_exactly`, each of which starts again from the last one's rounding


class ContradictionError(Exception):
    """Rows cannot all hold. The arguments name their constraints."""


class ActiveRows(NamedTuple):
    """A point, and for each group the rows that hold it, with their multipliers."""

    x: Floats
    keys: list[Indices]
    multipliers: list[Floats]

    def by_state(self, groups: list[GroupRows]) -> list[RowParts]:
        """Return the multipliers of groups that have one node."""
        parts = []
        for rows, keys, multipliers in zip(groups, self.keys, self.multipliers, strict=True):
            table = np.zeros((len(rows.W), len(rows.nodes[0].places)))
            table[keys[:, 0], keys[:, 1]] = multipliers
            parts.append(RowParts(table.sum(axis=1), [table], []))
        return parts


def violated(
    shapes: Shapes, groups: list[GroupRows], x: Floats, has_margins: bool
) -> list[Indices]:
    """Return each group's violated rows."""
    allowed = 2.0 * LEEWAY * shapes.margins.size
    return [rows.violated(x, has_margins * shapes.margins.of(rows) - allowed) for rows in groups]


def is_met(shapes: Shapes, x: Floats, has_margins: bool) -> bool:
    """Say whether x meets all rows that imply the shapes."""
    return not any(len(violated(shapes, [rows], x, has_margins)[0]) for rows in shapes.rows)


def nearest(
    shapes: Shapes,
    groups: list[GroupRows],
    target: Floats,
    axes: Floats | None,
    has_margins: bool = True,
    guess: list[Indices] | None = None,
) -> ActiveRows:
    """Minimise Σ_q ‖u_q‖²,  where  x_q = target_q + axes[q] u_q.  None stands for identities.

    `guess` has the rows that held the answer to a similar problem.
    """
    from socpkern.ipm._active_set import LeastNorm  # only fitting needs Numba

    solver, x = LeastNorm(target.size), target
    taken: dict[tuple[int, ...], None] = {}  # each row's group and key, in the solver's order
    for _ in range(MAX_ROUNDS):
        missed, count = guess or violated(shapes, groups, x, has_margins), len(taken)
        for index, (rows, keys) in enumerate(zip(groups, missed, strict=True)):
            new = dict.fromkeys(row for key in keys.tolist() if (row := (index, *key)) not in taken)
            if new:
                new = dict.fromkeys(list(new)[: max(MOST_ENTRIES // target.size, 1)])
                taken |= new
                keys = np.array(list(new))[:, 1:]
                forms, sizes = rows.listed(keys, target.shape[1]), rows.sizes(keys)
                bounds = -rows.summed(
                    rows.tables(target, has_margins * shapes.margins.of(rows)), keys
                )
                if axes is not None:
                    forms = (forms.swapaxes(0, 1) @ axes).swapaxes(0, 1)
                solver.add(
                    forms.reshape(len(keys), -1), bounds, LEEWAY * shapes.margins.size * sizes
                )
        if len(taken) == count and not guess:
            break
        if (conflict := solver.solve()) is not None:
            order = list(taken)
            involved = sorted(order[row][:2] for row in conflict)
            raise ContradictionError(*dict.fromkeys(groups[g].names[i] for g, i in involved))
        move = solver.point.reshape(*target.shape, 1)
        x, guess = target + (move if axes is None else axes @ move)[:, :, 0], None
    keys_of: list[list[tuple[int, ...]]] = [[] for _ in groups]
    multipliers_of: list[list[float]] = [[] for _ in groups]
    for key, multiplier in zip(taken, solver.multipliers().tolist(), strict=True):
        if multiplier > 0.0:
            keys_of[key[0]].append(key[1:])
            multipliers_of[key[0]].append(multiplier)
    pairs = zip(groups, keys_of, strict=True)
    active = [np.array(keys, dtype=np.int64).reshape(-1, rows.key_width) for rows, keys in pairs]
    return ActiveRows(x, active, list(map(np.array, multipliers_of)))


def shifted(shapes: Shapes, x: Floats) -> Floats:
    """Return x with the nearest intercepts that meet the shapes, or raise `ContradictionError`."""
    groups = [rows.lowest(x) for rows in shapes.rows]
    moved = x.copy()
    moved[:, -1:] += nearest(shapes, groups, np.zeros((len(x), 1)), None, has_margins=False).x
    return moved


def project_exactly(
    shapes: Shapes, groups: list[GroupRows], x: Floats, has_margins: bool
) -> Floats:
    """Move x the least that meets every row to rounding, and note which shapes touch.

    Rows that contradict each other only through their margins belong to shapes in contact.
    """
    inequalities = {name for rows in groups if not rows.is_equation for name in rows.names}
    for _ in range(MAX_PASSES + len(inequalities)):
        if not any(map(len, violated(shapes, groups, x, has_margins))):
            break
        try:
            x = nearest(shapes, groups, x, None, has_margins).x
        except ContradictionError as error:
            named = inequalities.intersection(error.args)
            if not has_margins or shapes.margins.touching.issuperset(named):
                raise
            shapes.margins.waive(named)
    return x


class ActiveSetSolver(NearestSolver[tuple[list[GroupRows], list[Indices]]]):
    """It starts from the rows that held the last answer, if the meshes are still the same."""

    def nearest(self, rows: list[GroupRows], problem: NearestPointProblem) -> NearestPoint:
        shapes, metric, target = self.shapes, problem.metric, problem.target
        assert isinstance(metric, DenseMetric)
        guess = self._last[1] if self._last and self._last[0] is shapes.rows else None
        try:
            active = nearest(shapes, rows, target, metric.axes, self.has_margins, guess)
        except ContradictionError:
            project_exactly(
                shapes, rows, problem.feasible, self.has_margins
            )  # which finds the shapes that touch
            active = nearest(shapes, rows, target, metric.axes, self.has_margins)
        self._last = shapes.rows, active.keys
        return NearestPoint(active.x, active.by_state(rows), 0.0)
