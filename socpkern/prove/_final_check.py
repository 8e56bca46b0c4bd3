"""The final check. A solver's tolerance is no guarantee, so the coefficients are tested."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from socpkern._types import Floats
from socpkern.discretise._assembly import Assembly, Unknowns
from socpkern.discretise._contacts import Collar
from socpkern.discretise._plan import ShapeRows
from socpkern.discretise._shape_rows import RowSet
from socpkern.kernels._operators import along
from socpkern.problem._functions import Functions
from socpkern.problem._requirements import extreme_eigenvalue
from socpkern.problem._samples import thinned
from socpkern.problem._statement import Statement

# At a cone's apex the solver leaves noise where the optimum has an exact zero. Parts below each
# of these sizes, in natural units, are tried at zero.
SNAP_SIZES = (1e-1, 1e-3, 1e-6)


@dataclass(frozen=True, eq=False)
class Fit:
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
    phi = functions.mixed(np.column_stack([each.W for each in inequalities]))
    shared_norms = [term.norms() for term in phi.terms]
    entries: dict[RowSet, Floats] = {}
    found = np.empty(len(inequalities))
    for i, (each, own) in enumerate(zip(inequalities, row_sets, strict=True)):
        gain = max((row_set.gain for row_set in own), default=1.0)
        total = each.level(biases) - 0.5 * (1.0 + gain) * each.allowance(
            functions, biases, roundings
        )
        for row_set in own:
            if row_set not in entries:
                entries[row_set] = row_set.entries(functions)
            values = entries[row_set] @ each.W
            if each.f_0 is not None:
                values -= row_set.entries(each.f_0)[:, :, 0]
            least = extreme_eigenvalue(values, 0)
            if row_set.eta is not None:
                term = row_set.terms[0]
                norm = (
                    each.phi(functions).terms[term].norms()[0]
                    if each.f_0
                    else shared_norms[term][i]
                )
                least = least - row_set.eta * norm
            total += least.min()
        found[i] = total
    return found


def _anchored(statement: Statement, functions: Functions, biases: Floats) -> list[bool]:
    """Say for each inequality whether it starts from its bound, which only a collar has to."""
    collars = [each for each in statement.inequalities if isinstance(each, Collar)]
    roundings = [term.rounding() for term in functions.terms] if collars else []
    loose = [c for c in collars if not c.is_anchored(functions, biases, roundings, statement.unit)]
    return [each not in loose for each in statement.inequalities]


def finish(assembly: Assembly, x: Floats, row_sets: ShapeRows, slack: float) -> Fit:
    """Turn the solver's point into the simplest proven fit, or else the one most worth mending.

    `row_sets` are the rows with buffers. Setting noise to zero may cost `slack` of objective.
    """
    statement = assembly.statement
    raw = _within_bounds(statement, *assembly.unpack(x))
    ceiling = _objective(assembly, *raw)
    failed = []
    for candidate in [*_snapped(assembly, *raw), raw]:
        objective = ceiling if candidate is raw else _objective(assembly, *candidate)
        if objective > ceiling + slack:
            continue
        w, slopes, biases = candidate
        functions = assembly.functions(w, slopes)
        left = surpluses(statement, row_sets, functions, biases)
        holds = [*np.logical_and(left >= 0.0, _anchored(statement, functions, biases))]
        holds += [e.misfit(functions, biases, statement.unit) <= 0.0 for e in statement.equations]
        names = [each.name for each in statement.inequalities]
        names += [each.name for each in statement.equations]
        failing = [name for name, held in zip(names, holds, strict=True) if not held]
        fit = Fit(functions, biases, objective, left, list(dict.fromkeys(failing)))
        if not failing:
            return fit
        failed.append(fit)
    return min(failed, key=lambda fit: len(fit.failing))


def _within_bounds(
    statement: Statement, w: list[Floats], slopes: Floats, biases: Floats
) -> Unknowns:
    """Remove the solver's last residual from the bounds on norms and biases."""
    bounds = statement.regularizer
    if bounds.norm_bound is not None:
        norms = bounds.bounded_norms(np.sqrt(sum((own**2).sum(axis=0) for own in w)))
        w = [own / np.maximum(norms / bounds.norm_bound, 1.0) for own in w]
    if bounds.bias_bound is not None:
        biases = biases / max(float(np.linalg.norm(biases)) / bounds.bias_bound, 1.0)
    return w, slopes, np.clip(biases, *statement.bias_set[:2])


def _snapped(
    assembly: Assembly, w: list[Floats], slopes: Floats, biases: Floats
) -> Iterator[Unknowns]:
    """Yield the unknowns with ever fewer small parts set to zero."""
    statement = assembly.statement
    norms = np.array([np.linalg.norm(own, axis=0) for own in w])
    sizes, seen = np.concatenate([norms.ravel(), np.abs(slopes).ravel()]), [0]
    for size in statement.unit * statement.inlier_share * np.array(SNAP_SIZES):
        count = int(np.count_nonzero((sizes > 0.0) & (sizes < size)))
        if count in seen:
            continue
        seen.append(count)
        kept = [own * (norm >= size) for own, norm in zip(w, norms, strict=True)]
        # A wide kernel holds near-constants cheaply, so the intercepts take over what is dropped.
        dropped = assembly.functions([a - b for a, b in zip(w, kept, strict=True)], 0.0 * slopes)
        points = thinned(statement.samples.points, 64)
        level = dropped.evaluate(along(len(slopes)), points).mean(axis=0)
        moved = biases + np.linalg.pinv(statement.intercepts) @ level
        yield _within_bounds(statement, kept, slopes * (np.abs(slopes) >= size), moved)


def _objective(assembly: Assembly, w: list[Floats], slopes: Floats, biases: Floats) -> float:
    statement, ridge = assembly.statement, assembly.statement.regularizer
    design, inputs = assembly.design, assembly.design_inputs(w, slopes, biases)
    if statement.is_summarised:
        squares = ((term.function, term.piece) for term in assembly.loss_terms)
        loss = sum(design.mean_square(inputs, q, p.shift) / (2.0 * p.kappa) for q, p in squares)
    else:
        loss = statement.loss(design.predict(inputs))
    norms = sum(float((own**2).sum()) for own in w)
    return loss + ridge.lambda_f * norms + ridge.lambda_b * float(biases @ biases)
