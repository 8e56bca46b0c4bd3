"""The constraints of the general problem, as the user states them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from socpkern.coverings._regions import Box, Region
from socpkern.kernels._operators import OperatorLike
from socpkern.problem._functions import KernelExpansion


@dataclass(frozen=True, eq=False)
class Constraint:
    """b_0 − U·b ≤ D(W·f − f_0)(x) for every x in a region: one row of the paper's (𝒞).

    Parameters
    ----------
    operator : order, multi-index or Operator
        D.
    on : Region
        K.
    W : array of shape (Q,), optional
        May be left out when there is one function.
    U : array of shape (P,), optional
        Default: zero, so a bound on a prediction must name its intercept.
    b_0 : float
    f_0 : KernelExpansion, optional
        Of the problem's kernel.
    name : str, optional
        For messages.

    Examples
    --------
    >>> from socpkern import Box, Constraint
    >>> non_crossing = Constraint(0, Box(0, 1), W=[-1, 1], U=[-1, 1])
    """

    operator: OperatorLike
    on: Region
    _: KW_ONLY
    W: ArrayLike | None = None
    U: ArrayLike | None = None
    b_0: float = 0.0
    f_0: KernelExpansion | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class HessianConstraint:
    """The Hessian of W·f is positive semidefinite on a region.

    Parameters
    ----------
    on : Region
    W : array of shape (Q,), optional
        ``W=[-1]`` asks one function to be concave.
    inputs : sequence of int, optional
        The inputs to be convex in, jointly. Default: all.
    name : str, optional

    Examples
    --------
    >>> from socpkern import Box, HessianConstraint
    >>> concave = HessianConstraint(Box([0, 0], [1, 1]), W=[-1])
    """

    on: Region
    _: KW_ONLY
    W: ArrayLike | None = None
    inputs: Sequence[int] | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class Equality:
    """D(W·f)(x) + U·b = value, at each of some points.

    Parameters
    ----------
    operator : order, multi-index or Operator
    x : array of shape (n, d), or one point
    value : float or array of shape (n,)
    W, U, name
        As in `Constraint`.

    Examples
    --------
    >>> from socpkern import Equality
    >>> flat_at_zero = Equality(1, x=0.0, value=0.0)
    """

    operator: OperatorLike
    x: ArrayLike
    value: ArrayLike
    _: KW_ONLY
    W: ArrayLike | None = None
    U: ArrayLike | None = None
    name: str | None = None


@dataclass(frozen=True, eq=False)
class IntegralEquality:
    """∫ (W·f(x) + U·b) dx = value, over a box. Flat sides are held fixed, not integrated.

    Parameters
    ----------
    on : Box
    value : float
    W, U, name
        As in `Constraint`.

    Examples
    --------
    >>> from socpkern import Box, IntegralEquality
    >>> unit_mass = IntegralEquality(Box(-3, 3), 1.0)
    """

    on: Box
    value: float
    _: KW_ONLY
    W: ArrayLike | None = None
    U: ArrayLike | None = None
    name: str | None = None


AnyConstraint = Constraint | HessianConstraint | Equality | IntegralEquality
