"""Small discrete CPDs as tables, so that every method and every file format serves them."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxbn.core.arrays import Array, is_traced, to_host
from jaxbn.core.lookup import Scope
from jaxbn.core.precision import kept_positive
from jaxbn.model.base import Model, cpds_of, structure_of
from jaxbn.model.cpds import Node
from jaxbn.model.custom import Custom, identified
from jaxbn.model.distributions import as_categorical
from jaxbn.model.domain import Domain
from jaxbn.model.network import Network
from jaxbn.model.nodes import kernel_for
from jaxbn.model.table import Table

_MOST_ENTRIES_EXPANDED = 2**20  # over all CPDs
_LOG_NEVER = -1e4  # a logit so low is how people write a zero


def tabulated(model: Model) -> Any:
    """The network with every CPD as a table, if it is discrete and that is small; else
    unchanged.
    """
    structure = structure_of(model)
    if structure.tabular or structure.domain.continuous or not isinstance(model, Network):
        return model
    others = [
        (scope, cpd)
        for scope, cpd in zip(structure.scopes, cpds_of(model), strict=True)
        if isinstance(cpd, Node)
    ]
    if (
        sum(math.prod(structure.domain.sizes[index] for index in scope) for scope, _ in others)
        > _MOST_ENTRIES_EXPANDED
    ):
        return model
    return model.replace(
        {
            model.variables[scope[-1]]: _as_table(structure.domain, scope, cpd)
            for scope, cpd in others
        }
    )


def _as_table(domain: Domain, scope: Scope, cpd: Node) -> Table:
    """An entry too small for its floats is kept just above zero, for `underflow_matters` to see."""
    shape = tuple(domain.sizes[index] for index in scope)
    function, arrays, width, _ = kernel_for(domain, scope, cpd)
    states = np.indices(shape[:-1]).reshape(len(shape) - 1, math.prod(shape[:-1])).T
    rows = np.pad(states, [(0, 0), (0, width - states.shape[1])]) * 1.0
    is_ours, is_known = not isinstance(function, Custom), not is_traced(arrays)
    if isinstance(function, Custom):
        function = identified(function, arrays, draws=False)
        is_known &= function.behaviour.is_repeatable
    if is_known:
        with jax.core.eval_context(), jax.enable_x64(is_ours or jax.enable_x64.value):
            probs, logs = to_host(_rows(function, arrays, rows))
        smallest = np.maximum(np.exp(logs), np.finfo(np.float64).tiny)
        probs = np.where((probs < 1e-30) & (logs > _LOG_NEVER), smallest, probs)
    else:
        probs, logs = _rows(function, arrays, rows)
        probs = kept_positive(probs, logs > _LOG_NEVER)
    return Table(probs.reshape(shape), parents=cpd.parents, states=cpd.states)


@functools.partial(jax.jit, static_argnums=0)
def _rows(function: Any, arrays: Any, parents: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda row: as_categorical(function(arrays, row))[:2])(parents)
