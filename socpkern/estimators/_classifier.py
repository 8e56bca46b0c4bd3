"""The estimator of a probability."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from socpkern._checks import positive
from socpkern._types import Floats
from socpkern.coverings._fixed import Covering
from socpkern.coverings._regions import Box
from socpkern.estimators._base import Estimator
from socpkern.estimators._lazy import by_partition
from socpkern.estimators._scores import Tally
from socpkern.estimators.answers._intervals import offset_column
from socpkern.families._family import Family
from socpkern.families._likelihoods import Binomial
from socpkern.kernels._base import Kernel
from socpkern.model._model import Model
from socpkern.model._rows import Target
from socpkern.model._shapes import Shape
from socpkern.problem._options import MAX_MEMORY, MAX_POINTS, MAX_RANK
from socpkern.problem._smooth_losses import probability
from socpkern.reading._input import read_labels
from socpkern.reading._suspects import warn


class ShapeConstrainedClassifier(Estimator):
    """Logistic regression for two classes, whose shapes hold at every point of the domain.

    Shapes and derivatives are those of the log-odds of ``classes_[1]``; `Bounded` and
    `PassesThrough` take probabilities. A y from 0 to 1 with fractions holds proportions: each is
    the share of class 1 in `sample_weight` trials. Just two fractions without trials are labels.

    Parameters
    ----------
    constraints : sequence of shapes
    class_weight : "balanced" or dict, optional
        Multiplies the weights of each class, and so moves the probabilities towards the heavier
        one. "balanced" gives both the same total weight. A class that a dict leaves out has 1.
    **others
        As in `ShapeConstrainedRidge`, which also lists the other fitted attributes.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, sorted. For proportions they are 0 and 1.

    Examples
    --------
    >>> from socpkern import Increasing, ShapeConstrainedClassifier
    >>> hours, outcome = range(8), ["fail", "fail", "fail", "pass", "fail", "pass", "pass", "pass"]
    >>> model = ShapeConstrainedClassifier([Increasing()]).fit(hours, outcome)
    >>> model.predict([1, 6]).tolist(), model.predict_proba([1, 6]).shape
    (['fail', 'pass'], (2, 2))
    """

    class_weight: Mapping[Any, float] | str | None
    classes_: Any

    def __init__(
        self,
        constraints: Sequence[Shape] | Shape = (),
        *,
        class_weight: Mapping[Any, float] | str | None = None,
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
        return Binomial()

    def _target(self, y: Any, weights: Floats) -> Target:
        target = _read_classes(y, weights)
        if self.class_weight is None:
            return target
        return target.weighted(*self._class_weights(target, weights))

    def _class_weights(self, target: Target, weights: Floats) -> list[float]:
        given, classes = self.class_weight, target.classes or ()
        if isinstance(given, str) and given == "balanced":
            return [
                0.5 * weights.sum() / (weights @ shares) for shares in (1.0 - target.y, target.y)
            ]
        if not isinstance(given, Mapping):
            raise ValueError(f'class_weight must be None, "balanced" or a dict, got {given!r}')
        unknown = [label for label in given if label not in classes]
        if unknown and not all(label in given for label in classes):
            raise ValueError(
                f"class_weight has {unknown[0]!r}, but the classes are {list(classes)}"
            )
        return [positive(given.get(label, 1.0), f"class_weight[{label!r}]") for label in classes]

    def _attributes(self, model: Model) -> dict[str, Any]:
        if len(model.classes or ()) != 2:
            raise ValueError("a classifier needs two classes")
        return super()._attributes(model) | {"classes_": np.array(model.classes)}

    @by_partition
    def decision_function(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Floats:
        """Return the log-odds of ``classes_[1]``, plus any offset: (n,)."""
        odds = self.derivative(X, 0)
        known = offset_column(offset, len(odds))
        return odds if known is None else odds + known[:, 0]

    @by_partition
    def predict_proba(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Floats:
        """Return the probability of each class: (n, 2). An `offset` is added to the log-odds."""
        model, points = self._fitted(), self._read(X)
        odds = model.evaluate(model.operator(0), points, self.extrapolation)
        known = offset_column(offset, len(odds))
        second = model.means(odds, points, self.extrapolation, known)
        odds = odds if known is None else odds + known
        # The first is accurate also when it is tiny, unless a bound has moved the second.
        first = np.where(second == probability(odds), probability(-odds), 1.0 - second)
        return np.hstack([first, second])

    @by_partition
    def predict(self, X: ArrayLike, *, offset: ArrayLike | None = None) -> Any:
        """Return the more probable class of each row. An `offset` is added to the log-odds."""
        is_second = self.decision_function(X, offset=offset) > 0.0
        return self.classes_[is_second.astype(np.int64)]

    def _tally(self, links: Floats, y: Any, weights: Floats) -> Tally:
        labels, is_second = read_labels(y, weights), links[:, 0] > 0.0
        if self.classes_.tolist() == [0, 1] and _are_shares(labels):
            right = np.where(is_second, labels.astype(np.float64), 1.0 - labels.astype(np.float64))
        else:
            right = self.classes_[is_second.astype(np.int64)] == labels
        return Tally(float(np.average(right, weights=weights)))

    def set_predict_proba_request(self, **requests: bool | str | None) -> Self:
        """Say whether routing passes `offset` to `predict_proba`, or under what name."""
        return self._request("predict_proba", requests)

    def set_decision_function_request(self, **requests: bool | str | None) -> Self:
        """Say whether routing passes `offset` to `decision_function`, or under what name."""
        return self._request("decision_function", requests)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags

        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "classifier", None
        tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags


def _are_shares(labels: Any) -> bool:
    """Say whether all labels are numbers from 0 to 1."""
    are_numbers = labels.dtype.kind == "f" or (
        labels.dtype.kind == "O" and all(isinstance(label, int | float) for label in labels)
    )
    return bool(are_numbers and labels.min() >= 0.0 and labels.max() <= 1.0)


def _are_proportions(values: list[float], weights: Floats) -> bool:
    """Say whether a y of these distinct values from 0 to 1 holds proportions, and not labels."""
    fractions = [value for value in values if 0.0 < value < 1.0]
    if len(values) != 2 or len(fractions) != 2:
        return bool(fractions)
    has_trials = bool((weights[weights > 0.0] != 1.0).any())
    reading = "proportions" if has_trials else "the labels of two classes, as it has no trials"
    warn(
        f"y holds only {values[0]:g} and {values[1]:g}, and is read as {reading}. Give labels as "
        "text or whole numbers, and proportions with their trials as sample_weight."
    )
    return has_trials


def _read_classes(y: Any, weights: Floats) -> Target:
    """Return each row's share of the second class."""
    labels = read_labels(y, weights)
    try:
        classes = np.unique(labels[weights > 0.0]).tolist()
    except TypeError:
        raise TypeError("y mixes labels of different types: make them all text") from None
    if _are_shares(labels) and _are_proportions(classes, weights):
        return Target(labels.astype(np.float64), (0, 1), are_proportions=True)
    if len(classes) > 2:
        is_real = any(isinstance(label, float) and label % 1.0 for label in classes)
        what = "continuous values outside [0, 1]" if is_real else f"{len(classes)} classes"
        raise ValueError(
            f"Only binary classification is supported, but y has {what}: {classes[:3]}..."
        )
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes[0]!r}, but two classes are needed")
    return Target((labels == classes[1]).astype(np.float64), tuple(classes))
