"""The paper's general problem (𝒫)."""

import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, point_array, weight_array
from socpkern._errors import GapWarning
from socpkern._threads import serial_blas
from socpkern.coverings._fixed import Covering
from socpkern.engines._choice import covering_engine
from socpkern.kernels._base import Kernel
from socpkern.problem._constraints import AnyConstraint
from socpkern.problem._losses import Loss, SquaredLoss
from socpkern.problem._options import MAX_MEMORY, MAX_POINTS, MAX_RANK, Options
from socpkern.problem._penalties import BiasSet, Regularizer
from socpkern.problem._samples import merge_samples
from socpkern.problem._statement import state
from socpkern.solve._outcome import solve_with
from socpkern.solve._solution import Solution


class Problem:
    """Q functions of one RKHS and P biases, under hard shape constraints. Nothing is rescaled.

    Minimises  Σ_q mean_n loss_q(y_n, f_q(x_n) + intercepts[q]·b) + regulariser.

    Parameters
    ----------
    X : array of shape (N, d), or (N,) for one input
    y : array of shape (N,), or (N, Q) for a target per function
    kernel : Kernel
    regularizer : Regularizer
    loss : Loss, or sequence with one Loss per function
        Default: `SquaredLoss`. Q is the number of losses, or of y's columns.
    constraints : sequence of Constraint, HessianConstraint, Equality and IntegralEquality
    intercepts : array of shape (Q, P), optional
        Default: the identity, one bias for each function. A column of zeros makes a bias that
        only constraints use; shape (Q, 0) means no bias.
    bias_set : BiasSet, optional
    trend : {None, "linear"}
        Adds unpenalised slopes to each f_q.
    sample_weight : array of shape (N,), optional

    Examples
    --------
    >>> import numpy as np
    >>> from socpkern import Box, Constraint, Gaussian, HuberLoss, Problem, Regularizer
    >>> x = np.linspace(0, 3, 40)
    >>> problem = Problem(
    ...     x, np.sin(x), kernel=Gaussian(1.0), regularizer=Regularizer(1e-3),
    ...     loss=HuberLoss(0.1), constraints=[Constraint(1, Box(0, 3))],
    ... )
    >>> solution = problem.solve()
    >>> solution.report.status, solution.verify().holds
    ('optimal', True)
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        kernel: Kernel,
        regularizer: Regularizer,
        loss: Loss | Sequence[Loss] | None = None,
        constraints: Iterable[AnyConstraint] = (),
        intercepts: ArrayLike | None = None,
        bias_set: BiasSet | None = None,
        trend: str | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> None:
        points, targets = point_array(X, "X"), point_array(y, "y")
        if not points.size:
            raise ValueError(f"X is empty: it has shape {points.shape}")
        if len(targets) != len(points) or not targets.size:
            raise ValueError(f"X has {len(points)} rows, but y has shape {np.shape(y)}")
        losses = _read_losses(SquaredLoss() if loss is None else loss, targets.shape[1])
        matrix = (
            np.eye(len(losses)) if intercepts is None else finite_array(intercepts, "intercepts")
        )
        if matrix.ndim != 2 or len(matrix) != len(losses):
            raise ValueError(f"intercepts must have shape ({len(losses)}, P), got {matrix.shape}")
        if not isinstance(regularizer, Regularizer):
            raise TypeError(f"regularizer must be a Regularizer, got {regularizer!r}")
        if not isinstance(bias_set, BiasSet | None):
            raise TypeError(f"bias_set must be a BiasSet, got {bias_set!r}")
        samples = merge_samples(points, targets, weight_array(sample_weight, len(points)))
        self.constraints = tuple(constraints)
        self.statement = state(
            samples, kernel, losses, regularizer, self.constraints, matrix.copy(), trend, bias_set
        )

    def solve(
        self,
        covering: Covering | None = None,
        *,
        gap_tol: float = 1e-3,
        rank_tol: float | str = "auto",
        epsilon: float | str = "auto",
        max_points: int = MAX_POINTS,
        max_rank: int = MAX_RANK,
        max_memory: float = MAX_MEMORY,
        verbose: int = 0,
    ) -> Solution:
        """Return a solution whose shapes are proven, with its certificate.

        Parameters
        ----------
        covering : VertexGrid, BallGrid or Balls, optional
            Default: adaptive.
        gap_tol : float
            The relative gap at which refinement stops.
        rank_tol : float or "auto"
            The squared residual at which the pivoted Cholesky stops; 0 keeps every functional.
        epsilon : float or "auto"
            The ε of G + εI. It is never less than rounding requires, which is what "auto" means.
        max_points, max_rank : int
            Budgets for the adaptive coverings together, and for the basis.
        max_memory : float
            Budget in bytes for the solver's working arrays.
        verbose : int
            1 prints each round; 2 also prints each iteration.

        Raises
        ------
        InfeasibleError
            If the constraints contradict each other.
        SolverError
            If they could not be proven.

        Warns
        -----
        GapWarning
            If the gap stays above `gap_tol`.
        """
        budgets = max_points, max_rank, max_memory
        options = Options(covering, gap_tol, rank_tol, epsilon, *budgets, verbose)
        outcome = solve_with(covering_engine(options), self.statement, self.constraints)
        if outcome.advice:
            warnings.warn(outcome.advice, GapWarning, stacklevel=2)
        return outcome.solution

    def discretized_value(self, covering: Covering) -> float:
        """Return the paper's v_disc, the optimum with no buffer, rounded down to a proven bound.

        No solution comes with it, because that function need not have the shapes.
        """
        from socpkern.engines.covering._steps import Steps  # only fitting needs Numba

        with serial_blas():
            steps = Steps(self.statement, Options(covering, gap_tol=1e-8))
            steps.relax()
        return steps.certificate.lower


def _read_losses(loss: Loss | Sequence[Loss], n_targets: int) -> tuple[Loss, ...]:
    losses = tuple(loss) if isinstance(loss, list | tuple) else (loss,) * n_targets
    checked = tuple(candidate for candidate in losses if isinstance(candidate, Loss))
    if not checked or len(checked) < len(losses):
        raise TypeError(
            f"loss must be a loss such as SquaredLoss(), or a list of them, got {loss!r}"
        )
    if n_targets not in (1, len(losses)):
        raise ValueError(f"y has {n_targets} columns, but loss has {len(losses)} entries")
    return checked
