"""Drawing from table proposals that change on the device, and counting what was drawn.

Every way of learning a table proposal needs the same thing: for each table entry, the draws that
used it, summed with some weight. Tables are held as stacks of rows of equal length.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, is_traced, safe_log, to_host
from jaxbn.core.categorical import thresholds
from jaxbn.core.gradients import held_constant
from jaxbn.core.lookup import Addresses, addresses, counts_at, flattened, row_groups
from jaxbn.core.weights import summarise
from jaxbn.model.base import structure_of
from jaxbn.model.evidence import Evidence
from jaxbn.model.network import Network
from jaxbn.model.table import Table, table_scope
from jaxbn.sampling.job import prepare
from jaxbn.sampling.program import Program, negated
from jaxbn.sampling.sampler import Case, Sampler

# While learning, a zero in the target counts as this. Draws that break fewer constraints then win,
# which gives a direction even when no draw has weight.
_LOG_ZERO = -30.0
_ESS_SHARE = 0.02
_BISECTIONS = 12


class Refitting(NamedTuple):
    program: Program  # the proposal's tables are the tail of its flat arrays
    case: Case
    entries: Addresses  # of the proposal's tables, from the start of that tail


def refitting(
    key: Key, network: Network, evidence: Evidence, tables: Mapping[str, Table]
) -> tuple[Refitting, list[Array]]:
    """The set-up for drawing from new values of `tables`, and their present values as stacks."""
    domain = structure_of(network).domain
    network, evidence = held_constant((network, evidence))
    scopes = [table_scope(domain, name, table) for name, table in tables.items()]
    job = prepare(key, network, evidence, tables, wanted=[scope[-1] for scope in scopes])
    arrays = [table.probs for table in tables.values()]
    groups = row_groups([array.shape for array in arrays])
    return Refitting(
        job.program, job.cases, addresses(scopes, groups.offsets, domain.sizes)
    ), groups.stack(arrays)


def as_tables(stacks: list[Array], like: Mapping[str, Table]) -> dict[str, Table]:
    flat = flattened(stacks if is_traced(stacks) else to_host(stacks))
    offsets = row_groups([table.probs.shape for table in like.values()]).offsets
    return {
        name: Table(
            flat[offset : offset + table.probs.size].reshape(table.probs.shape),
            parents=table.parents,
            states=table.states,
        )
        for (name, table), offset in zip(like.items(), offsets, strict=True)
    }


def draw_from(
    setup: Refitting, stacks: list[Array], key: Key, count: int
) -> tuple[Array, Array, Array]:
    """An even `count` of draws: states, softened log weights, and which are possible."""
    program, case = setup.program, setup.case
    own = len(program.draws.thresholds) - sum(stack.size for stack in stacks)
    own_logs = program.factors.log_values[:own]
    cuts = flattened([program.draws.thresholds[:own], *map(thresholds, stacks)])
    logs = flattened([own_logs, *(negated(safe_log(stack)) for stack in stacks)])
    program = dataclasses.replace(
        program,
        draws=dataclasses.replace(program.draws, thresholds=cuts),
        factors=program.factors._replace(log_values=logs),
    )
    sampler = Sampler(program, case, key, count)
    states, log_weights = sampler.draw(sampler.blank_states(), np.int32(0), np.int32(count))
    is_possible = log_weights > -np.inf
    # Weighing again is paid for only while so few draws are possible that they cannot lead.
    is_starved = is_possible.mean() < _ESS_SHARE
    return (
        states,
        loops.cond(
            is_starved, lambda: sampler.softened_weights(states, _LOG_ZERO), lambda: log_weights
        ),
        is_possible,
    )


def counts_of(setup: Refitting, stacks: list[Array], states: Array, values: Array) -> list[Array]:
    """For each entry, the sum of `values[draws, ...]` over the draws that used it."""

    ends = np.cumsum([stack.size for stack in stacks])
    counts = counts_at(setup.entries, int(ends[-1]), states, values)
    return [
        part.reshape(*stack.shape, *values.shape[1:])
        for part, stack in zip(jnp.split(counts, ends[:-1]), stacks, strict=True)
    ]


def tempered(log_weights: Array) -> Array:
    """The logs of w^b, for the largest b <= 1 that keeps a small share of the draws effective.

    They aim at a target part of the way from the proposal to the posterior, so that one lucky draw
    cannot take the whole step.
    """

    def is_enough(power: Array) -> Array:
        return summarise(power * log_weights)[0].ess >= _ESS_SHARE * len(log_weights)

    def halve(bounds: Array, _: None) -> tuple[Array, None]:
        middle = bounds.mean()
        return jnp.where(
            is_enough(jnp.exp(middle)), bounds.at[0].set(middle), bounds.at[1].set(middle)
        ), None

    log_powers, _ = loops.scan(
        halve, jnp.array([-10.0, 0.0], log_weights.dtype), length=_BISECTIONS
    )
    return jnp.where(is_enough(1.0), 1, jnp.exp(log_powers[0])) * log_weights
