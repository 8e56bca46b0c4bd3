"""Quadratic programs whose rows come in stars: their layout, and their solution."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.ipm import _compiled
from socpkern.ipm._compiled import CompiledMethod
from socpkern.ipm._cones import make_cones, margins
from socpkern.ipm._envelope import Envelope, make_envelope
from socpkern.ipm._iteration import INACCURATE, IterateErrors, Units
from socpkern.ipm._reduction import Reduced
from socpkern.ipm._result import SolverSettings
from socpkern.ipm.stars._arrow_matrix import (
    ArrowMatrix,
    Coupling,
    curvature_with_arrows,
    factorise_with_arrows,
    substitute_with_arrows,
)
from socpkern.ipm.stars._cone_grids import ENTRIES, ENTRY_PAIRS, ConeGrid
from socpkern.ipm.stars._correctors import Change, corrected_step
from socpkern.ipm.stars._matrix import StarMatrix, factorise_stars, star_curvature, substitute_stars
from socpkern.ipm.stars._plans import (
    ArrowPlan,
    GridPlan,
    StarPlan,
    make_arrow,
    make_grid,
    make_star,
)
from socpkern.ipm.stars._rows import Star, Stars, star_adjoint, star_forward

LAST_GAP = 0.5  # the last steps aim at this share of the gap that is asked for
# If a step longer than LONG_STEP leaves more than the share STALLED of the dual residual's cost,
# that residual consists of rounding errors.
LONG_STEP, STALLED = 0.9, 0.5
# A solve gives up after JAMMED steps in a row that are shorter than SHORT_STEP and leave rows
# violated. The caller can then start again from inside the rows.
SHORT_STEP, JAMMED = 0.15, 3
# The variables in a panel of the envelope. Narrower panels store fewer zeros, but multiply slower.
PANEL = 48
ROW_WORK = 1500  # multiplications that take as long as an iteration's passes over one row


class StarSystem:
    """The rows ≥ `bounds`, with P = `diagonal` + `blocks`. The caller fills in these three.

    The shared variables come in stages, which end at `ends`. The first `width` of each have a
    dense block in P. The cost is linear in the number of stages if each star joins only neighbours,
    and it halves if each joins variables that have about the same places in their stages.

    Any arrows come after the stages, and make their matrix dense. The caller fills in their parts
    of P, and gives the places of what couples them.
    """

    def __init__(
        self,
        plans: Sequence[StarPlan],
        ends: Indices,
        width: int,
        grid_plans: Sequence[GridPlan] = (),
        arrow_plans: Sequence[ArrowPlan] = (),
        coupled: Indices | None = None,
    ) -> None:
        self.stars: list[Star] = []
        n_shared, starts = int(ends[-1]), np.append(0, ends[:-1])
        sizes = (
            plan.n_blocks * (plan.n_free + len(ends) * plan.n_features) for plan in arrow_plans
        )
        firsts = np.cumsum([n_shared, *sizes])
        row, floor = 0, int(firsts[-1])
        for star_plan in plans:
            self.stars.append(star := make_star(star_plan, row, floor, firsts))
            row += star.copies * star.n_rows
            floor += star.copies * star.height * star.n_arms
        self.arrows, stages = [], starts[:, None] + np.arange(width)
        for index, arrow_plan in enumerate(arrow_plans):
            used = (
                np.append(star.variables.sources, star.shared_floors)
                for star in self.stars
                if star.arrow == index
            )
            linked = np.unique(np.concatenate([starts[:0], *(v[v < n_shared] for v in used)]))
            self.arrows.append(make_arrow(arrow_plan, int(firsts[index]), linked, stages, n_shared))
        rows, columns = np.zeros((2, 0), dtype=np.int64) if coupled is None else coupled
        vectors = np.zeros(len(rows)), np.empty(5 * firsts[-1] * bool(len(rows)))
        self.coupling = Coupling(int(firsts[-1]), len(rows), rows, columns, *vectors)
        n_linear, grids = row, []
        for plan in grid_plans:
            grids.append(grid := make_grid(plan, row, (row - n_linear) // ENTRIES))
            row += ENTRIES * grid.height * grid.entries[0].length
        cones = make_cones(0, n_linear, np.full((row - n_linear) // ENTRIES, ENTRIES))
        self.bounds, self.diagonal = np.zeros(row), np.zeros(n_shared)
        self.blocks = np.zeros((len(ends), width, width))
        mixtures = [star.variables for star in self.stars] + [grid.variables for grid in grids]
        mixtures += [arrow.border for arrow in self.arrows]
        joined = [np.arange(n_shared)] if self.arrows else [mixture.sources for mixture in mixtures]
        envelope, most = _envelope(joined, starts, ends), max(mixture.count for mixture in mixtures)
        work_size = max([*map(_star_work_size, self.stars), *map(_grid_work_size, grids)])
        parts = len(plans), tuple(self.stars), len(grids), tuple(grids)
        self.rows = Stars(*parts, np.empty(most), np.empty(work_size))
        work = np.empty(most * most), self.rows.work
        stages_of_p = len(ends), width, starts, self.blocks, self.diagonal
        arrows = tuple(self.arrows)
        self.matrix = StarMatrix(self.rows, cones, envelope, floor, *stages_of_p, arrows, *work)
        self.reduced = Reduced(
            n_core=floor,
            n_soft=0,
            first_sign_row=n_linear,
            n_rows=row,
            b=np.zeros(row),
            cap=np.zeros(0),
            kappa=np.zeros(0),
            cones=cones,
            rows=self.rows,
            forward=star_forward,
            adjoint=star_adjoint,
            matrix=ArrowMatrix(self.matrix, len(arrows), self.coupling) if arrows else self.matrix,
            curvature=curvature_with_arrows if arrows else star_curvature,
            factorise=factorise_with_arrows if arrows else factorise_stars,
            substitute=substitute_with_arrows if arrows else substitute_stars,
            weights=np.zeros(row),
            inverse_complement=np.zeros(0),
            change=np.zeros(floor),
            row_change=np.zeros(row),
        )

    @property
    def work(self) -> float:
        """An iteration's time, as the multiplications of a matrix product that takes as long."""
        grams = sum(star.copies * star.height * star.count**2 for star in self.stars)
        grams += sum(
            arrow.outer.size // arrow.width * arrow.border.count**2 // 2 for arrow in self.arrows
        )
        envelope = self.matrix.envelope
        return ROW_WORK * len(self.bounds) + grams + envelope.n_values**2 / envelope.size

    def slacks(self, x: Floats) -> Floats:
        """Return by how much each row is met."""
        values = np.empty(len(self.bounds))
        star_forward(self.rows, x, values)
        return -values - self.bounds


