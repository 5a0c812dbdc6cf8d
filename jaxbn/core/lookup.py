"""Many tables of different shapes in one flat array, with their shapes held as data.

A loop over such tables compiles once, in a time that does not depend on how many there are.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, is_traced, namespace, over_cases, take
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.packing import Packed, states_of
from jaxbn.core.schedule import in_runs, on_accelerator, on_one_core

Scope: TypeAlias = tuple[int, ...]  # the variable on each axis of a table

_MOST_SLICES = 8


class Addresses(NamedTuple):
    """How an assignment picks an entry of each table: offset + sum of state * stride."""

    offset: AnyArray  # [tables]
    arity: AnyArray  # [tables]
    variable: AnyArray  # [tables, largest arity]
    stride: AnyArray  # [tables, largest arity]


def addresses(
    scopes: Sequence[Scope], offsets: Iterable[int], sizes: Sequence[int], *, rows: bool = False
) -> Addresses:
    """Addresses of row-major tables. With `rows`, of their rows: the last axis is left out."""
    width = max(map(len, scopes), default=1)
    variable, stride = np.zeros((2, len(scopes), max(width, 1)), np.int32)
    for table, scope in enumerate(scopes):
        step = 1
        for axis in reversed(range(len(scope))):
            variable[table, axis], stride[table, axis] = scope[axis], step
            step *= sizes[scope[axis]]
    arity = np.array([len(scope) - rows for scope in scopes], np.int32)
    return Addresses(np.fromiter(offsets, np.int32), arity, variable, stride)


def strides_of(scope: Sequence[int], sizes: Sequence[int]) -> dict[int, int]:
    """Of each variable, in a row-major table."""
    strides, stride = {}, 1
    for variable in reversed(scope):
        strides[variable], stride = stride, stride * sizes[variable]
    return strides


def narrowed(where: Addresses, largest_table: int) -> Addresses:
    """With 16-bit strides if they suffice. Vector units add up those three times as fast."""
    is_small = largest_table < 2**16
    return where._replace(stride=where.stride.astype(np.uint16)) if is_small else where


def entry_indices(where: Addresses, table: Array, states: Array | Packed) -> Array:
    """For each draw in `states[variables, draws]`, its flat index into one table."""
    variable, stride = take(where.variable, table), take(where.stride, table)
    dtype, arity, offset = stride.dtype, take(where.arity, table), take(where.offset, table)

    if on_accelerator():
        stride = jnp.where(np.arange(len(stride)) < arity, stride, 0)
        terms = states_of(states, variable).astype(jnp.int32) * stride[:, None]
        return offset + terms.sum(axis=0, dtype=jnp.int32)

    def add_axis(axis: Array, index: Array) -> Array:
        return index + states_of(states, take(variable, axis)).astype(dtype) * take(stride, axis)

    loop = (
        on_one_core
        if isinstance(states, Packed)
        else functools.partial(loops.fori_loop, np.int32(0))
    )
    return offset + loop(arity, add_axis, jnp.zeros(states.shape[1], dtype))


def run_indices(where: Addresses, tables: Array, states: Array | Packed) -> Array:
    """`entry_indices`, for one turn of a loop over `schedule.in_runs`."""
    return over_cases(lambda table: entry_indices(where, table, states), tables.ndim)(tables)


class RowGroups(NamedTuple):
    """Tables stacked by row length, so that work on rows takes one operation for each length."""

    members: tuple[tuple[int, ...], ...]  # the tables in each group
    offsets: tuple[int, ...]  # of each table, once the groups are flattened and joined
    size: int

    def stack(self, tables: Sequence[Array]) -> list[Array]:
        xp = namespace(tables)
        return [
            xp.concatenate([xp.asarray(tables[table]).reshape(-1) for table in group]).reshape(
                -1, tables[group[0]].shape[-1]
            )
            for group in self.members
        ]


def row_groups(shapes: Sequence[Sequence[int]]) -> RowGroups:
    by_length: dict[int, list[int]] = {}
    for table, shape in enumerate(shapes):
        by_length.setdefault(shape[-1], []).append(table)
    members = tuple(tuple(by_length[length]) for length in sorted(by_length))
    offsets, size = [0] * len(shapes), 0
    for group in members:
        for table in group:
            offsets[table] = size
            size += math.prod(shapes[table])
    return RowGroups(members, tuple(offsets), size)


def flattened(arrays: Sequence[AnyArray], skip: int = 0) -> AnyArray:
    """The arrays end to end, after the first `skip` axes."""
    if len(arrays) > _MOST_SLICES and is_traced(arrays):
        return _flattened_once(list(arrays), skip)
    return _joined(arrays, skip)


def _joined(arrays: Sequence[AnyArray], skip: int) -> AnyArray:
    rows = [array.reshape(*array.shape[:skip], math.prod(array.shape[skip:])) for array in arrays]
    return namespace(arrays).concatenate(rows, axis=-1) if rows else np.zeros(0)


_joined_by_gathers = jax.custom_jvp(_joined, nondiff_argnums=(1,))
_flattened_once = jax.jit(_joined_by_gathers, static_argnums=1)


@functools.partial(_joined_by_gathers.defjvp, symbolic_zeros=True)
@in_standard_modes
def _scattered_tangents(skip: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The transpose of a concatenation is a slice for each array, and XLA compiles a kernel for
    each slice. That of these scatters is gathers, which share a kernel if they share a shape."""
    joined = _joined(primals[0], skip)
    change, first = jnp.zeros_like(joined), 0
    for array, tangent in zip(primals[0], tangents[0], strict=True):
        places = first + np.arange(math.prod(array.shape[skip:]), dtype=np.int32)[:, None]
        first += places.size
        if not isinstance(tangent, SymbolicZero):
            axes = lax.ScatterDimensionNumbers(tuple(range(skip)), (skip,), (skip,))
            options: Any = {"unique_indices": True, "mode": "promise_in_bounds"}
            entries = tangent.astype(change.dtype).reshape(*array.shape[:skip], len(places))
            change = lax.scatter_add(change, places, entries, axes, **options)
    return joined, change


def counts_at(where: Addresses, size: int, states: Array, values: Array) -> Array:
    """For each of `size` entries, the sum of `values[draws, ...]` over the draws that pick it."""

    @jax.checkpoint
    def add_tables(counts: Array, run: tuple[Array, Array]) -> tuple[Array, None]:
        indices = jnp.where(run[1][..., None], run_indices(where, run[0], states), size)
        return counts.at[indices].add(values, mode="drop", wrap_negative_indices=False), None

    start = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return loops.scan(add_tables, start, in_runs(len(where.offset), states.shape[1]))[0]


def segment_maxima(values: Array, segments: Array, count: int) -> AnyArray:
    """Of values that are not negative."""
    if is_traced(values):
        return jax.ops.segment_max(values, segments, count)
    peaks = np.zeros(count)
    np.fmax.at(peaks, segments, values)
    return peaks
