"""The draw kernel for long runs: one random word and one look-up draw a whole block of variables.

`block_tables` multiplies one case's tables out, on the device, a tile at a time. A member that the
case does not draw keeps its blank state. The factors that lie in a block are added up likewise.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, take
from jaxbn.core.lookup import entry_indices
from jaxbn.core.packing import Packed
from jaxbn.core.schedule import (
    NO_STEP,
    Steps,
    apart_on_one_core,
    folded_over,
    rows_where,
    steps_where,
)
from jaxbn.engine.sources.block_plan import TILE, BlockPlan
from jaxbn.engine.sources.table_kernel import Draws, Factors, Work, filled_in, weigh
from jaxbn.montecarlo.aliases import WHOLE_MASS, alias_entries, drawn_by_alias, share_of
from jaxbn.montecarlo.random_bits import uniform_integers

_TILES_AT_ONCE = 2**10  # on an accelerator


class BlockTables(NamedTuple):
    aliases: Array
    log_values: Array
    drawn: Steps  # of blocks
    weighed: Steps


def block_tables(plan: BlockPlan, work: Work, blank: Array) -> BlockTables:
    """`blank` has each variable's observed state, or zero."""
    steps, factors = (
        jnp.where((its != NO_STEP) & take(needed.active, jnp.maximum(its, 0)), its, NO_STEP)
        for its, needed in ((plan.steps, work.draw_steps), (plan.factors, work.factor_steps))
    )
    rows = work.draws.rows._replace(variable=plan.step_axes)
    draws = dataclasses.replace(work.draws, rows=rows)
    entries = work.factors.entries._replace(variable=plan.factor_axes)

    def tile_of(tile: Array) -> tuple[Array, Array]:
        block = take(plan.tile_block, tile)
        states, is_state = _enumerated(plan, block, tile)

        def with_member(step: Array, masses: Array) -> Array:
            state = take(states, take(take(plan.step_axes, step), take(rows.arity, step)))
            is_blank = state == take(blank, take(draws.variable, step))
            shared = _shared_out(masses, draws, step, states, state)
            return jnp.where(take(work.draw_steps.active, step), shared, masses * is_blank)

        def with_factor(factor: Array, logs: Array) -> Array:
            return logs + take(work.factors.log_values, entry_indices(entries, factor, states))

        masses = folded_over(take(plan.steps, block), with_member, WHOLE_MASS * is_state)
        most_columns = None if plan.layers is None else plan.most_columns
        zeros = jnp.zeros(TILE, work.factors.log_values.dtype)
        return (
            alias_entries(masses, take(plan.bits, block), most_columns),
            folded_over(take(factors, block), with_factor, zeros),
        )

    drawn, weighed = ((its != NO_STEP).any(axis=1) for its in (steps, factors))
    aliases, logs = rows_where(take(drawn | weighed, plan.tile_block), tile_of, _TILES_AT_ONCE)
    return BlockTables(aliases.ravel(), logs.ravel(), steps_where(drawn), steps_where(weighed))


def _enumerated(plan: BlockPlan, block: Array, tile: Array) -> tuple[Array, Array]:
    """Each entry's state on each axis of its block, and whether its column is a joint state."""
    index = tile * TILE - take(plan.entries.offset, block) + lax.iota(jnp.int32, TILE)
    column = index & ((1 << take(plan.bits, block)) - 1)
    is_parent = np.arange(plan.axis_size.shape[1]) < take(plan.rows.arity, block)
    stride, size = (take(its, block)[:, None] for its in (plan.entries.stride, plan.axis_size))
    states = _digit(jnp.where(is_parent[:, None], index, column), jnp.maximum(stride, 1), size)
    return states, column < take(plan.num_states, block)


def _digit(index: Array, stride: Array, size: Array) -> Array:
    """index // stride % size, in floats, which vector units can divide."""
    middle, stride, size = (its.astype(np.float32) for its in (index, stride, size))
    middle += 0.5  # so that rounding cannot cross a whole number
    above = jnp.floor(middle * (1 / (stride * size)))
    return (jnp.floor(middle * (1 / stride)) - above * size).astype(jnp.int32)


def _shared_out(masses: Array, draws: Draws, step: Array, states: Array, state: Array) -> Array:
    """The part of each mass that goes to `state`. A row's parts add up to its mass exactly."""
    entry = entry_indices(draws.rows, step, states) + state
    ends = [
        take(draws.thresholds, at).astype(jnp.uint32) + 1 for at in (entry - (state > 0), entry)
    ]
    return share_of(masses, ends[1]) - share_of(masses, ends[0] * (state > 0))


def draw(plan: BlockPlan, tables: BlockTables, seed: Array, first: Array, room: Packed) -> Packed:
    """Fill in the drawn blocks' rows, for the draws whose indices start at `first`."""

    def drawn(block: Array, states: Array) -> Array:
        row_starts = entry_indices(plan.rows, block, room._replace(bytes=states))
        stream = take(take(plan.entries.variable, block), take(plan.rows.arity, block))
        uniforms = apart_on_one_core(
            block, lambda: uniform_integers(seed, stream, first, states.shape[1])
        )
        return drawn_by_alias(tables.aliases, row_starts, take(plan.bits, block), uniforms)

    rows = lax.iota(jnp.int32, len(plan.bits))
    return room._replace(bytes=filled_in(drawn, rows, tables.drawn, plan.layers, room.bytes))


def log_weights(plan: BlockPlan, tables: BlockTables, work: Work, states: Packed) -> Array:
    logs = jnp.zeros(states.shape[1], tables.log_values.dtype)
    logs = weigh(Factors(tables.log_values, plan.entries), tables.weighed, states, logs)
    if plan.is_loose is None:
        return logs
    return weigh(work.factors, steps_where(work.factor_steps.active & plan.is_loose), states, logs)
