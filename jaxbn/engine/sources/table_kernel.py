"""The draw kernel: one chunk of weighted draws from any proposal made of tables.

The graph is data that the kernel interprets, so it compiles in the same time for any network. A
chunk is `states[variables, draws]`. Each step fills one row, in a few vectorised passes that stay
in cache: the parents give a table row, Threefry gives an integer, a search gives the state. A
second loop then adds up the log tables that make the weight. On an accelerator the same steps run
a layer at a time: see `core.schedule`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, set_row, set_rows, take
from jaxbn.core.lookup import Addresses, entry_indices
from jaxbn.core.packing import Packed
from jaxbn.core.schedule import NO_STEP, Steps, apart_on_one_core, sum_of_steps
from jaxbn.montecarlo.categorical import search
from jaxbn.montecarlo.random_bits import uniform_integers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draws:
    """Step i draws `variable[i]`, which has `size[i]` states, from a row of table i."""

    thresholds: Array
    rows: Addresses
    variable: AnyArray
    size: AnyArray
    layers: AnyArray  # of steps, for an accelerator; otherwise None
    most_states: int = field(metadata={"static": True})


class Factors(NamedTuple):
    """Log tables, whose entries add up to a draw's log weight."""

    log_values: Array
    entries: Addresses


class Work(NamedTuple):
    """One case's tables, and which of them it needs."""

    draws: Draws
    draw_steps: Steps
    factors: Factors
    factor_steps: Steps


def draw(draws: Draws, steps: Steps, seed: Array, first: Array, states: Array) -> Array:
    """Fill in the drawn variables' rows, for the draws whose indices start at `first`."""
    most_states = None if draws.layers is None else draws.most_states

    def drawn(step: Array, states: Array) -> Array:
        row_starts = entry_indices(draws.rows, step, states)
        uniforms = uniform_integers(seed, take(draws.variable, step), first, states.shape[1])
        return search(draws.thresholds, row_starts, take(draws.size, step), uniforms, most_states)

    return filled_in(drawn, draws.variable, steps, draws.layers, states)


def filled_in(
    drawn: Callable[[Array, Array], Array],
    row: Array,
    steps: Steps,
    layers: AnyArray,
    states: Array,
) -> Array:
    """`states`, with `drawn(step, states)` in each active step's `row`, parents first."""

    def draw_row(position: Array, states: Array) -> Array:
        step = take(steps.order, position)
        return set_row(states, take(row, step), drawn(step, states))

    def draw_layer(states: Array, layer: Array) -> tuple[Array, None]:
        its_steps = jnp.maximum(layer, 0)
        is_needed = (layer != NO_STEP) & take(steps.active, its_steps)
        rows = jax.vmap(drawn, (0, None))(its_steps, states)
        return set_rows(states, take(row, its_steps), rows, is_needed), None

    if layers is None:
        return loops.fori_loop(np.int32(0), steps.num_active, draw_row, states)
    return loops.scan(draw_layer, states, layers)[0]


def weigh(factors: Factors, steps: Steps, states: Array | Packed, start: Array) -> Array:
    """Each draw's log weight, added to `start`."""

    def logs_of(factor: Array) -> Array:
        indices = entry_indices(factors.entries, factor, states)
        if isinstance(states, Packed):
            return apart_on_one_core(factor, lambda: take(factors.log_values, indices))
        return take(factors.log_values, indices)

    return sum_of_steps(logs_of, steps, start)
