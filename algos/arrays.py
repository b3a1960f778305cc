"""Names for the array types that the rest of the code passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.int32]
Flags = NDArray[np.bool_]
# A structured array, and one element of it. Their fields are not known to the type checker.
Records = Any
Record = Any

CACHE_LINE = 64


def aligned(size: int, dtype: np.dtype[Any]) -> Records:
    """Zeroed records that start on a line of the processor's cache, and so span the fewest."""
    room = np.zeros(size * dtype.itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(size, dtype, room, -room.ctypes.data % CACHE_LINE)
