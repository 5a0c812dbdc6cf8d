"""Users' models as pytrees: declaring ours, and passing theirs through `jit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbn.core.arrays import is_eager
from jaxbn.core.workers import outermost_jit, splits_evenly

Class = TypeVar("Class", bound=type)


def pytree_of_fields(cls: Class) -> Class:
    """Register a dataclass whose `__post_init__` checks its fields. Unflattening skips the checks,
    since gradients and batches have the same structure but are not valid models."""
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata.get("static")]
    names = [field.name for field in fields if field.name not in static]

    def flatten(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names]
        return children, tuple(getattr(node, name) for name in static)

    def unflatten(settings: tuple[Any, ...], values: Any) -> Any:
        node: Any = object.__new__(cls)
        node.__dict__.update(zip((*names, *static), (*values, *settings), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | float)


def is_float(leaf: Any) -> bool:
    return is_array(leaf) and jax.dtypes.issubdtype(jax.dtypes.result_type(leaf), np.floating)


def split_arrays(
    tree: Any, wanted: Callable[[Any], bool] = is_array
) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The wanted leaves, and a function that rebuilds the tree around new values for them."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if wanted(leaf) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if wanted(leaf)], _Rebuild(
        structure, others, tuple(map(type, others))
    )


@dataclasses.dataclass(frozen=True)
class _Rebuild:
    structure: Any
    others: tuple[Any, ...]
    types: tuple[type, ...]  # so that 1 and True do not share compiled code

    def __call__(self, arrays: list[Any]) -> Any:
        values = iter(arrays)
        return self.structure.unflatten(
            next(values) if other is None else other for other in self.others
        )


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


_IMMUTABLE = (int, str, type(jit_arrays), type(jax.jit(len)), jax.custom_jvp, jax.numpy.ufunc)
