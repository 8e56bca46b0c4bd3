"""The margins by which rows are met, so that rounding cannot undo a shape."""

from collections.abc import Iterable

import numpy as np

from socpkern._types import Floats
from socpkern.engines.spline.shapes._rows import GroupRows

# These are in natural units, for a row of size 1.
FIRST_MARGIN = 1e-12  # far above rounding
WIDEST_MARGIN = 1e-3  # a margin beyond it would only chase its own rounding
WIDENING = 30.0  # the factor on the margin after the final check has refused a fit


class Margins:
    """One margin for all shapes, but for those that touch, which leave each other no slack."""

    def __init__(self, unit: float) -> None:
        self._unit, self._size = unit, FIRST_MARGIN * unit
        self._touching: frozenset[str] = frozenset()

    @property
    def size(self) -> float:
        """The margin of a row of size 1."""
        return self._size

    @property
    def touching(self) -> frozenset[str]:
        """The names of the shapes that get no margin."""
        return self._touching

    @property
    def is_too_wide(self) -> bool:
        """Whether widening has failed."""
        return self._size > WIDEST_MARGIN * self._unit

    def of(self, rows: GroupRows) -> Floats:
        """Return the margin of each member of a group."""
        has_margin = [not (rows.is_equation or name in self._touching) for name in rows.names]
        return self._size * np.array(has_margin)

    def widen(self) -> None:
        """Allow for coefficients that are so large that they round by more than the margin."""
        self._size *= WIDENING

    def waive(self, names: Iterable[str]) -> None:
        """Take these shapes to touch."""
        self._touching |= frozenset(names)

    def restore(self) -> None:
        """Take no shapes to touch."""
        self._touching = frozenset()
