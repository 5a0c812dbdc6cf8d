"""The draw kernel: one chunk of weighted draws from any proposal made of tables.

The graph is data that the kernel interprets, so it compiles in the same time for any network. A
chunk is `states[variables, draws]`. Each step fills one row, in a few vectorised passes that stay
in cache: the parents give a table row, Threefry gives an integer, a search gives the state. A
second loop then adds up the log tables that make the weight. On an accelerator the same steps run
a layer at a time: see `core.schedule`.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import Array, set_row, set_rows, take
from jaxbn.core.categorical import search
from jaxbn.core.lookup import Addresses, entry_indices
from jaxbn.core.random_bits import uniform_integers
from jaxbn.core.schedule import NO_STEP, on_accelerator
from jaxbn.core.summation import RunningSum

MAX_SAMPLES = 2_000_000_000  # a draw's index, and the end of its chunk, fit in int32
PATIENCE = 1_000_000  # open-ended runs give up after this many draws without weight

_LARGEST_CHUNK = 8192  # its working arrays fit in a core's cache
_LARGEST_ACCELERATOR_CHUNK = 2**17
_SMALLEST_CHUNK = 64
_MOST_STATES_HELD = 2**25


class Steps(NamedTuple):
    """The steps that one case needs. They are also the first `count` entries of `order`."""

    active: Array
    order: Array
    count: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draws:
    """Step i draws `variable[i]`, which has `size[i]` states, from a row of table i."""

    thresholds: Array
    rows: Addresses
    variable: Array
    size: Array
    layers: Array  # of steps, for an accelerator; otherwise None
    most_states: int = field(metadata={"static": True})


class Factors(NamedTuple):
    """Log tables, whose entries add up to a draw's log weight."""

    log_values: Array
    entries: Addresses


def chunk_size(num_variables: int, num_samples: int) -> int:
    """A power of two, so that nearly all sample counts share one compiled kernel."""
    fits = 1 << (max(_MOST_STATES_HELD // num_variables, 1).bit_length() - 1)
    suffices = 1 << (num_samples - 1).bit_length()
    largest = _LARGEST_ACCELERATOR_CHUNK if on_accelerator() else _LARGEST_CHUNK
    return max(_SMALLEST_CHUNK, min(largest, fits, suffices))


def cases_at_once(num_variables: int, chunk: int) -> int:
    """On an accelerator, which one short chunk would leave idle."""
    return max(min(_MOST_STATES_HELD // num_variables, _LARGEST_ACCELERATOR_CHUNK) // chunk, 1)


def steps_where(active: Array) -> Steps:
    order = jnp.argsort(~active, stable=True).astype(jnp.int32)
    return Steps(active, order, active.sum(dtype=jnp.int32))


def draw(draws: Draws, steps: Steps, seed: Array, first: Array, states: Array) -> Array:
    """Fill in the drawn variables' rows, for the draws whose indices start at `first`."""
    most_states = None if draws.layers is None else draws.most_states

    def drawn(step: Array, states: Array) -> Array:
        row_starts = entry_indices(draws.rows, step, states)
        uniforms = uniform_integers(seed, take(draws.variable, step), first, states.shape[1])
        return search(draws.thresholds, row_starts, take(draws.size, step), uniforms, most_states)

    def draw_variable(position: Array, states: Array) -> Array:
        step = take(steps.order, position)
        return set_row(states, take(draws.variable, step), drawn(step, states))

    def draw_layer(states: Array, layer: Array) -> tuple[Array, None]:
        its_steps = jnp.maximum(layer, 0)
        is_needed = (layer != NO_STEP) & take(steps.active, its_steps)
        rows = jax.vmap(drawn, (0, None))(its_steps, states)
        return set_rows(states, take(draws.variable, its_steps), rows, is_needed), None

    if draws.layers is None:
        return loops.fori_loop(np.int32(0), steps.count, draw_variable, states)
    return loops.scan(draw_layer, states, draws.layers)[0]


def weigh(factors: Factors, steps: Steps, states: Array, start: Array) -> Array:
    """Each draw's log weight, added to `start`."""

    def logs_of(factor: Array) -> Array:
        return take(factors.log_values, entry_indices(factors.entries, factor, states))

    def add_factor(position: Array, log_weights: RunningSum) -> RunningSum:
        return log_weights.plus(logs_of(take(steps.order, position)))

    if not on_accelerator():
        return loops.fori_loop(
            np.int32(0), steps.count, add_factor, RunningSum.starting_at(start)
        ).total
    logs = jax.vmap(logs_of)(lax.iota(jnp.int32, len(steps.active)))
    return start + jnp.where(steps.active[:, None], logs, 0).sum(axis=0)
