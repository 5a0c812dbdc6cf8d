"""Categorical draws by binary search in integer cumulative thresholds.

Each state owns a whole number of the 2^31 equally likely random integers. A state of probability
zero owns none, so no rounding can ever draw it, wherever it stands in its row.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core import loops
from jaxbn.core.arrays import (
    AnyArray,
    Array,
    Key,
    float_dtype,
    is_traced,
    known_on_host,
    namespace,
    safe_log,
    take,
)
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.montecarlo.random_bits import UNIFORM_BITS

# Wide enough for thirds typed as 0.33, narrow enough to catch a wrong digit in the first place.
ROW_SUM_TOLERANCE = 0.02

_ROUNDING = 1e-6


def normalised_rows(rows: AnyArray) -> tuple[Array, Array]:
    """Rows rescaled to sum to one, and whether all of them were distributions to begin with."""
    xp = namespace(rows)
    sums = rows.sum(axis=-1, keepdims=True)
    error = xp.abs(sums - 1)
    valid = (error <= ROW_SUM_TOLERANCE).all() & (rows >= 0).all()
    # Rows that are already right stay untouched, so that NumPy and XLA give the same draws. So do
    # bad rows, which must still look bad at the next check.
    return rows / xp.where((error > _ROUNDING) & (error <= ROW_SUM_TOLERANCE), sums, 1), valid


def as_distributions(rows: Array) -> Array:
    """Rows that an optimiser may have moved, rescaled. Each entry keeps its own derivative."""
    sums = held_constant(rows).sum(axis=-1, keepdims=True)
    if is_traced(rows):
        return rows / jnp.where(abs(sums - 1) <= ROW_SUM_TOLERANCE, sums, 1)
    error = abs(sums - 1).max(initial=0)
    return rows / sums if 1e-14 < error <= ROW_SUM_TOLERANCE else rows


def thresholds(rows: Array) -> Array:
    """For each state of each row, the largest random integer that draws it or an earlier state."""
    xp = namespace(rows)
    span = 2**UNIFORM_BITS
    widths = xp.round(rows.astype(float_dtype()) * float(span)).astype(np.uint32)
    ends = xp.cumsum(widths, axis=-1, dtype=np.uint32)
    # States share the rounding in proportion. The unsigned arithmetic wraps, by design.
    leftover = (np.uint32(span) - ends[..., -1:]).view(np.int32).astype(np.float32)
    passed = ends.astype(np.float32) / xp.maximum(ends[..., -1:], 1).astype(np.float32)
    shifts = xp.round(leftover * passed).astype(np.int32).view(np.uint32)
    ends = xp.where(ends == ends[..., -1:], np.uint32(span), ends + shifts)
    return (ends - np.uint32(1)).view(np.int32)


def search(
    flat_thresholds: Array,
    row_starts: Array,
    size: Array,
    uniforms: Array,
    most_states: int | None = None,
) -> Array:
    """The state that each uniform integer draws from its row, in ceil(log2 size) look-ups.

    With `most_states`, there is no loop: every row takes as many look-ups as the longest could.
    """

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, low = carry
        half = remaining // 2
        cuts = take(flat_thresholds, low + jnp.maximum(half - 1, 0))
        return remaining - half, low + jnp.where(uniforms.reshape(low.shape) > cuts, half, 0)

    carry = size, row_starts
    if most_states is None:
        carry = loops.while_loop(lambda carry: carry[0] > 1, halve, carry)
    else:
        for _ in range((most_states - 1).bit_length()):
            carry = halve(carry)
    return carry[1] - row_starts


def draw_state(key: Key, probs: AnyArray, row: AnyArray = ()) -> Array:
    """One draw from `probs[row]`. Under `vmap`, draws share the work on `probs` itself."""
    uniform = (jax.random.bits(key, (), jnp.uint32) >> np.uint32(32 - UNIFORM_BITS)).astype(
        jnp.int32
    )
    cuts = jnp.asarray(thresholds(jax.lax.stop_gradient(probs)))
    return (uniform > cuts[row][:-1]).sum(dtype=jnp.int32)


def log_chance(probs: Array, *index: Array) -> Array:
    """The log of one entry, as `draw_state` would draw it."""
    return jnp.asarray(safe_log(as_distributions(known_on_host(probs))))[index]
