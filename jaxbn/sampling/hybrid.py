"""Weighted draws from networks that are not all tables.

One scan runs over the nodes. A node's code is picked among the few distinct kernels, and its arrays
from that kernel's stack, so compile time follows the number of kinds and not of nodes. A chunk is
`values[variables, draws]` in floats. It is all differentiable: draws are held constant, and their
log densities carry the gradient.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, is_traced, namespace, safe_log, set_row, take, to_device
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.core.gradients import gradient_only, refusing_gradients
from jaxbn.core.lookup import Scope
from jaxbn.core.particle_keys import for_each_particle
from jaxbn.model.base import structure_of
from jaxbn.model.evidence import Evidence, is_valid, observed_values
from jaxbn.model.graph import ancestors, topological_order
from jaxbn.model.kernels import Certain, Kernel
from jaxbn.model.network import Network
from jaxbn.model.nodes import held, kernel_for, labels_of, scope_of
from jaxbn.model.table import Table
from jaxbn.proposals.proposal import Proposal

_OWN, _PROPOSED, _SCORED = 0, 1, 2  # draw from the network; draw from the proposal; only weigh


class _Stack(NamedTuple):
    arrays: Any
    parents: Array  # [nodes, width]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HybridProgram:
    stacks: list[_Stack]
    steps: Array  # [steps, 4]: the kernel, the place in its stack, the variable, and the role
    valid: Array
    functions: tuple[Any, ...] = field(metadata={"static": True})


def hybrid_program(
    network: Network, wanted: Iterable[int], proposal: Any = None, *, given: Iterable[int] = ()
) -> HybridProgram:
    """For the `wanted` variables and their ancestors. The caller fills in the `given` ones."""
    structure, own = structure_of(network), network._cpds
    domain, proposed = structure.domain, _proposed(network, proposal)
    parents = [
        proposed[index][0][:-1] if index in proposed else its
        for index, its in enumerate(structure.parents)
    ]
    both = [(*first, *second) for first, second in zip(parents, structure.parents, strict=True)]
    needed = ancestors(both, wanted) - set(given)
    order = [
        index
        for index in topological_order(parents, domain.variables, "The proposal")
        if index in needed
    ]
    steps = [
        (*proposed[index], _PROPOSED)
        if index in proposed
        else (structure.scopes[index], own[index], _OWN)
        for index in order
    ]
    steps += [
        (structure.scopes[index], own[index], _SCORED) for index in order if index in proposed
    ]
    groups: dict[Any, tuple[int, list[tuple[Kernel, Scope]]]] = {}
    rows, valid = [], []
    for scope, cpd, role in steps:
        kernel = kernel_for(domain, scope, cpd)
        shapes = tuple(
            (np.shape(leaf), jax.dtypes.result_type(leaf))
            for leaf in jax.tree.leaves(kernel.arrays)
        )
        number, members = groups.setdefault(
            (kernel.function, kernel.width, shapes), (len(groups), [])
        )
        rows.append((number, len(members), scope[-1], role))
        members.append((kernel, scope))
        valid.append(kernel.valid)
    stacks = [_stacked(members) for _, members in groups.values()]
    functions = tuple(function for function, _, _ in groups)
    return to_device(
        HybridProgram(
            stacks, np.array(rows, np.int32), namespace(valid).asarray(valid).all(), functions
        )
    )


def _stacked(members: list[tuple[Kernel, Scope]]) -> _Stack:
    arrays = jax.tree.map(
        lambda *leaves: namespace(leaves).stack(leaves), *(kernel.arrays for kernel, _ in members)
    )
    # Padding points at the node's own row, which it gives a weight of zero.
    parents = [
        scope[:-1] + scope[-1:] * (kernel.width - len(scope) + 1) for kernel, scope in members
    ]
    return _Stack(arrays, np.array(parents, np.int32))


def _proposed(network: Network, proposal: Any) -> dict[int, tuple[Scope, Any]]:
    structure, cpds = (
        structure_of(network),
        proposal.cpds if isinstance(proposal, Network) else proposal,
    )
    cpds = proposal.tables if isinstance(proposal, Proposal) and proposal._buckets is None else cpds
    if not isinstance(cpds, Mapping | None):
        raise JaxbnError(
            f"This network takes a proposal that maps names to CPDs, not {quoted(proposal)}."
        )
    found = {}
    for name, cpd in (cpds or {}).items():
        index, cpd = structure.domain.index(name), held(name, cpd)
        labels, expected, own = (
            labels_of(name, cpd),
            structure.domain.states[index],
            network._cpds[index],
        )
        is_unlabelled = (
            isinstance(cpd, Table)
            and cpd.states is None
            and index not in structure.domain.continuous
        )
        if labels != expected and not is_unlabelled:
            raise JaxbnError(f"The proposal for {quoted(name)} must have the network's states.")
        scope = scope_of(structure.domain, name, cpd)
        if isinstance(cpd, Table):
            needed = (
                own.probs > 0 if isinstance(own, Table) and own.parents == cpd.parents else True
            )
            has_gap = ((cpd.probs == 0) & needed).any()
            if not is_traced(has_gap) and has_gap:
                raise JaxbnError(
                    "The proposal misses part of the target's support: it has a zero for "
                    f"{quoted(name)}."
                )
            cpd = Table(namespace(has_gap).where(has_gap, np.nan, cpd.probs), parents=cpd.parents)
        reason = "A sampler has no gradient in its proposal. Use jax.lax.stop_gradient."
        found[index] = scope, refusing_gradients(cpd, reason) if is_traced(cpd) else cpd
    return found


def draw_hybrid(
    program: HybridProgram, evidence: Evidence, key: Key, first: Array, values: Array
) -> tuple[Array, Array]:
    """Fill in `values[variables, draws]`, from draw `first` on, and give the log weights."""
    count, observed = values.shape[1], jnp.asarray(observed_values(evidence))

    def branch(function: Any, stack: _Stack) -> Any:
        def run(
            values: Array, member: Array, variable: Array, is_fixed: Array, fixed: Array
        ) -> tuple[Array, Array]:
            arrays, parents = jax.tree.map(lambda leaf: leaf[member], stack)

            def one_draw(key: Key, parents: Array, fixed: Array) -> tuple[Array, Array]:
                found = function(arrays, parents)
                if isinstance(found, Certain):  # it has no density, so it cannot be weighed
                    return jnp.where(is_fixed, np.nan, found.value), jnp.zeros(())
                value = jnp.where(is_fixed, fixed, lax.stop_gradient(found.sample(key)))
                return value, found.log_prob(value)

            return for_each_particle(
                one_draw,
                jax.random.fold_in(key, variable),
                count,
                take(values, parents).T,
                fixed,
                first=first,
            )

        return run

    branches = [branch(*pair) for pair in zip(program.functions, program.stacks, strict=True)]

    def step(carry: tuple[Array, ...], row: Array) -> tuple[tuple[Array, ...], None]:
        (values, last_variable, last_drawn, log_weights), (number, member, variable, role) = (
            carry,
            row,
        )
        # Written a step late: were it fused with the reading of parents, XLA would copy the chunk.
        values = set_row(values, last_variable, last_drawn)
        is_seen = ~jnp.isnan(observed[variable])
        fixed = jnp.where(is_seen, jnp.nan_to_num(observed[variable]), take(values, variable))
        drawn, logs = lax.switch(
            number, branches, values, member, variable, is_seen | (role == _SCORED), fixed
        )
        if_own = jnp.where(is_seen | (role == _SCORED), logs, gradient_only(logs))
        term = jnp.where(role == _PROPOSED, jnp.where(is_seen, 0, -lax.stop_gradient(logs)), if_own)
        # Once a draw has no weight, what follows may be undefined and does not matter.
        is_dead = log_weights == -np.inf
        log_weights = jnp.where(
            is_dead, log_weights, jnp.where(jnp.isfinite(drawn), log_weights + term, np.nan)
        )
        return (values, variable, jnp.where(jnp.isfinite(drawn), drawn, 0), log_weights), None

    start = values, jnp.int32(0), values[0], jnp.zeros(count)
    (values, last_variable, last_drawn, log_weights), _ = lax.scan(step, start, program.steps)
    values = set_row(values, last_variable, last_drawn)
    for name, likelihood in evidence.likelihoods.items():
        log_weights += safe_log(jnp.asarray(likelihood))[
            values[evidence._domain.index(name)].astype(jnp.int32)
        ]
    return values, jnp.where(program.valid & is_valid(evidence), log_weights, np.nan)
