"""Weighted draws from networks that are not all tables.

One scan runs over the nodes. A node's code is picked among the few distinct kernels, and its arrays
from that kernel's stack, so compile time follows the number of kinds and not of nodes. A chunk is
`values[variables, draws]` in floats. It is all differentiable: draws are held constant, and their
log densities carry the gradient.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, safe_log, set_row, set_rows, take
from jaxbn.core.gradients import gradient_only
from jaxbn.core.particle_keys import for_each_particle
from jaxbn.model.evidence import Evidence, is_valid, observed_values
from jaxbn.model.kernels import Certain
from jaxbn.sampling.hybrid_program import IDLE, PROPOSED, SCORED, HybridProgram, Stack

# From the chunk and a step: the variable's row, and what it adds to the log weights.
_Node: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


def draw_hybrid(
    program: HybridProgram, evidence: Evidence, key: Key, first: Array, values: Array
) -> tuple[Array, Array]:
    """Fill in `values[variables, draws]`, from draw `first` on, and give the log weights."""
    observed = jnp.asarray(observed_values(evidence))
    nodes = [
        functools.partial(_node, function, stack, observed, key, first)
        for function, stack in zip(program.functions, program.stacks, strict=True)
    ]
    if program.layers is None:
        values, log_weights = _one_by_one(nodes, program.steps, values)
    else:
        values, log_weights = _in_layers(nodes, program.layers, values)
    for name, likelihood in evidence.likelihoods.items():
        states = values[evidence._domain.index(name)].astype(jnp.int32)
        log_weights += safe_log(jnp.asarray(likelihood))[states]
    return values, jnp.where(program.valid & is_valid(evidence), log_weights, np.nan)


def _node(
    function: Any, stack: Stack, observed: Array, key: Key, first: Array, values: Array, step: Array
) -> tuple[Array, Array]:
    _, member, variable, role = step
    arrays, parents = jax.tree.map(lambda leaf: leaf[member], stack)
    # An idle step runs on parents that are not drawn yet, and its NaN must not reach a gradient.
    arrays, parents = jax.tree.map(
        lambda leaf: jnp.where(role == IDLE, lax.stop_gradient(leaf), leaf),
        (arrays, take(values, parents).T),
    )
    is_seen = ~jnp.isnan(observed[variable])
    is_fixed = is_seen | (role == SCORED)
    fixed = jnp.where(is_seen, jnp.nan_to_num(observed[variable]), take(values, variable))
    fixed = jnp.where(role == IDLE, 0, fixed)

    def one_draw(key: Key, parents: Array, fixed: Array) -> tuple[Array, Array]:
        found = function(arrays, parents)
        if isinstance(found, Certain):  # it has no density, so it cannot be weighed
            return jnp.where(is_fixed, np.nan, found.value), jnp.zeros(())
        value = jnp.where(is_fixed, fixed, lax.stop_gradient(found.sample(key)))
        return value, found.log_prob(value)

    own_key = jax.random.fold_in(key, variable)
    drawn, logs = for_each_particle(one_draw, own_key, len(fixed), parents, fixed, first=first)
    if_own = jnp.where(is_fixed, logs, gradient_only(logs))
    term = jnp.where(role == PROPOSED, jnp.where(is_seen, 0, -lax.stop_gradient(logs)), if_own)
    is_finite = jnp.isfinite(drawn)
    return jnp.where(is_finite, drawn, 0), jnp.where(is_finite, term, np.nan)


def _added(log_weights: Array, term: Array) -> Array:
    """Once a draw has no weight, what follows may be undefined and does not matter."""
    return jnp.where(log_weights == -np.inf, log_weights, log_weights + term)


def _one_by_one(nodes: Sequence[_Node], steps: Array, values: Array) -> tuple[Array, Array]:
    def run(carry: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], None]:
        values, last_variable, last_drawn, log_weights = carry
        # Written a step late: were it fused with the reading of parents, XLA would copy the chunk.
        values = set_row(values, last_variable, last_drawn)
        drawn, term = lax.switch(step[0], nodes, values, step)
        return (values, step[2], drawn, _added(log_weights, term)), None

    start = values, jnp.int32(0), values[0], jnp.zeros(values.shape[1])
    (values, last_variable, last_drawn, log_weights), _ = lax.scan(run, start, steps)
    return set_row(values, last_variable, last_drawn), log_weights


def _in_layers(nodes: Sequence[_Node], layers: list[Array], values: Array) -> tuple[Array, Array]:
    def run(carry: tuple[Array, Array], layer: list[Array]) -> tuple[tuple[Array, Array], None]:
        values, log_weights = carry
        results = [
            jax.vmap(node, (None, 0))(values, its) for node, its in zip(nodes, layer, strict=True)
        ]
        drawn, terms = map(jnp.concatenate, zip(*results, strict=True))
        _, _, variables, roles = jnp.concatenate(layer).T
        terms = jnp.where(roles[:, None] == IDLE, 0, terms)
        term = jnp.where((terms == -np.inf).any(axis=0), -np.inf, terms.sum(axis=0))
        return (set_rows(values, variables, drawn, roles != IDLE), _added(log_weights, term)), None

    return lax.scan(run, (values, jnp.zeros(values.shape[1])), layers)[0]
