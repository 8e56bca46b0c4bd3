"""The final check. A solver's tolerance is no guarantee, so the coefficients are tested."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.engines.covering.discretise._assembly import Assembly, Unknowns
from socpkern.engines.covering.discretise._contacts import Collar
from socpkern.engines.covering.discretise._plan import ShapeRows
from socpkern.engines.covering.discretise._shape_rows import RowSet
from socpkern.kernels import _compiled_gaussian
from socpkern.kernels._operators import along
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import EQUALITY_TOLERANCE, allowances
from socpkern.problem._samples import thinned
from socpkern.problem._statement import Statement

# At a cone's apex the solver leaves noise where the optimum has an exact zero. Parts below each
# of these sizes, in natural units, are tried at zero.
SNAP_SIZES = (1e-1, 1e-6)
# An equality that is missed by less than this, in natural units, is left as it is.
NEGLIGIBLE_MISS = 0.1 * EQUALITY_TOLERANCE


@dataclass(frozen=True, eq=False)
class CheckedFit:
    """A candidate answer. It may be returned only if no constraint is failing."""

    functions: Functions
    biases: Floats
    objective: float
    surpluses: Floats
    failing: list[str]


def surpluses(
    statement: Statement, row_sets: ShapeRows, functions: Functions, biases: Floats
) -> Floats:
    """Return, for each inequality, a number that it provably exceeds on its whole region."""
    inequalities = statement.inequalities
    if not inequalities:
        return np.zeros(0)
    roundings = [term.rounding() for term in functions.terms]
    W = np.array([inequality.W for inequality in inequalities]).T
    norms = np.array([_compiled_gaussian.norms(term.mixed(W)) for term in functions.terms])
    users: dict[RowSet, list[int]] = {}  # the inequalities that share each row set
    for i, (inequality, its_row_sets) in enumerate(zip(inequalities, row_sets, strict=True)):
        for row_set in its_row_sets:
            users.setdefault(row_set, []).append(i)
        if inequality.f_0:
            norms[:, i] = [term.norms()[0] for term in inequality.phi(functions).terms]
    gains = np.array(
        [max([1.0, *[row_set.gain for row_set in its_row_sets]]) for its_row_sets in row_sets]
    )
    surplus = np.array([inequality.level(biases) for inequality in inequalities])
    surplus -= 0.5 * (1.0 + gains) * allowances(inequalities, functions, biases, roundings)
    for row_set, chosen in users.items():
        f_0, term = [inequalities[i].f_0 for i in chosen], (*row_set.terms, 0)[0]
        surplus[chosen] += row_set.least(functions, W[:, chosen], f_0, norms[term, chosen])
    return surplus


def _anchored(statement: Statement, functions: Functions, biases: Floats) -> list[bool]:
    """Say for each inequality whether it starts from its bound, which only a collar has to."""
    collars = [
        inequality for inequality in statement.inequalities if isinstance(inequality, Collar)
    ]
    roundings = [term.rounding() for term in functions.terms] if collars else []
    loose = [c for c in collars if not c.is_anchored(functions, biases, roundings, statement.unit)]
    return [inequality not in loose for inequality in statement.inequalities]


def final_check(
    assembly: Assembly, x: Floats, row_sets: ShapeRows, allowed_cost: float
) -> CheckedFit:
    """Turn the solver's point into the simplest proven fit, or else the one most worth mending.

    `row_sets` are the rows with buffers. Zeroing noise may add `allowed_cost` to the objective.
    """
    statement = assembly.statement
    raw = _within_bounds(statement, *assembly.unpack(x))
    candidates = [*_snapped(assembly, *raw), raw]
    # Each candidate is tried first after a move onto the equalities. That move may break an
    # inequality, so the unmoved candidates follow.
    moved = [_onto_equalities(assembly, len(x), *candidate) for candidate in candidates]
    raw_objective = _objective(assembly, *raw)
    ceiling = max(raw_objective, _objective(assembly, *moved[-1])) if moved[-1] else raw_objective
    pairs = list(zip(moved, candidates, strict=True))
    names = [inequality.name for inequality in statement.inequalities]
    names += [equation.name for equation in statement.equations]
    failed = []
    for candidate in [new or old for new, old in pairs] + [old for new, old in pairs if new]:
        objective = raw_objective if candidate is raw else _objective(assembly, *candidate)
        if objective > ceiling + allowed_cost:
            continue
        w, slopes, biases = candidate
        functions = assembly.functions(w, slopes)
        its_surpluses = surpluses(statement, row_sets, functions, biases)
        holds = np.logical_and(
            its_surpluses >= 0.0, _anchored(statement, functions, biases)
        ).tolist()
        holds += [e.misfit(functions, biases, statement.unit) <= 0.0 for e in statement.equations]
        failing = [name for name, held in zip(names, holds, strict=True) if not held]
        fit = CheckedFit(functions, biases, objective, its_surpluses, list(dict.fromkeys(failing)))
        if not failing:
            return fit
        failed.append(fit)
    return min(failed, key=lambda fit: len(fit.failing))


def _onto_equalities(
    assembly: Assembly, n_variables: int, w: list[Floats], slopes: Floats, biases: Floats
) -> Unknowns | None:
    """Return the nearest unknowns that meet the equalities, or None if these all but do.

    What is zero stays so, apart from the biases.
    """
    blocks = assembly.equation_blocks
    if not blocks:
        return None
    x, rows = np.zeros(n_variables), np.zeros((len(blocks), n_variables))
    for q, (term_runs, slope_runs) in enumerate(zip(assembly.w, assembly.slopes, strict=True)):
        for run, coordinates in zip(term_runs, w, strict=True):
            run.of(x)[:] = coordinates[:, q]
        x[[run.start for run in slope_runs]] = slopes[: len(slope_runs), q]
    bias_places = [run.start for run in assembly.biases]
    x[bias_places] = biases
    for row, block in zip(rows, blocks, strict=True):
        assert block.matrix is not None
        for column, run, factor in block.links:
            run.of(row)[:] += factor * block.matrix[0, column : column + run.size]
    misses = rows @ x + [block.offset[0] for block in blocks]
    if np.abs(misses).max() <= NEGLIGIBLE_MISS * assembly.statement.unit:
        return None
    is_free = x != 0.0
    is_free[bias_places] = True
    x[is_free] -= np.linalg.lstsq(rows[:, is_free], misses, rcond=1e-8)[0]
    return _within_bounds(assembly.statement, *assembly.unpack(x))


def _within_bounds(
    statement: Statement, w: list[Floats], slopes: Floats, biases: Floats
) -> Unknowns:
    """Remove the solver's last residual from the bounds on norms and biases."""
    bounds = statement.regularizer
    if bounds.norm_bound is not None:
        norms = bounds.bounded_norms(np.sqrt(sum((w_term**2).sum(axis=0) for w_term in w)))
        w = [w_term / np.maximum(norms / bounds.norm_bound, 1.0) for w_term in w]
    if bounds.bias_bound is not None:
        biases = biases / max(float(np.linalg.norm(biases)) / bounds.bias_bound, 1.0)
    lower, upper = statement.bias_set[:2]
    return w, slopes, np.minimum(np.maximum(biases, lower), upper)


