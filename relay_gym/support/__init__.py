"""Tools that know nothing of relaying: checks of input, text files, and the compiler."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]
Observations = NDArray[np.float32]

LN2 = math.log(2)
