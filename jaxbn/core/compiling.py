"""Passing users' models, which may hold anything, through `jit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxbn.core.arrays import is_eager
from jaxbn.core.pytrees import is_array, split_arrays
from jaxbn.core.workers import outermost_jit, splits_evenly


def jit_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` that traces arrays and floats, and holds integers, text and functions static.

    Any other object could change unseen between calls, so it is traced afresh each time.
    """

    def rebuilt(arrays: list[Any], rebuild: Callable[[list[Any]], Any]) -> Any:
        return function(*rebuild(arrays))

    nested = jax.jit(rebuilt, static_argnames="rebuild")

    @functools.wraps(function)
    def call(*arguments: Any, loop_length: int = 1) -> Any:
        arrays, rebuild = split_arrays(arguments)
        if not all(
            is_array(leaf) or isinstance(leaf, _IMMUTABLE) for leaf in jax.tree.leaves(arguments)
        ):
            return jax.jit(lambda arrays: rebuilt(arrays, rebuild))(arrays)
        if not is_eager(arrays):
            return nested(arrays, rebuild=rebuild)
        compiled = outermost_jit(
            rebuilt, "rebuild", one_core=not splits_evenly(loop_length), guard_reductions=True
        )
        return compiled(arrays, rebuild=rebuild)

    return call


_IMMUTABLE = (
    int,
    str,
    type(jit_arrays),
    type(jax.jit(len)),
    jax.custom_jvp,
    jax.numpy.ufunc,
    jax.sharding.Mesh,
)
