"""Categorical draws in one look-up, from alias tables (Walker, 1977) built in whole numbers.

A row has 2^bits columns, which share the 2^31 random integers equally. An integer's low bits pick a
column. The column's entry holds a threshold in its high bits, and in its low bits the state that
takes the integers from there up. No step rounds, so a state of no mass is never drawn, and every
device builds the same table.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, take
from jaxbn.montecarlo.categorical import search
from jaxbn.montecarlo.random_bits import UNIFORM_BITS

WHOLE_MASS = np.uint32(2**UNIFORM_BITS)


def share_of(mass: Array, share: Array) -> Array:
    """floor(mass * share / 2^31), for uint32 values of at most 2^31, without 64-bit integers."""
    (high, low), (share_high, share_low) = ((its >> 16, its & 0xFFFF) for its in (mass, share))
    middle = high * share_low + low * share_high + (low * share_low >> 16)
    return (high * share_high << 1) + (middle >> 15)


def alias_entries(masses: Array, bits: Array, most_columns: int | None = None) -> Array:
    """For rows of 2^bits masses that lie end to end, each row adding up to `WHOLE_MASS`.

    Lay the columns' deficits along one line, and their excesses along another. A short column is
    filled by the tall one whose excess lies where its deficit starts. If that takes more than the
    excess, the next tall column makes up the difference. So no column waits for another.
    """
    index, columns = lax.iota(jnp.int32, len(masses)), 1 << bits
    capacity, column = WHOLE_MASS >> bits.astype(jnp.uint32), index & (columns - 1)
    kept, row = jnp.minimum(masses, capacity), index - column
    parts = jnp.stack([capacity - kept, masses - kept]).astype(jnp.int32)
    ends = jnp.cumsum(parts, axis=1, dtype=jnp.int32)  # it wraps, but differences stay right
    ends -= take(ends[0] - parts[0], row)
    is_tall = parts[1] > 0
    starts = jnp.where(is_tall, ends[1], ends[0] - parts[0])
    # One search for two things: the deficit in which an excess ends, and the donor.
    rows, wanted = jnp.append(row, row + len(row)), jnp.append(ends[1], starts + 1)
    last, donor = search(ends.ravel(), rows, columns, wanted, most_columns).reshape(2, -1)
    deficit = jnp.where(is_tall, take(ends[0], row + last) - ends[1], parts[0])
    threshold = (capacity - deficit.astype(jnp.uint32)).astype(jnp.int32)
    return jnp.where(deficit > 0, threshold << bits | donor, column)


def drawn_by_alias(entries: Array, row_starts: Array, bits: Array, uniforms: Array) -> Array:
    """The state that each uniform integer draws from its row."""
    low_bits, uniforms = (1 << bits) - 1, uniforms.reshape(row_starts.shape)
    entry = take(entries, row_starts + (uniforms & low_bits))
    return jnp.where(uniforms < entry & ~low_bits, uniforms, entry) & low_bits
