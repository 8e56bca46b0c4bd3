"""What the shapes ask of the columns, and so whether a category of numbers is read as levels."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from socpkern._dates import was_given_no_zone
from socpkern.coverings._regions import Between, Box, Region, Union
from socpkern.model._equalities import PassesThrough
from socpkern.model._shapes import (
    Bounded,
    DerivativeBound,
    NonCrossing,
    NonNegative,
    Shape,
    Supermodular,
)
from socpkern.model._units import listed, position
from socpkern.reading._input import Labels
from socpkern.reading._raw import NUMBER, RawColumn
from socpkern.reading._suspects import warn

_ABOUT_VALUES = Bounded | NonNegative | NonCrossing | PassesThrough


def find(feature: Any, labels: Labels | None, n_inputs: int, name: str) -> int:
    """Return an input's position, unless an integer is the label of another one."""
    j = position(feature, labels, n_inputs, name)
    if labels and not isinstance(feature, str) and feature in labels and labels[j] != feature:
        raise ValueError(
            f"feature {feature} in {name} is ambiguous: it is the label of one column and the "
            f"position of another. Write '{feature}' for the first, or '{labels[j]}' for the second"
        )
    return j


def _regions_of(shape: Shape) -> Sequence[Region | None]:
    return shape.on.regions if isinstance(shape.on, Union) else [shape.on]


def _features_of(shape: Shape) -> Iterator[Any]:
    """Yield the features that a shape or its region names."""
    if (feature := getattr(shape, "feature", None)) is not None:
        yield from listed(feature)
    yield from (region.feature for region in _regions_of(shape) if isinstance(region, Between))


def _is_along_all(shape: Shape) -> bool:
    """Say whether a shape binds every column that has an order, and passes over the others."""
    names_none = getattr(shape, "feature", ()) is None and not isinstance(shape, DerivativeBound)
    return names_none or isinstance(shape, Supermodular)


def _is_about_named(shape: Shape) -> bool:
    """Say whether a shape is along no other columns than those that it names."""
    return isinstance(shape, _ABOUT_VALUES) or getattr(shape, "feature", None) is not None


class ColumnUses:
    """What the shapes ask of each column, before the columns are coded."""

    def __init__(self, shapes: Sequence[Shape], labels: Labels | None, n_inputs: int) -> None:
        self.shapes, self.labels, self.n_inputs = shapes, labels, n_inputs
        self.named = {
            find(feature, labels, n_inputs, repr(shape))
            for shape in shapes
            for feature in _features_of(shape)
        }
        self.is_along_all = any(map(_is_along_all, shapes))
        self.is_about_named = all(map(_is_about_named, shapes))
        self.is_about_whole_columns = all(isinstance(shape.on, Between | None) for shape in shapes)

    def takes_levels(self, j: int, raw: RawColumn) -> bool:
        """Say whether the default model reads a category of numbers or dates as levels."""
        if raw.source.order():
            # If no shape follows the order, a region such as a Ball may still need numbers.
            needs_numbers = self.is_about_named and not self.is_about_whole_columns
            return not follows_values(raw) and (self.may_bind(j) or not needs_numbers)
        if raw.kind != NUMBER or j in self.named:
            return False
        if raw.merges_entries():
            return True
        if self.n_inputs == 1:
            return False
        if self.is_along_all:
            return not self._is_cut(j, raw)
        return self.is_about_named and self.is_about_whole_columns

    def may_bind(self, j: int) -> bool:
        """Say whether a shape may depend on the order of a column."""
        return j in self.named or not self.is_about_named

    def warn_of_zones(self, raws: Sequence[RawColumn]) -> None:
        """Warn of a date without a time zone that a shape applies to a column with one."""
        for shape in self.shapes:
            for owner in filter(was_given_no_zone, [shape, *_regions_of(shape)]):
                feature = getattr(owner, "feature", getattr(shape, "feature", None))
                features = range(self.n_inputs) if feature is None else listed(feature)
                named = (raws[position(f, self.labels, self.n_inputs, "")] for f in features)
                if zoned := [raw.name for raw in named if raw.has_zone]:
                    warn(
                        f"{type(owner).__name__} has a date without a time zone, which is taken as "
                        f"UTC, but {zoned[0]} has a zone: give the date one too."
                    )

    def _is_cut(self, j: int, raw: RawColumn) -> bool:
        """Say whether a box with a side for each column leaves out some values of this one."""
        boxes = [on for shape in self.shapes for on in _regions_of(shape) if isinstance(on, Box)]
        return any(
            (len(box.lower) == self.n_inputs and np.any(raw.values < box.lower[j]))
            or (len(box.upper) == self.n_inputs and np.any(raw.values > box.upper[j]))
            for box in boxes
        )


def follows_values(raw: RawColumn) -> bool:
    """Say whether an ordered category's values, as doubles, already have its order."""
    pairs = itertools.pairwise(raw.source.order())
    return all(first < second for first, second in pairs) and not raw.merges_entries()
