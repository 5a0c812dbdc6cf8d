import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbn.core.packing import Packed, packing_of, states_of
from jaxbn.montecarlo.aliases import alias_entries, drawn_by_alias, share_of

WHOLE = 2**31


def test_a_share_is_exact_to_the_last_bit():
    edges = [0, 1, 2**16 - 1, 2**16, WHOLE - 1, WHOLE]
    values = np.append(edges, np.random.default_rng(0).integers(WHOLE, size=200))
    found = share_of(*(jnp.asarray(its, jnp.uint32) for its in (values[:, None], values)))
    np.testing.assert_array_equal(found, values[:, None] * values // WHOLE)


def _rows(columns):
    """Even, certain, sparse, nearly even, and with masses of a single unit."""
    rng, count = np.random.default_rng(columns), 1024 // columns * 4
    shares = rng.random((count, columns)) ** rng.choice([0.001, 1, 8, 200], (count, 1))
    shares = (shares + 1e-9) * (rng.random(shares.shape) < rng.choice([0.1, 1], (count, 1)))
    shares[shares.sum(axis=1) == 0, 0], shares[0], shares[1] = 1, 1, np.eye(columns)[-1]
    masses = (shares / shares.sum(axis=1, keepdims=True) * WHOLE).astype(np.int64)
    masses[np.arange(count), masses.argmax(axis=1)] += WHOLE - masses.sum(axis=1)
    return masses


@pytest.mark.parametrize("most_columns", [None, 256])
def test_each_state_gets_exactly_its_mass(most_columns):
    build = jax.jit(alias_entries, static_argnums=2)
    for bits in range(1, 9):
        masses, columns = _rows(2**bits), 2**bits
        entries = build(masses.ravel().astype(np.uint32), np.int32(bits), most_columns)
        own, alias = np.divmod(np.asarray(entries, np.int64).reshape(masses.shape), columns)
        found = own.copy()
        np.add.at(found, (np.arange(len(masses))[:, None], alias), WHOLE // columns - own)
        np.testing.assert_array_equal(found, masses)


def test_the_integers_either_side_of_a_threshold():
    entries = alias_entries(jnp.array([3, 0, WHOLE - 3, 0], jnp.uint32), jnp.int32(2))
    uniforms = jnp.array([0, 8, 12, 1, 3, 2, WHOLE - 4, WHOLE - 1])
    drawn = drawn_by_alias(entries, jnp.zeros(8, jnp.int32), jnp.int32(2), uniforms)
    assert drawn.tolist() == [0, 0, 2, 2, 2, 2, 2, 2]


def test_every_digit_of_every_byte_is_unpacked():
    strides, sizes = np.array([(a, b) for b in range(1, 129) for a in range(1, 256 // b + 1)]).T
    packing = jax.tree.map(jnp.asarray, packing_of(np.zeros(len(sizes), np.int32), strides, sizes))
    states = states_of(
        Packed(jnp.arange(256, dtype=jnp.uint8)[None], packing), jnp.arange(len(sizes))
    )
    np.testing.assert_array_equal(states, np.arange(256) // strides[:, None] % sizes[:, None])
