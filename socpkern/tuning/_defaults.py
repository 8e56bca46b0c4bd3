"""The default model for a task, by the marginal likelihood.

The family turns its loss into a Gaussian working regression (`families/_working.py`). A chooser
scores kernels and ridges on that: `CurveChooser` for one input, `TableChooser` for several, and
`GaussianChooser` where splines cannot prove the shapes. The ridges then become values of λ_f.

Inequalities take no part in the score. Scoring again in the null space of those that bind would
double the time of a fit, and hardly lower its error.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from socpkern._checks import whole
from socpkern._progress import stage
from socpkern._types import Floats
from socpkern.families._working import Chooser, KernelScores, WorkingModel
from socpkern.kernels._base import Kernel, needs_bandwidth
from socpkern.kernels.splines._design import KEPT_SHARE, table_design
from socpkern.kernels.splines._factors import Factor
from socpkern.kernels.splines._pairs import can_pair
from socpkern.kernels.splines._spline import Spline
from socpkern.kernels.splines._table import Inputs, Table, as_table
from socpkern.model._categories import find
from socpkern.model._task import Task
from socpkern.model._units import moments
from socpkern.tuning._curve import CurveChooser
from socpkern.tuning._equations import equations_of, with_equations
from socpkern.tuning._evidence import ridge_chooser
from socpkern.tuning._factors import COLUMNS, FactorMaker, check_size
from socpkern.tuning._gaussian import GAUSSIAN, GaussianChooser
from socpkern.tuning._leave_one_out import LeaveOneOut
from socpkern.tuning._shape_structure import Pair, ShapeStructure
from socpkern.tuning._subsample import subsample
from socpkern.tuning.pairs._level_curves import CURVES
from socpkern.tuning.terms._chooser import TableChooser


@dataclass(frozen=True)
class PenaltyRange:
    """The λ_f that a fit can be certified with."""

    least: float = 1e-11  # below it, rounding decides the fit
    most: float = 100.0  # above it, the shapes' margins would cost more than the gap allows
    for_constant: float = 1e-3  # the largest λ_f for a constant y, whose objective is nearly zero


PENALTIES = PenaltyRange()


class ScoredGrid(NamedTuple):
    """Kernels, widest first, with a score for each λ_f."""

    kernels: list[Kernel]
    bandwidths: Floats
    lambdas: Floats
    losses: Floats  # (kernels, lambdas): exp(score / n), relative to the least
    smoothing: float  # the width over which the loss's kink is rounded, in the units of y
    left_out: Sequence[Inputs] = ()  # pairs that the data want, but that would close a circle


class Defaults:
    """Scores the candidates for what the user has left open.

    `kernel` is a spline with something left open, a table, or None for any model at all.
    If a curve `extrapolates` by its own formula, its knots reach beyond the domain.
    """

    def __init__(
        self, task: Task, kernel: Kernel | None, interactions: Any, extrapolates: bool
    ) -> None:
        self.task, self.kernel, self.extrapolates = task, kernel, extrapolates
        self.structure = ShapeStructure(task)
        self.n_inputs, self.n_free = task.plain_units.n_inputs, int(task.has_intercept)
        self.most_pairs, self.pairs = self._read_interactions(interactions)
        self.is_plain = all(column.is_plain for column in task.training.columns)
        self.memory_budget = KEPT_SHARE * task.options.max_memory
        self.rows = subsample(task.training.samples, task.training.count, task.family)

    def _read_interactions(self, interactions: Any) -> tuple[int | None, list[Inputs]]:
        """Return how many pairs to seek (None for "auto"), and those that are given."""
        if isinstance(interactions, numbers.Integral):
            return whole(interactions, "interactions", 0), []
        if isinstance(interactions, str) and interactions == "auto":
            return None, []
        wrong = ValueError(
            f'interactions must be "auto", a number, or a list of pairs, got {interactions!r}'
        )
        if isinstance(interactions, str) or not isinstance(interactions, Iterable):
            raise wrong
        pairs: dict[Pair, Inputs] = {}
        for columns in interactions:
            if isinstance(columns, str) or not isinstance(columns, Iterable):
                raise wrong
            pair = tuple(
                find(column, self.task.training.labels, self.n_inputs, "interactions")
                for column in columns
            )
            if len(pair) != 2 or pair[0] == pair[1]:
                raise wrong
            pairs.setdefault(Pair(pair), pair)
        return 0, list(pairs.values())

    def grid(self, may_warp: bool = True) -> ScoredGrid:
        """Return the splines' grid, or the Gaussian kernels' if splines cannot prove the shapes."""
        stage("smoothness", 0.5, 20)
        task, family, samples = self.task, self.task.family, self.rows.samples
        shift, scale = 0.0, 1.0
        if family.link.is_linear:
            shift, scale = (
                float(moment[0]) for moment in moments(family.bulk(samples), samples.weights)
            )
        shift *= task.has_intercept
        scaled = replace(samples, y=(samples.y - shift) / scale)
        chooser = self._splines(may_warp) if self._takes_splines() else self._gaussian()
        equations = equations_of(task, self.structure.opposed, shift, scale)
        model = family.working_model(
            with_equations(chooser, equations), scaled, task.training.count
        )
        scored = LeaveOneOut(task, samples.points, model.working).checked(model.scored)
        left_out = chooser.left_out if isinstance(chooser, TableChooser) else ()
        return self._with_penalties(scored, model, scale)._replace(left_out=left_out)

    def _takes_splines(self) -> bool:
        """Say whether the model is of splines. Any other kernel needs columns of plain numbers."""
        obstacle, columns = self.structure.beyond_splines, self.task.training.columns
        if obstacle and not self.is_plain:
            j = next(j for j, column in enumerate(columns) if not column.is_plain)
            raise ValueError(
                f"{obstacle} cannot be combined with special values, text, categories or missing "
                f"values, which column {self.task.plain_units.name(j)!r} has: leave one of them out"
            )
        return self.kernel is not None or not obstacle

    def _with_penalties(
        self, scored: KernelScores, model: WorkingModel, scale: float
    ) -> ScoredGrid:
        """Turn the ridges of a working regression, on y over this scale, into values of λ_f."""
        family, training = self.task.family, self.task.training
        most = PENALTIES.most * (1.0 if family.link.is_linear else max(model.penalty, 1.0))
        # Chosen on a sample, the prior variances carry over to all rows. The noise falls with
        # the rows, so λ_f falls by the share of the information that the sample holds.
        information = self.rows.information * training.information
        smoothing = model.width * scale * information ** (1 / 3)
        if not np.ptp(training.samples.target(0), axis=0).any():
            most, smoothing = PENALTIES.for_constant, 0.0
        lambdas = np.clip(model.penalty * information * scored.ridges, PENALTIES.least, most)
        if family.is_robust:  # such a loss grows like y, but a penalty like its square
            lambdas *= self.task.units(scored.kernels[0]).y_scale / scale
        losses = np.exp(np.minimum((scored.scores - scored.scores.min()) / model.working.n, 700.0))
        return ScoredGrid(list(scored.kernels), scored.bandwidths, lambdas, losses, smoothing)

    def _splines(self, may_warp: bool) -> Chooser:
        """Return the chooser of a curve, of a table, or of only the ridge of a given kernel."""
        kernel, points = self.kernel or Spline(), self.rows.samples.points
        landmarks = self.structure.landmarks[0]
        is_curve = self.n_inputs == 1 and self.is_plain and len(landmarks) > 1
        if is_curve and (kernel.is_open or needs_bandwidth(kernel)):
            reach = (landmarks[-1] - landmarks[0]) * self.extrapolates
            landmarks = [landmarks[0] - reach, *landmarks, landmarks[-1] + reach]
            spline, pins = cast(Spline, kernel), self.structure.pins
            values = np.union1d(points, pins) if len(pins) else points[:, 0]
            if spline.is_open:
                span, shares = self.structure.span(0, values), self.structure.shares_centre
                spline = replace(spline, span=span, shares_centre=shares)
            is_curved = self.structure.is_curved
            return CurveChooser(points, values, self.n_free, spline, landmarks, may_warp, is_curved)
        if kernel.is_open:
            check_size(columns := self.task.training.columns)
            maker = FactorMaker(columns, self.rows.samples, cast(Spline, kernel), self.structure)
            kernel = table = self._first_table(maker.factors())
            if table.groups:
                return TableChooser(table, maker, self.most_pairs, self.memory_budget)
        kernel.check_inputs(self.n_inputs)
        design = table_design(as_table(kernel), points, bool(self.n_free), self.memory_budget)
        return ridge_chooser(kernel, design, self.n_free)

    def _first_table(self, factors: tuple[Factor | None, ...]) -> Table:
        """Return a term for each column, and for the pairs that are given or that shapes need."""
        labels = self.task.training.labels
        # An order that does not depend on the columns' makes ties fall alike.
        order = sorted(range(self.n_inputs), key=lambda j: str(labels[j]) if labels else j)
        groups: list[Inputs] = [(j,) for j in order if factors[j] is not None]
        required = self.structure.required - set(map(Pair, self.pairs))
        for pair in [*self.pairs, *sorted(tuple(sorted(inputs)) for inputs in required)]:
            first, second = (factors[j] for j in pair)
            if first is None or second is None:
                continue
            if not can_pair(first, second):
                if any(self.structure.flats[j] for j in pair):  # the shapes make it zero anyway
                    continue
                names = " and ".join(map(self.task.plain_units.name, pair))
                raise ValueError(
                    f"interactions pairs {names}, but one has too many levels or one value. Text "
                    f"may have {CURVES.most_levels} levels beside numbers, and "
                    f"{COLUMNS.most_paired_levels} beside text"
                )
            groups.append(pair)
        return Table(factors, tuple(groups), (1.0,) * len(groups), labels)

    def _gaussian(self) -> Chooser:
        is_full = self.most_pairs is None and self.n_inputs <= GAUSSIAN.most_inputs
        groups = [*((j,) for j in range(self.n_inputs)), *self.pairs]
        return GaussianChooser(self.task, self.rows.samples, None if is_full else groups)
