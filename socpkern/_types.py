"""Array types used in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

#: The spacing of doubles at 1, twice the largest relative error of one operation.
EPS = float(np.finfo(np.float64).eps)
