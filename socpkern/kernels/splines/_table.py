"""The kernel of a table: a weighted term for each column, and for some pairs of columns."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from socpkern._checks import positive, store, whole
from socpkern._types import Floats, Indices
from socpkern.kernels._base import Kernel
from socpkern.kernels._coding import Coding
from socpkern.kernels._operators import Operator
from socpkern.kernels.splines._factors import Factor, Levels, Loadings, Numbers
from socpkern.kernels.splines._pairs import (
    Curves,
    curve_features,
    curves_of,
    product_features,
    with_main_effects,
)
from socpkern.kernels.splines._spline import FeatureKernel, Spline

MOST_DOUBLINGS = 10  # how often a pair's number of components may be doubled

Inputs = tuple[int, ...]


class Term(NamedTuple):
    """Feature i is scale · Π_j (raw functions of input j) · loadings[j][:, picks[j][i]]."""

    inputs: Inputs
    loadings: tuple[Loadings, ...]
    picks: tuple[Indices, ...]
    scale: float
    span: slice  # its place among all features

    @property
    def level_axis(self) -> int | None:
        """Which of its inputs has features for each level, which are zero at all other levels."""
        return next(
            (i for i, loadings in enumerate(self.loadings) if sparse.issparse(loadings)), None
        )

    def product(self, parts: list[Floats]) -> Floats:
        """Turn each input's (loadings' columns, n) values into the term's features."""
        if len(parts) == 1:
            return self.scale * parts[0]
        return np.asarray((self.scale * parts[0])[self.picks[0]] * parts[1][self.picks[1]])

    def core(self, w: Floats) -> Floats:
        """Return the coefficient of each combination of loadings, from w of shape (features, Q)."""
        if len(self.inputs) == 1:
            return self.scale * w[self.span]
        core = np.zeros((*(loadings.shape[1] for loadings in self.loadings), w.shape[1]))
        core[self.picks] = self.scale * w[self.span]
        return core


def contract(matrices: list[Loadings], core: Floats) -> Floats:
    """Apply a matrix along each of a term's one or two leading axes."""
    if len(matrices) == 1:
        return np.asarray(matrices[0] @ core)
    if sparse.issparse(matrices[1]):
        half = np.stack([matrices[1] @ row for row in core])
    else:
        half = matrices[1] @ core
    whole: Floats = matrices[0] @ half.reshape(len(half), math.prod(half.shape[1:]))
    return whole.reshape(len(whole), *half.shape[1:])


