"""The solution of a problem."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import whole
from socpkern._threads import serial_blas
from socpkern._types import Floats
from socpkern.check._verify import MAX_CELLS, Verification, verifier_of
from socpkern.kernels._operators import Operator, OperatorLike, constant_term, on_coordinates
from socpkern.problem._constraints import AnyConstraint
from socpkern.problem._functions import Functions, KernelExpansion
from socpkern.problem._report import Report
from socpkern.problem._requirements import Equation, Inequality, Space
from socpkern.problem._statement import Statement


class Solution:
    """What `Problem.solve` returns. Outside the constraints' regions nothing is promised.

    Attributes
    ----------
    biases : ndarray of shape (P,)
    slopes : ndarray of shape (d, Q)
        The trend; zero without one.
    report : Report

    Examples
    --------
    >>> from socpkern import Gaussian, Problem, Regularizer
    >>> problem = Problem([0, 1], [2, 2], kernel=Gaussian(1.0), regularizer=Regularizer(1.0))
    >>> problem.solve().predict([0.5]).round(6)
    array([[2.]])
    """

    def __init__(
        self,
        space: Space,
        functions: Functions,
        biases: Floats,
        intercepts: Floats,
        report: Report,
        constraints: Sequence[AnyConstraint],
        unit: float,
    ) -> None:
        self.biases, self.slopes, self.report = biases, functions.slopes, report
        self.space, self.functions, self.intercepts = space, functions, intercepts
        self.constraints, self.unit = constraints, unit

    def __repr__(self) -> str:
        return repr(self.report)

    def predict(self, X: ArrayLike) -> Floats:
        """Return f_q(x) plus its intercept at the rows of X, as an (n, Q) array."""
        return self.derivative(X, 0)

    def derivative(self, X: ArrayLike, order: OperatorLike) -> Floats:
        """Return a derivative (an order, multi-index or operator) of the predictions: (n, Q)."""
        return self.evaluate(*self.functions.read(X, order))

    def evaluate(self, operator: Operator, points: Floats) -> Floats:
        """Return `derivative` for an operator and points that have been checked."""
        with serial_blas():
            values = self.functions.evaluate(operator, points)
        values += constant_term(operator) * (self.intercepts @ self.biases)
        return values

    def function(self, q: int = 0) -> KernelExpansion:
        """Return f_q, without its intercept. It can serve as another problem's f_0."""
        count = self.space.n_functions
        if whole(q, "q", 0) >= count:
            raise ValueError(f"q must be below the number of functions, {count}, got {q}")
        return KernelExpansion.wrapping(self.functions.mixed(np.eye(count)[:, [q]]))

    def error_bound(self, X: ArrayLike, order: OperatorLike = 0) -> Floats:
        """Bound |D f_q(x) − D f̄_q(x)| for every q, where f̄ is the best function of the shapes.

        Intercepts are left out; ``report.bias_distance_bound`` bounds those. The bound is inf
        where a trend enters, as its slopes have no penalty. Returns an (n,) array.
        """
        operator, points = self.functions.read(X, order)
        bound = self.space.kernel.norms(points, operator) * self.report.distance_bound
        unknown = on_coordinates(operator, points).any(axis=1) & self.space.trend
        return np.where(unknown, np.inf, bound)

    def verify(
        self, constraints: Sequence[AnyConstraint] | None = None, *, max_cells: int = MAX_CELLS
    ) -> Verification:
        """Prove the constraints by branch and bound, or find a point where one fails.

        Parameters
        ----------
        constraints : sequence, optional
            Any constraints, imposed or not. Default: the problem's.
        max_cells : int
            The cells examined for one constraint before the answer is "undecided".
        """
        required = self.space.read(self.constraints if constraints is None else constraints)
        return self.examine(*required, whole(max_cells, "max_cells", 1))

    def examine(
        self, inequalities: list[Inequality], equations: list[Equation], budget: int = MAX_CELLS
    ) -> Verification:
        """Verify constraints that have been read."""
        asked = inequalities, equations, self.unit, budget, self.report.touching
        with serial_blas():
            return verifier_of(self.space, self.functions, self.biases).examine(*asked)


def solution_of(
    statement: Statement,
    functions: Functions,
    biases: Floats,
    report: Report,
    constraints: Sequence[AnyConstraint],
    unit: float,
) -> Solution:
    """Wrap a proven fit."""
    space, intercepts = statement.space, statement.intercepts
    return Solution(space, functions, biases, intercepts, report, constraints, unit)
