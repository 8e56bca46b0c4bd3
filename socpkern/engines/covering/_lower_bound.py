"""Lower bounds on the untightened optimum, by weak duality in the full RKHS.

The multipliers weight the functionals of the loss and of the rows into one g_q for each function.
Then every function of the shape has

    objective ≥ constant + Σ_q (λ_f ‖f_q‖² − ⟨g_q, f_q⟩) + λ_b ‖b‖² + gradient·b,

whose minimum needs only ‖g_q‖. The basis gives the low-rank part of that norm. The rest is
computed exactly, or bounded: by the Cholesky residuals, or block by block.
"""

import math
from typing import NamedTuple

import numpy as np

from socpkern._types import TINY, Floats
from socpkern.engines.covering._missed import missed_by_residuals, missed_in_blocks, squared_norms
from socpkern.engines.covering._settings import BLOCKS
from socpkern.engines.covering.discretise._assembly import Assembly
from socpkern.engines.covering.discretise._shape_rows import RowSet
from socpkern.ipm._lagrangian import Minorant
from socpkern.kernels._compiled_gaussian import compiled
from socpkern.kernels._functionals import Expansion, Functionals, combine
from socpkern.kernels._operators import Operator, along
from socpkern.problem._penalties import least_value
from socpkern.problem._statement import MANY_POINTS

# Up to this many functionals, the exact norm is as cheap as a bound on it.
ALWAYS_EXACT = 500
# A compiled kernel's exact norm is cheap for this multiple of the functionals.
COMPILED_GAIN = 4
# Bounding tiny multipliers by the triangle inequality may cost this share of what is negligible.
SMALL_TERMS = 0.03
# Shapes that only a function of a larger norm can have, in natural units, count as contradictory.
IMPLAUSIBLE_NORM = 1e4


class Bound(NamedTuple):
    """A lower bound, and how much of it the basis's truncation cost."""

    value: float
    rank_loss: float


def lower_bound(assembly: Assembly, line: Minorant, negligible: float) -> Bound:
    """Return the bound from a program whose rows, without buffers, are a relaxation.

    A bound on the rank's part is accepted in place of its exact value if it is `negligible`.
    """
    ridge, is_summarised = assembly.statement.regularizer, assembly.statement.is_summarised
    loss_weights, gradients, constant = _linear_part(assembly, line)

    def bound_for(squares: Floats) -> float:
        """Return the least objective, given each ‖g_q‖²."""
        norms, radius = ridge.bounded_norms(np.sqrt(squares)), ridge.norm_bound or math.inf
        penalties = [least_value(ridge.lambda_f, norm, radius) for norm in norms.tolist()]
        return float(constant + sum(penalties))

    row_weights = _row_weights(assembly, line.z)
    gradients = [
        gradient + _change_by_moving(assembly, term, row_weights)
        for term, gradient in enumerate(gradients)
    ]
    # Each ‖g_q‖² as (terms, Q): within the basis, and in the full RKHS.
    low_rank = np.array([(gradient**2).sum(axis=0) for gradient in gradients])
    in_basis, full = bound_for(low_rank.sum(axis=0)), low_rank.copy()
    for term, g in enumerate(_combinations(assembly, line.z, row_weights, loss_weights)):
        basis = assembly.bases[term]
        if is_summarised or not _is_exact_norm_cheap(g, basis.rank):
            missed = missed_by_residuals(basis, g)
            if is_summarised:
                missed += _missed_by_squares(assembly, line, term)
            if in_basis - bound_for(low_rank.sum(axis=0) + missed**2) <= negligible / len(full):
                full[term] += missed**2
                continue
            if is_summarised or len(g.coefficients) > MANY_POINTS:
                full[term] += np.minimum(missed, _missed_in_blocks(assembly, line, term)) ** 2
                continue
        # The norms' part of the bound grows at most with their square.
        share = SMALL_TERMS * negligible / max(constant - in_basis, negligible, TINY)
        full[term] = squared_norms(g, share * math.sqrt(low_rank[term].max()))
    bound = bound_for(full.sum(axis=0))
    return Bound(bound, in_basis - bound)


