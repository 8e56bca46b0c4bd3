"""The default models for a task, best first, by the marginal likelihood."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from socpkern._checks import whole
from socpkern._progress import Progress
from socpkern._types import Floats
from socpkern.engines._choice import NEEDS_NUMBERS
from socpkern.families._working import Chooser, KernelScores, Working
from socpkern.kernels._additive import Additive
from socpkern.kernels._base import Kernel
from socpkern.kernels._radial import Gaussian
from socpkern.kernels.splines._design import KEPT_SHARE, table_design
from socpkern.kernels.splines._spline import FeatureKernel, Spline
from socpkern.kernels.splines._table import Inputs, Table, as_table
from socpkern.model._categories import find
from socpkern.model._task import Task
from socpkern.model._units import moments
from socpkern.tuning._curve import CurveChooser
from socpkern.tuning._evidence import fixed
from socpkern.tuning._factors import FEW_INPUTS, check_size, make_factors
from socpkern.tuning._gaussian import GaussianChooser
from socpkern.tuning._leave_one_out import can_leave_out, second_opinion
from socpkern.tuning._needs import Needs, Pair
from socpkern.tuning._terms import ROUNDS, TableChooser

GAUSSIAN_COST = 6.0  # in the score: it needs a covering, so it must be clearly better
TRIAL_POINTS = 4000  # what that covering may take where a spline stands ready
LONGEST_RANGE = 12.0  # in deviations: between rows so far out, it would fall back to the mean
# The narrowest Gaussian that a covering can afford, in deviations, for 1, 2 and more inputs.
NARROWEST = 0.05, 0.25, 0.5
LEAST_PENALTY, MOST_PENALTY, CONSTANT_PENALTY = 1e-11, 100.0, 1e-3  # the last for a constant y


class ScoredGrid(NamedTuple):
    """Kernels, widest first, with a score for each λ_f."""

    kernels: list[Kernel]
    bandwidths: Floats
    lambdas: Floats
    losses: Floats  # exp(score / n), over the least of them
    smoothing: float  # in the units of y
    lead: float | None = None  # of a Gaussian kernel: the share of the splines' loss that it saves


class Defaults:
    """`kernel` is a spline with something left open, a table, or None for any model at all."""

    def __init__(self, task: Task, kernel: Kernel | None, interactions: Any, pads: bool) -> None:
        self.task, self.kernel, self.needs, self.pads = task, kernel, Needs(task), pads
        self.n_inputs, self.n_free = task.plain_units.n_inputs, int(task.has_intercept)
        self.most_pairs, self.pairs = self._read_interactions(interactions)
        self.is_plain = all(column.is_plain for column in task.training.columns)
        self.room = KEPT_SHARE * task.options.max_memory
        self.progress = Progress("smoothness", ROUNDS + 3, bool(task.options.verbose))

    def _read_interactions(self, value: Any) -> tuple[int | None, list[Inputs]]:
        """Return how many pairs to seek (None for "auto"), and those that are given."""
        if isinstance(value, numbers.Integral):
            return whole(value, "interactions", 0), []
        if isinstance(value, str) and value == "auto":
            return None, []
        wrong = ValueError(
            f'interactions must be "auto", a number, or a list of pairs, got {value!r}'
        )
        if isinstance(value, str) or not isinstance(value, Iterable):
            raise wrong
        pairs: dict[Pair, Inputs] = {}
        for each in value:
            if isinstance(each, str) or not isinstance(each, Iterable):
                raise wrong
            pair = tuple(
                find(f, self.task.training.labels, self.n_inputs, "interactions") for f in each
            )
            if len(pair) != 2 or pair[0] == pair[1]:
                raise wrong
            if Pair(pair) in self.needs.barred:
                raise ValueError(
                    f"interactions has {each!r}, in which joint convexity cannot be proven"
                )
            pairs.setdefault(Pair(pair), pair)
        return 0, list(pairs.values())

    def families(self, may_warp: bool = True) -> list[ScoredGrid]:
        """Return the families, the best first."""
        task, training, family = self.task, self.task.training, self.task.family
        samples, shift, scale = training.samples, 0.0, 1.0
        if family.link.is_linear:
            shift, scale = (float(own[0]) for own in moments(family.bulk(samples), samples.weights))
        scaled = replace(samples, y=(samples.y - shift * task.has_intercept) / scale)
        has_splines = self.kernel is not None or self.needs.suits_splines
        if not (self.is_plain or self.needs.suits_splines):
            raise ValueError(NEEDS_NUMBERS)
        chooser = (
            self._splines(may_warp) if has_splines else self._gaussian(task.options.max_points)
        )
        reading = family.working_model(chooser, scaled, training.count)
        pilots: list[tuple[KernelScores, float | None]] = [
            (self._checked(reading.scored, reading.working), None)
        ]
        is_free = self.kernel is None and self.most_pairs is None and self.is_plain and has_splines
        if (
            is_free
            and 1 < self.n_inputs <= FEW_INPUTS
            and not self.needs.loners
            and self._is_compact()
        ):
            full = self._gaussian(TRIAL_POINTS)(reading.working, True)
            gain = float(reading.scored.scores.min() - full.scores.min()) - GAUSSIAN_COST
            wins = gain >= 0.0 and self._checked(full, reading.working) is full
            pilots.insert(
                int(not wins), (full, -math.expm1(-gain / training.count) if wins else 0.0)
            )
        self.progress.finish()
        penalty, smoothing = reading.penalty, reading.width * scale
        # Under a larger penalty, the shapes' margins would cost more than the gap allows.
        most = MOST_PENALTY * max(penalty * (not family.link.is_linear), 1.0)
        if not np.ptp(samples.y):
            most, smoothing = CONSTANT_PENALTY, 0.0

        def grid(scored: KernelScores, lead: float | None) -> ScoredGrid:
            # A robust loss grows like y, but a penalty like its square.
            rescaled = task.units(scored.kernels[0]).y_scale / scale if family.is_robust else 1.0
            usable = np.clip(penalty * scored.ridges, LEAST_PENALTY, most)
            losses = np.exp(
                np.minimum((scored.scores - scored.scores.min()) / training.count, 700.0)
            )
            return ScoredGrid(
                list(scored.kernels), scored.bandwidths, rescaled * usable, losses, smoothing, lead
            )

        return [grid(*each) for each in pilots]

    def _is_compact(self) -> bool:
        """Say whether a kernel without a warp can span the inputs."""
        samples = self.task.training.samples
        deviations = moments(samples.points, samples.per_point(samples.weights))[1]
        return bool((np.ptp(samples.points, axis=0) <= LONGEST_RANGE * deviations).all())

    def _checked(self, scored: KernelScores, working: Working) -> KernelScores:
        """Quantiles allow for a varying spread already, and the variance of classes is known."""
        task, points = self.task, self.task.training.samples.points
        if not self.n_free or task.trend or task.family.is_robust or working.variance is not None:
            return scored
        if not can_leave_out(working):
            return scored
        return second_opinion(scored, task.units(scored.kernels[0]).points(points), working)

    def _splines(self, may_warp: bool) -> Chooser:
        training, given = self.task.training, self.kernel or Spline()
        points, marks = training.samples.points, self.needs.landmarks[0]
        if isinstance(given, Spline) and self.n_inputs == 1 and self.is_plain and len(marks) > 1:
            reach = (marks[-1] - marks[0]) * self.pads
            marks = [marks[0] - reach, *marks, marks[-1] + reach]
            return CurveChooser(points, self.n_free, given, marks, may_warp, self.needs.is_curved)
        if not given.is_open:
            assert isinstance(given, FeatureKernel)
            given.check_inputs(self.n_inputs)
            return fixed(
                given,
                table_design(as_table(given), points, bool(self.n_free), self.room),
                self.n_free,
            )
        assert isinstance(given, Spline)
        check_size(training.columns)
        factors, labels = make_factors(training, given, self.needs.landmarks), training.labels
        # An order that does not depend on the columns' makes ties fall alike.
        order = sorted(range(self.n_inputs), key=lambda j: str(labels[j]) if labels else j)
        groups: list[Inputs] = [(j,) for j in order if factors[j] is not None]
        required = [
            tuple(sorted(pair)) for pair in self.needs.required - set(map(Pair, self.pairs))
        ]
        for pair in [*self.pairs, *sorted(required)]:
            if all(getattr(factors[j], "rank", 0) for j in pair):
                groups.append(pair)
            elif all(factors[j] is not None for j in pair):
                names = " and ".join(map(self.task.plain_units.name, pair))
                raise ValueError(
                    f"interactions pairs {names}, but one has too many levels or one value"
                )
        table = Table(factors, tuple(groups), (1.0,) * len(groups), labels)
        if not groups:
            return fixed(
                table, table_design(table, points, bool(self.n_free), self.room), self.n_free
            )
        return TableChooser(table, points, self.needs, self.most_pairs, self.room, self.progress)

    def _gaussian(self, most_points: int) -> Chooser:
        samples, d = self.task.training.samples, self.n_inputs
        points = self.task.standard_units.points(samples.points)
        free = bool(self.task.trend), self.task.has_intercept
        scales = moments(points, samples.per_point(samples.weights))[1]
        narrowest = max(NARROWEST[min(d, len(NARROWEST)) - 1], len(points) ** (-1.0 / d))
        if self.most_pairs is None and d <= FEW_INPUTS:
            budget = most_points if self.needs.has_shapes else math.inf
            return GaussianChooser(_full, points, free, scales, narrowest, budget)
        groups = (*((j,) for j in range(d)), *self.pairs)

        def additive(common: Floats) -> Kernel:
            return Additive(tuple(_full(common * scales[list(own)]) for own in groups), groups)

        return GaussianChooser(additive, points, free, np.ones(1), NARROWEST[1])


def _full(bandwidths: Floats) -> Kernel:
    return Gaussian(tuple(bandwidths.tolist()) if len(bandwidths) > 1 else float(bandwidths[0]))
