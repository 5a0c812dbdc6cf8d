"""Pieces for gradients through random draws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, is_traced
from jaxbn.core.errors import JaxbnError
from jaxbn.core.fingerprints import traced_afresh
from jaxbn.core.loops import varying_like
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.pytrees import is_float


@jax.custom_jvp
def gradient_only(values: Array) -> Array:
    """Zeros that have the derivative of `values`. With no gradient asked for, they cost nothing.

    Added to a log weight, the log probability of a draw makes up for autodiff not seeing the draw.
    """
    # XLA drops the select. Without it, `vmap` would batch the derivative and not the zeros.
    return jax.lax.select(False, values, jnp.zeros_like(values))


@gradient_only.defjvp
@in_standard_modes
def _gradient_only_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    zeros = batch_first(_differentiable_zeros(primals[0]))
    return zeros, jnp.where(jnp.isfinite(primals[0]), tangents[0], 0)


def batch_first(tree: Any) -> Any:
    """Unchanged, but with any axis of `vmap` in front. JAX takes it that a function and its custom
    rule lay their results out alike, so both must end in this."""
    return jax.tree.map(lambda leaf: jax.lax.select(True, leaf, jnp.zeros_like(leaf)), tree)


def _differentiable_zeros(values: Array) -> Array:
    """For a rule's own result. In a loop, JAX keeps no custom rule for a second derivative."""
    finite = jnp.where(jnp.isfinite(values), values, 0)
    return finite - jax.lax.stop_gradient(finite)


def refusing_gradients(values: Any, reason: str) -> Any:
    """`values` unchanged, but an error to differentiate."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise JaxbnError(reason)

    guarded = jax.custom_jvp(lambda values: values)
    guarded.defjvp(refuse)
    return guarded(values)


def refusing_gradients_in(causes: Any, values: Any, reason: str) -> Any:
    """`values` unchanged, with their own gradient. It is an error to differentiate the `causes`."""
    if not is_traced(causes):
        return values
    # Tied to the values, since JAX may drop what nothing uses before it differentiates.
    keep = refusing_gradients((jnp.bool_(True), causes), reason)[0]
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, jnp.zeros_like(leaf)), values)


def without_gradients(work: Callable[[], Any], reason: str) -> Any:
    """`work()`, which it is an error to differentiate in anything that it closes over."""
    traced, results = traced_afresh(work)
    values = results.unflatten(jax.core.eval_jaxpr(traced.jaxpr, traced.consts))
    return refusing_gradients_in(list(filter(is_float, traced.consts)), values, reason)


@jax.custom_jvp
def with_no_gradient_where(is_undefined: Array, values: Array) -> Array:
    """`values` unchanged, but with a derivative of NaN where they have none."""
    return values


@with_no_gradient_where.defjvp
@in_standard_modes
def _with_no_gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return with_no_gradient_where(*primals), tangents[1] * jnp.where(primals[0], np.nan, 1)


def held_constant(tree: Any) -> Any:
    """`stop_gradient` that leaves known values known, for work on the host."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        tree,
    )


def with_gradient_of(
    function: Callable[[Any, Any], Any], values: Any, tunable: Any, fixed: Any
) -> Any:
    """`values`, with the derivative in `tunable` of `function(tunable, fixed)`.

    The function is not even traced unless a gradient is asked for, so it must close over no tracer.
    """

    @in_standard_modes
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        found, changes = jax.jvp(lambda at: function(at, primals[2]), primals[1:2], tangents[1:2])
        same = jax.tree.map(
            lambda old, new: old + _differentiable_zeros(new), held_constant(primals[0]), found
        )
        return varying_like((batch_first(same), changes), primals)

    attached = jax.custom_jvp(lambda values, tunable, fixed: batch_first(values))
    attached.defjvp(rule)
    values = varying_like(held_constant(values), tunable, fixed)
    return attached(values, tunable, held_constant(fixed))
