"""Room for the results of a batch."""

import math
import tempfile
from typing import Any

import numpy as np

_LARGEST_IN_MEMORY = 2**28


def allocate(shape: tuple[int, ...], dtype: Any, inputs_on_disk: bool) -> np.ndarray:
    """The residuals are as large as the data, so if those are on disk, large results go to a temporary file."""
    if inputs_on_disk and math.prod(shape) * np.dtype(dtype).itemsize > _LARGEST_IN_MEMORY:
        with tempfile.TemporaryFile() as file:
            return np.memmap(file, dtype, "w+", shape=shape)
    return np.empty(shape, dtype)
