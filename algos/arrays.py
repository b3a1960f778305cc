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
