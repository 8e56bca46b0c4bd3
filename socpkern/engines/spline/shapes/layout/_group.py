"""What the program needs of a group's rows, whether they are linear or cones.

Each member has an *elastic* variable, which lets it be missed at a steep quadratic price. So the
program has an interior even where shapes touch, and the weights of their rows stay bounded.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from socpkern._types import Floats, Indices
from socpkern.engines.spline.shapes._rows import GroupRows, RowParts
from socpkern.engines.spline.shapes.layout._places import Places


class Mixtures(NamedTuple):
    """Each member's y_f = Σ mixing · x[sources], for each copy of a star."""

    sources: Indices  # (members, copies, f, fan)
    mixing: Floats  # (members, f, fan)


def joined(parts: Sequence[Mixtures]) -> Mixtures:
    """Return the variables of all the parts, one after the other. One copy stands for all."""
    copies = max(part.sources.shape[1] for part in parts)
    sources = [part.sources.repeat(copies // part.sources.shape[1], axis=1) for part in parts]
    arrays = (
        np.concatenate(sources, axis=2),
        np.concatenate([part.mixing for part in parts], axis=1),
    )
    return Mixtures(*map(np.ascontiguousarray, arrays))


class GroupLayout(ABC):
    """A group's rows and free variables in the program."""

    def __init__(self, rows: GroupRows, places: Places) -> None:
        self.rows, self.places, is_used = rows, places, (rows.W != 0.0) | (rows.U != 0.0)
        self.stage, self.n_members = is_used.argmax(axis=1), len(rows.W)
        self.elastic = places.free(self.stage, 1)
        fan = max(int(is_used.sum(axis=1).max()), 1)
        curves = np.argsort(~is_used, axis=1, kind="stable")[:, :fan]
        self._is_real = np.take_along_axis(is_used, curves, axis=1)
        self._curves = np.where(self._is_real, curves, curves[:, :1])

    def _mixed(self, weights: Floats, variables: Indices) -> Mixtures:
        """Return each member's combination of the curves' (Q, copies, f) variables."""
        mixing = np.take_along_axis(weights, self._curves, axis=1) * self._is_real
        sources = np.moveaxis(variables[self._curves], 1, -1)
        return Mixtures(sources, mixing[:, None, :].repeat(variables.shape[2], axis=1))

    def _features(self, columns: Indices) -> Mixtures:
        """Return each member's combination of some of the curves' features."""
        return self._mixed(self.rows.W, self.places.features[:, None, columns])

    def _free(self, variables: Indices) -> Mixtures:
        """Return the members' (members, copies, f) free variables."""
        fan = self._curves.shape[1]
        mixing = np.tile(np.eye(1, fan), (self.n_members, variables.shape[2], 1))
        return Mixtures(variables[..., None].repeat(fan, axis=3), mixing)

    @abstractmethod
    def columns(self) -> Iterator[Indices]:
        """Yield the features, those that share rows side by side."""

    @abstractmethod
    def take_rows(self, row: int, floor: int, place: Indices) -> tuple[int, int]:
        """Take its rows and floors from these on, and return the next unused ones.

        `place` says where each variable has come to lie.
        """

    def set_shares(self, share: Floats) -> None:  # noqa: B027
        """Change its rows' shares of the gap on the central path."""

    def lift(self, x: Floats, slacks: Floats, depth: float) -> None:  # noqa: B027
        """Raise the free variables from zero, to below their rows by about `depth` times the norm.

        `slacks` are those of the rows before that.
        """

    @abstractmethod
    def write_bounds(self, bounds: Floats, values: RowParts) -> None:
        """Write the rows' right sides, for a move from where their parts have these values."""

    @abstractmethod
    def multipliers(self, z: Floats) -> RowParts:
        """Return the multipliers of the rows' parts."""

    @abstractmethod
    def shortfall(self, slacks: Floats) -> float:
        """Return how large the elastic variables would have to be to meet every row."""

    @abstractmethod
    def price(self, z: Floats) -> float:
        """Return the force of some multipliers on all its elastic variables together."""

    @abstractmethod
    def move_inside(self, slacks: Floats, depth: float) -> None:
        """Reflect the slacks into their cones, and add about `depth` times the rows' norm."""

    @abstractmethod
    def spread(self, coarser: Self, z: Floats, out: Floats) -> None:
        """Share out the multipliers of a coarser layout among the nearest of these rows."""

    def _nearest_states(self, coarser: Self) -> list[Indices]:
        """Return for each node the coarser state that is nearest to each of its states."""
        nearest = []
        for new, old in zip(self.rows.nodes, coarser.rows.nodes, strict=True):
            nearest.append(np.searchsorted(0.5 * (old.places[1:] + old.places[:-1]), new.places))
            nearest[-1][-1] = len(old.places) - 1  # the last may lie at infinity
        return nearest


def shared_out(amounts: Floats, nearest: Indices, axis: int) -> Floats:
    """Divide each amount along an axis among the new states that have it as their nearest."""
    shares = amounts.swapaxes(axis, -1)[..., nearest] / np.bincount(nearest)[nearest]
    return np.asarray(shares.swapaxes(axis, -1))
