"""Drawing each variable from a product of log tables, as elimination proposals do.

A bucket's tables are over its variable and variables drawn before it. Their product is normalised
for each draw, so no table over all those variables is ever built.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, set_row, take
from jaxbn.core.lookup import Addresses, entry_indices
from jaxbn.core.random_bits import UNIFORM_BITS, uniform_integers
from jaxbn.core.weights import relative_weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Buckets:
    """Step i draws `variable[i]` from tables `first_table[i]` up to `first_table[i + 1]`.

    Tables index only the states that evidence leaves possible. `positions` maps those back.
    """

    count: Array  # of steps; the arrays may be padded, so that similar proposals share their code
    variable: Array
    size: Array
    first_table: Array
    first_position: Array
    positions: Array
    rows: Addresses
    log_values: Array
    most_states: int = field(metadata={"static": True})


def draw_buckets(buckets: Buckets, seed: Array, first: Array, states: Array) -> tuple[Array, Array]:
    """Fill in the buckets' variables. Also gives -log Q of each draw, or -inf at a dead end."""
    chunk = states.shape[1]
    zeros = jnp.zeros(chunk, buckets.log_values.dtype)

    def draw_variable(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        states, log_weights, scores = carry
        variable = take(buckets.variable, step)

        def over_states(body: Callable[[Array, Any], Any], start: Any) -> Any:
            return lax.fori_loop(np.int32(0), take(buckets.size, step), body, start)

        def add_table(table: Array, scores: Array) -> Array:
            rows = entry_indices(buckets.rows, table, states)
            return over_states(
                lambda j, s: set_row(s, j, take(s, j) + take(buckets.log_values, rows + j)), scores
            )

        scores = over_states(lambda j, s: set_row(s, j, zeros), scores)
        scores = lax.fori_loop(
            take(buckets.first_table, step), take(buckets.first_table, step + 1), add_table, scores
        )
        peak = over_states(lambda j, peak: jnp.maximum(peak, take(scores, j)), zeros - np.inf)
        scores = over_states(lambda j, s: set_row(s, j, relative_weights(take(s, j), peak)), scores)
        total = over_states(lambda j, total: total + take(scores, j), zeros)
        uniforms = uniform_integers(seed, variable, first, chunk)

        def advance(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            # The last state with any chance that starts below the point, so rounding picks no zero.
            below, drawn, chance = carry
            point = uniforms.reshape(chunk).astype(total.dtype) * 2.0**-UNIFORM_BITS * total
            reached = (take(scores, j) > 0) & (below <= point)
            return (
                below + take(scores, j),
                jnp.where(reached, j, drawn),
                jnp.where(reached, take(scores, j), chance),
            )

        _, drawn, chance = over_states(advance, (zeros, jnp.zeros(chunk, jnp.int32), zeros))
        log_weights = jnp.where(total > 0, log_weights + jnp.log(total / chance), -np.inf)
        return set_row(states, variable, drawn), log_weights, scores

    def restore_positions(step: Array, states: Array) -> Array:
        variable = take(buckets.variable, step)
        places = take(buckets.first_position, step) + take(states, variable)
        return set_row(states, variable, take(buckets.positions, places))

    start = states, zeros, jnp.zeros((buckets.most_states, chunk), zeros.dtype)
    states, log_weights, _ = lax.fori_loop(np.int32(0), buckets.count, draw_variable, start)
    return lax.fori_loop(np.int32(0), buckets.count, restore_positions, states), log_weights
