"""Weighted counts of states, accumulated chunk by chunk.

Counting each variable apart would cost as much as drawing it. So targets are packed into groups,
one scatter counts a group's joint state, and the joint counts are summed out once at the end.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, float_dtype, folded, namespace, take
from jaxbn.core.lookup import Addresses, Scope, addresses, entry_indices, narrowed
from jaxbn.core.schedule import in_runs, with_rows_updated

# Neighbouring draws add to separate copies of a cell. That keeps the additions independent for the
# processor, and each float32 sum short.
_FEWEST_LANES, _DRAWS_PER_LANE = 8, 1024
_LANE_GAP = 8  # a processor confuses addresses that are a multiple of 4 kB apart
_DRAWS_PER_CELL, _MOST_CELLS = 32, 256
_SUMS_AT_ONCE = 2**26  # on an accelerator, over the groups that are counted together


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouping:
    """Where each target lies in its group's joint state, and in the flat result."""

    groups: Addresses
    group: AnyArray  # these four have one entry per target
    stride: AnyArray
    size: AnyArray
    start: AnyArray
    cells: int = field(metadata={"static": True})  # the most joint states in a group
    num_states: int = field(metadata={"static": True})


@functools.lru_cache(maxsize=32)
def grouping(targets: tuple[Scope, ...], sizes: tuple[int, ...], chunk: int) -> Grouping:
    target_sizes = [math.prod(sizes[variable] for variable in scope) for scope in targets]
    members = _pack(target_sizes, min(chunk // _DRAWS_PER_CELL, _MOST_CELLS))
    group, stride = np.zeros((2, len(targets)), np.int32)
    cells = 1
    for index, its_targets in enumerate(members):
        step = 1
        for target in reversed(its_targets):
            group[target], stride[target] = index, step
            step *= target_sizes[target]
        cells = max(cells, step)
    scopes = [sum((targets[target] for target in its_targets), ()) for its_targets in members]
    starts = np.cumsum([0, *target_sizes], dtype=np.int32)
    where = narrowed(addresses(scopes, [0] * len(scopes), sizes), cells)
    return Grouping(where, group, stride, np.diff(starts), starts[:-1], cells, int(starts[-1]))


def _pack(sizes: Sequence[int], capacity: int) -> list[list[int]]:
    """Start each group with the largest target left, and fill it up with the smallest."""
    left = sorted(range(len(sizes)), key=sizes.__getitem__)
    groups, smallest = [], 0
    while smallest < len(left):
        group = [left.pop()]
        cells = sizes[group[0]]
        while smallest < len(left) and cells * max(sizes[left[smallest]], 2) <= capacity:
            cells *= max(sizes[left[smallest]], 2)
            group.append(left[smallest])
            smallest += 1
        groups.append(group)
    return groups


def no_counts(plan: Grouping) -> AnyArray:
    """For each joint state of each group, sums of w and w^2."""
    return np.zeros((len(plan.groups.offset), plan.cells, 2), float_dtype())


def with_counts(
    joint: Array, plan: Grouping, states: Array, weights: Array, old_scale: Array, new_scale: Array
) -> Array:
    """With a chunk added, once each side's weights are multiplied by its scale."""
    powers, states = jnp.stack([weights, weights**2], axis=-1), lax.stop_gradient(states)
    num_lanes = max(len(powers) // _DRAWS_PER_LANE, _FEWEST_LANES)
    lane_length = plan.cells + _LANE_GAP
    lane_starts = lax.rem(lax.iota(jnp.int32, len(powers)), np.int32(num_lanes)) * lane_length

    def updated(group: Array, sums: Array) -> Array:
        cells = entry_indices(plan.groups, group, states) + lane_starts
        lanes = jnp.zeros((num_lanes * lane_length, 2), sums.dtype)
        lanes = lanes.at[cells].add(powers, mode="promise_in_bounds", wrap_negative_indices=False)
        counted = folded(jnp.add, lanes.reshape(num_lanes, lane_length, 2)[:, : plan.cells], [0])
        return rescaled(take(sums, group), old_scale) + rescaled(counted, new_scale)

    together = max(_SUMS_AT_ONCE // (num_lanes * plan.cells + len(powers)), 1)
    return with_rows_updated(updated, jnp.asarray(joint), together)


def rescaled(sums: Array, scale: Array) -> Array:
    """Sums with w and then with w^2, once every weight is multiplied by `scale`."""
    return sums * namespace(scale).where(np.arange(sums.shape[-1]) == 0, scale, scale**2)


def by_target(joint: Array, plan: Grouping) -> Array:
    """Sum each group's joint counts down to its targets' own, of shape [states, 2]."""

    def add_targets(sums: Array, run: tuple[Array, Array]) -> tuple[Array, None]:
        group, *layout = (
            take(its, run[0]) for its in (plan.group, plan.stride, plan.size, plan.start)
        )
        stride, size, start = (its[..., None] for its in layout)
        states = start + lax.iota(jnp.int32, plan.cells) // stride % size
        states = jnp.where(run[1][..., None], states, plan.num_states)
        return sums.at[states].add(take(joint, group), mode="drop"), None

    start = jnp.zeros((plan.num_states, 2), joint.dtype)
    return loops.scan(add_targets, start, in_runs(len(plan.group), plan.cells))[0]
