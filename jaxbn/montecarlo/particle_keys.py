"""A random key for each particle, at a fraction of the cost of `jax.random.split`.

Threefry is a block cipher, so keys that differ by a counter give unrelated streams, and making
them is free. They carry a generator whose rounds are written out, so that a model's own
`jax.random.normal(key)` fuses with the arithmetic around it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import AnyArray, Array, Key
from jaxbn.montecarlo.random_bits import threefry

# The counter's first word keeps the three uses of a key apart.
_BITS, _SPLIT, _FOLD = np.uint32(0), np.uint32(1), np.uint32(2)
_TAG = "jbn"


def _counters(shape: tuple[int, ...]) -> Array:
    return lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def word_pairs(words: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two random words for each entry, from the words of a particle's key."""
    return threefry(words, _BITS, _counters(shape))


def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    high, low = word_pairs(words, shape)
    if width == 64:
        return (high.astype(jnp.uint64) << np.uint64(32)) | low.astype(jnp.uint64)
    return high.astype(f"uint{width}")


_GENERATOR = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jnp.stack([jnp.uint32(0), jnp.uint32(seed)]),
    split=lambda words, shape: jnp.stack(threefry(words, _SPLIT, _counters(shape)), axis=-1),
    random_bits=_bits,
    fold_in=lambda words, data: jnp.stack(threefry(words, _FOLD, jnp.uint32(data))),
    name="jaxbn_threefry",
    tag=_TAG,
)


def is_particle_key(key: Any) -> bool:
    return str(key.dtype) == f"key<{_TAG}>"


def for_each_particle(
    draw: Callable[..., Any], key: Key, count: int, *particles: Any, first: AnyArray = 0
) -> Any:
    """`draw(own_key, *own_values)` for each of `count` particles, numbered from `first`."""
    return for_each_from_words(draw, first_words(key), count, *particles, first=first)


def first_words(key: Key) -> Array:
    return jax.random.bits(key, (2,), jnp.uint32)


def for_each_from_words(
    draw: Callable[..., Any], words: Array, count: int, *particles: Any, first: AnyArray = 0
) -> Any:
    """The same, for a caller who found the `first_words` of many keys at once."""
    numbers = jnp.uint32(first) + lax.iota(jnp.uint32, count)
    words = words + numbers[:, None] * np.array([0, 1], np.uint32)
    try:
        return jax.vmap(draw)(jax.random.wrap_key_data(words, impl=_GENERATOR), *particles)
    except NotImplementedError:  # jax.random.poisson accepts only JAX's own generator
        return jax.vmap(draw)(jax.random.wrap_key_data(words, impl="threefry2x32"), *particles)
