"""Sums and loops in few kernels, for an accelerator.

There, a pass over some thousands of values is over sooner than the next one can be launched.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import Array

Parts: TypeAlias = tuple[Any, ...]
Plus: TypeAlias = Callable[[Parts, Parts], Parts]

_WINDOW = 16  # XLA cuts a longer one up
_MOST_SUMMED_DIRECTLY = 512


def reduced(plus: Plus, vectors: Parts, nothing: Parts) -> Parts:
    """By rows and then over them, in two launches. `plus` must leave a sum with `nothing` as is."""
    rows = _in_rows(vectors, nothing, math.isqrt(len(vectors[0])))
    return lax.reduce(lax.reduce(rows, nothing, plus, [1]), nothing, plus, [0])


def running_sums(plus: Plus, vectors: Parts) -> Parts:
    """Of integers. `jnp.cumsum` goes on cutting up even a short vector, at a launch a level."""
    size, zeros = len(vectors[0]), tuple(np.zeros((), its.dtype) for its in vectors)
    if size <= _MOST_SUMMED_DIRECTLY:
        is_earlier = jnp.tri(size, dtype=bool)
        return lax.reduce(tuple(its * is_earlier for its in vectors), zeros, plus, [1])
    rows = _in_rows(vectors, zeros, _WINDOW)
    within = lax.reduce_window(rows, zeros, plus, [1, _WINDOW], [1, 1], [(0, 0), (_WINDOW - 1, 0)])
    before = running_sums(plus, tuple(jnp.pad(its[:-1, -1], (1, 0)) for its in within))
    return tuple(its.ravel()[:size] for its in plus(within, tuple(its[:, None] for its in before)))


def _in_rows(vectors: Parts, fillers: Parts, width: int) -> Parts:
    return tuple(
        jnp.pad(its, (0, -len(its) % width), constant_values=filler).reshape(-1, width)
        for its, filler in zip(vectors, fillers, strict=True)
    )


def scan_in_runs(
    step: Callable[[Any, Any], Any], finish: Callable[[Any], Any], start: Any, steps: Any, run: int
) -> Any:
    """`lax.scan`, with `finish` applied to each step's output, and to `run` of them at once."""

    def one(carry: Any, data: Any) -> Any:
        carry, output = step(carry, data)
        return carry, finish(output)

    def several(carry: Any, data: Any) -> Any:
        # Two steps a turn can write into each other's memory, and so need no copies.
        carry, outputs = loops.scan(step, carry, data, unroll=2)
        return carry, jax.vmap(finish)(outputs)

    length = len(jax.tree.leaves(steps)[0])
    if run == 1 or length < run:
        return loops.scan(one, start, steps)
    num_runs, whole = length // run, length // run * run

    def in_runs(leaf: Array) -> Array:
        return leaf[:whole].reshape(num_runs, run, *leaf.shape[1:])

    carry, most = loops.scan(several, start, jax.tree.map(in_runs, steps))
    carry, rest = loops.scan(one, carry, jax.tree.map(lambda leaf: leaf[whole:], steps))
    return carry, jax.tree.map(
        lambda most, rest: jnp.concatenate([most.reshape(whole, *rest.shape[1:]), rest]), most, rest
    )
