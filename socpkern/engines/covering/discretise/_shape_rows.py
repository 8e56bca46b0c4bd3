"""The points at which part of a constraint becomes rows, and the matrix of those rows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from socpkern._types import TINY, Floats, Indices
from socpkern.coverings._cells import Stencil
from socpkern.kernels._basis import Basis
from socpkern.kernels._compiled_gaussian import evaluate
from socpkern.kernels._operators import Operator, on_coordinates
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import extreme_eigenvalue, identity_of, side_of, symmetric

# Every program adds this share of sup ‖Φ‖ to η, so that its solution's rows survive rounding.
CUSHION = 3e-8


@dataclass(frozen=True, eq=False)
class RowSet:
    """Rows for some of the kernel's terms, plus the trend along some inputs.

    A constraint holds when the least values of its row sets add up to enough. With `eta`, the
    row set has one term and bounds it on a whole region; without, it is a relaxation.
    """

    operators: tuple[Operator, ...]
    terms: tuple[int, ...]
    trend: tuple[int, ...]
    points: Floats
    eta: Floats | None = None
    size: float = 1.0  # sup ‖Φ‖
    norm_only: bool = False  # the kernel's values are left out: η alone bounds them
    anchors: Floats | None = None  # where the trend is taken, if not at the points
    stencil: Stencil | None = None  # from the points to the rows, if they are not one to one
    frames: Floats | None = None  # (n, k, k) rotations of a Hessian
    _features: dict[tuple[Basis, ...], list[list[Floats]]] = field(default_factory=dict, init=False)
    _matrices: dict[tuple[Basis, ...], Floats] = field(default_factory=dict, init=False)

    def _trend_columns(self, operator: Operator) -> Floats:
        anchors = self.points if self.anchors is None else self.anchors
        return on_coordinates(operator, anchors)[:, list(self.trend)]

    def _term_values(self, functions: Functions, term: int, operator: Operator) -> Floats:
        return evaluate(functions.terms[term], operator, self.points)

    def _basis_features(self, basis: Basis, operator: Operator) -> Floats:
        return basis.features(operator, self.points)

    @property
    def offers_pivots(self) -> bool:
        """Whether the basis should represent the operators at these points."""
        return not self.norm_only

    @property
    def keys(self) -> Indices | None:
        """Increasing names of the rows, if they are only some of a covering's."""
        return None

    @property
    def cushion(self) -> float:
        """What a program adds to η."""
        return CUSHION * self.gain * self.size

    def entries(self, functions: Functions) -> Floats:
        """Return this row set's part of each operator on each function: (n, operators, Q)."""
        values = np.zeros((len(self.points), len(self.operators), functions.slopes.shape[1]))
        for i, operator in enumerate(self.operators):
            for term in () if self.norm_only else self.terms:
                values[:, i] += self._term_values(functions, term, operator)
            if self.trend:
                values[:, i] += self._trend_columns(operator) @ functions.slopes[list(self.trend)]
        return self._combined(values)

    def mixed_entries(
        self, functions: Functions, W: Floats, f_0: Sequence[Functions | None]
    ) -> Floats:
        """Return the entries of φ_i = Σ_q W[q, i] f_q − f_0[i], as an (i, n, operators) array."""
        entries = self.entries(functions)
        mixed = (W.T @ entries.reshape(-1, len(W)).T).reshape(len(f_0), *entries.shape[:2])
        for phi, comparison in zip(mixed, f_0, strict=True):
            if comparison is not None:
                phi -= self.entries(comparison)[:, :, 0]
        return mixed

    def least(
        self, functions: Functions, W: Floats, f_0: Sequence[Functions | None], norms: Floats
    ) -> Floats:
        """Return each φ_i's least row, less its buffer. `norms` bounds the term of each φ_i."""
        values = extreme_eigenvalue(self.mixed_entries(functions, W, f_0), 0)
        buffers = 0.0 if self.eta is None else norms[:, None] * self.eta
        return np.asarray((values - buffers).min(axis=1))

    def _combined(self, values: Floats) -> Floats:
        if self.stencil is None:
            return values
        return (self.stencil @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    @functools.cached_property
    def gain(self) -> float:
        """How much the stencil can enlarge rounding errors."""
        return 1.0 if self.stencil is None else float(self.stencil.longest_row)

    @functools.cached_property
    def mix(self) -> Floats | None:
        """The map from a Hessian's entries to its cones' rows: (n or 1, rows, operators).

        [[a, c], [c, b]] ⪰ 0 is the cone (a + b, a − b, 2c). A larger matrix has one such cone for
        each pair of axes: as they are, they are necessary; with the diagonal shared out among the
        pairs (scaled diagonal dominance), they are sufficient.
        """
        k = side_of(self.operators)
        if k == 1:
            return None
        frames = np.eye(k)[None] if self.frames is None else self.frames
        units = symmetric(np.eye(len(self.operators)))
        rotated = np.einsum("nia,eij,njb->nabe", frames, units, frames, optimize=k > 3)
        share = 1.0 if self.eta is None else 1.0 / (k - 1)
        rows = []
        for a, b in itertools.combinations(range(k), 2):
            first, second = share * rotated[:, a, a], share * rotated[:, b, b]
            rows += [first + second, first - second, 2.0 * rotated[:, a, b]]
        return np.stack(rows, axis=1)

    @functools.cached_property
    def identity(self) -> Floats:
        """The entries of the identity matrix."""
        return identity_of(self.operators)

    def to_rows(self, entries: Floats) -> Floats:
        """Turn an (n, operators, columns) array into (rows, columns)."""
        mixed = entries if self.mix is None else self.mix @ entries
        return mixed.reshape(-1, entries.shape[2])

    def from_rows(self, z: Floats) -> Floats:
        """Turn the rows' multipliers into those of the entries: (n, operators)."""
        z = z.reshape(-1, 1 if self.mix is None else self.mix.shape[1])
        return z if self.mix is None else (z[:, None, :] @ self.mix)[:, 0]

    def on_identity(self, z: Floats) -> Floats:
        """Return the multiplier, at each point, of a number added to the constraint."""
        return z if self.mix is None else self.from_rows(z) @ self.identity

    def _used(self, bases: Sequence[Basis]) -> tuple[Basis, ...]:
        """Return the bases that the rows depend on, and forget what was made from others."""
        used = () if self.norm_only else tuple([bases[term] for term in self.terms])
        for cache in (self._features, self._matrices):
            if used not in cache:
                cache.clear()
        return used

    def features(self, bases: Sequence[Basis]) -> list[list[Floats]]:
        """Return the features at the points, for each operator and each term of this row set."""
        if (used := self._used(bases)) not in self._features:
            self._features[used] = [
                [self._basis_features(basis, operator) for basis in used]
                for operator in self.operators
            ]
        return self._features[used]

    def missed(self, bases: Sequence[Basis]) -> float:
        """Return the largest share of a functional's squared norm that its basis misses."""
        used, largest = self._used(bases), 0.0
        for operator, by_term in zip(self.operators, self.features(bases), strict=True):
            for basis, features in zip(used, by_term, strict=True):
                squares = basis.kernel.norms(self.points, operator) ** 2
                rest = squares - np.einsum("ij,ij->i", features, features)
                largest = max(largest, float((rest / np.maximum(squares, TINY)).max()))
        return largest

    def matrix(self, bases: Sequence[Basis]) -> Floats:
        """Return the rows [features of each term | trend | 1 | −η], leaving out what is absent."""
        if (used := self._used(bases)) not in self._matrices:
            layers, features = [], self.features(bases)
            for operator, diagonal, by_term in zip(
                self.operators, self.identity, features, strict=True
            ):
                trend = [self._trend_columns(operator)] if self.trend else []
                ends = np.full((len(self.points), 1 + (self.eta is not None)), diagonal)
                layers.append(self._combined(np.concatenate([*by_term, *trend, ends], axis=1)))
                if self.eta is not None:
                    layers[-1][:, -1] = -diagonal * (self.eta + self.cushion)
            if self.stencil is None:  # with a stencil, a lower bound may need the features
                self._features.clear()
            single = self.mix is None
            self._matrices[used] = layers[0] if single else self.to_rows(np.stack(layers, axis=1))
        return self._matrices[used]
