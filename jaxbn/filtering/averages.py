"""Weighted averages over particles, with their standard errors.

Particles that share an ancestor err together. Resampling keeps them side by side, so they form a
correlated sequence, like a Markov chain's. The variance of its mean is its spectrum at the lowest
frequencies, here those of a few cosines. No particle need know its ancestors for that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array
from jaxbn.core.schedule import over_draws
from jaxbn.montecarlo.weights import UNSEEN_DRAWS, ratio

NUM_COSINES, FEWEST_BLOCKS = 8, 32

_STUDENT = 2.306 / 1.96  # so that 1.96 standard errors make a 95% interval, from eight terms
_MOST_COMPARED = 8  # states. More are counted by a scatter.


class Average(NamedTuple):
    mean: Array
    variance: Array
    stderr: Array
    independent: Array  # how many independent particles the worst entry's mean is worth


def weighted_mean(values: Array, weights: Array, centre: Array | None = None) -> Array:
    """Of the values, or of their squared distances from `centre`."""

    def term(values: Array, weights: Array) -> Array:
        return _weighted(values if centre is None else (values - centre) ** 2, weights)

    return over_draws("add", term, values, weights, axis=0)


def average(values: Array, weights: Array, own_variance: Array | None = None) -> Average:
    """Weights sum to one. `own_variance` is the mean variance within a particle, if it has any."""
    mean = weighted_mean(values, weights)
    variance = weighted_mean(values, weights, mean)
    variance = variance if own_variance is None else variance + own_variance
    values, weights, centre = lax.stop_gradient((values, weights, mean))
    size = _block_size(len(weights))
    whole = len(weights) // size * size

    def term(values: Array, weights: Array) -> Array:
        return _weighted(values - centre, weights)

    blocks = (its[:whole].reshape(whole // size, size, *its.shape[1:]) for its in (values, weights))
    sums = over_draws("add", term, *blocks, axis=1, shortest=256)
    if whole < len(weights):
        sums = jnp.asarray(sums).at[-1].add(term(values[whole:], weights[whole:]).sum(axis=0))
    is_count = not jnp.issubdtype(values.dtype, np.floating)
    return _with_errors(mean, variance, sums, UNSEEN_DRAWS / len(weights) * is_count)


def shares(states: Array, weights: Array, num_states: int) -> Average:
    """The average of each state's indicator."""
    if num_states <= _MOST_COMPARED:
        return average(states[:, None] == jnp.arange(num_states), weights)
    # Short runs too, since a scatter adds one by one and float32 would drift.
    count, size = len(weights), _block_size(len(weights))
    blocks, runs = count // size, -(-size // max(num_states, 256))
    place = lax.iota(jnp.int32, count)
    cells = jnp.minimum(place // size, blocks - 1), place % runs, states
    sums = jnp.zeros((blocks, runs, num_states), weights.dtype).at[cells].add(weights).sum(axis=1)
    found = sums.sum(axis=0)
    apart = lax.stop_gradient(sums - sums.sum(axis=1, keepdims=True) * found)
    return _with_errors(found, found * (1 - found), apart, UNSEEN_DRAWS / count)


def _weighted(values: Array, weights: Array) -> Array:
    weights = weights.reshape(*weights.shape, *[1] * (values.ndim - weights.ndim))
    return weights * jnp.where(weights > 0, values, 0)


def _block_size(count: int) -> int:
    """One that leaves no remainder, if that makes under twice the blocks."""
    sizes = (
        count // blocks for blocks in range(FEWEST_BLOCKS, 2 * FEWEST_BLOCKS) if count % blocks == 0
    )
    return next(sizes, max(count // FEWEST_BLOCKS, 1))


def _with_errors(mean: Array, variance: Array, block_sums: Array, unseen: float) -> Average:
    """`unseen` allows for a value that no particle has, so that a count's error is never zero."""
    blocks = len(block_sums)
    orders = np.arange(1, max(min(NUM_COSINES, blocks - 1), 1) + 1)
    cosines = np.cos(np.pi * np.outer(orders, np.arange(blocks) + 0.5) / blocks)
    cosines = (cosines * np.sqrt(2 / len(orders))).astype(block_sums.dtype)
    squared = (jnp.tensordot(cosines, block_sums, 1, precision="highest") ** 2).sum(axis=0)
    spread = lax.stop_gradient(variance)
    worth = jnp.where(spread > 0, ratio(spread, squared, otherwise=np.inf), np.inf)
    stderr = jnp.sqrt(_STUDENT**2 * squared + unseen**2)
    return Average(mean, variance, stderr, worth.min(initial=np.inf))
