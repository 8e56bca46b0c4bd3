"""Array types used in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]  # of float64; NumPy's stubs lose track of the type in bincount and the like
Indices = NDArray[Any]  # of integers
Mask = NDArray[np.bool_]

#: The spacing of doubles at 1, twice the largest relative error of one operation.
EPS = float(np.finfo(np.float64).eps)
TINY = 1e-300  # keeps a divisor from zero
