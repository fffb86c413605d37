"""Tools that know nothing of relaying: checks of input, text files, and the compiler."""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]
Observations = NDArray[np.float32]
#: A number, or an array of numbers that are treated alike.
Amount = TypeVar("Amount", float, Floats)

LN2 = math.log(2)
