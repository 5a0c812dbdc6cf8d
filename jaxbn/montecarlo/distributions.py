"""Other libraries' distribution objects."""

import inspect
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, Key
from jaxbn.core.precision import spacing


def draw_from_distribution(distribution: Any, key: Key) -> Array:
    """NumPyro takes the key first, and Distrax and TensorFlow Probability take it as `seed`."""
    if "seed" in inspect.signature(distribution.sample).parameters:
        return distribution.sample(seed=key)
    return distribution.sample(key)


def log_prob_of_distribution(distribution: Any, value: Array) -> Array:
    """-inf outside the `support`, where NumPyro may go on with the formula. Its edge is inside."""
    log_prob, support = distribution.log_prob(value), getattr(distribution, "support", None)
    if not callable(support) or not jnp.issubdtype(jnp.result_type(value), np.floating):
        return log_prob
    step = spacing(value) + 1e-30
    is_inside = support(value) | support(value + step) | support(value - step)
    return jnp.where(is_inside, log_prob, -np.inf)