def _envelope(joined: Sequence[Indices], starts: Indices, ends: Indices) -> Envelope:
    """Cut the stages into panels, each of which ends at the last variable that it is joined to."""
    size, reach = int(ends[-1]), ends.repeat(ends - starts)
    for sources in joined:
        first = sources.min()
        reach[first] = max(reach[first], sources.max() + 1)
    reach = np.maximum.accumulate(reach)
    cuts = [
        [*range(start + PANEL, end, PANEL), end] if reach[start] < reach[end - 1] else [end]
        for start, end in zip(starts, ends, strict=True)
    ]
    bounds = np.concatenate([[0], *cuts, [size]])
    return make_envelope(bounds, reach[bounds[1:] - 1])


def _star_work_size(star: Star) -> int:
    """Return how many entries of work space a star needs."""
    arms = (max((1 + arm.n_left**2) * arm.length, star.height * arm.n_right) for arm in star.arms)
    return max([star.height * star.count, *arms])


def _grid_work_size(grid: ConeGrid) -> int:
    """Return how many entries of work space a grid needs."""
    arm = grid.entries[0]
    return ENTRY_PAIRS * grid.height * arm.length + arm.n_left**2 * (arm.length + arm.n_right**2)


class StarMethod(CompiledMethod):
    """Ends at a point that meets every row, once its gap is at most `tolerance` of its objective.

    `dual_cost` says what a dual residual adds to the gap.
    """

    def __init__(
        self,
        system: StarSystem,
        q: Floats,
        constant: float,
        units: Units,
        start: tuple[Floats, Floats, Floats],
        tolerance: Callable[[float], float],
        dual_cost: Callable[[Floats], float],
    ) -> None:
        np.negative(system.bounds, out=system.reduced.b)
        super().__init__(
            system.reduced, q, constant, units, SolverSettings(INACCURATE, INACCURATE), start
        )
        self.tolerance, self.dual_cost, self._last_dual_cost = tolerance, dual_cost, np.inf
        self._short_steps = 0
        self._change = Change(np.empty(len(q)), np.empty(len(system.bounds)), np.zeros(len(q)))

    def _steps(self) -> tuple[int, float]:
        if self.state.hard.count:  # the centrality correctors are for linear rows
            length = super()._steps()[1]
        else:
            length = corrected_step(self.state, self._change)
        is_short = length < SHORT_STEP and self._infeasibility() > 1.0
        self._short_steps = self._short_steps + 1 if is_short else 0
        return 1, length * (self._short_steps < JAMMED)

    def _infeasibility(self) -> float:
        """Return the largest share of a slack that its residual takes. Up to 1, rows are met."""
        cones, s, residual = self.state.hard, self.state.s, self.state.rz
        return float(1.0 - (margins(cones, s - residual) / margins(cones, s)).min())

    def _errors(self) -> IterateErrors:
        """Return errors that reach INACCURATE, the settings' tolerance, when the iterate will do.

        The gap and the dual residual's cost are relative to the gap that is asked for. The primal
        error is the `_infeasibility`. The residuals are measured only once the gap is small
        enough.
        """
        state = self.state
        places = [_compiled.OBJECTIVE, _compiled.MU, _compiled.DEGREE]
        objective, mu, degree = state.numbers[places].tolist()
        wanted = self.tolerance(objective)
        # The path is followed no further than is needed. The steps there are long, which removes
        # the residuals, and the last iterate is central enough to start the next solve.
        state.numbers[_compiled.LEAST_MU] = LAST_GAP * wanted / degree
        gap = mu * degree / wanted
        if not (self.count and gap <= 1.0):
            return IterateErrors(objective, 0.0, 0.0, INACCURATE * (1.0 + gap))
        primal = self._infeasibility()
        before, self._last_dual_cost = self._last_dual_cost, self.dual_cost(state.rx)
        # A long step removes most of the residual, unless that is made of rounding errors.
        is_rounding = self.length > LONG_STEP and self._last_dual_cost > STALLED * before
        dual = 0.0 if is_rounding else self._last_dual_cost / wanted
        return IterateErrors(objective, INACCURATE * primal, INACCURATE * dual, INACCURATE * gap)
