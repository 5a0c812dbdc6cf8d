"""How the work on a chunk of draws is ordered, which follows the device that it is on.

A CPU takes one node at a time, on chunks that stay in its cache, in loops whose lengths are data.
On an accelerator such a loop waits for the host at every turn. So there, nodes of one depth are
drawn together as a layer, on large chunks, in loops of fixed length. Both give the same draws.
"""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import Array, namespace, set_row, take
from jaxbn.core.errors import check_choice
from jaxbn.core.modes import on_cpu
from jaxbn.core.summation import RunningSum

NO_STEP = -1

_WIDEST_LAYER = 256
_LARGEST_CHUNK = 8192  # its working arrays fit in a core's cache
_LARGEST_ACCELERATOR_CHUNK = 2**21  # a chunk takes over a hundred launches, whatever its size
_SMALLEST_CHUNK = 64
_MOST_BYTES_HELD, _MOST_ACCELERATOR_BYTES = 2**25, 2**28
_NODE_DRAWS_PER_SEGMENT = 2**25  # about a tenth of a second on one core
_ACCELERATOR_MULTIPLE = 32
_SHORTEST_SLICED, _SLICES = 2**14, 8


def on_accelerator() -> bool:
    """Whether to use the accelerator's schedule. JAXBN_SCHEDULE picks one for any back end."""
    if chosen := os.environ.get("JAXBN_SCHEDULE"):
        check_choice("JAXBN_SCHEDULE named", chosen, ("cpu", "accelerator"))
        return chosen == "accelerator"
    return not on_cpu()


