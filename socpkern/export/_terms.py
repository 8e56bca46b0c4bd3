"""The fitted terms as expressions. Splines take the very steps of `SplineExpansion.evaluate`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from socpkern._types import Floats
from socpkern.export._graph import (
    INDEX,
    Loop,
    Node,
    call,
    horner,
    select,
    total,
    window,
)
from socpkern.export._tracing import node_of, traced_point
from socpkern.kernels._additive import OnInputs
from socpkern.kernels._base import Combination, Kernel
from socpkern.kernels._fitted import FittedTerm
from socpkern.kernels._functionals import Expansion
from socpkern.kernels._operators import along, restrict
from socpkern.kernels.splines._cubics import DEGREE, Cubics
from socpkern.kernels.splines._expansion import SplineExpansion
from socpkern.kernels.splines._spline import FeatureKernel
from socpkern.kernels.splines._table import as_table

ORDER = DEGREE + 1  # the B-splines on a piece, and the coefficients of each


class Coordinate(NamedTuple):
    """An input of the kernel. Where it is absent, its value is an arbitrary one of the domain."""

    value: Node
    is_absent: Node  # a special or a missing value, or an unseen level
    is_special: tuple[Node, ...] = ()  # a test for each special value


Coordinates = Callable[[int], Coordinate]
Curves = list[Node]


class LocalBasis(NamedTuple):
    """The first raw function that is not zero at a point, and the values of those from it on."""

    first: Node
    weights: list[Node]  # none for a level, whose one function is 1


def summands(term: FittedTerm, coordinates: Coordinates, n_inputs: int) -> Iterator[Curves]:
    """Yield the parts of a term, which add up to it in this order."""
    if not isinstance(term, Expansion):
        yield from _effects(cast(SplineExpansion, term), coordinates)
        return
    for weight, kernel, inputs in _simple_kernels(term.kernel, tuple(range(n_inputs))):

        def coordinate(j: int, inputs: tuple[int, ...] = inputs) -> Coordinate:
            return coordinates(inputs[j])

        groups = [
            (restricted, centres[:, list(inputs)], weight * term.coefficients[span])
            for operator, centres, span in term.functionals.spans()
            if kernel.acts(restricted := restrict(operator, inputs))
        ]
        if isinstance(kernel, FeatureKernel) and groups:
            w = sum(kernel.features(operator, at) @ factors for operator, at, factors in groups)
            yield from _effects(
                SplineExpansion.of_features(as_table(kernel), np.asarray(w)), coordinate
            )
            continue
        for operator, centres, coefficients in groups:
            places = range(len(inputs))
            x = traced_point(Node("argument", data=j) for j in places)
            centre = traced_point(Node("centre", data=j) for j in places)
            body = node_of(kernel.apply(centre, operator, x, along(len(inputs))))
            loop = Loop(body, centres, coefficients)
            arguments = tuple(call("flush", coordinate(j).value, 1.0) for j in places)
            yield [Node("sum", arguments, data=(loop, q)) for q in range(coefficients.shape[1])]


def _simple_kernels(
    kernel: Kernel, inputs: tuple[int, ...]
) -> Iterator[tuple[float, Kernel, tuple[int, ...]]]:
    """Write a kernel as a weighted sum of kernels that are not sums, each with its inputs."""
    if isinstance(kernel, OnInputs):
        yield from _simple_kernels(kernel.kernel, tuple(inputs[j] for j in kernel.inputs))
    elif isinstance(kernel, Combination):
        for weight, part in kernel.parts(len(inputs)):
            for inner_weight, simple, simple_inputs in _simple_kernels(part, inputs):
                yield weight * inner_weight, simple, simple_inputs
    else:
        yield 1.0, kernel, inputs


def _effects(term: SplineExpansion, coordinates: Coordinates) -> Iterator[Curves]:
    bases: dict[int, LocalBasis] = {}
    for group, block in zip(term.kernel.groups, term.blocks, strict=True):
        for j, size in zip(group, block.shape, strict=False):
            if j not in bases:
                bases[j] = _local_basis(coordinates(j), term.knots(j), size)
        effect = _single if len(group) == 1 else _pair
        yield effect(block, [bases[j] for j in group])


def column_curves(coefficients: Floats, x: Coordinate, knots: Floats | None) -> Curves:
    """Return functions of one input, from their (raw functions, Q) coefficients."""
    return _single(coefficients, [_local_basis(x, knots, len(coefficients))])


def _local_basis(x: Coordinate, knots: Floats | None, size: int) -> LocalBasis:
    if knots is None:
        level = call("index", x.value, kind=INDEX)
        return LocalBasis(select(x.is_absent, size - 1, level, INDEX), [])
    # A record holds a piece's knot, width and polynomials. Each special value, and then a missing
    # one, is one more piece, on which only the last function is not zero.
    cubics = Cubics(knots)
    count = len(cubics.widths)
    records = np.zeros((size - DEGREE, 2 + ORDER * ORDER))
    records[:count] = np.column_stack(
        [knots[:-1], cubics.widths, cubics.polynomials().reshape(count, -1)]
    )
    records[count:, [1, -ORDER]] = 1.0
    piece = Node("search", (x.value,), INDEX, knots[1:-1]) if count > 1 else _FIRST
    if len(records) > count:
        piece = select(x.is_absent, len(records) - 1, piece, INDEX)
    for i, is_special in enumerate(x.is_special):
        piece = select(is_special, count + i, piece, INDEX)
    record = window(records, piece * records.shape[1], records.shape[1])
    width = record[1]
    t = call("flush", x.value - record[0], width) / width
    starts = range(2, records.shape[1], ORDER)
    weights = [horner([record[start + k] for k in range(ORDER)], t) for start in starts]
    return LocalBasis(piece, weights)


_FIRST = Node("constant", kind=INDEX, data=0)


def _single(block: Floats, bases: list[LocalBasis]) -> Curves:
    ((first, weights),) = bases
    curves = []
    for coefficients in block.T:
        near = window(coefficients, first, len(weights) or 1)
        # Differences from the last coefficient keep a constant part exactly constant.
        base = near[max(len(weights) - 1, 0)]
        differences = [weight * (near[k] - base) for k, weight in enumerate(weights[:-1])]
        curves.append(total([*differences, base]))
    return curves


def _pair(block: Floats, bases: list[LocalBasis]) -> Curves:
    down, across = bases
    if down.weights and not across.weights:
        # With the levels first, the coefficients at a point are neighbours.
        return _pair(block.swapaxes(0, 1), [across, down])
    stride = block.shape[1]
    corner = down.first * stride + across.first
    products: dict[int, Node] = dict(enumerate(across.weights))
    if down.weights:
        pairs = itertools.product(enumerate(down.weights), enumerate(across.weights))
        products = {a * stride + b: left * right for (a, left), (b, right) in pairs}
    curves = []
    for q in range(block.shape[2]):
        near = window(block[:, :, q], corner, max(products, default=0) + 1)
        terms = [product * near[place] for place, product in products.items()]
        curves.append(total(terms or [near[0]]))
    return curves
