"""Taking any CPD into a network, and getting its kernel."""

import dataclasses
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, is_traced, to_device
from jaxbn.core.errors import JaxbnError, listed, quoted, warn
from jaxbn.core.lookup import Scope
from jaxbn.core.pytrees import is_float, split_arrays
from jaxbn.model.base import cpds_of, structure_of
from jaxbn.model.cpds import BuiltIn, Node
from jaxbn.model.custom import Custom, Identified, identified
from jaxbn.model.distributions import Certain
from jaxbn.model.domain import CONTINUOUS, MAX_STATES, Domain, Label, checked_labels
from jaxbn.model.kernels import Kernel, is_custom, kernel_of
from jaxbn.model.table import Table, checked_parents, state_labels, table_scope

_sources: weakref.WeakKeyDictionary[Node, weakref.ref[Any]] = weakref.WeakKeyDictionary()


def held(name: str, cpd: Any) -> Table | Node:
    if isinstance(cpd, Table | Node):
        return cpd
    if not isinstance(cpd, BuiltIn) and not all(
        hasattr(cpd, part) for part in ("parents", "states", "sample", "log_prob")
    ):
        raise JaxbnError(
            f"{quoted(name)} needs a jaxbn.Table or another CPD, with parents, states, sample and "
            f"log_prob, not a {type(cpd).__name__}."
        )
    states = None if cpd.states is None else checked_labels(cpd.states)
    # Without its parents' names, a built-in CPD can share compiled code with its like.
    arrays, rebuild = split_arrays(_without_parents(cpd) if isinstance(cpd, BuiltIn) else cpd)
    node = Node(arrays, rebuild, checked_parents(cpd.parents), states)
    if not isinstance(cpd, BuiltIn) and hasattr(cpd, "__weakref__"):
        _sources[node] = weakref.ref(cpd)
    return node


def _without_parents(cpd: BuiltIn) -> BuiltIn:
    copy = object.__new__(type(cpd))
    copy.__dict__.update(cpd.__dict__, parents=())
    return copy


def released(cpd: Table | Node) -> Any:
    """The CPD as its maker knows it. One whose parents were renamed has to stay wrapped."""
    inner = cpd if isinstance(cpd, Table) else cpd.cpd
    if isinstance(inner, BuiltIn):
        inner.__dict__.update(parents=cpd.parents)
    return inner if checked_parents(inner.parents) == cpd.parents else cpd


def with_parents(
    name: str, cpd: Any, parents: Iterable[str], states: Sequence[Label] | None
) -> Table | Node:
    if isinstance(cpd, Table):
        return Table(cpd.probs, parents=parents, states=states)
    return dataclasses.replace(held(name, cpd), parents=tuple(parents))  # type: ignore[type-var]


def labels_of(name: str, cpd: Table | Node) -> tuple[Label, ...]:
    if isinstance(cpd, Table):
        return state_labels(name, cpd)
    if cpd.states is not None and not 1 <= len(cpd.states) <= MAX_STATES:
        raise JaxbnError(f"{quoted(name)} needs 1 to {MAX_STATES:,} states.")
    return CONTINUOUS if cpd.states is None else cpd.states


def scope_of(domain: Domain, name: str, cpd: Table | Node) -> Scope:
    if isinstance(cpd, Table):
        if real := [
            parent
            for parent in cpd.parents
            if parent in domain and domain.index(parent) in domain.continuous
        ]:
            raise JaxbnError(
                f"The table of {quoted(name)} cannot have the continuous {listed(real)} as "
                "a parent. Use Softmax."
            )
        return table_scope(domain, name, cpd)
    scope = domain.indices([*cpd.parents, name])
    if len(scope) <= len(cpd.parents):
        raise JaxbnError(f"{quoted(name)} lists itself, or a parent twice: {listed(cpd.parents)}.")
    return scope


def kernel_for(domain: Domain, scope: Scope, cpd: Table | Node) -> Kernel:
    try:
        return kernel_of(
            cpd, [None if index in domain.continuous else domain.sizes[index] for index in scope]
        )
    except JaxbnError as error:
        raise JaxbnError(f"In the CPD of {quoted(domain.variables[scope[-1]])}: {error}") from None


def log_probs(kernel: Kernel, family: Array) -> Array:
    """Of each row of `family[rows, parents and variable]`. A certain value adds nothing."""

    def one(arrays: Any, values: Array) -> Array:
        found = kernel.function(arrays, jnp.pad(values[:-1], (0, kernel.width - len(values) + 1)))
        return (
            jnp.where(jnp.isclose(found.value, values[-1]), 0, -np.inf)
            if isinstance(found, Certain)
            else found.log_prob(values[-1])
        )

    return jax.vmap(one, (None, 0))(to_device(kernel.arrays), jnp.asarray(family, float))


def has_custom_nodes(network: Any) -> bool:
    return any(map(is_custom, cpds_of(network)))


def identified_kernels(domain: Domain, nodes: Iterable[tuple[Scope, Table | Node]]) -> list[Kernel]:
    """Kernels to compile. Each of the user's functions is traced once, to see what it now does."""
    seen: dict[Any, Identified] = {}

    def one(scope: Scope, cpd: Table | Node) -> Kernel:
        kernel = kernel_for(domain, scope, cpd)
        if not isinstance(kernel.function, Custom):
            return kernel
        alike = kernel.function, tuple(map(jax.typeof, kernel.arrays))
        if alike not in seen:
            seen[alike] = identified(kernel.function, kernel.arrays)
        return kernel._replace(function=seen[alike])

    return [one(*node) for node in nodes]


def custom_kernels(network: Any) -> list[Any]:
    structure = structure_of(network)
    nodes = [
        pair for pair in zip(structure.scopes, cpds_of(network), strict=True) if is_custom(pair[1])
    ]
    return [kernel.function for kernel in identified_kernels(structure.domain, nodes)]


def warn_of_changed_cpds(network: Any) -> None:
    """A network holds the values that a CPD had when it joined, which a mutable one can leave."""
    for name, node in zip(network.variables, cpds_of(network), strict=True):
        source = _sources[node]() if isinstance(node, Node) and node in _sources else None
        if source is None:
            continue
        now, rebuild = split_arrays(source)
        pairs = [pair for pair in zip(now, node.arrays, strict=False) if is_float(pair[0])]
        if rebuild != node.rebuild or any(a is not b and not _are_equal(a, b) for a, b in pairs):
            warn(
                f"The CPD of {quoted(name)} has changed in place since this network was made, and "
                f"the network still holds its old values. Use net.replace({{{quoted(name)}: cpd}})."
            )


def _are_equal(one: Array, other: Array) -> bool:
    return not is_traced(one, other) and np.array_equal(one, other)
