"""Compiled passes over the rows of a table.

At a point, a numeric column has four B-splines that are not zero, and a text column has one
indicator. So a term costs 4 products, or 16 for a pair, however many features it has. Nothing is
stored for a row: finding its pieces again is as quick as reading them from memory.

Every column's local functions are taken as four. A level's last three are zero, and arrays of
coefficients end in three spare entries for them.
"""

from __future__ import annotations

from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm.native import _quads as quads
from socpkern.ipm.native._lanes import accumulate
from socpkern.ipm.native._linking import Struct, linked

LARGEST = 1.7976931348623157e308  # stands in for infinity, the place of a missing value


@dataclass(frozen=True)
class RawBasis(Struct):
    """A table's columns and terms. After the columns comes one more, which is always 1."""

    n_inputs: int  # of a point
    n_columns: int
    inputs: Indices  # of each column
    n_levels: Indices  # of each column, or 0 if it is numeric
    n_pieces: Indices  # of each numeric column. Each extra state is a piece too, at its place
    first_pieces: Indices  # each column's place in the next three arrays
    knots: Floats  # at which each piece starts. Infinities follow, for the search to overrun
    widths: Floats
    polynomials: Floats  # (piece, power, B-spline)
    spans: Indices  # how many of each column's four local functions are in use
    n_terms: int
    # A term's raw coefficients form a matrix, whose rows belong to one column of the table and
    # whose columns to another. A term of one column pairs it with the column that is 1.
    downs: Indices
    acrosses: Indices
    strides: Indices
    starts: Indices  # of that matrix among all raw coefficients
    size: int  # of a function's raw coefficients, with the spare ones


@dataclass(frozen=True)
class FeatureRecipe(Struct):
    """Features as products of two *components*, which each combine one column's raw functions."""

    n_groups: int  # of components that belong to one column
    columns: Indices  # of each group
    ends: Indices  # of each group among the components; their numbers are multiples of four
    starts: Indices  # of each group's (raw functions, components) matrix in the loadings
    loadings: Floats
    n_features: int
    lefts: Indices
    rights: Indices
    scales: Floats


@linked
def _locate(basis: RawBasis, point: Floats, firsts: Indices, values: Floats) -> None:
    """Find each column's first local function, and the values of the four from it on."""
    for c in range(basis.n_columns):
        x = min(point[basis.inputs[c]], LARGEST)
        if basis.n_levels[c]:  # the caller has set the values
            firsts[c] = int(min(max(x, 0.0), basis.n_levels[c] - 1.0))
            continue
        piece, count = basis.first_pieces[c], basis.n_pieces[c]
        while count > quads.COUNTED:
            half = count >> 1
            piece += half * (basis.knots[piece + half] <= x)
            count -= half
        # A bisection's branches cannot be predicted, so the last knots are simply counted.
        piece += quads.count_up_to(basis.knots, piece + 1, x)
        t = (x - basis.knots[piece]) / basis.widths[piece]
        firsts[c] = piece - basis.first_pieces[c]
        local = quads.load(basis.polynomials, 16 * piece + 12)
        for power in range(2, -1, -1):
            lower = quads.load(basis.polynomials, 16 * piece + 4 * power)
            local = quads.multiply_add(t, local, lower)
        quads.store(values, 4 * c, local)


@linked
def evaluate(
    basis: RawBasis,
    n_points: int,
    points: Floats,
    firsts: Indices,
    values: Floats,
    n_functions: int,
    raw: Floats,
    out: Floats,
) -> None:
    """Write the (points, functions) values of (functions, size) raw coefficients."""
    for i in range(n_points):
        _locate(basis, points[i * basis.n_inputs :], firsts, values)
        for q in range(n_functions):
            total = quads.zeros()
            for term in range(basis.n_terms):
                down, across, stride = basis.downs[term], basis.acrosses[term], basis.strides[term]
                place = q * basis.size + basis.starts[term] + firsts[down] * stride + firsts[across]
                part = quads.multiply_add(values[4 * down], quads.load(raw, place), quads.zeros())
                if basis.spans[down] > 1:
                    for a in range(1, 4):
                        row = quads.load(raw, place + a * stride)
                        part = quads.multiply_add(values[4 * down + a], row, part)
                total = quads.multiply_add(quads.load(values, 4 * across), part, total)
            out[i * n_functions + q] = quads.total(total)


@linked
def add_sums(
    basis: RawBasis,
    n_points: int,
    points: Floats,
    firsts: Indices,
    values: Floats,
    n_functions: int,
    weights: Floats,
    raw: Floats,
) -> None:
    """Add the raw functions times (points, functions) weights: the transpose of `evaluate`."""
    for i in range(n_points):
        _locate(basis, points[i * basis.n_inputs :], firsts, values)
        for q in range(n_functions):
            weight = weights[i * n_functions + q]
            for term in range(basis.n_terms):
                down, across, stride = basis.downs[term], basis.acrosses[term], basis.strides[term]
                place = q * basis.size + basis.starts[term] + firsts[down] * stride + firsts[across]
                row = quads.multiply_add(weight, quads.load(values, 4 * across), quads.zeros())
                added = quads.multiply_add(values[4 * down], row, quads.load(raw, place))
                quads.store(raw, place, added)
                if basis.spans[down] > 1:
                    for a in range(1, 4):
                        before = quads.load(raw, place + a * stride)
                        added = quads.multiply_add(values[4 * down + a], row, before)
                        quads.store(raw, place + a * stride, added)


@linked
def make_features(
    basis: RawBasis,
    n_points: int,
    points: Floats,
    firsts: Indices,
    values: Floats,
    recipe: FeatureRecipe,
    weights: Floats,
    components: Floats,
    out: Floats,
) -> None:
    """Write the (points, features) values, each row times its weight."""
    for i in range(n_points):
        _locate(basis, points[i * basis.n_inputs :], firsts, values)
        start = 0
        for group in range(recipe.n_groups):
            c, count = recipe.columns[group], recipe.ends[group] - start
            place = recipe.starts[group] + firsts[c] * count
            for k in range(count >> 2):
                part = quads.zeros()
                for a in range(basis.spans[c]):
                    row = quads.load(recipe.loadings, place + a * count + 4 * k)
                    part = quads.multiply_add(values[4 * c + a], row, part)
                quads.store(components, start + 4 * k, part)
            start += count
        weight, own = weights[i], out[i * recipe.n_features :]
        for f in range(recipe.n_features):
            product = components[recipe.lefts[f]] * components[recipe.rights[f]]
            own[f] = weight * recipe.scales[f] * product


@linked
def add_level_products(
    n_points: int,
    n_slots: int,
    places: Indices,
    values: Floats,
    width: int,
    features: Floats,
    out: Floats,
) -> None:
    """Add Zᵀ features to out, where row i of Z has values[i] in the columns places[i]."""
    for i in range(n_points):
        for slot in range(i * n_slots, (i + 1) * n_slots):
            accumulate(width, values[slot], features[i * width :], out[places[slot] * width :])