@dataclass(frozen=True, repr=False)
class Table(FeatureKernel):
    """Σ weight · k_term. A column that is None has no term."""

    columns: tuple[Factor | None, ...]
    groups: tuple[Inputs, ...]
    weights: tuple[float, ...]
    labels: tuple[str | int, ...] | None = None  # the names of the columns it was made for
    # For each pair with a curve per level, in order: how fast its features shrink, or else 1.
    bends: tuple[float, ...] = ()
    # For each pair, in order: how often its components are doubled, or else 0.
    doublings: tuple[int, ...] = ()
    # For each pair, in order: whether it also holds main effects, so as to be convex by itself.
    holds_mains: tuple[bool, ...] = ()
    shares_centre: bool = False  # whether quantiles are the central one plus additive deviations
    _is_raw: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        weights = tuple(positive(weight, "a term's weight") for weight in self.weights)
        store(self, weights=weights, bends=tuple(positive(bend, "a bend") for bend in self.bends))
        store(self, doublings=tuple(whole(count, "doublings", 0) for count in self.doublings))
        store(
            self,
            holds_mains=tuple(map(bool, self.holds_mains)),
            shares_centre=bool(self.shares_centre),
        )
        if max(self.doublings, default=0) > MOST_DOUBLINGS:
            raise ValueError(f"a pair has at most {MOST_DOUBLINGS} doublings")
        for group, _ in zip(self.groups, weights, strict=True):
            known = all(j >= 0 and isinstance(self.columns[j], Factor) for j in group)
            if not known or len(set(group)) != len(group) or len(group) not in (1, 2):
                raise ValueError(f"a term must have one or two of the table's columns, got {group}")
        for j in (j for t in self.pairs_with_mains for j in self.groups[t]):
            if not (isinstance(self.columns[j], Numbers) and (j,) in self.groups):
                raise ValueError("a pair can hold main effects only of numeric columns with a term")

    def __repr__(self) -> str:
        pairs = sum(len(group) == 2 for group in self.groups)
        return f"Table(columns={len(self.groups) - pairs}, pairs={pairs})"

    def factor(self, j: int) -> Factor:
        """Return a column that has a term."""
        column = self.columns[j]
        assert column is not None
        return column

    def for_labels(self, labels: tuple[str | int, ...] | None) -> Table:
        if labels is None or self.labels in (None, labels):
            return self
        known = self.labels or ()
        if set(known) != set(labels):
            raise ValueError(
                f"the kernel is for the columns {list(known)}, but X has {list(labels)}"
            )
        columns = tuple(self.columns[known.index(label)] for label in labels)
        groups = tuple(tuple(labels.index(known[j]) for j in group) for group in self.groups)
        return replace(self, columns=columns, groups=groups, labels=labels)

    def without_outer_bends(self) -> Table:
        """Return the kernel whose prior beyond the data is like that within."""
        columns = (
            replace(column, spline=replace(column.spline, span=None))
            if isinstance(column, Numbers) and column.spline.span
            else column
            for column in self.columns
        )
        return replace(self, columns=tuple(columns))

    @property
    def is_numeric(self) -> bool:
        return not any(
            column.coding.levels or column.coding.has_extras for column in self.columns if column
        )

    def codings(self, n_inputs: int) -> tuple[Coding | None, ...]:
        self.check_inputs(n_inputs)
        return tuple(None if column is None else column.coding for column in self.columns)

    def widened(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        # An extra state lies only in regions that span all of its column's knots.
        lower, upper = lower.copy(), upper.copy()
        for j, factor in enumerate(self.columns):
            if isinstance(factor, Numbers) and len(factor.extras):
                first, last = factor.cubics.knots[[0, -1]]
                lower[j], upper[j] = min(lower[j], first), max(upper[j], last)
        return lower, upper

    @functools.cached_property
    def raw(self) -> Table:
        """The kernel whose features are the raw functions and all their products."""
        return replace(
            self,
            weights=(1.0,) * len(self.groups),
            labels=None,
            bends=(),
            doublings=(),
            _is_raw=True,
        )

    def raw_shape(self, group: Inputs) -> tuple[int, ...]:
        """Return the shape of a term's raw coefficients."""
        return tuple(self.factor(j).size for j in group)

    @functools.cached_property
    def pair_doublings(self) -> dict[int, int]:
        """For each term that is a pair, how often its components are doubled."""
        pairs = [t for t, group in enumerate(self.groups) if len(group) == 2]
        return dict.fromkeys(pairs, 0) | dict(zip(pairs, self.doublings, strict=False))

    @functools.cached_property
    def pairs_with_mains(self) -> list[int]:
        """The terms that are pairs and also hold main effects."""
        return list(itertools.compress(self.pair_doublings, self.holds_mains))

    def _main_variances(self, term: int) -> list[float]:
        """Return the variances of a pair's main effects, relative to its weight.

        Such pairs divide a column's weight among them, and each adds its weight as a pair.
        """
        weights = dict(zip(self.groups, self.weights, strict=True))
        holders = [j for t in self.pairs_with_mains for j in self.groups[t]]
        return [
            1.0 + weights[j,] / (holders.count(j) * self.weights[term]) for j in self.groups[term]
        ]

    def curves(self, term: int) -> Curves | None:
        """Return a term's curves, if it is a pair with one for each level."""
        first, *others = map(self.factor, self.groups[term])
        return curves_of(first, others[0], self.pair_doublings[term]) if others else None

    @functools.cached_property
    def terms(self) -> list[Term]:
        """The terms, laid out one after the other."""
        terms, start, bends = [], 0, iter(self.bends)
        for t, (group, weight) in enumerate(zip(self.groups, self.weights, strict=True)):
            factors = [self.factor(j) for j in group]
            if self._is_raw:
                loadings = tuple(factor.identity for factor in factors)
                kept = np.ones(self.raw_shape(group), dtype=bool)
            elif len(group) == 1:
                loadings = (factors[0].loadings,)
                kept = np.ones(loadings[0].shape[1], dtype=bool)
            elif curves := self.curves(t):
                loadings, kept = curve_features(factors[0], curves, next(bends, 1.0))
            else:
                loadings, kept = product_features(factors[0], factors[1], self.pair_doublings[t])
                if t in self.pairs_with_mains:
                    loadings, kept = with_main_effects((loadings, kept), self._main_variances(t))
            span = slice(start, start := start + int(kept.sum()))
            terms.append(Term(group, loadings, kept.nonzero(), math.sqrt(weight), span))
        return terms

    @property
    def rank(self) -> int:
        """The number of features."""
        return self.terms[-1].span.stop if self.groups else 0

    @functools.cached_property
    def effect_of_features(self) -> Indices:
        """For each feature, its term; but for a main effect in a pair, the term of that column."""
        effects = np.zeros(self.rank, dtype=np.int64)
        for t, term in enumerate(self.terms):
            effects[term.span] = t
            for axis, j in enumerate(term.inputs if t in self.pairs_with_mains else ()):
                is_constant = term.picks[1 - axis] == term.loadings[1 - axis].shape[1] - 1
                effects[term.span][is_constant] = self.groups.index((j,))
        return effects

    @property
    def level_rank(self) -> int:
        """The number of features that belong to one level each."""
        spans = (term.span for term in self.terms if term.level_axis is not None)
        return sum(span.stop - span.start for span in spans)

    def monomials(self, operator: Operator, group: Inputs) -> Iterator[tuple[Inputs, float]]:
        """Yield the orders and factor of each part of the operator that a term does not annul."""
        for (orders, factor), inputs in zip(operator.terms, operator.inputs_by_term, strict=True):
            if all(j in group and not isinstance(self.columns[j], Levels) for j in inputs):
                yield tuple(orders[j] for j in group), factor

    @functools.cached_property
    def _terms_by_input(self) -> dict[int, list[int]]:
        terms: dict[int, list[int]] = {}
        for t, group in enumerate(self.groups):
            for j in group:
                terms.setdefault(j, []).append(t)
        return terms

    def acted_on(self, operator: Operator) -> list[int]:
        """Return the terms that an operator does not annul."""
        everything = range(len(self.groups))
        near = (
            self._terms_by_input.get(j[0], []) if j else everything for j in operator.inputs_by_term
        )
        return [
            t for t in sorted(set().union(*near)) if any(self.monomials(operator, self.groups[t]))
        ]

    def acts(self, operator: Operator) -> bool:
        return bool(self.acted_on(operator))

    def check_inputs(self, n_inputs: int) -> None:
        if n_inputs != len(self.columns):
            raise ValueError(f"{self!r} takes {len(self.columns)} inputs, but there are {n_inputs}")

    def features(self, operator: Operator, points: Floats) -> Floats:
        return self.add_features(np.zeros((self.rank, len(points))), operator, points)

    def add_features(self, features: Floats, operator: Operator, points: Floats) -> Floats:
        """Add the features at the points to the first rows of an array, and return it."""
        known = {}
        for term in self.terms:
            for orders, factor in self.monomials(operator, term.inputs):
                parts = []
                for j, order, loadings in zip(term.inputs, orders, term.loadings, strict=True):
                    if (key := (j, order, id(loadings))) not in known:
                        known[key] = self.factor(j).times(points[:, j], order, loadings)
                    parts.append(known[key] if len(orders) > 1 else known.pop(key))
                features[term.span] += term._replace(scale=factor * term.scale).product(parts)
        return features

    def sup_norm(self, operator: Operator, lower: Floats, upper: Floats) -> Floats:
        squares = np.zeros(len(lower))
        for term in self.terms:
            bound = np.zeros(len(lower))
            for orders, factor in self.monomials(operator, term.inputs):
                bound += abs(factor) * math.prod(
                    self.factor(j).largest_norm(loadings, order, lower[:, j], upper[:, j])
                    for j, order, loadings in zip(term.inputs, orders, term.loadings, strict=True)
                )
            squares += (term.scale * bound) ** 2
        return np.sqrt(squares)


def as_table(kernel: Kernel) -> Table:
    """Return a table's kernel as it is, and a spline as a table of one column."""
    if isinstance(kernel, Spline):
        return Table((Numbers(kernel),), ((0,),), (1.0,), shares_centre=kernel.shares_centre)
    assert isinstance(kernel, Table)
    return kernel
