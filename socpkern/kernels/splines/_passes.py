"""Compiled passes over the rows of a table.

At a point, a numeric column has four B-splines that are not zero, and a text column has one
indicator. So a term costs 4 products, or 16 for a pair, however many features it has. Nothing is
stored for a row: finding its pieces again is as quick as reading them from memory.

Every column's local functions are taken as four. A level's last three are zero, and arrays of
coefficients end in spare entries for them.
"""

from __future__ import annotations

from dataclasses import dataclass

from socpkern._types import Floats, Indices
from socpkern.ipm.native import _quads as quads
from socpkern.ipm.native._lanes import accumulate, fill, larger, smaller
from socpkern.ipm.native._linking import Struct, linked

BATCH = 128  # points whose local functions are held at a time, so that they stay in cache
SPARE = 3  # spare entries at the end of an array, since the last load of four may overrun it
LARGEST = 1.7976931348623157e308  # stands in for infinity, the place of a missing value


@dataclass(frozen=True)
class RawBasis(Struct):
    """A table's columns and terms. After the columns comes one more, which is always 1."""

    n_inputs: int  # the number of entries of a point
    n_columns: int
    inputs: Indices  # for each column, its place among a point's entries
    n_levels: Indices  # for each column, its number of levels, or 0 if it is numeric
    n_pieces: Indices  # for each numeric column, the number of its pieces and extra states
    first_pieces: Indices  # each column's place in `knots`, `widths` and `polynomials`
    knots: Floats  # where each piece starts; an extra state counts as a piece
    widths: Floats
    polynomials: Floats  # (piece, power, B-spline)
    spans: Indices  # how many of each column's four local functions are in use
    n_terms: int
    # A term's raw coefficients form a matrix, whose rows belong to one column of the table and
    # whose columns to another. A term of one column pairs it with the column that is 1.
    downs: Indices  # for each term, the table's column that runs down its matrix
    acrosses: Indices  # for each term, the table's column that runs across its matrix
    strides: Indices  # the length of a row of each term's matrix
    starts: Indices  # where each term's matrix starts among all raw coefficients
    size: int  # the number of a function's raw coefficients, with the spare ones


@dataclass(frozen=True)
class FeatureRecipe(Struct):
    """Features as products of two *components*, which each combine one column's raw functions.

    They are made in *runs* of four: one component, scaled, times four that follow each other. A
    shorter run spills into the next one, or into the spare entries at the end of the row.
    """

    n_groups: int  # the number of groups; a group's components belong to one column
    columns: Indices  # each group's column
    ends: Indices  # where each group ends among the components; a multiple of four
    starts: Indices  # where each group's (raw functions, components) matrix starts in `loadings`
    loadings: Floats
    row_length: int  # the features, and the spare entries
    n_runs: int
    lefts: Indices  # the one component of each run
    rights: Indices  # the first of each run's four consecutive components
    places: Indices  # each run's first feature
    scales: Floats


