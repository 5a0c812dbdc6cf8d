"""Laying out a network that is not all tables, and a proposal for it, as `hybrid.py`'s data."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbn.core.arrays import Array, namespace, to_device
from jaxbn.core.lookup import Scope
from jaxbn.core.schedule import NO_STEP, layers_of, on_accelerator
from jaxbn.model.base import structure_of
from jaxbn.model.domain import Domain
from jaxbn.model.evidence import Evidence
from jaxbn.model.graph import ancestors, topological_order
from jaxbn.model.kernels import Kernel
from jaxbn.model.network import Network
from jaxbn.model.nodes import identified_kernels
from jaxbn.model.thresholds import refusing_jumps
from jaxbn.proposals.cpds import Proposed, proposed_cpds

# A step draws from the network, draws from the proposal, only weighs, does nothing, or checks that
# the proposal could have drawn the value.
OWN, PROPOSED, SCORED, IDLE, COVERING = range(5)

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
    network: Network,
    wanted: Iterable[int],
    proposal: Any = None,
    evidence: Evidence | None = None,
    *,
    given: Iterable[int] = (),
) -> HybridProgram:
    """For the `wanted` variables and their ancestors. The caller fills in the `given` ones."""
    structure, own = structure_of(network), network._cpds
    proposed = proposed_cpds(network, proposal, evidence)
    parents = [
        proposed[index][0][:-1] if index in proposed else its
        for index, its in enumerate(structure.parents)
    ]
    needed = _needed(network, wanted, proposed) - set(given)
    order = [
        index
        for index in topological_order(parents, network.variables, "The proposal")
        if index in needed
    ]
    steps = [
        (*proposed[index], PROPOSED)
        if index in proposed
        else (structure.scopes[index], own[index], OWN)
        for index in order
    ]
    steps += [(structure.scopes[index], own[index], SCORED) for index in order if index in proposed]
    program = _laid_out(structure.domain, steps)
    return replace(program, valid=refusing_jumps(network, needed, evidence, program.valid))


def scouting_program(network: Network, wanted: Iterable[int], proposed: Proposed) -> HybridProgram:
    """The network's own draws, each then checked against the proposal."""
    structure, needed = structure_of(network), _needed(network, wanted, proposed)
    order = [index for index in structure.order if index in needed]
    steps = [(structure.scopes[index], network._cpds[index], OWN) for index in order]
    steps += [(*proposed[index], COVERING) for index in order if index in proposed]
    return _laid_out(structure.domain, steps)


def _needed(network: Network, wanted: Iterable[int], proposed: Proposed) -> set[int]:
    parents = [
        (*its, *proposed[index][0][:-1]) if index in proposed else its
        for index, its in enumerate(structure_of(network).parents)
    ]
    return ancestors(parents, wanted)


def _laid_out(domain: Domain, steps: list[tuple[Scope, Any, int]]) -> HybridProgram:
    groups: dict[Any, tuple[int, list[tuple[Kernel, Scope]]]] = {}
    rows, valid = [], []
    kernels = identified_kernels(domain, (step[:2] for step in steps))
    for kernel, (scope, _, role) in zip(kernels, steps, strict=True):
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
