"""Loopy belief propagation in log space, on a graph held as data so that it compiles once."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core import loops
from jaxbn.core.arrays import Array, is_traced, safe_log, take, to_device, to_host
from jaxbn.core.lookup import flattened
from jaxbn.exact.problem import Factor

_MOST_ROUNDS = 200
_TOLERANCE = 1e-3
_DAMPING = 0.3
LOG_ZERO = -200.0  # finite, so that one message can be taken out of a sum again


class _Graph(NamedTuple):
    """A slot is one state of one variable of one table, and holds the table's message about it."""

    log_entries: Array
    log_evidence: Array  # [states of all variables]
    link_entry: Array  # a link joins an entry to the slot of each of its axes
    link_slot: Array
    slot_state: Array
    slot_edge: Array  # the slots of one variable of one table share an edge


def messages_to_factors(
    factors: Sequence[Factor], weights: Mapping[int, Array]
) -> list[dict[int, Array]]:
    """For each factor, the log message from each of its variables. `weights` is their evidence."""
    starts = dict(zip(weights, np.cumsum([0, *map(len, weights.values())]), strict=False))
    link_entry, link_slot, slot_state = [], [], []
    slots: list[dict[int, slice]] = []
    first_entry = first_slot = 0
    for scope, table in factors:
        slots.append({})
        for variable, size, positions in zip(
            scope, table.shape, np.indices(table.shape, np.int32), strict=True
        ):
            link_entry.append(first_entry + np.arange(table.size, dtype=np.int32))
            link_slot.append(first_slot + positions)
            slot_state.append(starts[variable] + np.arange(size))
            slots[-1][variable] = slice(first_slot, first_slot + size)
            first_slot += size
        first_entry += table.size
    slot_edge = np.repeat(np.arange(len(slot_state)), [len(states) for states in slot_state])
    logs = (
        floored_log(flattened(values))
        for values in ([factor.values for factor in factors], list(weights.values()))
    )
    graph = _Graph(*logs, *map(flattened, (link_entry, link_slot, slot_state, [slot_edge])))
    messages = _propagate(to_device(graph), len(slot_state))
    messages = messages if is_traced(messages) else to_host(messages)
    return [{variable: messages[span] for variable, span in its.items()} for its in slots]


def floored_log(values: Array) -> Array:
    return safe_log(values).clip(min=LOG_ZERO)


@functools.partial(jax.jit, static_argnums=1)
def _propagate(graph: _Graph, num_edges: int) -> Array:
    """What each slot's variable tells its factor, after damped parallel updates."""

    def log_sums(values: Array, segments: Array, count: int) -> Array:
        peak = jax.ops.segment_max(values, segments, count)
        return peak + jnp.log(
            jax.ops.segment_sum(jnp.exp(values - take(peak, segments)), segments, count)
        )

    def normalised(messages: Array) -> Array:
        return (
            messages - take(log_sums(messages, graph.slot_edge, num_edges), graph.slot_edge)
        ).clip(min=LOG_ZERO)

    def to_factors(messages: Array) -> Array:
        beliefs = graph.log_evidence.at[graph.slot_state].add(messages)
        return normalised(take(beliefs, graph.slot_state) - messages)

    def update(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, _, messages = carry
        incoming = take(to_factors(messages), graph.link_slot)
        products = graph.log_entries.at[graph.link_entry].add(incoming)
        new = normalised(
            log_sums(take(products, graph.link_entry) - incoming, graph.link_slot, len(messages))
        )
        change = jnp.abs(new.clip(min=-20) - messages.clip(min=-20)).max()
        return rounds + 1, change, (1 - _DAMPING) * new + _DAMPING * messages

    zeros = jnp.zeros(len(graph.slot_state), graph.log_entries.dtype)
    start = jnp.int32(0), zeros[0] + np.inf, zeros
    _, _, messages = loops.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & (carry[1] > _TOLERANCE), update, start
    )
    return to_factors(messages)
