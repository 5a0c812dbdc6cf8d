"""The log probability of draws as a differentiable function of the tables."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, safe_log, take
from jaxbn.core.lookup import Scope, addresses, entry_indices, flattened


def log_product(
    scopes: Sequence[Scope], tables: Sequence[Array], sizes: Sequence[int], states: Array
) -> Array:
    """For each draw in `states[variables, draws]`, the log of the product of the tables' entries."""
    if not tables:
        return jnp.zeros(states.shape[1])
    offsets = np.cumsum([0, *(table.size for table in tables[:-1])])
    where = jax.tree.map(jnp.asarray, addresses(scopes, offsets, sizes))
    logs = jnp.asarray(safe_log(flattened(tables)), float)

    @jax.checkpoint  # the backward pass finds the indices again, and so stores none
    def add_table(total: Array, table: Array) -> tuple[Array, None]:
        return total + take(logs, entry_indices(where, table, states)), None

    return lax.scan(
        add_table, jnp.zeros(states.shape[1], logs.dtype), lax.iota(jnp.int32, len(tables))
    )[0]
