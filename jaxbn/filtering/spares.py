"""Spare particles, which never have weight, and round a large filter's arrays up.

XLA vectorises a loop that it shares among cores only if they divide its length. The rounding is
the same on every machine, so that the answer is too.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array

_MULTIPLE = 1680  # of every number of cores up to eight
_FEWEST_ROUNDED = 2**15


def num_spares(count: int) -> int:
    return -count % _MULTIPLE if count >= _FEWEST_ROUNDED else 0


def with_spares(particles: Any, spares: int) -> Any:
    """They are copies of the first, so that the model is defined at them."""

    def padded(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.broadcast_to(leaf[:1], (spares, *leaf.shape[1:]))])

    return jax.tree.map(padded, particles) if spares else particles


def without_spares(particles: Any, spares: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[:-spares], particles) if spares else particles


def with_weightless_spares(log_weights: Array, spares: int) -> Array:
    """For log weights that already have room for them."""
    if not spares:
        return log_weights
    return jnp.where(jnp.arange(len(log_weights)) < len(log_weights) - spares, log_weights, -np.inf)
