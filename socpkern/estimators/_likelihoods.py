"""The estimator of a positive mean."""

from collections.abc import Mapping, Sequence
from typing import Any

from socpkern._types import Floats
from socpkern.coverings._fixed import Covering
from socpkern.coverings._regions import Box
from socpkern.estimators._base import Estimator
from socpkern.estimators._classifier import ShapeConstrainedClassifier
from socpkern.families._family import Family
from socpkern.families._likelihoods import LogLinear
from socpkern.kernels._base import Kernel
from socpkern.model._rows import Target
from socpkern.model._shapes import Shape
from socpkern.problem._options import MAX_MEMORY, MAX_POINTS, MAX_RANK
from socpkern.problem._smooth_losses import (
    GammaLoss,
    PoissonLoss,
    TweedieLoss,
)
from socpkern.reading._input import read_target

__all__ = ["ShapeConstrainedClassifier", "ShapeConstrainedGLM"]  # pickles name both here

FAMILIES = ("poisson", "gamma", "tweedie")


class ShapeConstrainedGLM(Estimator):
    """Counts and amounts under a log link, with shapes that hold at every point of the domain.

    `predict` is the mean. Shapes and derivatives are those of its logarithm; `Bounded` and
    `PassesThrough` take means. With exposure, either y is the rate and `sample_weight` the
    exposure, or y is the count and `offset` the exposure's logarithm.

    Parameters
    ----------
    constraints : sequence of shapes
    family : {"poisson", "gamma", "tweedie"}
    power : float
        Of the Tweedie family, from 1 to 2. The other families ignore it.
    **others
        As in `ShapeConstrainedRidge`, which also lists the fitted attributes.

    Examples
    --------
    >>> from socpkern import Decreasing, ShapeConstrainedGLM
    >>> model = ShapeConstrainedGLM([Decreasing()]).fit([1, 2, 3, 4, 5], [9, 5, 6, 1, 0])
    >>> round(float(model.predict([1, 2, 3, 4, 5]).sum()), 3)
    21.0
    """

    family: str
    power: float

    def __init__(
        self,
        constraints: Sequence[Shape] | Shape = (),
        family: str = "poisson",
        *,
        power: float = 1.5,
        kernel: Kernel | None = None,
        lambda_f: float | str = "auto",
        interactions: Any = "auto",
        special_values: Mapping[Any, Any] | None = None,
        lambda_b: float = 0.0,
        norm_bound: float | None = None,
        bias_bound: float | None = None,
        fit_intercept: bool = True,
        trend: str | None = None,
        standardize: bool = True,
        domain: Box | None = None,
        extrapolation: str = "clip",
        missing: str = "raise",
        frequency_weights: bool | str = "auto",
        covering: Covering | None = None,
        gap_tol: float = 1e-3,
        rank_tol: float | str = "auto",
        epsilon: float | str = "auto",
        max_points: int = MAX_POINTS,
        max_rank: int = MAX_RANK,
        max_memory: float = MAX_MEMORY,
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: int | None = 0,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def _family(self) -> Family:
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            raise ValueError(f"family must be one of {FAMILIES}, got {self.family!r}")
        named = {"poisson": PoissonLoss(), "gamma": GammaLoss()}
        loss = named.get(self.family) or TweedieLoss(self.power)
        return LogLinear((loss,))

    def _target(self, y: Any, weights: Floats) -> Target:
        if not (target := read_target(y, weights))[weights > 0.0].any():
            raise ValueError("y is zero in every row, but a log link needs a positive mean")
        return Target(target)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
