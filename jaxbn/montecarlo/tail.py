"""How heavy the upper tail of the weights is, from the largest few, which can be streamed."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import AnyArray, Array, namespace

TAIL_SIZE = 256

# Sorting every chunk would cost more than drawing it. So each of many lanes keeps its own maximum.
# Two of the largest weights seldom share a lane, and it matters little when they do.
_LANES = 4096


def num_lanes(count: int) -> int:
    return max(min(count, _LANES), TAIL_SIZE)


def lane_maxima(log_weights: Array, lanes: int | None = None) -> Array:
    """For the last axis, the largest value in each lane. Later draws join by `maximum`."""
    *batch, count = log_weights.shape
    lanes = lanes or num_lanes(count)
    padded = namespace(log_weights).pad(
        log_weights, [*[(0, 0)] * len(batch), (0, -count % lanes)], constant_values=-np.inf
    )
    return padded.reshape(*batch, -1, lanes).max(axis=-2)


def largest(*log_weights: Array) -> AnyArray:
    """The `TAIL_SIZE` largest of all these, in falling order."""
    if namespace(log_weights) is np:
        return -np.sort(-np.concatenate(log_weights, axis=-1), axis=-1)[..., :TAIL_SIZE]
    return lax.top_k(jnp.concatenate(log_weights, axis=-1), TAIL_SIZE)[0]


def tail_index(top: Array, count: Array) -> Array:
    """Hill's estimate of the Pareto shape k. The variance is infinite for k above 1/2.

    It is the mean excess of the largest min(count / 5, 3 sqrt(count)) log weights over the next.
    """
    xp = namespace(top, count)
    wanted = xp.minimum(count / 5, 3 * xp.sqrt(count))[..., None]
    used = (np.arange(TAIL_SIZE) <= wanted) & (top > -np.inf)
    threshold = xp.where(used, top, np.inf).min(axis=-1, keepdims=True)
    excess = xp.where(used, top, 0) - xp.where(used, threshold, 0)
    return excess.sum(axis=-1) / xp.maximum(used.sum(axis=-1) - 1, 1)
