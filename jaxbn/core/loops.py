"""`lax`'s loops and branches, which also work inside a user's `jax.shard_map`.

There, an array's type says along which mesh axes it varies. A loop's carry must keep its type, and
branches must agree on theirs, so zeros that start a sum of sharded values are an error. These mark
such values as varying along every axis that the body reads. Elsewhere they are `lax`'s own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbn.core.arrays import Array


def scan(body: Callable[[Any, Any], Any], start: Any, steps: Any = None, **options: Any) -> Any:
    def blank(leaf: Array) -> Array:
        return jnp.zeros_like(leaf, shape=leaf.shape[1:])

    axes = _axes_read(lambda: (start, steps, body(start, jax.tree.map(blank, steps))))

    def step(carry: Any, data: Any) -> Any:
        carry, output = body(carry, data)
        return _varying(carry, axes), output

    return lax.scan(step, _varying(start, axes), steps, **options)


def while_loop(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], start: Any) -> Any:
    axes = _axes_read(lambda: (start, goes_on(start), body(start)))
    return lax.while_loop(goes_on, lambda carry: _varying(body(carry), axes), _varying(start, axes))


def fori_loop(lower: Array, upper: Array, body: Callable[[Array, Any], Any], start: Any) -> Any:
    axes = _axes_read(lambda: (start, upper, body(jnp.asarray(lower), start)))
    if _axes_of([lower, upper]):
        lower, upper = _varying((lower, upper), axes)
    return lax.fori_loop(
        lower, upper, lambda index, carry: _varying(body(index, carry), axes), _varying(start, axes)
    )


def cond(holds: Array, then: Callable[..., Any], otherwise: Callable[..., Any], *given: Any) -> Any:
    return lax.cond(holds, *_alike(holds, (then, otherwise), given), *given)


def switch(index: Array, branches: Sequence[Callable[..., Any]], *given: Any) -> Any:
    return lax.switch(index, _alike(index, branches, given), *given)


def varying_like(tree: Any, *others: Any) -> Any:
    """`tree`, marked as varying wherever any of the `others` does."""
    return _varying(tree, _axes_of(jax.tree.leaves(others)))


def _alike(choice: Array, branches: Sequence[Callable[..., Any]], given: Any) -> list[Any]:
    axes = _axes_read(lambda: (choice, [branch(*given) for branch in branches]))
    return [lambda *given, branch=branch: _varying(branch(*given), axes) for branch in branches]


def _axes_read(trial: Callable[[], Any]) -> frozenset[Any]:
    """It costs a trace, which is made only where JAX checks these types."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or not _axes_of([lax.pcast(jnp.zeros(()), manual, to="varying")]):
        return frozenset()
    traced = jax.make_jaxpr(trial)()
    return _axes_of(traced.consts).union(
        *(output.manual_axis_type.varying for output in traced.out_avals)
    )


def _axes_of(leaves: Sequence[Array]) -> frozenset[Any]:
    traced = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in traced))


def _varying(tree: Any, axes: frozenset[Any]) -> Any:
    def marked(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _axes_of([leaf])))
        return lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree) if axes else tree
