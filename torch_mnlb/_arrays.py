"""Types of NumPy arrays."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = np.ndarray  # Its precision is not part of its type.
Codes = NDArray[np.intp]
Flags = NDArray[np.bool_]
Vector = NDArray[np.float64]
