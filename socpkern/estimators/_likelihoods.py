"""The estimators of a probability, and of a positive mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import weight_array
from socpkern._types import Floats
from socpkern.coverings._fixed import Covering
from socpkern.coverings._regions import Box
from socpkern.estimators._base import Estimator
from socpkern.families._family import Family
from socpkern.families._likelihoods import Binomial, LogLinear
from socpkern.kernels._base import Kernel
from socpkern.model._model import Model
from socpkern.model._shapes import Shape
from socpkern.problem._options import MAX_MEMORY, MAX_POINTS, MAX_RANK
from socpkern.problem._smooth_losses import (
    GammaLoss,
    PoissonLoss,
    TweedieLoss,
    probability,
)
from socpkern.reading._input import read_labels, read_target

FAMILIES = ("poisson", "gamma", "tweedie")


class ShapeConstrainedClassifier(Estimator):
    """Logistic regression for two classes, whose shapes hold at every point of the domain.

    Shapes and derivatives are those of the log-odds of ``classes_[1]``; `Bounded` and
    `PassesThrough` take probabilities. The parameters and the other fitted attributes are those
    of `ShapeConstrainedRidge`.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, sorted.

    Examples
    --------
    >>> from socpkern import Increasing, ShapeConstrainedClassifier
    >>> hours, outcome = range(8), ["fail", "fail", "fail", "pass", "fail", "pass", "pass", "pass"]
    >>> model = ShapeConstrainedClassifier([Increasing()]).fit(hours, outcome)
    >>> model.predict([1, 6]).tolist(), model.predict_proba([1, 6]).shape
    (['fail', 'pass'], (2, 2))
    """

    classes_: Any

    def _family(self) -> Family:
        return Binomial()

    def _target(self, y: Any, weights: Floats) -> tuple[Floats, tuple[Any, ...]]:
        labels = read_labels(y, weights)
        try:
            classes = np.unique(labels[weights > 0.0]).tolist()
        except TypeError:
            raise TypeError("y mixes labels of different types: make them all text") from None
        if len(classes) > 2:
            is_real = any(isinstance(each, float) and each % 1.0 for each in classes)
            what = "continuous values" if is_real else f"{len(classes)} classes"
            raise ValueError(
                f"Only binary classification is supported, but y has {what}: {classes[:3]}..."
            )
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {classes[0]!r}, but two classes are needed")
        return (labels == classes[1]).astype(np.float64), tuple(classes)

    def _attributes(self, model: Model) -> dict[str, Any]:
        if len(model.classes or ()) != 2:
            raise ValueError("a classifier needs two classes")
        return super()._attributes(model) | {"classes_": np.array(model.classes)}

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the log-odds of ``classes_[1]``: (n,)."""
        return self.derivative(X, 0)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability of each class: (n, 2)."""
        model, points = self._fitted(), self._read(X)
        odds = model.evaluate(model.operator(0), points, self.extrapolation)
        second = model.means(odds, points, self.extrapolation)
        # The first is accurate also when it is tiny, unless a bound has moved the second.
        first = np.where(second == probability(odds), probability(-odds), 1.0 - second)
        return np.hstack([first, second])

    def predict(self, X: ArrayLike) -> Any:
        """Return the more probable class of each row."""
        is_second = self.decision_function(X) > 0.0
        return self.classes_[is_second.astype(np.int64)]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of the rows that are classed rightly."""
        predictions = self.predict(X)
        weights = weight_array(sample_weight, len(predictions))
        return float(np.average(predictions == read_labels(y, weights), weights=weights))

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags

        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "classifier", None
        tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags


class ShapeConstrainedGLM(Estimator):
    """Counts and amounts under a log link, with shapes that hold at every point of the domain.

    `predict` is the mean. Shapes and derivatives are those of its logarithm; `Bounded` and
    `PassesThrough` take means. With exposure, y is the rate and `sample_weight` the exposure.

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
        lambda_b: float = 0.0,
        norm_bound: float | None = None,
        bias_bound: float | None = None,
        fit_intercept: bool = True,
        trend: str | None = None,
        standardize: bool = True,
        domain: Box | None = None,
        extrapolation: str = "clip",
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

    def _target(self, y: Any, weights: Floats) -> tuple[Floats, None]:
        if not (target := read_target(y, weights))[weights > 0.0].any():
            raise ValueError("y is zero in every row, but a log link needs a positive mean")
        return target, None

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return D², the share of the deviance that the predictions explain."""
        (predictions, target, weights), (loss,) = (
            self._scored(X, y, sample_weight),
            self._family().losses,
        )
        left = weights @ loss(target, np.log(predictions))
        total = weights @ loss(target, loss.centre(target, weights))
        return float(1.0 - left / total) if np.ptp(target) else float(left <= 1e-12)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags
