"""The one optimisation loop, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.core.pytrees import is_float, split_arrays


class Tuning(NamedTuple):
    """A tuned proposal, and its `history`: the "loss" at each step, and most often the "ess"."""

    proposal: Any
    history: dict[str, Array]


def checked_optimizer(optimizer: Any, learning_rate: float, num_steps: int) -> Any:
    """The caller's, or Adam with a rate that falls to nothing."""
    import optax  # here, since importing it would slow down every command

    if optimizer is None:
        return optax.with_extra_args_support(
            optax.adam(optax.cosine_decay_schedule(learning_rate, num_steps))
        )
    if not hasattr(optimizer, "init") or not hasattr(optimizer, "update"):
        raise JaxbnError(
            f"optimizer must be an Optax one, such as optax.adam(0.1), not {quoted(optimizer)}."
        )
    return optax.with_extra_args_support(optimizer)


def descend(
    key: Key,
    loss: Callable[[Any, Key], tuple[Array, dict[str, Array]]],
    start: Any,
    optimizer: Any,
    num_steps: int,
) -> tuple[Any, dict[str, Array]]:
    """`loss(parameters, key)` also gives figures to record. A non-finite step is skipped."""

    def step(carry: tuple[Any, Any], key: Key) -> tuple[tuple[Any, Any], dict[str, Array]]:
        parameters, state = carry
        (value, figures), gradient = jax.value_and_grad(loss, has_aux=True)(parameters, key)
        updates, state = optimizer.update(
            gradient,
            state,
            parameters,
            value=value,
            grad=gradient,
            value_fn=lambda other: loss(other, key)[0],
        )
        moved = (
            jax.tree.map(lambda old, change: (old + change).astype(old.dtype), parameters, updates),
            state,
        )
        is_finite = jnp.stack(
            [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(moved[0])]
        ).all()
        return jax.tree.map(lambda new, old: jnp.where(is_finite, new, old), moved, carry), {
            "loss": jnp.where(is_finite, value, jnp.nan),
            **figures,
        }

    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), start)
    (parameters, _), history = loops.scan(
        step, (start, optimizer.init(start)), jax.random.split(key, num_steps)
    )
    return parameters, history


def descend_fields(
    key: Key,
    loss: Callable[[Any, Key], tuple[Array, dict[str, Array]]],
    tree: Any,
    optimizer: Any,
    num_steps: int,
) -> tuple[Any, dict[str, Array]]:
    """`descend` on the floats of a user's pytree, whose other leaves stay as they are.

    The optimiser sees that same tree, with None for the others, so that masks and labels fit it.
    """
    floats = jax.tree.map(lambda leaf: leaf if is_float(leaf) else None, tree)
    arrays, rebuild = split_arrays(tree, is_float)
    if not arrays:
        raise JaxbnError(
            "There is no float to tune. Give a pytree, such as a NamedTuple of floats."
        )

    def whole_loss(floats: Any, key: Key) -> tuple[Array, dict[str, Array]]:
        return loss(rebuild(jax.tree.leaves(floats)), key)

    run = jit_arrays()(lambda key, floats: descend(key, whole_loss, floats, optimizer, num_steps))
    tuned, history = run(key, floats)
    return rebuild(jax.tree.leaves(tuned)), history
