"""Differential operators: real combinations of partial derivatives."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from socpkern._checks import real, store, whole
from socpkern._types import Floats

MultiIndex = tuple[int, ...]


@dataclass(frozen=True)
class Operator:
    """D = Σ γ ∂^r. Build one from `partial` with ``+``, ``-`` and multiplication by numbers.

    Attributes
    ----------
    terms : tuple of (multi-index, float)
        The pairs (r, γ), sorted, with no zero γ.

    Examples
    --------
    >>> from socpkern import partial
    >>> (partial(2, 0) + partial(0, 1)).order
    2
    """

    terms: tuple[tuple[MultiIndex, float], ...]

    def __post_init__(self) -> None:
        merged: dict[MultiIndex, float] = {}
        for index, factor in self.terms:
            merged[index] = merged.get(index, 0.0) + factor
        if len({len(index) for index in merged}) > 1:
            raise ValueError("the terms of an operator must have the same number of inputs")
        store(self, terms=tuple(sorted(term for term in merged.items() if term[1])))

    @property
    def order(self) -> int:
        """The highest order among the terms."""
        return max([0, *[sum(index) for index, _ in self.terms]])

    @functools.cached_property
    def inputs_by_term(self) -> tuple[tuple[int, ...], ...]:
        """For each term, the inputs along which it differentiates."""
        return tuple(tuple(j for j, order in enumerate(index) if order) for index, _ in self.terms)

    def __add__(self, other: Operator) -> Operator:
        return Operator(self.terms + other.terms) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: Operator) -> Operator:
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: float) -> Operator:
        factor = real(factor, "an operator's factor")
        return Operator(tuple((index, factor * weight) for index, weight in self.terms))

    __rmul__ = __mul__

    def __neg__(self) -> Operator:
        return -1.0 * self

    def __repr__(self) -> str:
        text = ""
        for index, factor in self.terms:
            size = "" if abs(factor) == 1.0 else f"{abs(factor):g} * "
            text += f" {'-' if factor < 0 else '+'} {size}partial({', '.join(map(str, index))})"
        return text.removeprefix(" + ").strip() or "0"


OperatorLike = Operator | int | Sequence[int]


def partial(*orders: int) -> Operator:
    """Return the partial derivative with the given order in each input.

    Examples
    --------
    >>> from socpkern import partial
    >>> partial(1, 0) - 2 * partial(0, 1)
    - 2 * partial(0, 1) + partial(1, 0)
    """
    if not orders:
        raise ValueError("partial needs one order for each input, such as partial(1, 0)")
    return Operator(((tuple(whole(order, "order", 0) for order in orders), 1.0),))


@functools.lru_cache(maxsize=4096)
def along(n_inputs: int, *inputs: int) -> Operator:
    """Return one derivative along each listed input; none gives the identity."""
    return partial(*(inputs.count(j) for j in range(n_inputs)))


@functools.lru_cache(maxsize=4096)
def differentiate(operator: Operator, *inputs: int) -> Operator:
    """Return the operator followed by one derivative along each listed input."""
    return Operator(
        tuple(
            (tuple(order + inputs.count(j) for j, order in enumerate(index)), factor)
            for index, factor in operator.terms
        )
    )


@functools.lru_cache(maxsize=4096)
def normalised(operator: Operator) -> tuple[Operator, float]:
    """Return the operator divided by its largest factor, and that factor."""
    lead = max((factor for _, factor in operator.terms), key=abs)
    return Operator(tuple((index, factor / lead) for index, factor in operator.terms)), lead


def restrict(operator: Operator, inputs: Sequence[int]) -> Operator:
    """Return what the operator does to a function of these inputs alone."""
    kept = ((tuple(r[j] for j in inputs), sum(r), factor) for r, factor in operator.terms)
    return Operator(tuple((index, factor) for index, order, factor in kept if sum(index) == order))


def rescale(operator: Operator, scales: Iterable[float]) -> Operator:
    """Return the operator in the coordinates x / scales."""
    sizes = np.array(list(scales))
    return Operator(tuple((r, factor / float((sizes**r).prod())) for r, factor in operator.terms))


def constant_term(operator: Operator) -> float:
    """Return D1, the factor of the term with no derivative."""
    return sum((factor for index, factor in operator.terms if not any(index)), 0.0)


def on_coordinates(operator: Operator, points: Floats) -> Floats:
    """Return D applied to each coordinate function x ↦ x_j, as an (n, d) array."""
    values = constant_term(operator) * points
    for index, factor in operator.terms:
        if sum(index) == 1:
            values[:, index.index(1)] += factor
    return values


def as_operator(value: OperatorLike, n_inputs: int, name: str = "operator") -> Operator:
    """Read an order (one input, or 0 for any), a multi-index, or an operator."""
    if not isinstance(value, Operator) and isinstance(value, numbers.Integral):
        if value and n_inputs > 1:
            raise ValueError(f"{name} must be a multi-index, as there are {n_inputs} inputs")
        return along(n_inputs, *[0] * whole(value, name, 0))
    if not isinstance(value, Operator):
        if not isinstance(value, Iterable) or isinstance(value, str):
            raise TypeError(f"{name} must be an order, a multi-index or an operator, got {value!r}")
        value = partial(*(whole(order, name, 0) for order in value))
    if not value.terms:
        raise ValueError(f"{name} is zero")
    if len(value.terms[0][0]) != n_inputs:
        raise ValueError(f"{name} {value!r} does not have one order for each of {n_inputs} inputs")
    return value
