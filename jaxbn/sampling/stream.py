"""Streaming draws into a tally, in memory that does not grow with their number.

Draws come in segments of whole chunks. Each segment is tallied from zero and then merged, which
keeps float32 sums short, lets cores work on segments apart, and gives places to stop. Segments do
not depend on the number of cores, so neither does the answer.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, namespace, segment_totals, to_device, to_host
from jaxbn.core.status import Status
from jaxbn.core.weights import Estimate, WeightSummary, proportion
from jaxbn.core.workers import in_parallel, outermost_jit
from jaxbn.sampling import tally
from jaxbn.sampling.job import Job
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.program import Program
from jaxbn.sampling.request import Progress, Stopping, no_progress
from jaxbn.sampling.sampler import Case, Sampler, for_each_case
from jaxbn.sampling.tally import Grouping, Tally
from jaxbn.sampling.targets import Targets

_NODE_DRAWS_PER_SEGMENT = 2**25  # about a tenth of a second
_MOST_CHUNKS_PER_SEGMENT = 256
_FEWEST_SEGMENTS = 8  # so that short runs use several cores too
_MOST_ROWS_PER_BLOCK = 256


class _Schedule(NamedTuple):
    """A segment is a quarter of the chunks so far, but from `fewest_chunks` to `most_chunks`."""

    num_samples: Array
    patience: Array
    target_stderr: Array  # None for no such rule
    fewest_chunks: Array
    most_chunks: Array


class _Shapes(NamedTuple):
    chunk: int
    target_sizes: tuple[int, ...]


def stream(job: Job, targets: Targets, stopping: Stopping, progress: Progress) -> Tally:
    num_variables = len(targets.domain)
    shapes = _Shapes(chunk_size(num_variables, stopping.num_samples), targets.sizes)
    plan = to_device(tally.grouping(targets.scopes, targets.domain.sizes, shapes.chunk))
    schedule = _schedule(stopping, shapes.chunk, num_variables)
    if not job.eager:
        return _traced_cases(job.program, job.cases, job.key, plan, schedule, shapes=shapes)
    if not job.evidence.batch_shape:
        return _one_case(job, plan, schedule, shapes, stopping.time_limit, progress)
    return _batch(job, plan, schedule, shapes, stopping.time_limit, progress)


def shares(counts: Tally, target_sizes: tuple[int, ...]) -> Estimate:
    first, second = counts.sums[..., 0], counts.sums[..., 1]
    return proportion(
        first, second, segment_totals(first, target_sizes), segment_totals(second, target_sizes)
    )


def _schedule(stopping: Stopping, chunk: int, num_variables: int) -> _Schedule:
    by_work = _NODE_DRAWS_PER_SEGMENT // (chunk * num_variables)
    by_count = math.ceil(stopping.num_samples / chunk / _FEWEST_SEGMENTS)
    most = max(1, min(by_work, by_count, _MOST_CHUNKS_PER_SEGMENT))
    fewest = most if stopping.target_stderr is None and stopping.time_limit is None else 1
    return _Schedule(
        np.int32(stopping.num_samples),
        np.int32(stopping.patience),
        stopping.target_stderr,
        np.int32(fewest),
        np.int32(most),
    )


def _segment_end(schedule: _Schedule, start: Array, chunk: int) -> Array:
    xp = namespace(schedule, start)
    chunks = xp.clip(start // (4 * chunk), schedule.fewest_chunks, schedule.most_chunks)
    return xp.minimum(start + chunks * chunk, schedule.num_samples).astype(np.int32)


def is_finished(
    summary: WeightSummary,
    largest: Array,
    estimate: Callable[[], Estimate],
    rule: Stopping | _Schedule,
    log_bound: Array = np.inf,
) -> Array:
    finished = summary.count >= namespace(summary).where(
        summary.total > 0, rule.num_samples, rule.patience
    )
    if rule.target_stderr is None:
        return finished
    is_precise = estimate().stderr.max() <= rule.target_stderr
    return finished | (
        is_precise & (summary.status(largest, log_bound=log_bound) == Status.OK.value)
    )


def _is_finished(counts: Tally, case: Case, schedule: _Schedule, shapes: _Shapes) -> Array:
    return is_finished(
        counts.summary,
        counts.largest,
        lambda: shares(counts, shapes.target_sizes),
        schedule,
        case.log_bound,
    )


def _segment(
    program: Program, case: Case, key: Key, plan: Grouping, start: Array, stop: Array, chunk: int
) -> Tally:
    sampler = Sampler(program, case, key, chunk)

    def add_chunk(index: Array, carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        first = start + index * chunk
        states, log_weights = sampler.draw(carry[0], first, stop)
        return states, tally.add_chunk(
            carry[1], plan, states, log_weights, jnp.minimum(stop - first, chunk)
        )

    empty = tally.empty((len(plan.groups.offset), plan.cells), case.log_scale.dtype, chunk)
    num_chunks = (stop - start + (chunk - 1)) // chunk
    _, joint = lax.fori_loop(np.int32(0), num_chunks, add_chunk, (sampler.blank_states(), empty))
    return tally.by_target(joint, plan)


def _whole_cases(
    program: Program, cases: Case, key: Key, plan: Grouping, schedule: _Schedule, shapes: _Shapes
) -> Tally:
    """Every segment of every case in one compiled loop."""

    def run(program: Program, case: Case, key: Key, plan: Grouping, schedule: _Schedule) -> Tally:
        def add_segment(counts: Tally) -> Tally:
            start = counts.summary.count
            stop = _segment_end(schedule, start, shapes.chunk)
            return tally.merge(
                counts, _segment(program, case, key, plan, start, stop, shapes.chunk)
            )

        empty = tally.empty((plan.num_states,), case.log_scale.dtype)
        return lax.while_loop(
            lambda counts: case.valid & ~_is_finished(counts, case, schedule, shapes),
            add_segment,
            empty,
        )

    return for_each_case(run, program, cases, key, plan, schedule)


_traced_cases = jax.jit(_whole_cases, static_argnames="shapes")


def _one_case(
    job: Job,
    plan: Grouping,
    schedule: _Schedule,
    shapes: _Shapes,
    time_limit: float | None,
    progress: Progress,
) -> Tally:
    """Segments on all cores, merged in order on the host, in float64."""
    compiled = outermost_jit(_segment, "chunk")

    def run(span: tuple[Array, Array]) -> Tally:
        return to_host(compiled(job.program, job.cases, job.key, plan, *span, chunk=shapes.chunk))

    def spans() -> Iterator[tuple[Array, Array]]:
        start = np.int32(0)
        while start < schedule.num_samples:
            yield start, (start := _segment_end(schedule, start, shapes.chunk))

    counts = run(
        (np.int32(0), np.int32(0))
    )  # compiles once, before the clock and the threads start
    case, began = to_host(job.cases), time.monotonic()
    with contextlib.closing(in_parallel(run, spans())) as segments:
        for segment in segments if case.valid else ():
            counts = tally.merge(counts, segment)
            time_used = 0.0 if time_limit is None else (time.monotonic() - began) / time_limit
            if time_used >= 1 or _is_finished(counts, case, schedule, shapes):
                break
            progress(max(time_used, float(counts.summary.count / schedule.num_samples)))
    progress(1.0)
    return counts


def _batch(
    job: Job,
    plan: Grouping,
    schedule: _Schedule,
    shapes: _Shapes,
    time_limit: float | None,
    progress: Progress,
) -> Tally:
    batch_shape = job.evidence.batch_shape
    num_rows = math.prod(batch_shape)
    rows = jax.tree.map(
        lambda leaf: np.asarray(leaf).reshape(num_rows, *leaf.shape[len(batch_shape) :]), job.cases
    )
    if time_limit is None:
        blocks = _blocks(job._replace(cases=rows), plan, schedule, shapes)
    else:  # only the host has a clock
        one_row = functools.partial(
            _one_case, plan=plan, schedule=schedule, shapes=shapes, time_limit=time_limit / num_rows
        )
        cases = (to_device(Case(*(leaf[row] for leaf in rows))) for row in range(num_rows))
        tallies = (one_row(job._replace(cases=case), progress=no_progress) for case in cases)
        blocks = (jax.tree.map(lambda leaf: np.asarray(leaf)[None], counts) for counts in tallies)
    done, rows_done = [], 0
    for block in blocks:
        done.append(block)
        rows_done += len(block.sums)
        progress(min(rows_done / num_rows, 1.0))
    return jax.tree.map(
        lambda *parts: np.concatenate(parts)[:num_rows].reshape(*batch_shape, *parts[0].shape[1:]),
        *done,
    )


def _blocks(job: Job, plan: Grouping, schedule: _Schedule, shapes: _Shapes) -> Iterator[Tally]:
    """Blocks of rows on all cores. Their size is fixed, so any batch reuses the compiled code."""
    num_rows, num_variables = job.cases.codes.shape
    fit = _NODE_DRAWS_PER_SEGMENT // (int(schedule.num_samples) * num_variables)
    size = min(1 << (max(fit, 1).bit_length() - 1), _MOST_ROWS_PER_BLOCK)
    compiled = outermost_jit(_whole_cases, "shapes")

    def run(start: int) -> Tally:
        rows = np.arange(start, start + size)
        block = Case(*(leaf[np.minimum(rows, num_rows - 1)] for leaf in job.cases))
        block = block._replace(valid=block.valid & (rows < num_rows))  # padding costs nothing
        return to_host(compiled(job.program, block, job.key, plan, schedule, shapes=shapes))

    run(num_rows)  # compiles once, before the threads start
    return in_parallel(run, range(0, num_rows, size))
