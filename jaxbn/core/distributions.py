"""Other libraries' distribution objects."""

import inspect
from typing import Any

from jaxbn.core.arrays import Array, Key


def draw_from_distribution(distribution: Any, key: Key) -> Array:
    """NumPyro takes the key first, and Distrax and TensorFlow Probability take it as `seed`."""
    if "seed" in inspect.signature(distribution.sample).parameters:
        return distribution.sample(seed=key)
    return distribution.sample(key)
