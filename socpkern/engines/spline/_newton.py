"""Newton's method under the shapes, and the lower bound that its multipliers give.

Each step minimises a quadratic model of the objective over the shapes, which is a projection in
the metric of its Hessian. A squared loss is its own model, and needs one step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from socpkern._types import EPS, Floats, Indices
from socpkern.engines.spline._solver import ShapeSolver, Step
from socpkern.kernels.splines._design import KEPT_SHARE, TableDesign, table_design
from socpkern.kernels.splines._table import as_table
from socpkern.problem._losses import Loss
from socpkern.problem._options import Options
from socpkern.problem._smooth_losses import SmoothLoss
from socpkern.problem._statement import Statement

MAX_STEPS = 100
SUFFICIENT = 1e-3  # of the decrease that the slope promises, for a step to be taken
SHORTEST_STEP = 1e-9
BOOSTS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6)  # of the diagonal, when rounding breaks a Cholesky
# An intercept's gradient is zero but for rounding. What is left is charged as if the intercept
# could be this many times its size.
FREE_RANGE = 1e3


class Hessian:
    """Each curve's Hessian, with its inverse root."""

    def __init__(self, matrices: Floats) -> None:
        self.matrices, self.metric = matrices, np.array([inverse_root(own) for own in matrices])

    def solve(self, v: Floats) -> Floats:
        """Return the inverse times (Q, width) vectors."""
        return (self.metric @ (v[:, None, :] @ self.metric).swapaxes(1, 2))[:, :, 0]

    def condensed(self, kept: Indices) -> Floats:
        """Return the Schur complements on these features."""
        if len(kept) == self.matrices.shape[1]:
            return self.matrices
        free = np.setdiff1d(np.arange(self.matrices.shape[1]), kept)
        crosses = [
            own[np.ix_(kept, free)] @ inverse_root(own[np.ix_(free, free)]) for own in self.matrices
        ]
        return self.matrices[:, kept[:, None], kept] - np.array([own @ own.T for own in crosses])


class Quadratic(NamedTuple):
    """The model at x. The losses' own numbers are (Q, samples), and absent for a square."""

    x: Floats
    gradient: Floats
    hessian: Hessian
    predictions: Floats | None = None
    slopes: Floats | None = None
    curvatures: Floats | None = None


def inverse_root(matrix: Floats) -> Floats:
    """Return the upper triangular M with M Mᵀ = matrix⁻¹."""
    for boost in BOOSTS:
        boosted = matrix + np.diag(boost * (matrix.diagonal() + EPS)) if boost else matrix
        root, failed = lapack.dpotrf(boosted.T, lower=True)
        if not failed:
            return np.asarray(lapack.dtrtri(root, lower=True, overwrite_c=True)[0].T)
    raise np.linalg.LinAlgError("a Hessian is not positive definite")


