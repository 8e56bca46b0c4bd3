"""The outcome of a second proof."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from socpkern._types import Floats


@dataclass(frozen=True)
class Verification:
    """The outcome of `verify`. It is true exactly when the shapes are proven.

    Attributes
    ----------
    holds : bool or None
        True: proven. False: there is a witness. None: the search could not decide.
    margin : float
        When proven, every inequality exceeds its bound by at least this, in its own units
        (inf if there is none). For one in ``report.touching``, which holds to a tolerance, it is
        zero or just below. At a witness, the negative value there. When undecided, the best lower
        bound found.
    witness : ndarray of shape (d,) or None
        A point where a shape fails. A failed integral has none.
    constraint : str or None
        The shape that `margin` belongs to.

    Examples
    --------
    >>> import socpkern
    >>> model = socpkern.ShapeConstrainedRidge().fit([1, 2, 3, 4], [1, 2, 3, 4])
    >>> model.verify(socpkern.Decreasing()).holds
    False
    """

    holds: bool | None
    margin: float
    witness: Floats | None = None
    constraint: str | None = None

    def __bool__(self) -> bool:
        return self.holds is True


def worst(outcomes: Sequence[Verification]) -> Verification:
    """Return a failure before an undecided case before a proof, and the least margin among them."""
    order = {False: 0, None: 1, True: 2}
    default = Verification(True, math.inf)
    return min(
        outcomes, key=lambda outcome: (order[outcome.holds], outcome.margin), default=default
    )
