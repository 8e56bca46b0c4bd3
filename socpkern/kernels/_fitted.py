"""The interface of a fitted function, whichever way its coefficients are held."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

from socpkern._types import EPS, Floats
from socpkern.kernels._base import Kernel
from socpkern.kernels._operators import Operator, along

# A kernel value errs by at most this many EPS, relative to the norms of its two functionals.
KERNEL_ULPS = 64


class FittedTerm(ABC):
    """Q functions of one kernel, with a column of `coefficients` for each. It is a dataclass.

    It adds up one or more *effects*, which are the terms that a user sees. `check` has a verifier
    for each subclass.
    """

    kernel: Kernel
    coefficients: Floats
    has_centred_effects: ClassVar[bool] = False  # whether they average zero over the training rows

    @abstractmethod
    def evaluate(self, operator: Operator, points: Floats) -> Floats:
        """Return D of each function at the points, as an (n, Q) array."""

    @abstractmethod
    def rounding_scale(self) -> Floats:
        """Return Σ_p |coefficient| ‖Φ_p‖ for each function, where Φ_p is what it multiplies."""

    @abstractmethod
    def norms(self) -> Floats:
        """Return an upper bound of each function's norm, rounding included."""

    @abstractmethod
    def saved(self) -> tuple[list[dict[str, Any]], Floats | None]:
        """Return its entry of a file's `terms`, and the file's `splines`."""

    @property
    def highest_order(self) -> float:
        """The highest order of derivative that `evaluate` takes."""
        return self.kernel.smoothness

    def effects(self, inputs: tuple[int, ...]) -> Sequence[tuple[int, ...]]:
        """Return each effect's inputs, given those of the whole."""
        return [inputs]

    def effect_values(self, points: Floats, which: Sequence[int]) -> Iterator[Floats]:
        """Yield the (n, Q) values of some effects."""
        return (self.evaluate(along(points.shape[1]), points) for _ in which)

    def knots(self, j: int, only_warped: bool = False) -> Floats | None:
        """Return where its pieces meet along an input, if it has pieces there."""
        return None

    def mixed(self, W: Floats) -> Self:
        """Return the functions Σ_q W[q, i] f_q, one for each column i."""
        return replace(self, coefficients=self.coefficients @ W)  # type: ignore[type-var]

    def rounding(self) -> Floats:
        """Bound the error of `evaluate` for each function, relative to `magnitudes`."""
        return self._error_rate * self.rounding_scale()

    @property
    def _error_rate(self) -> float:
        return (len(self.coefficients) + KERNEL_ULPS) * EPS
