"""Taking any CPD into a network, and turning a small discrete one into a table."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, to_device
from jaxbn.core.errors import JaxbnError, listed, quoted
from jaxbn.core.lookup import Scope
from jaxbn.core.pytrees import split_arrays
from jaxbn.model.cpds import BuiltIn, Node
from jaxbn.model.domain import CONTINUOUS, MAX_STATES, Domain, Label, checked_labels
from jaxbn.model.kernels import Certain, Kernel, kernel_of
from jaxbn.model.table import Table, checked_parents, state_labels, table_scope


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
    return Node(arrays, rebuild, checked_parents(cpd.parents), states)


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


def as_table(domain: Domain, scope: Scope, cpd: Node) -> Table:
    shape = tuple(domain.sizes[index] for index in scope)
    kernel, rows = (
        kernel_for(domain, scope, cpd),
        np.indices(shape[:-1]).reshape(len(shape) - 1, math.prod(shape[:-1])).T,
    )
    probs = _rows(
        kernel.function,
        kernel.arrays,
        np.pad(rows, [(0, 0), (0, kernel.width - rows.shape[1])]) * 1.0,
        shape[-1],
    )
    return Table(probs.reshape(shape), parents=cpd.parents, states=cpd.states)


@functools.partial(jax.jit, static_argnums=(0, 3))
def _rows(function: Any, arrays: Any, parents: Array, size: int) -> Array:
    def row(parents: Array) -> Array:
        found = function(arrays, parents)
        return (
            found.probs
            if hasattr(found, "probs")
            else jnp.exp(jax.vmap(found.log_prob)(jnp.arange(size) * 1.0))
        )

    return jax.vmap(row)(parents)
