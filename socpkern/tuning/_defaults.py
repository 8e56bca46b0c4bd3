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
from socpkern.engines.spline._design import Design
from socpkern.engines.spline._fit import KEPT_SHARE
from socpkern.kernels._additive import Additive
from socpkern.kernels._base import Kernel
from socpkern.kernels._radial import Gaussian
from socpkern.kernels.splines._spline import FeatureKernel, Spline
from socpkern.kernels.splines._table import Inputs, Table, as_table
from socpkern.model._categories import find
from socpkern.model._task import NEEDS_NUMBERS, Task
from socpkern.model._training import is_open
from socpkern.model._units import moments
from socpkern.problem._samples import tamed
from socpkern.tuning._curve import CurveChooser
from socpkern.tuning._evidence import Chooser, Pilot, Working, fixed
from socpkern.tuning._factors import FEW_INPUTS, check_size, make_factors
from socpkern.tuning._gaussian import GaussianChooser
from socpkern.tuning._leave_one_out import can_leave_out, second_opinion
from socpkern.tuning._needs import Needs, Pair
from socpkern.tuning._terms import ROUNDS, TableChooser
from socpkern.tuning._working import read

GAUSSIAN_COST = 6.0  # in the score: it needs a covering, so it must be clearly better
TRIAL_POINTS, TRIAL_RANK = 4000, 256  # what that covering may take where a spline stands ready
LONGEST_RANGE = 12.0  # in deviations: between rows so far out, it would fall back to the mean
# The narrowest Gaussian that a covering can afford, in deviations, for 1, 2 and more inputs.
NARROWEST = 0.05, 0.25, 0.5
LEAST_PENALTY, MOST_PENALTY, CONSTANT_PENALTY = 1e-11, 100.0, 1e-3  # the last for a constant y


class Family(NamedTuple):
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

    def families(self, may_warp: bool = True) -> list[Family]:
        """Return the families, the best first."""
        task, training = self.task, self.task.training
        samples, shift, scale = training.samples, 0.0, 1.0
        if task.curves.link == "identity":
            y = (
                tamed(samples.y[:, 0], samples.weights)[:, None]
                if task.curves.quantiles
                else samples.y
            )
            shift, scale = (float(each[0]) for each in moments(y, samples.weights))
        scaled = replace(samples, y=(samples.y - shift * task.has_intercept) / scale)
        has_splines = self.kernel is not None or self.needs.suits_splines
        if not (self.is_plain or self.needs.suits_splines):
            raise ValueError(NEEDS_NUMBERS)
        chooser = (
            self._splines(may_warp) if has_splines else self._gaussian(task.options.max_points)
        )
        reading = read(
            chooser, scaled, training.count, task.curves.losses[0], task.curves.quantiles
        )
        pilots: list[tuple[Pilot, float | None]] = [
            (self._checked(reading.pilot, reading.working), None)
        ]
        is_free = self.kernel is None and self.most_pairs is None and self.is_plain and has_splines
        if (
            is_free
            and 1 < self.n_inputs <= FEW_INPUTS
            and not self.needs.loners
            and self._is_compact()
        ):
            full = self._gaussian(TRIAL_POINTS)(reading.working, True)
            gain = float(reading.pilot.scores.min() - full.scores.min()) - GAUSSIAN_COST
            wins = gain >= 0.0 and self._checked(full, reading.working) is full
            pilots.insert(
                int(not wins), (full, -math.expm1(-gain / training.count) if wins else 0.0)
            )
        self.progress.finish()
        penalty, smoothing = reading.penalty, reading.width * scale
        # Under a larger penalty, the shapes' margins would cost more than the gap allows.
        most = MOST_PENALTY * max(penalty * (task.curves.link != "identity"), 1.0)
        if not np.ptp(samples.y):
            most, smoothing = CONSTANT_PENALTY, 0.0

        def family(pilot: Pilot, lead: float | None) -> Family:
            # The pinball loss grows like y, but a penalty like its square.
            rescaled = (
                task.units(pilot.kernels[0]).y_scale / scale if task.curves.quantiles else 1.0
            )
            usable = np.clip(penalty * pilot.ridges, LEAST_PENALTY, most)
            losses = np.exp(np.minimum((pilot.scores - pilot.scores.min()) / training.count, 700.0))
            return Family(
                list(pilot.kernels), pilot.bandwidths, rescaled * usable, losses, smoothing, lead
            )

        return [family(*each) for each in pilots]

    def _is_compact(self) -> bool:
        """Say whether a kernel without a warp can span the inputs."""
        samples = self.task.training.samples
        deviations = moments(samples.points, samples.per_point(samples.weights))[1]
        return bool((np.ptp(samples.points, axis=0) <= LONGEST_RANGE * deviations).all())

    def _checked(self, pilot: Pilot, working: Working) -> Pilot:
        """Quantiles allow for a varying spread already, and the variance of classes is known."""
        task, points = self.task, self.task.training.samples.points
        if not self.n_free or task.trend or task.curves.quantiles or working.variance is not None:
            return pilot
        if not can_leave_out(working):
            return pilot
        return second_opinion(pilot, task.units(pilot.kernels[0]).points(points), working)

    def _splines(self, may_warp: bool) -> Chooser:
        training, given = self.task.training, self.kernel or Spline()
        points, marks = training.samples.points, self.needs.landmarks[0]
        if isinstance(given, Spline) and self.n_inputs == 1 and self.is_plain and len(marks) > 1:
            reach = (marks[-1] - marks[0]) * self.pads
            marks = [marks[0] - reach, *marks, marks[-1] + reach]
            return CurveChooser(points, self.n_free, given, marks, may_warp, self.needs.is_curved)
        if not is_open(given):
            assert isinstance(given, FeatureKernel)
            given.check_inputs(self.n_inputs)
            return fixed(
                given, Design(as_table(given), points, bool(self.n_free), self.room), self.n_free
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
            return fixed(table, Design(table, points, bool(self.n_free), self.room), self.n_free)
        return TableChooser(table, points, self.needs, self.most_pairs, self.room, self.progress)

    def _gaussian(self, most_points: int) -> Chooser:
        samples, d = self.task.training.samples, self.n_inputs
        points = self.task.standard_units.points(samples.points)
        free = np.ones((len(points), self.n_free))
        free = np.hstack([free, points]) if self.task.trend else free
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
