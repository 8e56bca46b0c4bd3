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

ALWAYS_EXACT = 500  # functionals up to which the exact norm is as cheap as the bound
COMPILED_GAIN = 4  # the factor on that for a compiled kernel
SMALL_TERMS = 0.03  # of what is negligible: the cost of bounding tiny multipliers by their size
IMPLAUSIBLE_NORM = 1e4  # in natural units: shapes that need more count as contradictory


class Bound(NamedTuple):
    """A lower bound, and how much of it the basis's truncation cost."""

    value: float
    rank_loss: float


def lower_bound(assembly: Assembly, line: Minorant, negligible: float) -> Bound:
    """Return the bound from a program whose rows, without buffers, are a relaxation.

    A bound on the rank's part is accepted in place of its exact value if it is `negligible`.
    """
    statement, ridge = assembly.statement, assembly.statement.regularizer
    pulls, slope_pulls, bias_pulls = assembly.unpack(line.gradient)  # in w, slopes and biases
    summarised, reach = statement.is_summarised, assembly.free_bound(line.x)
    weights, turns, lift = (None, None, 0.0) if summarised else _loss_weights(assembly, line)
    if turns is not None and turns.any():
        change = assembly.sampled.design.sums(turns.T).T
        *by_term, rest_of = np.split(change, np.cumsum([len(pull) for pull in pulls]))
        pulls = [pull + own for pull, own in zip(pulls, by_term, strict=True)]
        slope_pulls[: len(rest_of) - 1] += rest_of[:-1]
        bias_pulls = bias_pulls + rest_of[-1] @ statement.intercepts
    free = np.abs(slope_pulls).sum() + sum(abs(run.of(line.gradient)[0]) for run in assembly.floors)
    bias_radius = ridge.bias_bound or (math.inf if ridge.lambda_b else reach)
    rest = line.constant + lift - _margin_part(assembly, line.z) - reach * free
    rest += least_value(ridge.lambda_b, math.sqrt(bias_pulls @ bias_pulls), bias_radius)

    def value(squares: Floats) -> float:
        norms, radius = ridge.bounded_norms(np.sqrt(squares)), ridge.norm_bound or math.inf
        return float(rest + sum([least_value(ridge.lambda_f, n, radius) for n in norms.tolist()]))

    on_rows = _row_weights(assembly, line.z)
    pulls = [pull + _moved_pull(assembly, term, on_rows) for term, pull in enumerate(pulls)]
    low_rank = np.array([(pull**2).sum(axis=0) for pull in pulls])
    truncated, full = value(low_rank.sum(axis=0)), low_rank.copy()
    for term, g in enumerate(_combinations(assembly, line.z, on_rows, weights)):
        size, basis = len(g.coefficients), assembly.bases[term]
        # At a high rank, the features of g take longer than its inner products with itself.
        most = max(ALWAYS_EXACT, basis.rank**2 // (COMPILED_GAIN * BLOCKS.flops_per_value))
        is_cheap = size <= most * (COMPILED_GAIN if compiled(g.kernel, g.functionals.groups) else 1)
        if summarised or not is_cheap:
            missed = missed_by_residuals(basis, g)
            if summarised:
                missed += _missed_by_squares(assembly, line, term)
            if truncated - value(low_rank.sum(axis=0) + missed**2) <= negligible / len(pulls):
                full[term] += missed**2
                continue
            if summarised or size > MANY_POINTS:
                full[term] += np.minimum(missed, _missed_in_blocks(assembly, line, term)) ** 2
                continue
        # The norms' part of the bound grows at most with their square.
        share = SMALL_TERMS * negligible / max(rest - truncated, negligible, TINY)
        full[term] = squared_norms(g, share * math.sqrt(low_rank[term].max()))
    bound = value(full.sum(axis=0))
    return Bound(bound, truncated - bound)


def imbalance(assembly: Assembly, line: Minorant) -> float:
    """Return about what the gradient in the unpenalised variables will cost the bound."""
    ridge = assembly.statement.regularizer
    free = [*assembly.floors, *(run for runs in assembly.slopes for run in runs)]
    free += [] if ridge.lambda_b or ridge.bias_bound else assembly.biases
    total = sum(abs(float(line.gradient[run.start])) for run in free)
    if free and assembly.parabolas:
        total += float(np.abs(_loss_weights(assembly, line)[1]).sum())
    return total and assembly.free_bound(line.x) * total


def _missed_by_squares(assembly: Assembly, line: Minorant, term: int) -> Floats:
    """Bound Σ c |u| √residual over the samples by Cauchy–Schwarz, for each function."""
    sampled, inputs = assembly.sampled, assembly.design_inputs(*assembly.unpack(line.x))
    sizes = np.zeros(inputs.shape[1])
    for each in assembly.loss_terms:
        square = sampled.mean_square(inputs, each.function, each.piece.shift)
        sizes[each.function] += math.sqrt(square) / each.piece.kappa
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
    samples, lift = assembly.sampled.samples, 0.0
    weights, turns = np.zeros((2, len(samples.points), assembly.statement.space.n_functions))
    curved = assembly.parabolas or any(term.block is None for term in assembly.loss_terms)
    predictions = assembly.predictions(line.x) if curved else np.zeros(0)
    for term in assembly.loss_terms:
        weights[:, term.function] += term.multipliers(samples, line.z, predictions)
    for each in assembly.parabolas:
        tangent = each.tangent(predictions)
        weights[:, each.function], turns[:, each.function] = -tangent.slopes, tangent.turn
        lift += tangent.lift
    return weights, turns, lift


def _row_weights(assembly: Assembly, z: Floats) -> dict[RowSet, Floats]:
    """Return the weight of each row set's entries in each g_q: (operators, rows, Q)."""
    users: dict[RowSet, list[tuple[Floats, Floats]]] = {}
    for inequality, row_sets, blocks in zip(
        assembly.statement.inequalities, assembly.row_sets, assembly.shape_blocks, strict=True
    ):
        for row_set, block in zip(row_sets, blocks, strict=True):
            own = row_set.from_rows(assembly.multipliers(block, z))
            users.setdefault(row_set, []).append((own, inequality.W))
    weights = {}
    for row_set, pairs in users.items():
        multipliers, W = map(np.array, zip(*pairs, strict=True))
        weights[row_set] = multipliers.T @ W
    return weights


def _moved_pull(assembly: Assembly, term: int, on_rows: dict[RowSet, Floats]) -> Floats | float:
    """Return how the gradient in a term's w changes when multipliers move to their sites."""
    change: Floats | float = 0.0
    for row_set, weights in on_rows.items():
        if (stencil := row_set.stencil) and term in row_set.terms:
            for (features,), own in zip(row_set.features(assembly.bases), weights, strict=True):
                change = change + features.T @ stencil.beside_sites(own)
    return change


def _combinations(
    assembly: Assembly, z: Floats, on_rows: dict[RowSet, Floats], of_loss: Floats | None
) -> list[Expansion]:
    """Return g for each of the kernel's terms."""
    statement, space = assembly.statement, assembly.statement.space
    shared: list[tuple[Operator, Floats, Floats]] = []
    if of_loss is not None:
        shared.append((along(space.n_inputs), assembly.sampled.samples.points, of_loss))
    for each, block in zip(statement.equations, assembly.equation_blocks, strict=True):
        shared.append((each.operator, each.points, np.outer(block.of(z) * each.weights, each.W)))
    combinations = []
    for index, (_, kernel) in enumerate(space.terms):
        rows = [
            (operator, row_set.points, row_set.stencil.at_sites(own) if row_set.stencil else own)
            for row_set, weights in on_rows.items()
            if index in row_set.terms
            for operator, own in zip(row_set.operators, weights, strict=True)
        ]
        combinations.append(combine(kernel, shared + rows, space.n_functions))
    return combinations


def proves_infeasible(assembly: Assembly, line: Minorant) -> bool:
    """Say whether a relaxation's certificate of infeasibility also holds beyond its basis."""
    statement, ridge = assembly.statement, assembly.statement.regularizer
    combinations = _combinations(assembly, line.z, _row_weights(assembly, line.z), None)
    squares = sum(g.norms() ** 2 for g in combinations)
    far = IMPLAUSIBLE_NORM * statement.unit
    reachable = ridge.bounded_norms(np.sqrt(squares)).sum() * min(ridge.norm_bound or far, far)
    reachable += np.linalg.norm(assembly.unpack(line.gradient)[2]) * (ridge.bias_bound or far)
    return bool(line.constant - _margin_part(assembly, line.z) > reachable)


def conflicts(assembly: Assembly, z: Floats) -> list[str]:
    """Name the constraints that a certificate of infeasibility rests on."""
    statement = assembly.statement
    named = [
        (each.name, block.size * np.abs(assembly.multipliers(block, z)).sum())
        for each, blocks in zip(statement.inequalities, assembly.shape_blocks, strict=True)
        for block in blocks
    ]
    for equation, block in zip(statement.equations, assembly.equation_blocks, strict=True):
        named.append((equation.name, np.abs(block.of(z)).sum()))
    largest = max((weight for _, weight in named), default=0.0)
    names = list(dict.fromkeys(name for name, weight in named if weight > 1e-3 * largest))
    ridge, (lower, upper, _, c) = statement.regularizer, statement.bias_set
    names += [name for name in ("norm_bound", "bias_bound") if getattr(ridge, name) is not None]
    return names + ["the bias set"] * bool(len(c) or np.isfinite([lower, upper]).any())
