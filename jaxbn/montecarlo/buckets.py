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

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, set_row, set_rows, take
from jaxbn.core.lookup import Addresses, entry_indices
from jaxbn.core.schedule import NO_STEP, apart, steps_where
from jaxbn.core.summation import RunningSum
from jaxbn.montecarlo.random_bits import UNIFORM_BITS, uniform_integers
from jaxbn.montecarlo.weights import relative_weights

_LONGEST_PLAIN_SUM = 128  # of one variable's chances


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Buckets:
    """Step i draws `variable[i]` from tables `first_table[i]` up to `first_table[i + 1]`.

    Tables index only the states that evidence leaves possible. `positions` maps those back.
    """

    count: (
        AnyArray  # of steps; the arrays may be padded, so that similar proposals share their code
    )
    variable: AnyArray
    size: AnyArray
    first_table: AnyArray
    first_position: AnyArray
    positions: AnyArray
    rows: Addresses
    log_values: Array
    layers: AnyArray  # of steps, for an accelerator; otherwise None
    most_states: int = field(metadata={"static": True})
    most_tables: int = field(metadata={"static": True})  # in a step; 0 unless there are layers


def draw_buckets(buckets: Buckets, seed: Array, first: Array, states: Array) -> tuple[Array, Array]:
    """Fill in the buckets' variables. Also gives -log Q of each draw, or -inf at a dead end."""
    return (_one_by_one if buckets.layers is None else _in_layers)(buckets, seed, first, states)


def _one_by_one(buckets: Buckets, seed: Array, first: Array, states: Array) -> tuple[Array, Array]:
    chunk = states.shape[1]
    zeros = jnp.zeros(chunk, buckets.log_values.dtype)

    no_chance = RunningSum(zeros, zeros if buckets.most_states > _LONGEST_PLAIN_SUM else None)

    open_steps = steps_where(buckets.size > 1)  # evidence leaves the others no choice

    def draw_variable(position: Array, carry: tuple[Any, ...]) -> tuple[Array, RunningSum, Array]:
        (states, log_weights, scores), step = carry, take(open_steps.order, position)
        variable = take(buckets.variable, step)

        def over_states(body: Callable[[Array, Any], Any], start: Any) -> Any:
            return loops.fori_loop(np.int32(0), take(buckets.size, step), body, start)

        def add_table(table: Array, scores: Array) -> Array:
            rows = entry_indices(buckets.rows, table, states)
            return over_states(
                lambda j, s: set_row(s, j, take(s, j) + take(buckets.log_values, rows + j)), scores
            )

        scores = over_states(lambda j, s: set_row(s, j, zeros), scores)
        scores = loops.fori_loop(
            take(buckets.first_table, step), take(buckets.first_table, step + 1), add_table, scores
        )
        peak = over_states(lambda j, peak: jnp.maximum(peak, take(scores, j)), zeros - np.inf)
        scores = over_states(lambda j, s: set_row(s, j, relative_weights(take(s, j), peak)), scores)
        total = over_states(lambda j, total: total.plus(take(scores, j)), no_chance).total
        uniforms = apart(variable, lambda: uniform_integers(seed, variable, first, chunk))

        def advance(j: Array, carry: tuple[Any, ...]) -> tuple[RunningSum, Array, Array]:
            # The last state with any chance that starts below the point, so rounding picks no zero.
            below, drawn, chance = carry
            point = uniforms.reshape(chunk).astype(total.dtype) * 2.0**-UNIFORM_BITS * total
            reached = (take(scores, j) > 0) & (below.total <= point)
            return (
                below.plus(take(scores, j)),
                jnp.where(reached, j, drawn),
                jnp.where(reached, take(scores, j), chance),
            )

        _, drawn, chance = over_states(advance, (no_chance, jnp.zeros(chunk, jnp.int32), zeros))
        log_weights = log_weights.plus(jnp.where(total > 0, jnp.log(total / chance), -np.inf))
        return set_row(states, variable, drawn), log_weights, scores

    def restore_positions(step: Array, states: Array) -> Array:
        variable, size = take(buckets.variable, step), take(buckets.size, step)
        places = take(buckets.first_position, step) + jnp.minimum(take(states, variable), size - 1)
        return set_row(states, variable, take(buckets.positions, places))

    scores = jnp.zeros((buckets.most_states, chunk), zeros.dtype)
    start = states, RunningSum.starting_at(zeros), scores
    states, log_weights, _ = loops.fori_loop(
        np.int32(0), open_steps.num_active, draw_variable, start
    )
    return loops.fori_loop(np.int32(0), buckets.count, restore_positions, states), log_weights.total


def _in_layers(buckets: Buckets, seed: Array, first: Array, states: Array) -> tuple[Array, Array]:
    chunk, dtype = states.shape[1], buckets.log_values.dtype
    each_state = lax.iota(jnp.int32, buckets.most_states)[:, None]

    def draw_variable(step: Array, states: Array) -> tuple[Array, Array]:
        size, tables = take(buckets.size, step), take(buckets.first_table, step + np.arange(2))

        def add_table(number: Array, scores: Array) -> Array:
            is_real = tables[0] + number < tables[1]
            rows = entry_indices(buckets.rows, jnp.where(is_real, tables[0] + number, 0), states)
            values = buckets.log_values.at[rows + each_state].get(mode="clip")
            return scores + jnp.where(is_real, values, 0)

        scores = jnp.zeros((buckets.most_states, chunk), dtype)
        scores = loops.fori_loop(0, buckets.most_tables, add_table, scores)
        scores = jnp.where(each_state < size, scores, -np.inf)
        chances = relative_weights(scores, scores.max(axis=0))
        ends = jnp.cumsum(chances, axis=0)
        uniforms = uniform_integers(seed, take(buckets.variable, step), first, chunk)
        point = uniforms.reshape(chunk).astype(dtype) * 2.0**-UNIFORM_BITS * ends[-1]
        below = jnp.concatenate([jnp.zeros((1, chunk), dtype), ends[:-1]])
        # The first possible state always counts as reached, however the running sum was rounded.
        reached = (chances > 0) & (below <= point)
        drawn = jnp.where(reached, each_state, jnp.argmax(chances > 0, axis=0)).max(axis=0)
        chance = jnp.take_along_axis(chances, drawn[None], axis=0)[0]
        return drawn, jnp.where(ends[-1] > 0, jnp.log(ends[-1] / chance), -np.inf)

    def draw_layer(carry: tuple[Array, RunningSum], layer: Array) -> tuple[Any, None]:
        steps, is_real = jnp.maximum(layer, 0), layer != NO_STEP
        drawn, logs = jax.vmap(draw_variable, (0, None))(steps, carry[0])
        states = set_rows(carry[0], take(buckets.variable, steps), drawn, is_real)
        return (states, carry[1].plus(jnp.where(is_real[:, None], logs, 0).sum(axis=0))), None

    (states, log_weights), _ = loops.scan(
        draw_layer, (states, RunningSum.starting_at(jnp.zeros(chunk, dtype))), buckets.layers
    )
    variables = buckets.variable[: len(states)]
    places = buckets.first_position[: len(variables), None] + take(states, variables)
    positions = buckets.positions.at[places].get(mode="clip")
    is_real = np.arange(len(variables)) < buckets.count
    return set_rows(states, variables, positions, is_real), log_weights.total