@linked
def _locate(basis: RawBasis, count: int, points: Floats, firsts: Indices, values: Floats) -> None:
    """Find a batch's first local functions, and the values of the four from each on.

    Both are laid out by column, then by point.
    """
    x = values[4 * (basis.n_columns + 1) * BATCH :]
    for c in range(basis.n_columns):
        column, first = points[basis.inputs[c] :], firsts[c * BATCH :]
        if basis.n_levels[c]:  # the caller has set the values
            last = basis.n_levels[c] - 1.0
            for i in range(count):
                first[i] = int(smaller(larger(column[i * basis.n_inputs], 0.0), last))
            continue
        top, span, local = basis.first_pieces[c], basis.n_pieces[c], values[4 * c * BATCH :]
        knots, widths = basis.knots[top:], basis.widths[top:]
        polynomials = basis.polynomials[16 * top :]
        for i in range(count):
            first[i], x[i] = 0, smaller(column[i * basis.n_inputs], LARGEST)
        # All points take each step of a bisection together, so that no step waits for another.
        while span > 1:
            half = span >> 1
            middles = knots[half:]
            for i in range(count):
                first[i] += half * (middles[first[i]] <= x[i])
            span -= half
        for i in range(count):
            piece = first[i]
            t = (x[i] - knots[piece]) / widths[piece]
            cubic = polynomials[16 * piece :]
            value = quads.multiply_add(t, quads.load(cubic, 12), quads.load(cubic, 8))
            value = quads.multiply_add(t, value, quads.load(cubic, 4))
            quads.store(local, 4 * i, quads.multiply_add(t, value, quads.load(cubic, 0)))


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
    """Write the (functions, points) values of (functions, size) raw coefficients."""
    totals = values[4 * (basis.n_columns + 1) * BATCH :]
    for top in range(0, n_points, BATCH):
        count = min(BATCH, n_points - top)
        _locate(basis, count, points[top * basis.n_inputs :], firsts, values)
        for q in range(n_functions):
            fill(4 * count, 0.0, totals)
            for term in range(basis.n_terms):
                down, across, stride = basis.downs[term], basis.acrosses[term], basis.strides[term]
                rows, columns = firsts[down * BATCH :], firsts[across * BATCH :]
                left, right = values[4 * down * BATCH :], values[4 * across * BATCH :]
                matrix, is_cubic = raw[q * basis.size + basis.starts[term] :], basis.spans[down] > 1
                for i in range(count):
                    corner = matrix[rows[i] * stride + columns[i] :]
                    part = quads.load(corner, 0)
                    if is_cubic:
                        part = quads.multiply_add(left[4 * i], part, quads.zeros())
                        for a in range(1, 4):
                            row = quads.load(corner, a * stride)
                            part = quads.multiply_add(left[4 * i + a], row, part)
                    total = quads.load(totals, 4 * i)
                    quads.store(
                        totals, 4 * i, quads.multiply_add(quads.load(right, 4 * i), part, total)
                    )
            for i in range(count):
                out[q * n_points + top + i] = quads.total(quads.load(totals, 4 * i))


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
    """Add the raw functions times (functions, points) weights: the transpose of `evaluate`.

    Entry (j, k) of a function's (size, 4) sums belongs to raw function j + k. If the fours
    overlapped, each load would wait for the stores before it to reach the cache.
    """
    for top in range(0, n_points, BATCH):
        count = min(BATCH, n_points - top)
        _locate(basis, count, points[top * basis.n_inputs :], firsts, values)
        for q in range(n_functions):
            weight = weights[q * n_points + top :]
            for term in range(basis.n_terms):
                down, across, stride = basis.downs[term], basis.acrosses[term], basis.strides[term]
                rows, columns = firsts[down * BATCH :], firsts[across * BATCH :]
                left, right = values[4 * down * BATCH :], values[4 * across * BATCH :]
                matrix = raw[4 * (q * basis.size + basis.starts[term]) :]
                is_cubic = basis.spans[down] > 1
                for i in range(count):
                    corner = matrix[4 * (rows[i] * stride + columns[i]) :]
                    row = quads.multiply_add(weight[i], quads.load(right, 4 * i), quads.zeros())
                    added = quads.multiply_add(left[4 * i], row, quads.load(corner, 0))
                    quads.store(corner, 0, added)
                    if is_cubic:
                        for a in range(1, 4):
                            before = quads.load(corner, 4 * a * stride)
                            added = quads.multiply_add(left[4 * i + a], row, before)
                            quads.store(corner, 4 * a * stride, added)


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
    """Write a row of features for each point, times its weight."""
    for top in range(0, n_points, BATCH):
        count = min(BATCH, n_points - top)
        _locate(basis, count, points[top * basis.n_inputs :], firsts, values)
        for i in range(count):
            start = 0
            for group in range(recipe.n_groups):
                c, size = recipe.columns[group], recipe.ends[group] - start
                local = values[4 * (c * BATCH + i) :]
                corner = recipe.loadings[recipe.starts[group] + firsts[c * BATCH + i] * size :]
                for k in range(size >> 2):
                    part = quads.load(corner, 4 * k)
                    if basis.spans[c] > 1:
                        part = quads.multiply_add(local[0], part, quads.zeros())
                        for a in range(1, 4):
                            row = quads.load(corner, a * size + 4 * k)
                            part = quads.multiply_add(local[a], row, part)
                    quads.store(components, start + 4 * k, part)
                start += size
            weight, features = weights[top + i], out[(top + i) * recipe.row_length :]
            for run in range(recipe.n_runs):
                factor = weight * recipe.scales[run] * components[recipe.lefts[run]]
                four = quads.load(components, recipe.rights[run])
                product = quads.multiply_add(factor, four, quads.zeros())
                quads.store(features, recipe.places[run], product)


@linked
def add_level_products(
    n_points: int,
    n_slots: int,
    places: Indices,
    width: int,
    rows: Floats,
    out: Floats,
) -> None:
    """Add each row of features, times the value of each of its slots, to that slot's place in out.

    The slots are the last of a row's `width` features. Spare entries follow them.
    """
    for i in range(n_points):
        row = rows[i * (width + SPARE) :]
        for slot in range(n_slots):
            target = out[places[i * n_slots + slot] * width :]
            accumulate(width, row[width - n_slots + slot], row, target)
