"""`Tally`: streamed weighted sums, and the loops that add to one until a stopping rule is met.

Draws come in parts. Each part is tallied from zero and then merged, in order. That keeps float32
sums short, lets cores and devices work apart, and gives places to stop. The parts do not depend on
the number of cores or devices, so neither does the answer.
"""

import contextlib
import time
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbn.core import loops, tail, weights
from jaxbn.core.arrays import Array, float_dtype, namespace
from jaxbn.core.devices import from_each_device, gathered, one_each
from jaxbn.core.status import Status
from jaxbn.core.weights import Estimate, WeightSummary
from jaxbn.sampling.request import Progress, Stopping


class Tally(NamedTuple):
    """`sums[..., 0]` holds sums with w, and the rest sums with w^2, relative to the largest w."""

    summary: WeightSummary
    largest: Array  # log weights, for the tail index
    sums: Array
    centres: Array = None  # what moments are taken about, and their units; NaN until known
    is_coarse: Array = None  # whether the floats were too coarse for some node


def empty(*shape: int, num_largest: int = tail.TAIL_SIZE) -> Tally:
    dtype = float_dtype()
    largest = np.full(num_largest, -np.inf, dtype)
    return Tally(weights.no_weights(dtype), largest, np.zeros(shape, dtype))


def merge(first: Tally, second: Tally) -> Tally:
    summary, first_scale, second_scale = weights.merge(first.summary, second.summary)
    sums = rescaled(first.sums, first_scale) + rescaled(second.sums, second_scale)
    is_coarse = None if first.is_coarse is None else first.is_coarse | second.is_coarse
    largest = tail.largest(first.largest, second.largest)
    return Tally(summary, largest, sums, second.centres, is_coarse)


def rescaled(sums: Array, scale: Array) -> Array:
    """The sums once every weight is multiplied by `scale`."""
    return sums * namespace(scale).where(np.arange(sums.shape[-1]) == 0, scale, scale**2)


def is_finished(
    total: Tally, estimate: Callable[[Tally], Estimate], rule: Stopping, log_bound: Array = np.inf
) -> Array:
    summary, xp = total.summary, namespace(total, rule)
    finished = summary.count >= xp.where(summary.total > 0, rule.num_samples, rule.patience)
    finished |= xp.isnan(summary.total)
    if rule.target_stderr is None:
        return finished
    is_sound = summary.status(total.largest, log_bound=log_bound) == Status.OK.value
    return finished | (is_sound & (estimate(total).stderr.max() <= rule.target_stderr))


class HostLoop:
    """Merges parts in float64, reports progress and keeps the time, from when it is made."""

    def __init__(self, rule: Stopping, progress: Progress, mesh: Mesh | None) -> None:
        self._rule, self._progress, self._mesh = rule, progress, mesh
        self._began, self._time_used = time.monotonic(), 0.0

    def add(
        self,
        total: Tally,
        rounds: Generator[list[Tally], None, None],
        is_done: Callable[[Tally], Array],
    ) -> Tally:
        with contextlib.closing(rounds):
            for parts in () if self._time_used >= 1 or is_done(total) else rounds:
                for part in parts:
                    if is_done(total := merge(total, part)):
                        return total
                if self._rule.time_limit is not None:
                    # One clock decides for all processes, or some would wait for others for ever.
                    seconds = np.array(time.monotonic() - self._began, np.float32)
                    first_clock = float(from_each_device(self._mesh, seconds)[0])
                    self._time_used = first_clock / self._rule.time_limit
                if self._time_used >= 1:
                    break
                drawn = int(total.summary.count) / self._rule.num_samples
                self._progress(max(self._time_used, drawn))
        return total


def add_round(
    total: Tally,
    part: Callable[..., Tally],
    shared: tuple[Any, ...],
    end_of: Callable[[Array], Array],
    is_done: Callable[[Tally], Array],
    mesh: Mesh | None,
) -> Tally:
    """In traced code, add the next `part((start, stop), *shared)`, or one from each device."""
    start = total.summary.count
    if mesh is None:
        return merge(total, part((start, end_of(start)), *shared))

    def next_span(start: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        return end_of(start), (start, end_of(start))

    def add(total: Tally, part: Tally) -> tuple[Tally, None]:
        done, merged = is_done(total), merge(total, part)
        return jax.tree.map(lambda old, new: jnp.where(done, old, new), total, merged), None

    spans = loops.scan(next_span, start, length=mesh.size)[1]
    return loops.scan(add, total, gathered(mesh, one_each(mesh, part, spans, *shared)))[0]
