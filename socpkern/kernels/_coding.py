"""How a kernel takes each input: as a number, as a level, or in an extra state.

An *extra state* of a numeric column lies off its curve: a special value, or a missing value. In
an array of points it stands at a place beyond all numbers, so it is in no domain and no order.
"""

from typing import NamedTuple

import numpy as np

from socpkern._types import Floats

FIRST_PLACE = 2.0**1000  # special value i stands at i + 1 times this; a missing value at infinity


def extra_places(n_special: int, has_missing: bool) -> Floats:
    """Return the places of a column's extra states, in increasing order."""
    return np.append(FIRST_PLACE * np.arange(1.0, n_special + 1), [np.inf] * bool(has_missing))


class Coding(NamedTuple):
    """What a kernel takes in one input. The default is any number, and nothing else."""

    levels: tuple[str | None, ...] = ()
    takes_missing: bool = False
    special_values: tuple[float, ...] = ()
    span: tuple[float, float] | None = None  # the first and the last knot

    @property
    def has_extras(self) -> bool:
        """Whether a numeric input has extra states."""
        return self.takes_missing or bool(self.special_values)
