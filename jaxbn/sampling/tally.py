"""Weighted counts of states, accumulated chunk by chunk.

Counting each variable apart would cost as much as drawing it. So targets are packed into groups,
one scatter counts a group's joint state, and the joint counts are summed out once at the end.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import tail, weights
from jaxbn.core.arrays import Array, namespace, set_row, take
from jaxbn.core.lookup import Addresses, Scope, addresses, entry_indices
from jaxbn.core.weights import WeightSummary

# Neighbouring draws add to separate copies of a cell. That keeps the additions independent for the
# processor, and each float32 sum short.
_LANES = 8
_DRAWS_PER_CELL = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouping:
    """Where each target lies in its group's joint state, and in the flat result."""

    groups: Addresses
    group: Array  # these four have one entry per target
    stride: Array
    size: Array
    start: Array
    cells: int = field(metadata={"static": True})  # the most joint states in a group
    num_states: int = field(metadata={"static": True})


class Tally(NamedTuple):
    """`sums[..., 0]` and `sums[..., 1]` hold w and w^2, relative to the summary's shift."""

    summary: WeightSummary
    largest: (
        Array  # log weights: each lane's maximum while chunks are added, then the largest of those
    )
    sums: Array


@functools.lru_cache(maxsize=32)
def grouping(targets: tuple[Scope, ...], sizes: tuple[int, ...], chunk: int) -> Grouping:
    target_sizes = [math.prod(sizes[variable] for variable in scope) for scope in targets]
    members = _pack(target_sizes, chunk // _DRAWS_PER_CELL)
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
    where = addresses(scopes, [0] * len(scopes), sizes)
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


def empty(shape: tuple[int, ...], dtype: np.dtype, chunk: int = tail.TAIL_SIZE) -> Tally:
    largest = tail.lane_maxima(jnp.full(chunk, -np.inf, dtype))
    return Tally(weights.no_weights(dtype), largest, jnp.zeros((*shape, 2), dtype))


def add_chunk(
    joint: Tally, plan: Grouping, states: Array, log_weights: Array, count: Array
) -> Tally:
    """Add a chunk to `joint`, whose sums have shape [groups, cells, 2]."""
    chunk_summary, chunk_weights = weights.summarise(log_weights, count)
    summary, old_scale, new_scale = weights.merge(joint.summary, chunk_summary)
    powers = _with_square(chunk_weights)
    lane_starts = lax.iota(jnp.int32, len(powers)) % _LANES * plan.cells

    def add_group(group: Array, sums: Array) -> Array:
        cells = entry_indices(plan.groups, group, states) + lane_starts
        lanes = jnp.zeros((_LANES * plan.cells, 2), sums.dtype)
        lanes = lanes.at[cells].add(powers, mode="promise_in_bounds", wrap_negative_indices=False)
        counted = functools.reduce(jnp.add, lanes.reshape(_LANES, plan.cells, 2))
        updated = take(sums, group) * _with_square(old_scale) + counted * _with_square(new_scale)
        return set_row(sums, group, updated)

    return Tally(
        summary,
        jnp.maximum(joint.largest, tail.lane_maxima(log_weights)),
        lax.fori_loop(np.int32(0), np.int32(len(joint.sums)), add_group, joint.sums),
    )


def by_target(joint: Tally, plan: Grouping) -> Tally:
    """Sum each group's joint counts down to its targets' own, of shape [states, 2]."""

    def add_target(target: Array, sums: Array) -> Array:
        cell = lax.iota(jnp.int32, plan.cells)
        state = lax.rem(lax.div(cell, take(plan.stride, target)), take(plan.size, target))
        counts = take(joint.sums, take(plan.group, target))
        return sums.at[take(plan.start, target) + state].add(counts, mode="promise_in_bounds")

    start = jnp.zeros((plan.num_states, 2), joint.sums.dtype)
    return Tally(
        joint.summary,
        tail.largest(joint.largest),
        lax.fori_loop(np.int32(0), np.int32(len(plan.group)), add_target, start),
    )


def merge(first: Tally, second: Tally) -> Tally:
    summary, first_scale, second_scale = weights.merge(first.summary, second.summary)
    return Tally(
        summary,
        tail.largest(first.largest, second.largest),
        first.sums * _with_square(first_scale) + second.sums * _with_square(second_scale),
    )


def _with_square(values: Array) -> Array:
    return namespace(values).stack([values, values**2], axis=-1)
