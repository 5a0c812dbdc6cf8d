import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32

from jaxbn.montecarlo.random_bits import seed_words, threefry, uniform_integers


def test_threefry_equals_jax_bit_for_bit():
    words = jnp.asarray(np.random.default_rng(0).integers(0, 2**32, (3, 500), dtype=np.uint32))
    for seed in (words[0, :2], jnp.zeros(2, jnp.uint32), jnp.full(2, np.uint32(2**32 - 1))):
        ours = jnp.concatenate(threefry(seed, words[1], words[2]))
        np.testing.assert_array_equal(ours, threefry_2x32(seed, words[1:].ravel()))


def test_bits_follow_the_draw_index_and_differ_by_stream_and_row(key):
    seed = seed_words(key)
    whole = uniform_integers(seed, 3, 0, 256).ravel()
    np.testing.assert_array_equal(uniform_integers(seed, 3, 64, 128).ravel(), whole[64:192])
    others = uniform_integers(seed, 4, 0, 256), uniform_integers(seed_words(key, [1]), 3, 0, 256)
    assert len(np.unique([whole, *map(np.ravel, others)])) == 3 * 256


def test_integers_are_uniform_and_neighbours_independent():
    pairs = np.asarray(uniform_integers(seed_words(jax.random.key(1)), 0, 0, 2**20)) >> 27
    counts = np.bincount(pairs[:, 0] * 16 + pairs[:, 1])
    assert len(counts) == 256
    assert abs(((counts - 2048) ** 2 / 2048).sum() - 255) < 4 * np.sqrt(2 * 255)