def _linear_part(assembly: Assembly, line: Minorant) -> tuple[Floats | None, list[Floats], float]:
    """Return the loss's weights in g, the gradient in each term's w, and the bound's constant.

    The constant includes the least that the biases, slopes and floors can add. The weights are None
    if the samples are summarised by their moments.
    """
    statement, ridge = assembly.statement, assembly.statement.regularizer
    gradients, slope_gradient, bias_gradient = assembly.unpack(line.gradient)
    weights, slope_changes, constant_change = (
        (None, None, 0.0) if statement.is_summarised else _loss_weights(assembly, line)
    )
    if slope_changes is not None and slope_changes.any():
        change = assembly.sampled.design.sums(slope_changes.T).T
        *by_term, unpenalised = np.split(change, np.cumsum(list(map(len, gradients))))
        gradients = list(map(np.add, gradients, by_term))
        slope_gradient[: len(unpenalised) - 1] += unpenalised[:-1]
        bias_gradient = bias_gradient + unpenalised[-1] @ statement.intercepts
    on_floors = sum(abs(floor.of(line.gradient)[0]) for floor in assembly.floors)
    free_bound, free_gradient = (
        assembly.free_bound(line.x),
        np.abs(slope_gradient).sum() + on_floors,
    )
    constant = line.constant + constant_change - _margin_part(assembly, line.z)
    constant -= free_bound * free_gradient
    bias_radius = ridge.bias_bound or (math.inf if ridge.lambda_b else free_bound)
    constant += least_value(ridge.lambda_b, math.sqrt(bias_gradient @ bias_gradient), bias_radius)
    return weights, gradients, constant


