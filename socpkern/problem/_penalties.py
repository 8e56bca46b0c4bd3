"""The regulariser Ω and the bias set ℬ."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import finite_array, non_negative, positive, store
from socpkern._types import Floats


@dataclass(frozen=True)
class Regularizer:
    """λ_f Σ‖f_q‖² + λ_b ‖b‖², and the paper's bound forms.

    Parameters
    ----------
    lambda_f, lambda_b : float
        `lambda_f` may be 0 only with a `norm_bound`.
    norm_bound : float, optional
        On sqrt(Σ‖f_q‖²), or on each ‖f_q‖ with ``per_function=True``.
    bias_bound : float, optional
        On ‖b‖₂: the norm ball as a bias set.
    per_function : bool

    Examples
    --------
    >>> from socpkern import Regularizer
    >>> bounded = Regularizer(norm_bound=3.0, per_function=True)
    """

    lambda_f: float = 0.0
    lambda_b: float = 0.0
    _: KW_ONLY
    norm_bound: float | None = None
    bias_bound: float | None = None
    per_function: bool = False

    def __post_init__(self) -> None:
        for name in ("lambda_f", "lambda_b"):
            store(self, **{name: non_negative(getattr(self, name), name)})
        for name in ("norm_bound", "bias_bound"):
            if getattr(self, name) is not None:
                store(self, **{name: positive(getattr(self, name), name)})
        if not self.lambda_f and self.norm_bound is None:
            raise ValueError("lambda_f must be positive unless there is a norm_bound")

    def bounded_norms(self, norms: Floats) -> Floats:
        """Turn the functions' norms into those that `norm_bound` limits."""
        return norms if self.per_function else np.array([np.linalg.norm(norms)])


def least_value(ridge: float, slope: float, radius: float) -> float:
    """Return the minimum of ridge · ρ² − slope · ρ over 0 ≤ ρ ≤ radius."""
    best = min(radius, slope / (2.0 * ridge) if ridge else math.inf)
    return best * (ridge * best - slope)


@dataclass(frozen=True, eq=False)
class BiasSet:
    """The biases with lower ≤ b ≤ upper and A b ≤ c. By default they are free.

    For a norm ball, give `Regularizer` a `bias_bound`.

    Parameters
    ----------
    lower, upper : float or array of shape (P,), optional
        Entries may be infinite. Equal entries fix a bias.
    A : array of shape (m, P), optional
    c : array of shape (m,), optional

    Examples
    --------
    >>> from socpkern import BiasSet
    >>> zero = BiasSet(lower=0, upper=0)
    >>> ordered = BiasSet(A=[[1, -1]], c=[0])
    """

    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    _: KW_ONLY
    A: ArrayLike | None = None
    c: ArrayLike | None = None

    def limits(self, n_biases: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return lower, upper, A and c as checked arrays."""
        sides = []
        for name, default in (("lower", -np.inf), ("upper", np.inf)):
            if (value := getattr(self, name)) is None:
                sides.append(np.full(n_biases, default))
                continue
            side = np.asarray(value, dtype=np.float64)
            if side.shape not in ((), (n_biases,)) or (np.isnan(side) | (side == -default)).any():
                raise ValueError(f"the bias set's {name} must be a number or {n_biases} numbers")
            sides.append(np.broadcast_to(side, n_biases))
        if (sides[0] > sides[1]).any():
            raise ValueError("the bias set's lower exceeds its upper")
        A = np.zeros((0, n_biases)) if self.A is None else finite_array(self.A, "A")
        c = np.zeros(0) if self.c is None else finite_array(self.c, "c")
        if c.ndim != 1 or A.shape != (len(c), n_biases):
            raise ValueError(f"the bias set needs A of shape (m, {n_biases}) and c of shape (m,)")
        return sides[0], sides[1], A, c
