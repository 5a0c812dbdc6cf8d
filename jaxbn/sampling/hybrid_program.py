"""Laying out a network that is not all tables, and a proposal for it, as `hybrid.py`'s data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbn.core.arrays import Array, is_traced, namespace, to_device
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.core.gradients import refusing_gradients
from jaxbn.core.lookup import Scope
from jaxbn.core.schedule import NO_STEP, layers_of, on_accelerator
from jaxbn.model.base import structure_of
from jaxbn.model.graph import ancestors, topological_order
from jaxbn.model.kernels import Kernel
from jaxbn.model.network import Network
from jaxbn.model.nodes import held, kernel_for, labels_of, scope_of
from jaxbn.model.table import Table
from jaxbn.proposals.proposal import Proposal

# A step draws from the network, draws from the proposal, only weighs, or does nothing.
OWN, PROPOSED, SCORED, IDLE = range(4)

_WIDEST_LAYER = 64


class Stack(NamedTuple):
    arrays: Any
    parents: Array  # [nodes, width]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HybridProgram:
    stacks: list[Stack]
    steps: Array  # [steps, 4]: the kernel, the place in its stack, the variable, and the role
    layers: list[Array] | None  # for an accelerator: each kernel's steps, as [layers, width, 4]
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
        (*proposed[index], PROPOSED)
        if index in proposed
        else (structure.scopes[index], own[index], OWN)
        for index in order
    ]
    steps += [(structure.scopes[index], own[index], SCORED) for index in order if index in proposed]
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
    table = np.array(rows, np.int32)
    layers = _layers(table, [scope for scope, _, _ in steps]) if on_accelerator() else None
    is_valid = namespace(valid).asarray(valid).all()
    return to_device(HybridProgram(stacks, table, layers, is_valid, functions))


def _layers(steps: np.ndarray, scopes: list[Scope]) -> list[Array]:
    """Every kernel runs in every layer, so that nothing branches. Its spare places are IDLE."""
    layers, found = layers_of(((scope[-1], scope) for scope in scopes), _WIDEST_LAYER), []
    for number in range(steps[:, 0].max() + 1):
        is_its = (layers != NO_STEP) & (steps[layers, 0] == number)
        places = np.argsort(~is_its, axis=1, stable=True)[:, : is_its.sum(axis=1).max()]
        its_steps = steps[np.take_along_axis(layers, places, axis=1)]
        its_steps[~np.take_along_axis(is_its, places, axis=1)] = number, 0, 0, IDLE
        found.append(its_steps)
    return found


def _stacked(members: list[tuple[Kernel, Scope]]) -> Stack:
    arrays = jax.tree.map(
        lambda *leaves: namespace(leaves).stack(leaves), *(kernel.arrays for kernel, _ in members)
    )
    # Padding points at the node's own row, which it gives a weight of zero.
    parents = [
        scope[:-1] + scope[-1:] * (kernel.width - len(scope) + 1) for kernel, scope in members
    ]
    return Stack(arrays, np.array(parents, np.int32))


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
