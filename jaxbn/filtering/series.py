"""Series of observations and inputs as arrays, with steps on the leading axis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, is_traced
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.model.evidence import Evidence


def as_arrays(values: Any, name: str) -> Any:
    """Lists and tuples of numbers become arrays, None in them NaN. Other containers are pytrees."""

    def is_array_like(node: Any) -> bool:
        is_numbers = type(node) is tuple and not any(
            np.ndim(leaf) for leaf in jax.tree.leaves(node)
        )
        return isinstance(node, list) or is_numbers

    def as_array(leaf: Any) -> AnyArray:
        if isinstance(leaf, jax.Array):
            return leaf
        if is_traced(leaf):
            return jnp.asarray(leaf)
        try:
            array = np.asarray(leaf)
            if array.dtype.kind not in "biufO":
                raise ValueError
            if array.dtype.kind == "O":  # None or pandas.NA among numbers
                gaps = [
                    np.nan if item is None or type(item).__name__ == "NAType" else item
                    for item in array.flat
                ]
                array = np.array(gaps, float).reshape(array.shape)
        except (TypeError, ValueError):
            raise JaxbnError(
                f"{name} must be numbers, in rows of equal length, not {quoted(leaf)}. "
                "For series of unequal length, see jaxbn.pad_series."
            ) from None
        return np.where(leaf.mask, np.nan, array) if np.ma.isMaskedArray(leaf) else array

    return jax.tree.map(as_array, values, is_leaf=is_array_like)


def check_whole_numbers(data: Any) -> None:
    """JAX would wrap round those that its integers cannot hold, such as times in milliseconds."""
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu":
            narrow = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
            if (narrow != leaf).any():
                raise JaxbnError(
                    f"{leaf[narrow != leaf][0]} does not fit in 32 bits. Subtract an offset, give "
                    "floats, or turn on JAX's 64-bit mode."
                )


def num_steps_of(observations: Any, inputs: Any, batch_shape: tuple[int, ...] = ()) -> int:
    axis = len(batch_shape)
    shapes = [leaf.shape[: axis + 1] for leaf in jax.tree.leaves((observations, inputs))]
    if (
        not jax.tree.leaves(observations)
        or len(set(shapes)) > 1
        or shapes[0][:axis] != batch_shape
        or not all(shapes[0][axis:] or (0,))
    ):
        wanted = ", ".join([*map(str, batch_shape), "steps"])
        raise JaxbnError(
            f"The observations and any inputs must all start with the axes ({wanted}), with at "
            f"least one step, but start with {', '.join(map(str, shapes)) or 'nothing'}."
        )
    return shapes[0][axis]


def pad_series(series: Sequence[Any]) -> tuple[Any, np.ndarray]:
    """Series of unequal length as one batch, and their `lengths`, as the filters take them.

    >>> import jaxbn
    >>> observations, lengths = jaxbn.pad_series([[1.0, 2.0, 3.0], [4.0]])
    >>> observations.shape, lengths.tolist()
    ((2, 3), [3, 1])
    """
    arrays = [one if isinstance(one, Evidence) else as_arrays(one, "A series") for one in series]
    if not arrays:
        raise JaxbnError("There are no series to pad.")
    lengths = np.array([num_steps_of(one, None) for one in arrays], np.int32)

    def stacked(*leaves: Array) -> AnyArray:
        # The padding is never used, but repeating the last step keeps it valid for any model.
        return np.stack(
            [
                np.asarray(leaf)[np.minimum(np.arange(lengths.max()), len(leaf) - 1)]
                for leaf in leaves
            ]
        )

    try:
        return jax.tree.map(stacked, *arrays), lengths
    except ValueError:
        raise JaxbnError("The series must be alike in all but their length.") from None