def _is_exact_norm_cheap(g: Expansion, rank: int) -> bool:
    """At a high rank, the features of g take longer than its inner products with itself."""
    most = max(ALWAYS_EXACT, rank**2 // (COMPILED_GAIN * BLOCKS.flops_per_value))
    is_compiled = compiled(g.kernel, g.functionals.groups)
    return len(g.coefficients) <= most * (COMPILED_GAIN if is_compiled else 1)


def _missed_by_squares(assembly: Assembly, line: Minorant, term: int) -> Floats:
    """Bound Σ c |u| √residual over the samples by Cauchy–Schwarz, for each function."""
    sampled, inputs = assembly.sampled, assembly.design_inputs(*assembly.unpack(line.x))
    sizes = np.zeros(inputs.shape[1])
    for loss_term in assembly.loss_terms:
        square = sampled.mean_square(inputs, loss_term.function, loss_term.piece.shift)
        sizes[loss_term.function] += math.sqrt(square) / loss_term.piece.kappa
    return sizes * math.sqrt(sampled.mean_residual(term))


def _missed_in_blocks(assembly: Assembly, line: Minorant, term: int) -> Floats | float:
    """Bound what a basis misses of each g_q, in about the time of a pass over the samples.

    At a low rank that allows no useful bound, and raising the rank is cheaper.
    """
    basis, samples = assembly.bases[term], assembly.sampled.samples
    if (size := min(basis.rank**2 // BLOCKS.flops_per_value, BLOCKS.most)) < BLOCKS.least:
        return math.inf
    values = Functionals(((along(samples.points.shape[1]), samples.points),))
    of_loss = Expansion(basis.kernel, values, _loss_weights(assembly, line)[0])
    of_rows = _combinations(assembly, line.z, _row_weights(assembly, line.z), None)[term]
    return missed_in_blocks(basis, of_loss, size) + missed_in_blocks(basis, of_rows, MANY_POINTS)


def _margin_part(assembly: Assembly, z: Floats) -> float:
    """Return what the margins, which the true problem does not have, add to the constant."""
    parts = zip(assembly.margins, assembly.row_sets, assembly.shape_blocks, strict=True)
    return sum(
        margin * float(row_sets[-1].on_identity(assembly.multipliers(blocks[-1], z)).sum())
        for margin, row_sets, blocks in parts
        if margin and row_sets
    )


def _loss_weights(assembly: Assembly, line: Minorant) -> tuple[Floats, Floats, float]:
    """Return the weight of each distinct input's value in each g_q.

    Also return what the smooth losses change in their parabolas' slopes there, and in the constant.
    """
    samples, constant_change = assembly.sampled.samples, 0.0
    weights, slope_changes = np.zeros(
        (2, len(samples.points), assembly.statement.space.n_functions)
    )
    needs_predictions = assembly.parabolas or any(
        term.block is None for term in assembly.loss_terms
    )
    predictions = assembly.predictions(line.x) if needs_predictions else np.zeros(0)
    for term in assembly.loss_terms:
        weights[:, term.function] += term.multipliers(samples, line.z, predictions)
    for parabola in assembly.parabolas:
        tangent = parabola.tangent(predictions)
        weights[:, parabola.function], slope_changes[:, parabola.function] = (
            -tangent.slopes,
            tangent.slope_change,
        )
        constant_change += tangent.constant_change
    return weights, slope_changes, constant_change


def _row_weights(assembly: Assembly, z: Floats) -> dict[RowSet, Floats]:
    """Return the weight of each row set's entries in each g_q: (operators, rows, Q)."""
    users: dict[RowSet, list[tuple[Floats, Floats]]] = {}
    for inequality, row_sets, blocks in zip(
        assembly.statement.inequalities, assembly.row_sets, assembly.shape_blocks, strict=True
    ):
        for row_set, block in zip(row_sets, blocks, strict=True):
            on_entries = row_set.from_rows(assembly.multipliers(block, z))
            users.setdefault(row_set, []).append((on_entries, inequality.W))
    weights = {}
    for row_set, pairs in users.items():
        multipliers, W = map(np.array, zip(*pairs, strict=True))
        weights[row_set] = multipliers.T @ W
    return weights


def _change_by_moving(
    assembly: Assembly, term: int, row_weights: dict[RowSet, Floats]
) -> Floats | float:
    """Return how the gradient in a term's w changes when multipliers move to their sites."""
    change: Floats | float = 0.0
    for row_set, weights in row_weights.items():
        if (stencil := row_set.stencil) and term in row_set.terms:
            for (features,), operator_weights in zip(
                row_set.features(assembly.bases), weights, strict=True
            ):
                change = change + features.T @ stencil.beside_sites(operator_weights)
    return change


def _combinations(
    assembly: Assembly, z: Floats, row_weights: dict[RowSet, Floats], loss_weights: Floats | None
) -> list[Expansion]:
    """Return g for each of the kernel's terms."""
    statement, space = assembly.statement, assembly.statement.space
    shared: list[tuple[Operator, Floats, Floats]] = []
    if loss_weights is not None:
        shared.append((along(space.n_inputs), assembly.sampled.samples.points, loss_weights))
    for equation, block in zip(statement.equations, assembly.equation_blocks, strict=True):
        shared.append(
            (
                equation.operator,
                equation.points,
                np.outer(block.of(z) * equation.weights, equation.W),
            )
        )
    combinations = []
    for index, (_, kernel) in enumerate(space.terms):
        rows = [
            (
                operator,
                row_set.points,
                row_set.stencil.at_sites(weights) if row_set.stencil else weights,
            )
            for row_set, by_operator in row_weights.items()
            if index in row_set.terms
            for operator, weights in zip(row_set.operators, by_operator, strict=True)
        ]
        combinations.append(combine(kernel, shared + rows, space.n_functions))
    return combinations


def proves_infeasible(assembly: Assembly, line: Minorant) -> bool:
    """Say whether a relaxation's certificate of infeasibility also holds beyond its basis."""
    statement, ridge = assembly.statement, assembly.statement.regularizer
    combinations = _combinations(assembly, line.z, _row_weights(assembly, line.z), None)
    squares = sum(g.norms() ** 2 for g in combinations)
    largest_norm = IMPLAUSIBLE_NORM * statement.unit
    reachable = ridge.bounded_norms(np.sqrt(squares)).sum() * min(
        ridge.norm_bound or largest_norm, largest_norm
    )
    reachable += np.linalg.norm(assembly.unpack(line.gradient)[2]) * (
        ridge.bias_bound or largest_norm
    )
    return bool(line.constant - _margin_part(assembly, line.z) > reachable)


def conflicts(assembly: Assembly, z: Floats) -> list[str]:
    """Name the constraints that a certificate of infeasibility rests on."""
    statement = assembly.statement
    named = [
        (inequality.name, block.size * np.abs(assembly.multipliers(block, z)).sum())
        for inequality, blocks in zip(statement.inequalities, assembly.shape_blocks, strict=True)
        for block in blocks
    ]
    for equation, block in zip(statement.equations, assembly.equation_blocks, strict=True):
        named.append((equation.name, np.abs(block.of(z)).sum()))
    largest = max((weight for _, weight in named), default=0.0)
    names = list(dict.fromkeys(name for name, weight in named if weight > 1e-3 * largest))
    ridge, (lower, upper, _, c) = statement.regularizer, statement.bias_set
    names += [name for name in ("norm_bound", "bias_bound") if getattr(ridge, name) is not None]
    return names + ["the bias set"] * bool(len(c) or np.isfinite([lower, upper]).any())
