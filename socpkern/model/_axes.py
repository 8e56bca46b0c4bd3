"""An input as the axis of a plot: where to evaluate it, and how to label it."""

from typing import Any

import numpy as np

from socpkern._types import Floats
from socpkern.model._model import Model
from socpkern.reading._raw import DATE, DURATION, TEXT

# An input gets a logarithmic axis if half its values are within this share of its range from zero.
SKEWED = 0.05
MOST_LABELS = 30
# The least distance between two labels of a logarithmic axis, as a share of its length.
TICK_GAP = 0.22
# Numbers of this size get fewer ticks, or their labels would run together in a panel.
WIDE_NUMBERS = 1e4


def plain(text: object) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return str(text).replace("$", r"\$")


class Axis:
    """`codes` are where the model is evaluated; `shown` converts codes to what Matplotlib takes."""

    def __init__(self, model: Model, j: int, count: int) -> None:
        units, self.column = model.units, model.units.columns[j]
        self.label = plain(units.name(j)) + " (days)" * (self.column.kind == DURATION)
        low, high = self.ends = units.domain.lower[j], units.domain.upper[j]
        self.is_text, self.linear_range = self.column.kind == TEXT, None
        self.is_binary = not self.is_text and _has_two_values(model, j)
        if self.column.levels:
            self.codes = np.arange(float(len(self.column.levels)))
            return
        if self.is_binary:
            self.codes = np.array(self.ends)
            return
        self.codes = np.linspace(*((low, high) if low < high else (low - 0.5, high + 0.5)), count)
        if (knots := model.first_term.knots(j, only_warped=True)) is not None and low < high:
            between = np.interp(np.linspace(0, len(knots) - 1, count), np.arange(len(knots)), knots)
            self.codes = np.union1d(self.codes, np.clip(between, low, high))
            seen = knots if model.preview is None else model.preview[0][:, j]
            seen = np.unique(seen[seen < self.column.ceiling])
            sizes = np.abs(seen[seen != 0.0])
            if len(sizes) and np.median(sizes) < SKEWED * (high - low) and self.column.kind != DATE:
                self.linear_range = float(np.quantile(sizes, 0.05, method="lower"))

    def shown(self, codes: Any) -> Floats:
        """Return codes as dates, if the input holds dates."""
        if self.column.kind != DATE:
            return np.asarray(codes)
        return (np.asarray(codes) * 86_400e3).astype(np.int64).astype("M8[ms]")

    def dress(self, ax: Any, side: str) -> None:
        """Label the x or the y axis."""
        getattr(ax, f"set_{side}label")(self.label)
        axis, levels = getattr(ax, f"{side}axis"), self.column.levels
        if self.is_binary and side == "x":
            ax.margins(x=0.5)
        if self.linear_range is not None:
            threshold = 10.0 ** np.floor(np.log10(self.linear_range))
            getattr(ax, f"set_{side}scale")("symlog", linthresh=threshold, linscale=0.5)
            axis.set_ticks(_spaced_powers(axis.get_transform(), threshold, *self.ends))
            ax.autoscale_view()
        elif self.is_binary and not levels and self.column.kind != DATE:
            axis.set_ticks(self.codes)
        elif levels and len(levels) <= MOST_LABELS:
            names = ["(missing)" if level is None else plain(level[:18]) for level in levels]
            is_long = side == "x" and sum(map(len, names)) > 20
            axis.set_ticks(
                range(len(names)), names, **({"rotation": 40, "ha": "right"} if is_long else {})
            )
        elif self.column.kind == DATE:
            from matplotlib import dates

            if side == "x":
                axis.set_major_locator(dates.AutoDateLocator(minticks=2, maxticks=5))
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
        elif side == "x" and max(map(abs, self.ends)) >= WIDE_NUMBERS:
            ax.locator_params("x", nbins=5)


def _has_two_values(model: Model, j: int) -> bool:
    """Say whether an input took only the two ends of its domain, as a flag does."""
    units = model.units
    low, high, levels = units.domain.lower[j], units.domain.upper[j], units.columns[j].levels
    if levels:
        return len(levels) == 2
    if model.preview is None:  # a saved table still shows a flag, by its single piece
        knots = model.first_term.knots(j) if units.n_inputs > 1 else None
        return knots is not None and len(knots) == 2 and high - low == 1.0
    seen = model.preview[0][:, j]
    return low < high and bool(np.isin(seen[seen < units.ceilings[j]], (low, high)).all())


def _spaced_powers(scale: Any, threshold: float, low: float, high: float) -> list[float]:
    """Return zero and signed powers of ten, so far apart on a scale that no labels overprint."""
    decades = int(np.log10(max(-low, high) / threshold)) + 1
    least = TICK_GAP * float(np.ptp(scale.transform(np.array([low, high]))))
    ticks = [0.0] if low <= 0.0 <= high else []
    for power in threshold * 10.0 ** np.arange(decades)[::-1]:
        for tick in (tick for tick in (power, -power) if low <= tick <= high):
            places = scale.transform(np.array([tick, *ticks]))
            if (np.abs(places[1:] - places[0]) >= least).all():
                ticks.append(tick)
    return sorted(ticks)