def chunk_size(bytes_per_draw: int, num_samples: int, for_cpu: int = _LARGEST_CHUNK) -> int:
    """A power of two, so that nearly all sample counts share one compiled kernel."""
    largest, room = for_cpu, _MOST_BYTES_HELD
    if on_accelerator():
        largest, room = _LARGEST_ACCELERATOR_CHUNK, _MOST_ACCELERATOR_BYTES
    fits = 1 << (max(room // bytes_per_draw, 1).bit_length() - 1)
    suffices = 1 << (num_samples - 1).bit_length()
    return max(_SMALLEST_CHUNK, min(largest, fits, suffices))


def cases_at_once(bytes_per_draw: int, chunk: int) -> int | None:
    """One short chunk would leave an accelerator idle. None for a CPU, whose units it fills."""
    draws = min(_MOST_ACCELERATOR_BYTES // bytes_per_draw, _LARGEST_ACCELERATOR_CHUNK)
    return max(draws // chunk, 1) if on_accelerator() else None


def segment_work() -> int:
    """The node draws that a device makes before the host hears from it."""
    return _NODE_DRAWS_PER_SEGMENT * (_ACCELERATOR_MULTIPLE if on_accelerator() else 1)


class Steps(NamedTuple):
    """The steps that one case needs. They are also the first `num_active` entries of `order`."""

    active: Array
    order: Array
    num_active: Array


def steps_where(active: Array) -> Steps:
    order = jnp.argsort(~active, stable=True).astype(jnp.int32)
    return Steps(active, order, active.sum(dtype=jnp.int32))


def sum_of_steps(term: Callable[[Array], Array], steps: Steps, start: Array) -> Array:
    """`start` plus each active step's vector."""
    if on_accelerator():
        terms = jax.vmap(term)(lax.iota(jnp.int32, len(steps.active)))
        return start + jnp.where(steps.active[:, None], terms, 0).sum(axis=0)

    def add(position: Array, total: RunningSum) -> RunningSum:
        return total.plus(term(take(steps.order, position)))

    return loops.fori_loop(np.int32(0), steps.num_active, add, RunningSum.starting_at(start)).total


def in_runs(count: int, num_draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers below `count` for a loop to take: on a CPU one at a turn, and otherwise a row of
    as many as fit. Also which of them are not padding."""
    if not on_accelerator():
        return np.arange(count, dtype=np.int32), np.ones(count, bool)
    turns = -(-count // max(_MOST_ACCELERATOR_BYTES // (4 * max(num_draws, 1)), 1)) or 1
    numbers = np.arange(count + -count % turns, dtype=np.int32).reshape(turns, -1)
    return np.minimum(numbers, count - 1), numbers < count


def folded_over(steps: Array, include: Callable[[Array, Array], Array], start: Array) -> Array:
    """`start`, after `include(step, value)` for each of a few steps. `NO_STEP` is passed over."""

    def unless_padding(value: Array, step: Array) -> tuple[Array, None]:
        if on_accelerator():
            return jnp.where(step == NO_STEP, value, include(jnp.maximum(step, 0), value)), None
        return loops.cond(step == NO_STEP, lambda: value, lambda: include(step, value)), None

    return loops.scan(unless_padding, start, steps)[0]


def rows_where(needed: Array, row: Callable[[Array], Any], together: int) -> Any:
    """`row(number)` for each number, stacked. A CPU leaves zeros in those that are not needed."""
    numbers = lax.iota(jnp.int32, len(needed))
    if on_accelerator():
        return lax.map(row, numbers, batch_size=together)

    def if_needed(_: None, number: Array) -> tuple[None, Any]:
        return None, _or_zeros(take(needed, number), lambda: row(number))

    return loops.scan(if_needed, None, numbers)[1]


def with_rows_updated(
    updated: Callable[[Array, Array], Array], rows: Array, together: int
) -> Array:
    """Each row replaced by `updated(number, rows)`. An accelerator takes so many `together`."""
    if on_accelerator():
        numbers = lax.iota(jnp.int32, len(rows))
        return lax.map(lambda number: updated(number, rows), numbers, batch_size=together)
    return loops.fori_loop(
        np.int32(0),
        np.int32(len(rows)),
        lambda at, rows: set_row(rows, at, updated(at, rows)),
        rows,
    )


def on_one_core(count: Array, updated: Callable[[Array, Array], Array], start: Array) -> Array:
    """`start`, after `count` turns of an elementwise update that takes a few microseconds.

    Inside a user's `jit`, XLA would hand half of each turn to another core, which takes longer
    than the whole. It never does so for an update in place, of a row that it cannot foresee.
    """
    row = (count < 0).astype(jnp.int32)

    def turn(number: Array, rows: Array) -> Array:
        return set_row(rows, row, updated(number, take(rows, row)))

    return loops.fori_loop(np.int32(0), count, turn, jnp.broadcast_to(start, (2, *start.shape)))[0]


def apart_on_one_core(step: Array, work: Callable[[], Array]) -> Array:
    """`apart`, and written in place at an offset that XLA cannot foresee, as in `on_one_core`."""
    if on_accelerator():
        return work()

    def in_place() -> Array:
        values = work()
        room = jnp.zeros((len(values) + 1, *values.shape[1:]), values.dtype)
        offset = (step < 0).astype(jnp.int32)
        return lax.dynamic_update_slice_in_dim(
            room, values, offset, 0, allow_negative_indices=False
        )

    return apart(step, in_place)[:-1]


def apart(step: Array, work: Callable[[], Any]) -> Any:
    """`work()`, fused with nothing outside it. On the CPU, a kernel that both looks up a step's
    data and reads an array in several places is not vectorised. A branch is a wall to fusion."""
    return work() if on_accelerator() else _or_zeros(step >= 0, work)


def _or_zeros(holds: Array, work: Callable[[], Any]) -> Any:
    like = jax.eval_shape(work)
    return loops.cond(
        holds, work, lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
    )


def layers_if_used(
    steps: Iterable[tuple[int, Sequence[int]]], widest: int = _WIDEST_LAYER
) -> np.ndarray | None:
    return layers_of(steps, widest) if on_accelerator() else None


def layers_of(
    steps: Iterable[tuple[int, Sequence[int]]], widest: int = _WIDEST_LAYER
) -> np.ndarray:
    """Steps that can run together: [layers, width] of their numbers, padded with `NO_STEP`.

    A step is the variable that it writes and those that it reads. The width is about the mean
    over depths, so that padding at most doubles the layers and triples the work.
    """
    ready_at: dict[int, int] = {}
    by_depth: dict[int, list[int]] = collections.defaultdict(list)
    for number, (written, read) in enumerate(steps):
        depth = max((ready_at.get(variable, 0) for variable in read), default=0)
        ready_at[written] = depth + 1
        by_depth[depth].append(number)
    groups = [by_depth[depth] for depth in sorted(by_depth)] or [[NO_STEP]]
    width = min(-(-sum(map(len, groups)) // len(groups)), widest)
    padded = [step for group in groups for step in (*group, *[NO_STEP] * (-len(group) % width))]
    return np.array(padded, np.int32).reshape(-1, width)


def over_draws(
    operation: str,
    term: Callable[..., Array],
    *arrays: Array,
    axis: int = -1,
    shortest: int = _SHORTEST_SLICED,
) -> Array:
    """The reduction of elementwise `term(*arrays)` over an axis, by the ufunc named `operation`.

    XLA's CPU back end writes out all the terms, and then reduces them one at a time. Combining the
    terms of several slices first is one vectorised pass, which leaves it far less to do.
    """
    xp, length = namespace(arrays), arrays[0].shape[axis]
    ufunc = getattr(xp, operation)
    if xp is np or length < shortest or on_accelerator():
        return ufunc.reduce(term(*arrays), axis=axis)
    ends = [length // _SLICES * number for number in range(1, _SLICES + 1)]
    *slices, rest = zip(*(jnp.split(array, ends, axis) for array in arrays), strict=True)
    total = ufunc.reduce(functools.reduce(ufunc, itertools.starmap(term, slices)), axis=axis)
    return ufunc(total, ufunc.reduce(term(*rest), axis=axis)) if length % _SLICES else total
