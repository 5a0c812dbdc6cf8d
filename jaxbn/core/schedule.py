"""How the work on a chunk of draws is ordered, which follows the back end.

A CPU takes one node at a time, on chunks that stay in its cache, in loops whose lengths are data.
On an accelerator such a loop waits for the host at every turn. So there, nodes of one depth are
drawn together as a layer, on large chunks, in loops of fixed length. Both give the same draws.
"""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, namespace
from jaxbn.core.errors import check_choice

NO_STEP = -1

_WIDEST_LAYER = 256
_SHORTEST_SLICED, _SLICES = 2**14, 8


def on_accelerator() -> bool:
    """Whether to use the accelerator's schedule. JAXBN_SCHEDULE picks one for any back end."""
    if chosen := os.environ.get("JAXBN_SCHEDULE"):
        check_choice("JAXBN_SCHEDULE named", chosen, ("cpu", "accelerator"))
        return chosen == "accelerator"
    return jax.default_backend() != "cpu"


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


def over_draws(operation: str, term: Callable[..., Array], *arrays: Array, axis: int = -1) -> Array:
    """The reduction of elementwise `term(*arrays)` over an axis, by the ufunc named `operation`.

    XLA's CPU back end writes out all the terms, and then reduces them one at a time. Combining the
    terms of several slices first is one vectorised pass, which leaves it far less to do.
    """
    xp, length = namespace(arrays), arrays[0].shape[axis]
    ufunc = getattr(xp, operation)
    if xp is np or length < _SHORTEST_SLICED or on_accelerator():
        return ufunc.reduce(term(*arrays), axis=axis)
    ends = [length // _SLICES * number for number in range(1, _SLICES + 1)]
    *slices, rest = zip(*(jnp.split(array, ends, axis) for array in arrays), strict=True)
    total = ufunc.reduce(functools.reduce(ufunc, itertools.starmap(term, slices)), axis=axis)
    return ufunc(total, ufunc.reduce(term(*rest), axis=axis)) if length % _SLICES else total
