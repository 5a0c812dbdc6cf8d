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

from jaxbn.core.arrays import AnyArray, Array


def scan(body: Callable[[Any, Any], Any], start: Any, steps: Any = None, **options: Any) -> Any:
    def blank(leaf: Array) -> Array:
        return jnp.zeros_like(leaf, shape=leaf.shape[1:])

    axes = _axes_read(lambda: (start, steps, body(_traced(start), jax.tree.map(blank, steps))))

    def step(carry: Any, data: Any) -> Any:
        carry, output = body(carry, data)
        return _varying(carry, axes), output

    return lax.scan(step, _varying(start, axes), steps, **options)


def while_loop(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], start: Any) -> Any:
    axes = _axes_read(lambda: (start, goes_on(_traced(start)), body(_traced(start))))
    return lax.while_loop(goes_on, lambda carry: _varying(body(carry), axes), _varying(start, axes))


def until(
    is_done: Callable[[Any], Array], body: Callable[[Any], Any], start: Any, most: int = 0
) -> Any:
    """A while loop. Given the `most` turns that it can take, it has a gradient."""
    if not most:
        return while_loop(lambda carry: ~is_done(carry), body, start)

    @jax.checkpoint
    def turn(carry: Any, _: None) -> tuple[Any, None]:
        return cond(is_done(carry), lambda same: same, body, carry), None

    return scan(turn, start, length=most)[0]


def fori_loop(
    lower: AnyArray, upper: AnyArray, body: Callable[[Array, Any], Any], start: Any
) -> Any:
    axes = _axes_read(lambda: (start, upper, body(*_traced((lower, start)))))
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
    axes = _axes_read(lambda: (choice, [branch(*_traced(given)) for branch in branches]))
    return [lambda *given, branch=branch: _varying(branch(*given), axes) for branch in branches]


def _traced(tree: Any) -> Any:
    """As a loop would hand it to its body."""
    return jax.tree.map(jnp.asarray, tree)


def has_typed_axes() -> bool:
    """Whether this is inside a `shard_map` that checks along which axes each array varies."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return bool(manual and _axes_of([lax.pcast(jnp.zeros(()), manual, to="varying")]))


def _axes_read(trial: Callable[[], Any]) -> frozenset[Any]:
    """It costs a trace, which is made only where JAX checks these types."""
    if not has_typed_axes():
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
