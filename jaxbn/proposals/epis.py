"""EPIS-BN (Yuan and Druzdzel, 2003): a proposal from loopy belief propagation."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, is_traced, namespace, safe_log, take, to_device, to_host
from jaxbn.core.lookup import flattened
from jaxbn.exact.problem import Factor, mentioned, relevant_factors
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.evidence import state_weights
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table
from jaxbn.model.validity import checked_case
from jaxbn.proposals.proposal import Proposal, table_proposal

_MOST_ROUNDS = 200
_TOLERANCE = 1e-3
_DAMPING = 0.3
_LOG_ZERO = -200.0  # finite, so that one message can be taken out of a sum again
_RULED_OUT = 1e-6  # the floor for a state that propagation finds all but impossible


class _Graph(NamedTuple):
    """A slot is one state of one variable of one table, and holds the table's message about it."""

    log_entries: Array
    log_evidence: Array  # [states of all variables]
    link_entry: Array  # a link joins an entry to the slot of each of its axes
    link_slot: Array
    slot_state: Array
    slot_edge: Array  # the slots of one variable of one table share an edge
    is_to_parent: Array  # [slots]


def epis_bn_proposal(network: Network, evidence: EvidenceLike = None) -> Proposal:
    """Q(x | parents) is proportional to P(x | parents) lambda(x), with small entries raised.

    lambda(x) is belief propagation's estimate of P(evidence below | x), which is exact where the
    graph has no loops. Raising small entries thickens the tails, for where it is wrong.
    """
    require_directed(network, "EPIS-BN")
    evidence, domain = (
        checked_case(network, evidence, "epis_bn_proposal"),
        structure_of(network).domain,
    )
    factors, relevant = relevant_factors(network, mentioned(evidence))
    if not relevant:
        return table_proposal(domain, {}, "epis_bn")
    ends = np.cumsum([domain.sizes[variable] for variable in relevant])
    starts = {
        variable: end - domain.sizes[variable]
        for variable, end in zip(relevant, ends.tolist(), strict=True)
    }
    weights = flattened([state_weights(evidence, variable) for variable in relevant])
    graph, num_edges = _graph(factors, weights, starts)
    log_lambdas = _propagate(to_device(graph), num_edges)
    log_lambdas = log_lambdas if is_traced(log_lambdas) else to_host(log_lambdas)
    tables = {}
    for variable, (_, table) in zip(relevant, factors, strict=True):
        name, its = (
            domain.variables[variable],
            slice(starts[variable], starts[variable] + table.shape[-1]),
        )
        rows = _thickened(table, log_lambdas[its])
        tables[name] = Table(rows, parents=network.parents(name), states=network.states(name))
    return table_proposal(domain, tables, "epis_bn")


def _graph(factors: Sequence[Factor], weights: Array, starts: dict[int, int]) -> tuple[_Graph, int]:
    link_entry, link_slot, slot_state, is_to_parent = [], [], [], []
    first_entry = first_slot = 0
    for scope, table in factors:
        for variable, size, positions in zip(
            scope, table.shape, np.indices(table.shape, np.int32), strict=True
        ):
            link_entry.append(first_entry + np.arange(table.size, dtype=np.int32))
            link_slot.append(first_slot + positions)
            slot_state.append(starts[variable] + np.arange(size))
            is_to_parent.append(np.full(size, variable != scope[-1]))
            first_slot += size
        first_entry += table.size
    slot_edge = np.repeat(np.arange(len(slot_state)), [len(states) for states in slot_state])
    logs = (
        safe_log(values).clip(min=_LOG_ZERO)
        for values in (flattened([f.values for f in factors]), weights)
    )
    links = map(flattened, (link_entry, link_slot, slot_state, [slot_edge], is_to_parent))
    return _Graph(*logs, *links), len(slot_state)


@functools.partial(jax.jit, static_argnums=1)
def _propagate(graph: _Graph, num_edges: int) -> Array:
    """log lambda for the states of all variables, by damped parallel updates."""

    def log_sums(values: Array, segments: Array, count: int) -> Array:
        peak = jax.ops.segment_max(values, segments, count)
        return peak + jnp.log(
            jax.ops.segment_sum(jnp.exp(values - take(peak, segments)), segments, count)
        )

    def normalised(messages: Array) -> Array:
        return (
            messages - take(log_sums(messages, graph.slot_edge, num_edges), graph.slot_edge)
        ).clip(min=_LOG_ZERO)

    def update(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, _, messages = carry
        beliefs = graph.log_evidence.at[graph.slot_state].add(messages)
        incoming = take(normalised(take(beliefs, graph.slot_state) - messages), graph.link_slot)
        products = graph.log_entries.at[graph.link_entry].add(incoming)
        new = normalised(
            log_sums(take(products, graph.link_entry) - incoming, graph.link_slot, len(messages))
        )
        change = jnp.abs(new.clip(min=-20) - messages.clip(min=-20)).max()
        return rounds + 1, change, (1 - _DAMPING) * new + _DAMPING * messages

    graph = lax.stop_gradient(graph)  # any proposal gives right answers, so it needs no derivative
    zeros = jnp.zeros(len(graph.slot_state), graph.log_entries.dtype)
    start = jnp.int32(0), zeros[0] + np.inf, zeros
    _, _, messages = lax.while_loop(
        lambda carry: (carry[0] < _MOST_ROUNDS) & (carry[1] > _TOLERANCE), update, start
    )
    return graph.log_evidence.at[graph.slot_state].add(jnp.where(graph.is_to_parent, messages, 0))


def _thickened(table: Array, log_lambda: Array) -> Array:
    xp, size = namespace(table, log_lambda), table.shape[-1]
    logs = safe_log(table) + log_lambda
    rows = xp.exp(logs - logs.max(axis=-1, keepdims=True))
    rows = rows / rows.sum(axis=-1, keepdims=True)
    cutoff = 0.006 if size < 5 else 0.001 if size <= 8 else min(0.0005, 0.1 / size)
    floor = xp.where(log_lambda - log_lambda.max() < _LOG_ZERO / 4, _RULED_OUT, cutoff)
    rows = xp.where(table > 0, xp.maximum(rows, floor), 0)
    return rows / rows.sum(axis=-1, keepdims=True)
