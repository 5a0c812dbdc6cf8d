"""The draw kernel: one chunk of weighted draws from any proposal made of tables.

The graph is data that the kernel interprets, so it compiles in the same time for any network. A
chunk is `states[variables, draws]`. Each step fills one row, in a few vectorised passes that stay
in cache: the parents give a table row, Threefry gives an integer, a search gives the state. A
second loop then adds up the log tables that make the weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, set_row, take
from jaxbn.core.categorical import search
from jaxbn.core.lookup import Addresses, entry_indices
from jaxbn.core.random_bits import uniform_integers

MAX_SAMPLES = 2_000_000_000  # a draw's index, and the end of its chunk, fit in int32
PATIENCE = 1_000_000  # open-ended runs give up after this many draws without weight

_LARGEST_CHUNK = 8192  # its working arrays fit in a core's cache
_SMALLEST_CHUNK = 64
_MOST_STATES_HELD = 2**25


class Steps(NamedTuple):
    """The first `count` entries of `order` are run; the rest are skipped."""

    order: Array
    count: Array


class Draws(NamedTuple):
    """Step i draws `variable[i]`, which has `size[i]` states, from a row of table i."""

    thresholds: Array
    rows: Addresses
    variable: Array
    size: Array


class Factors(NamedTuple):
    """Log tables, whose entries add up to a draw's log weight."""

    log_values: Array
    entries: Addresses


def chunk_size(num_variables: int, num_samples: int) -> int:
    """A power of two, so that nearly all sample counts share one compiled kernel."""
    fits = 1 << (max(_MOST_STATES_HELD // num_variables, 1).bit_length() - 1)
    suffices = 1 << (num_samples - 1).bit_length()
    return max(_SMALLEST_CHUNK, min(_LARGEST_CHUNK, fits, suffices))


def steps_where(active: Array) -> Steps:
    return Steps(jnp.argsort(~active, stable=True).astype(jnp.int32), active.sum(dtype=jnp.int32))


def draw(draws: Draws, steps: Steps, seed: Array, first: Array, states: Array) -> Array:
    """Fill in the drawn variables' rows, for the draws whose indices start at `first`."""

    def draw_variable(position: Array, states: Array) -> Array:
        step = take(steps.order, position)
        variable = take(draws.variable, step)
        row_starts = entry_indices(draws.rows, step, states)
        uniforms = uniform_integers(seed, variable, first, states.shape[1])
        drawn = search(draws.thresholds, row_starts, take(draws.size, step), uniforms)
        return set_row(states, variable, drawn)

    return lax.fori_loop(np.int32(0), steps.count, draw_variable, states)


def weigh(factors: Factors, steps: Steps, states: Array, start: Array) -> Array:
    """Each draw's log weight, added to `start`."""

    def add_factor(position: Array, log_weights: Array) -> Array:
        indices = entry_indices(factors.entries, take(steps.order, position), states)
        return log_weights + take(factors.log_values, indices)

    return lax.fori_loop(np.int32(0), steps.count, add_factor, start)
