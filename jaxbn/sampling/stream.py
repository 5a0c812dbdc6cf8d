"""Streaming the kernel's draws into a tally, in memory that does not grow with their number.

One case is split into segments of whole chunks, and a batch into blocks of rows.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, as_batch, as_rows, namespace, to_device, to_host
from jaxbn.core.devices import gathered, split_rows
from jaxbn.core.schedule import on_accelerator
from jaxbn.core.workers import Workers, num_workers
from jaxbn.sampling import counts, tally
from jaxbn.sampling.counts import Grouping
from jaxbn.sampling.job import Job
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.program import Program
from jaxbn.sampling.request import Progress, Request, Stopping, no_progress
from jaxbn.sampling.sampler import Case, Sampler, for_each_case
from jaxbn.sampling.tally import Tally

_NODE_DRAWS_PER_SEGMENT = 2**25  # about a tenth of a second on one core
_ACCELERATOR_MULTIPLE = 32
_MOST_CHUNKS_PER_SEGMENT = 256
_FEWEST_SEGMENTS = 8  # so that short runs use several cores too
_MOST_ROWS_PER_BLOCK, _SUMS_PER_BLOCK = 128, 2**17
_SEGMENTS_OF_A_LONG_ROW = 64  # from here on a batch's rows are split too, since they may be few


class _Schedule(NamedTuple):
    """A segment is a quarter of the chunks so far, but from `fewest_chunks` to `most_chunks`."""

    rule: Stopping
    fewest_chunks: Array
    most_chunks: Array


class _Shapes(NamedTuple):
    chunk: int
    target_sizes: tuple[int, ...]


class _Stream(NamedTuple):
    job: Job
    plan: Grouping
    schedule: _Schedule
    shapes: _Shapes
    mesh: Mesh | None


def stream(job: Job, request: Request) -> Tally:
    targets, rule, mesh = request.targets, request.stopping(), request.mesh
    shapes = _Shapes(chunk_size(len(targets.domain), rule.num_samples), targets.sizes)
    plan = to_device(counts.grouping(targets.scopes, targets.domain.sizes, shapes.chunk))
    schedule = _schedule(rule, shapes.chunk, len(targets.domain))
    if not job.eager:
        return _traced(job.cases, job.program, job.key, plan, schedule, shapes=shapes, mesh=mesh)
    run = _batch if job.evidence.batch_shape else _one_case
    return run(_Stream(job, plan, schedule, shapes, mesh), request.progress)


def _segment_work() -> int:
    return _NODE_DRAWS_PER_SEGMENT * (_ACCELERATOR_MULTIPLE if on_accelerator() else 1)


def _schedule(rule: Stopping, chunk: int, num_variables: int) -> _Schedule:
    by_work = _segment_work() // (chunk * num_variables)
    by_count = math.ceil(rule.num_samples / chunk / _FEWEST_SEGMENTS)
    most = max(1, min(by_work, by_count, _MOST_CHUNKS_PER_SEGMENT))
    fewest = most if rule.target_stderr is None and rule.time_limit is None else 1
    return _Schedule(rule, np.int32(fewest), np.int32(most))


def _segment_end(schedule: _Schedule, chunk: int, start: Array) -> Array:
    xp = namespace(schedule, start)
    chunks = xp.clip(start // (4 * chunk), schedule.fewest_chunks, schedule.most_chunks)
    return xp.minimum(start + chunks * chunk, schedule.rule.num_samples).astype(np.int32)


def _is_finished(case: Case, rule: Stopping, shapes: _Shapes, total: Tally) -> Array:
    estimate = functools.partial(counts.shares, target_sizes=shapes.target_sizes)
    return ~case.valid | tally.is_finished(total, estimate, rule, case.log_bound)


def _segment(
    span: tuple[Array, Array], program: Program, case: Case, key: Key, plan: Grouping, chunk: int
) -> Tally:
    sampler, (start, stop) = Sampler(program, case, key, chunk), span

    def add_chunk(index: Array, carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        first = start + index * chunk
        states, log_weights = sampler.draw(carry[0], first, stop)
        count = jnp.minimum(stop - first, chunk)
        return states, counts.add_chunk(carry[1], plan, states, log_weights, count)

    blank = sampler.blank_states(), counts.no_counts(plan, chunk)
    _, joint = loops.fori_loop(np.int32(0), (stop - start + (chunk - 1)) // chunk, add_chunk, blank)
    return counts.by_target(joint, plan)


def _whole_cases(
    cases: Case,
    program: Program,
    key: Key,
    plan: Grouping,
    schedule: _Schedule,
    shapes: _Shapes,
    mesh: Mesh | None = None,
) -> Tally:
    """Every segment of every case in one compiled loop."""
    if mesh is not None and (shape := cases.valid.shape):
        own_rows, rows = functools.partial(_whole_cases, shapes=shapes), as_rows(cases, shape)
        totals = split_rows(mesh, own_rows, rows, program, key, plan, schedule)
        return as_batch(gathered(mesh, totals), shape)

    def run(program: Program, case: Case, key: Key, plan: Grouping, schedule: _Schedule) -> Tally:
        segment, shared = (
            functools.partial(_segment, chunk=shapes.chunk),
            (program, case, key, plan),
        )
        end_of = functools.partial(_segment_end, schedule, shapes.chunk)
        is_done = functools.partial(_is_finished, case, schedule.rule, shapes)
        return loops.while_loop(
            lambda total: ~is_done(total),
            lambda total: tally.add_round(total, segment, shared, end_of, is_done, mesh),
            tally.empty(plan.num_states, 2),
        )

    return for_each_case(run, shapes.chunk, program, cases, key, plan, schedule)


_traced = jax.jit(_whole_cases, static_argnames=("shapes", "mesh"))


def _one_case(stream: _Stream, progress: Progress) -> Tally:
    job, plan, schedule, shapes, mesh = stream
    shared, idle = (job.program, job.cases, job.key, plan), (np.int32(0), np.int32(0))
    workers = Workers(_segment, shared, mesh, idle, chunk=shapes.chunk)

    def spans() -> Iterator[tuple[Array, Array]]:
        start = np.int32(0)
        while start < schedule.rule.num_samples:
            yield start, (start := _segment_end(schedule, shapes.chunk, start))

    total = tally.HostLoop(schedule.rule, progress, mesh).add(
        to_host(tally.empty(plan.num_states, 2)),
        workers.rounds(spans()),
        functools.partial(_is_finished, to_host(job.cases), schedule.rule, shapes),
    )
    progress(1.0)
    return total


def _batch(stream: _Stream, progress: Progress) -> Tally:
    shape, rule = stream.job.evidence.batch_shape, stream.schedule.rule
    rows = as_rows(jax.tree.map(np.asarray, stream.job.cases), shape)
    num_rows, num_variables = rows.codes.shape
    is_long = rule.num_samples * num_variables >= _SEGMENTS_OF_A_LONG_ROW * _segment_work()
    # Only the host has a clock.
    one_by_one = rule.time_limit is not None or (is_long and rule.target_stderr is None)
    done, rows_done = [], 0
    for block in (_single_rows if one_by_one else _blocks)(stream, rows):
        done.append(block)
        rows_done += len(block.sums)
        progress(rows_done / num_rows)
    return as_batch(jax.tree.map(lambda *parts: np.concatenate(parts), *done), shape)


def _single_rows(stream: _Stream, rows: Case) -> Iterator[Tally]:
    rule = stream.schedule.rule
    rule = rule._replace(time_limit=rule.time_limit and rule.time_limit / len(rows.codes))
    stream = stream._replace(schedule=stream.schedule._replace(rule=rule))
    for case in map(Case._make, zip(*rows, strict=True)):
        total = _one_case(stream._replace(job=stream.job._replace(cases=case)), no_progress)
        yield jax.tree.map(lambda leaf: np.asarray(leaf)[None], total)


def _blocks(stream: _Stream, rows: Case) -> Iterator[Tally]:
    """Blocks have a fixed size, so any batch reuses the compiled code. Padding costs nothing."""
    (job, plan, schedule, shapes, mesh), (num_rows, num_variables) = stream, rows.codes.shape
    fit = _segment_work() // (schedule.rule.num_samples * num_variables)
    size = max(min(_SUMS_PER_BLOCK // plan.num_states, _MOST_ROWS_PER_BLOCK), 1)
    used = min(size, max(fit, 1), -(-num_rows // (num_workers() if mesh is None else mesh.size)))

    def block(start: int) -> Case:
        wanted = np.arange(start, start + size)
        cases = Case(*(leaf[np.minimum(wanted, num_rows - 1)] for leaf in rows))
        return cases._replace(valid=cases.valid & (wanted < min(start + used, num_rows)))

    shared, starts = (job.program, job.key, plan, schedule), range(0, num_rows, used)
    workers = Workers(_whole_cases, shared, mesh, block(num_rows), shapes=shapes)
    results = itertools.chain.from_iterable(workers.rounds(map(block, starts)))
    for start, result in zip(starts, results, strict=True):
        yield jax.tree.map(operator.itemgetter(slice(min(used, num_rows - start))), result)
