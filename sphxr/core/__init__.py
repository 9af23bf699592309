"""What every layer shares: argument checks, size limits and the geometry of S^n."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
