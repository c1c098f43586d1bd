"""Names for the array types used throughout."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
# A float64 array or a SciPy CSR array. SciPy ships no types, so a union would check nothing.
Matrix: TypeAlias = Any

EPS = float(np.finfo(np.float64).eps)