class Objective:
    """A statement's objective in a table's features. x has a row for each function."""

    def __init__(self, statement: Statement, design: TableDesign) -> None:
        self.statement, self.design, self.samples = statement, design, statement.samples
        ridge, self.y = statement.regularizer, statement.samples.target(0)
        self.ridge = np.full(design.width, ridge.lambda_f)
        self.ridge[design.table.rank :] = ridge.lambda_b
        self.steps = 0
        self._squares: Quadratic | None = None

    def predict(self, x: Floats) -> Floats:
        """Return the (Q, samples) predictions."""
        values = self.design.predict(x)
        return (
            values if values.shape[1] == len(self.y) else values.take(self.samples.places, axis=1)
        )

    def per_point(self, values: Floats) -> Floats:
        """Weigh (Q, samples) numbers, and add them up over each point."""
        weighted = values * self.samples.weights
        if len(self.y) == len(self.samples.points):
            return weighted
        return np.add.reduceat(weighted, self.samples.starts[:-1], axis=1)

    def value(
        self, losses: Sequence[Loss], x: Floats, predictions: Floats, y: Floats | None = None
    ) -> float:
        """Return the objective, by default for the samples' own y."""
        parts = (
            loss.values(self.y if y is None else y, own)
            for loss, own in zip(losses, predictions, strict=True)
        )
        return sum(float(self.samples.weights @ part) for part in parts) + float(
            (x * x).sum(0) @ self.ridge
        )

    def hessian(self, curvatures: Floats) -> Hessian:
        """Return each function's Hessian, under these (Q, samples) numbers."""
        hessians = self.design.grams(self.per_point(curvatures))
        np.einsum("qii->qi", hessians)[:] += 2.0 * self.ridge
        return Hessian(hessians)

    def _model(
        self, losses: Sequence[SmoothLoss], x: Floats, predictions: Floats, duals: Floats | None
    ) -> Quadratic:
        slopes, curvatures = np.empty_like(predictions), np.empty_like(predictions)
        for q, loss in enumerate(losses):
            guess = None if duals is None else duals[q]
            slopes[q], curvatures[q] = loss.model(self.y, predictions[q], guess)
        gradient = self.design.sums(self.per_point(slopes)) + 2.0 * self.ridge * x
        return Quadratic(x, gradient, self.hessian(curvatures), predictions, slopes, curvatures)

    def minimise(
        self,
        losses: Sequence[Loss],
        solver: ShapeSolver,
        x: Floats,
        tol: float,
        duals: Floats | None = None,
    ) -> Descent:
        """Descend from a point that meets the shapes, until a step promises less than tol."""
        smooth = [loss for loss in losses if isinstance(loss, SmoothLoss)]
        if not smooth:
            if self._squares is None:
                gradient = -2.0 * self.design.sums(self.per_point(self.y[None]))
                self._squares = Quadratic(
                    0.0 * x, gradient, self.hessian(np.full((1, len(self.y)), 2.0))
                )
            model, self.steps = self._squares, self.steps + 1
            at_zero = float(self.samples.weights @ self.y**2)
            nearest = solver.minimise(model.x, model.gradient, model.hessian, at_zero, True)
            return Descent(nearest.x, model, nearest, None)
        predictions = self.predict(x)
        value = self.value(losses, x, predictions)
        for _ in range(MAX_STEPS):
            model, self.steps = self._model(smooth, x, predictions, duals), self.steps + 1
            nearest = solver.minimise(x, model.gradient, model.hessian, value, False)
            enough = max(tol, nearest.error)
            step, length = nearest.x - x, 1.0
            change, promise = self.predict(step), -float((model.gradient * step).sum())
            duals = model.slopes + model.curvatures * change  # type: ignore[operator]
            while length > SHORTEST_STEP:
                trial = x + length * step, predictions + length * change
                reached = self.value(losses, *trial)
                if reached <= value - SUFFICIENT * length * promise + max(
                    enough, 64.0 * EPS * value
                ):
                    (x, predictions), value = trial, reached
                    break
                length *= 0.4
            if promise <= enough or length <= SHORTEST_STEP:
                break
        return Descent(x, model, nearest, duals)

    def lower_bound(
        self, losses: Sequence[Loss], model: Quadratic, pull: Floats, constant: float
    ) -> float:
        """Return the dual value of rows that the shapes imply. It holds for any multipliers.

        The model only says where to take the losses' tangents.
        """
        step = model.hessian.solve(pull - model.gradient)
        change, weights = self.predict(step), self.samples.weights
        if model.slopes is None or model.curvatures is None or model.predictions is None:
            slopes = 2.0 * (change - self.y)
            constant -= float(weights @ (slopes[0] * (self.y + 0.25 * slopes[0])))
        else:
            slopes = model.slopes + model.curvatures * change
            for loss, own, near in zip(losses, slopes, model.predictions, strict=True):
                assert isinstance(loss, SmoothLoss)
                own[:] = loss.attainable(self.y, own)
                constant -= float(weights @ loss.conjugate(self.y, own, near))
        gradient, is_free = self.design.sums(self.per_point(slopes)) - pull, self.ridge == 0.0
        reach = FREE_RANGE * (1.0 + np.abs(model.x + step)[:, is_free])
        constant -= float((np.abs(gradient[:, is_free]) * reach).sum())
        bound = constant - float((gradient[:, ~is_free] ** 2 / (4.0 * self.ridge[~is_free])).sum())
        return bound if math.isfinite(bound) else -math.inf


def make_objective(statement: Statement, options: Options) -> Objective:
    """Return the objective, which fits under different shapes can share."""
    table, has_intercept = as_table(statement.space.kernel), bool(statement.space.n_biases)
    needed = 8.0 * (3 * statement.space.n_functions + 2) * (table.rank + 1) ** 2
    if needed > options.max_memory:
        raise ValueError(
            f"{table.rank:,} features need about {needed:.2g} bytes, above "
            f"max_memory={options.max_memory:.2g}: raise max_memory"
        )
    room = KEPT_SHARE * options.max_memory
    return Objective(statement, table_design(table, statement.samples.points, has_intercept, room))


class Descent(NamedTuple):
    """Where Newton's method ended."""

    x: Floats
    model: Quadratic
    nearest: Step
    duals: Floats | None  # the losses' slopes as the last step predicted them
