"""What a fit proves about itself."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, non_negative, positive


@dataclass(frozen=True, repr=False)
class Report:
    """The certificate of a fit. For an estimator, all of it refers to the standardised data.

    Attributes
    ----------
    status : str
        ``"optimal"``, or ``"suboptimal"`` when the shapes hold but the gap exceeds `gap_tol`.
    objective : float
        v_η, the objective of the returned fit.
    lower_bound : float
        No function of the RKHS with these shapes has a lower objective.
    gap : float
        (objective − lower_bound) / objective. The denominator is at least a thousandth of the
        loss of the best guess without inputs, so that an optimum near zero has a gap too.
    distance_bound : float
        On sqrt(Σ_q ‖f_q − f̄_q‖²), where f̄ is the best function of these shapes; inf if λ_f = 0.
    bias_distance_bound : float
        On ‖b − b̄‖₂; inf if λ_b = 0.
    rank : int
        The size of the basis, summed over an additive kernel's terms.
    n_points : int
        The points of the coverings. A covering that constraints share counts once.
    eta : float
        The largest buffer η. A spline needs none.
    covering_free : tuple of str
        The constraints that were proven by norms alone, because no covering fitted the budget.
    iterations, total_iterations : int
        Of the solve that gave the fit, and of all solves.
    touching : tuple of str
        The constraints that others pin to their bound somewhere. There they hold to rounding.
    kernel, loss : str
        What the certificate is about, in words.

    Examples
    --------
    >>> import socpkern
    >>> report = socpkern.ShapeConstrainedRidge().fit([1, 2, 3, 4], [1, 3, 2, 4]).report_
    >>> report.status, report.lower_bound <= report.objective
    ('optimal', True)
    """

    status: str
    objective: float
    lower_bound: float
    gap: float
    distance_bound: float
    bias_distance_bound: float
    rank: int
    n_points: int
    eta: float
    covering_free: tuple[str, ...]
    iterations: int
    total_iterations: int
    touching: tuple[str, ...] = ()
    kernel: str = ""
    loss: str = ""

    def __repr__(self) -> str:
        steps = f"{self.iterations} iteration{'s' * (self.iterations != 1)}"
        lines = {
            "status": f"{self.status} (every shape is proven)",
            "objective": f"{self.objective:.7g}",
            "lower bound": f"{self.lower_bound:.7g}",
            "gap": f"{self.gap:.1e}",
            "distance": f"at most {self.distance_bound:.3g} from the best function, in RKHS norm",
            "size": f"rank {self.rank}, {self.n_points} points, {steps}",
            "kernel": self.kernel,
            "loss": self.loss,
            "no covering": ", ".join(self.covering_free),
            "touching": ", ".join(self.touching),
        }
        return "\n".join(f"{name:<12} {text}" for name, text in lines.items() if text)


def distance(excess: float, ridge: float) -> float:
    """Return the theorem's sqrt(2 · excess / μ), where a ridge λ gives μ = 2λ."""
    return math.sqrt(excess / ridge) if ridge else math.inf


def a_priori_bound(
    *, eta: float, U: ArrayLike, norm: float, lipschitz: float, strong_convexity: float
) -> float:
    """Return the theorem's a-priori bound sqrt(2 L_b c_f ‖η‖∞ / μ), for free biases.

    Parameters
    ----------
    eta : float
        The largest buffer, such as ``report.eta``.
    U : array of shape (I, P)
        It must have full row rank.
    norm : float
        An upper bound of max_i ‖(W f̄ − f_0)_i‖ at the untightened optimum.
    lipschitz : float
        L_b, the objective's Lipschitz constant in b near the optimum.
    strong_convexity : float
        μ: 2λ_f for a bound on ‖f_η − f̄‖, or 2λ_b for one on ‖b_η − b̄‖.

    Examples
    --------
    >>> from socpkern import a_priori_bound
    >>> a_priori_bound(eta=0.25, U=[[1.0]], norm=2.0, lipschitz=1.0, strong_convexity=0.25)
    2.0
    """
    matrix = np.atleast_2d(finite_array(U, "U"))
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise ValueError("U must have full row rank")
    inverse_norm = 1.0 / np.linalg.svd(matrix, compute_uv=False)[-1]
    c_f = math.sqrt(len(matrix)) * inverse_norm * non_negative(norm, "norm")
    excess = non_negative(lipschitz, "lipschitz") * c_f * non_negative(eta, "eta")
    return distance(excess, positive(strong_convexity, "strong_convexity") / 2.0)
