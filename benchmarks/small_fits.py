"""Everything about batches of small fits. It also draws docs/speed.png."""

import warnings
from pathlib import Path

import jax
import numpy as np

from . import scaling, throughput

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # peers announce deprecations, and their failed fits overflow
    throughput.draw(throughput.compare(np.float64), Path(__file__).parents[1] / "docs" / "speed.png")
    throughput.compare(np.float32)
    scaling.main()
