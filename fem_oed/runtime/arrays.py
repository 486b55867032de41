"""Names for the kinds of array that signatures mention."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of floats, unless said otherwise
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]
