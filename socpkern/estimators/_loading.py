"""Opening a saved estimator."""

import os

from socpkern.estimators._base import Estimator
from socpkern.estimators._likelihoods import ShapeConstrainedClassifier, ShapeConstrainedGLM
from socpkern.estimators._regressors import JointQuantileRegressor, ShapeConstrainedRidge
from socpkern.estimators.stacked._ordinal import ShapeConstrainedOrdinal
from socpkern.estimators.stacked._survival import ShapeConstrainedSurvival
from socpkern.saving._encoding import decode
from socpkern.saving._file import damage_to, read
from socpkern.saving._state import rebuild

_KINDS: dict[str, type[Estimator]] = {
    kind.__name__: kind
    for kind in (
        ShapeConstrainedRidge,
        JointQuantileRegressor,
        ShapeConstrainedClassifier,
        ShapeConstrainedGLM,
        ShapeConstrainedOrdinal,
        ShapeConstrainedSurvival,
    )
}


def load(path: str | os.PathLike[str]) -> Estimator:
    """Read a model written by an estimator's `save`. No code in the file is run.

    Raises
    ------
    ValueError
        If the file is damaged, is not a model, exceeds 128 MiB, or comes from a newer socpkern.

    Examples
    --------
    >>> import pathlib, socpkern, tempfile
    >>> model = socpkern.ShapeConstrainedRidge().fit([1, 2, 3, 4], [1, 4, 9, 16])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(pathlib.Path(folder, "model.json"))
    ...     again = socpkern.load(pathlib.Path(folder, "model.json"))
    >>> bool(again.predict([2.5]) == model.predict([2.5]))
    True
    """
    encoded = read(path)
    with damage_to(path):
        saved = decode(encoded)
        return _KINDS[saved["estimator"]]._of_file(saved["parameters"], rebuild(saved))
