"""The nearest point that meets the shapes, by the active-set method on the rows that are violated.

It meets them to rounding even where they leave no interior, and it names rows that contradict each
other. But it takes in one dense row at a time, so it suits shapes of one input, and small moves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.spline.shapes._metric import DenseMetric
from socpkern.engines.spline.shapes._nearest import Answer, NearestSolver, Question
from socpkern.engines.spline.shapes._rows import GroupRows, Tables
from socpkern.engines.spline.shapes._shapes import Shapes

SLACK = 0.4  # of a margin: what the solver may miss it by. Twice as much counts as violated.
MAX_ROUNDS = 2000  # of constraint generation
MOST_ENTRIES = 1 << 22  # of the rows that one group adds in a round
MAX_PASSES = 12  # of `settle`, each of which starts again from the last one's rounding
WORTH_A_GUESS = 50  # active rows, from which a block factorisation beats taking them in singly


class ContradictionError(Exception):
    """Rows cannot all hold. The arguments name their constraints."""


class Nearest(NamedTuple):
    """A point, and for each group the rows that hold it, with their multipliers."""

    x: Floats
    keys: list[Indices]
    multipliers: list[Floats]

    def masses(self, groups: list[GroupRows]) -> list[Tables]:
        """Return the multipliers of groups that have one node."""
        found = []
        for rows, keys, multipliers in zip(groups, self.keys, self.multipliers, strict=True):
            mass = np.zeros((len(rows.W), len(rows.nodes[0].places)))
            mass[keys[:, 0], keys[:, 1]] = multipliers
            found.append(Tables(mass.sum(axis=1), [mass], []))
        return found


def violated(
    shapes: Shapes, groups: list[GroupRows], x: Floats, has_margins: bool
) -> list[Indices]:
    """Return each group's violated rows."""
    allowed = 2.0 * SLACK * shapes.margin
    return [rows.violated(x, has_margins * shapes.margins(rows) - allowed) for rows in groups]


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
) -> Nearest:
    """Minimise Σ_q ‖u_q‖²,  where  x_q = target_q + axes[q] u_q.  None stands for identities.

    `guess` has the rows that held the answer to a similar problem.
    """
    from socpkern.ipm._active_set import LeastNorm  # only fitting needs Numba

    solver, x = LeastNorm(target.size), target
    taken: dict[tuple[int, ...], None] = {}  # each row's group and key, in the solver's order
    for _ in range(MAX_ROUNDS):
        found, count = guess or violated(shapes, groups, x, has_margins), len(taken)
        for index, (rows, keys) in enumerate(zip(groups, found, strict=True)):
            new = dict.fromkeys(own for key in keys.tolist() if (own := (index, *key)) not in taken)
            if new:
                new = dict.fromkeys(list(new)[: max(MOST_ENTRIES // target.size, 1)])
                taken |= new
                keys = np.array(list(new))[:, 1:]
                forms, sizes = rows.listed(keys, target.shape[1]), rows.sizes(keys)
                bounds = -rows.summed(rows.tables(target, has_margins * shapes.margins(rows)), keys)
                if axes is not None:
                    forms = (forms.swapaxes(0, 1) @ axes).swapaxes(0, 1)
                solver.add(forms.reshape(len(keys), -1), bounds, SLACK * shapes.margin * sizes)
        if len(taken) == count and not guess:
            break
        if guess and len(taken) >= WORTH_A_GUESS:
            solver.guess(np.arange(len(taken)))
        if (conflict := solver.solve()) is not None:
            order = list(taken)
            involved = sorted(order[row][:2] for row in conflict)
            raise ContradictionError(*dict.fromkeys(groups[g].names[i] for g, i in involved))
        move = solver.point.reshape(*target.shape, 1)
        x, guess = target + (move if axes is None else axes @ move)[:, :, 0], None
    keys_of: list[list[tuple[int, ...]]] = [[] for _ in groups]
    pulls: list[list[float]] = [[] for _ in groups]
    for key, multiplier in zip(taken, solver.multipliers().tolist(), strict=True):
        if multiplier > 0.0:
            keys_of[key[0]].append(key[1:])
            pulls[key[0]].append(multiplier)
    pairs = zip(groups, keys_of, strict=True)
    active = [np.array(own, dtype=np.int64).reshape(-1, rows.key_width) for rows, own in pairs]
    return Nearest(x, active, [np.array(own) for own in pulls])


def shifted(shapes: Shapes, x: Floats) -> Floats:
    """Return x with the nearest intercepts that meet the shapes, or raise `ContradictionError`."""
    groups = [rows.lowest(x) for rows in shapes.rows]
    moved = x.copy()
    moved[:, -1:] += nearest(shapes, groups, np.zeros((len(x), 1)), None, has_margins=False).x
    return moved


def settle(shapes: Shapes, groups: list[GroupRows], x: Floats, has_margins: bool) -> Floats:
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
            if not has_margins or shapes.touching.issuperset(named):
                raise
            shapes.touching.update(named)
    return x


class ListedSolver(NearestSolver[tuple[list[GroupRows], list[Indices]]]):
    """It starts from the rows that held the last answer, if the meshes are still the same."""

    def nearest(self, rows: list[GroupRows], question: Question) -> Answer:
        shapes, (metric, target, near, _) = self.shapes, question
        assert isinstance(metric, DenseMetric)
        guess = self.last[1] if self.last and self.last[0] is shapes.rows else None
        try:
            found = nearest(shapes, rows, target, metric.axes, self.has_margins, guess)
        except ContradictionError:
            settle(shapes, rows, near, self.has_margins)  # which finds the shapes that touch
            found = nearest(shapes, rows, target, metric.axes, self.has_margins)
        self.last = shapes.rows, found.keys
        return Answer(found.x, found.masses(rows), 0.0)