def _snapped(
    assembly: Assembly, w: list[Floats], slopes: Floats, biases: Floats
) -> Iterator[Unknowns]:
    """Yield the unknowns with ever fewer small parts set to zero."""
    statement = assembly.statement
    norms = np.sqrt([(w_term * w_term).sum(axis=0) for w_term in w])
    sizes, seen = norms.ravel().tolist() + np.abs(slopes).ravel().tolist(), [0]
    for size in (statement.unit * statement.inlier_share * share for share in SNAP_SIZES):
        count = sum([0.0 < part_size < size for part_size in sizes])
        if count in seen:
            continue
        seen.append(count)
        kept = [w_term * (norm >= size) for w_term, norm in zip(w, norms, strict=True)]
        # A wide kernel holds near-constants cheaply, so the intercepts take over what is dropped.
        dropped = assembly.functions([a - b for a, b in zip(w, kept, strict=True)], 0.0 * slopes)
        points = thinned(statement.samples.points, 64)
        level = dropped.evaluate(along(len(slopes)), points).mean(axis=0)
        moved = biases + np.linalg.pinv(statement.intercepts) @ level
        yield _within_bounds(statement, kept, slopes * (np.abs(slopes) >= size), moved)


def _objective(assembly: Assembly, w: list[Floats], slopes: Floats, biases: Floats) -> float:
    statement, ridge = assembly.statement, assembly.statement.regularizer
    sampled, inputs = assembly.sampled, assembly.design_inputs(w, slopes, biases)
    if statement.is_summarised:
        squares = ((term.function, term.piece) for term in assembly.loss_terms)
        loss = sum(sampled.mean_square(inputs, q, p.shift) / (2.0 * p.kappa) for q, p in squares)
    else:
        loss = statement.loss(sampled.predict(inputs))
    norms = sum(float((w_term**2).sum()) for w_term in w)
    return loss + ridge.lambda_f * norms + ridge.lambda_b * float(biases @ biases)
