"""Products and sums of tables with many short axes, arranged to give NumPy long inner loops."""

import heapq
import itertools
import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, folded, is_traced
from jaxbn.core.lookup import Scope

_SHORT_LOOP = 16
_SMALL_TABLE = 512


def combined(tables: Sequence[Array], operation: Callable[[AnyArray, AnyArray], AnyArray]) -> Array:
    """The tables folded by `operation`, the two smallest first, so that few steps are full size."""
    heap = [(table.size, number, table) for number, table in enumerate(tables)]
    heapq.heapify(heap)
    # A result waits behind its equals, so that many like tables make a tree, which rounds less.
    for number in range(len(tables), 2 * len(tables) - 1):
        (_, _, first), (_, _, second) = heapq.heappop(heap), heapq.heappop(heap)
        both = operation(first, second)
        heapq.heappush(heap, (both.size, number, both))
    return heap[0][2]


def reduced(operation: Literal["add", "maximum"], table: Array, axes: Iterable[int]) -> Array:
    if is_traced(table):
        return folded(getattr(jnp, operation), table, axes)
    return getattr(np, operation).reduce(np.asarray(table), axis=tuple(axes))


def summed_to(table: AnyArray, scope: Scope, keep: Container[int]) -> AnyArray:
    """Sum out the variables of `scope` that are not in `keep`. Axes after the scope's stay."""
    dropped = tuple(axis for axis, variable in enumerate(scope) if variable not in keep)
    if not dropped:
        return table
    if table.size <= _SMALL_TABLE or is_traced(table):
        return reduced("add", table, dropped)
    shape, before, axis = table.shape, 1, 0
    for is_kept, run in itertools.groupby(variable in keep for variable in scope):
        count = len(list(run))
        length, axis = math.prod(shape[axis : axis + count]), axis + count
        if is_kept:
            before *= length
        else:
            table = _middle_sum(table.reshape(before, length, -1))
    return table.reshape([size for axis, size in enumerate(shape) if axis not in dropped])


def _middle_sum(table: AnyArray) -> AnyArray:
    before, length, after = table.shape
    if after >= _SHORT_LOOP:
        return table.sum(axis=1)
    if length * after > _SMALL_TABLE:
        return np.ones(length, table.dtype) @ table
    return table.reshape(before, -1) @ np.tile(np.eye(after, dtype=table.dtype), (length, 1))
