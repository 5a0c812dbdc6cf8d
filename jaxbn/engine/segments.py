"""Tallying one case's draws until a stopping rule is met, in compiled code or from the host.

Each segment of chunks is tallied from zero and then merged, in order. That keeps float32 sums
short, lets cores and devices work apart, and gives places to stop. The segments do not depend on
the number of cores or devices, so neither does the answer.
"""

import contextlib
import functools
import time
from collections.abc import Generator, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, Key, namespace, to_device, to_host
from jaxbn.core.devices import from_each_device, gathered, one_each
from jaxbn.core.progress import Progress
from jaxbn.core.status import Cause, Status, with_cause
from jaxbn.core.workers import Workers
from jaxbn.engine import tally
from jaxbn.engine.assessing import status_of
from jaxbn.engine.cases import Case
from jaxbn.engine.request import Stopping
from jaxbn.engine.scouting import Scouted
from jaxbn.engine.source import Source
from jaxbn.engine.sources.blocks import prepared
from jaxbn.engine.tally import Layout, Tally
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.montecarlo.sketches import quantiles_in
from jaxbn.montecarlo.weights import Estimate, WeightSummary


class Run(NamedTuple):
    """What all cases share. A segment is a quarter of the chunks so far, within two limits."""

    source: Source
    key: Key
    layout: Layout
    rule: Stopping
    fewest_chunks: AnyArray
    most_chunks: AnyArray


class Answer(NamedTuple):
    estimate: Estimate
    summary: WeightSummary
    status: Array
    quantiles: Array | None


def compiled_answer(run: Run, case: Case, mesh: Mesh | None, most_rounds: int) -> Answer | Tally:
    """With `most_rounds`, the loop has that fixed length, and can be differentiated. A tally of
    counts alone is left for `answer_of`, which can then work on the host, in float64."""
    run = run._replace(source=prepared(run.source, case))
    scout = functools.partial(_scouted, run, case)
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(scout))
    scouted = blank and loops.cond(case.valid, scout, lambda: to_device(blank))
    is_done, shared = functools.partial(_is_finished, run, case, scouted), (case, *run[:3])

    def next_span(start: Array, _: None = None) -> tuple[Array, tuple[Array, Array]]:
        return _segment_end(run, start), (start, _segment_end(run, start))

    def add_unless_done(total: Tally, part: Tally) -> tuple[Tally, None]:
        done, merged = is_done(total), tally.merge(total, part)
        return jax.tree.map(lambda old, new: jnp.where(done, old, new), total, merged), None

    def add_round(total: Tally) -> Tally:
        if mesh is None:
            return tally.merge(total, _segment(next_span(total.summary.count)[1], *shared))
        spans = loops.scan(next_span, total.summary.count, length=mesh.size)[1]
        parts = gathered(mesh, one_each(mesh, _segment, spans, *shared))
        return loops.scan(add_unless_done, total, parts)[0]

    start = to_device(tally.empty(run.layout))
    total = loops.until(is_done, add_round, start, most_rounds)
    return (
        total if scouted is None and total.moments is None else answer_of(run, case, total, scouted)
    )


def hosted_answer(run: Run, case: Case, mesh: Mesh | None, progress: Progress) -> Answer:
    """Segments run on every core or device. The host merges them in float64, and keeps the time."""
    run = run._replace(source=prepared(run.source, case))
    scouted = to_host(_scouted(run, case))
    rounds, case, rule = _rounds(run, case, mesh), to_host(case), run.rule
    total, began = to_host(tally.empty(run.layout)), time.monotonic()
    is_done = functools.partial(_is_finished, run, case, scouted)
    with contextlib.closing(rounds):
        for parts in () if is_done(total) else rounds:
            for part in parts:
                if finished := is_done(total := tally.merge(total, to_host(part))):
                    break
            done = int(total.summary.count) / rule.num_samples
            if rule.time_limit is not None:
                # One clock decides for all processes, or some would wait for others for ever.
                seconds = from_each_device(mesh, np.array(time.monotonic() - began, np.float32))[0]
                done = max(done, float(seconds) / rule.time_limit)
            if finished or done >= 1:
                break
            progress(done)
    progress(1.0)
    return answer_of(run, case, total, scouted)


def _scouted(run: Run, case: Case) -> Scouted | None:
    return None if run.source.scout is None else run.source.scout(case, run.key)


def _rounds(run: Run, case: Case, mesh: Mesh | None) -> Generator[list[Tally], None, None]:
    """It compiles before it returns, and so before the clock starts."""
    shared, traits, idle = (case, *run[:3]), run.source.traits, (np.int32(0), np.int32(0))

    def spans() -> Iterator[tuple[Array, Array]]:
        start: AnyArray = np.zeros((), np.int32)
        while start < run.rule.num_samples:
            yield start, (start := _segment_end(run, start))

    # Only a differentiable source runs code of the user's, whose sums need that guard.
    return Workers(_segment, shared, mesh, idle, guard_reductions=traits.is_differentiable).rounds(
        spans()
    )


def _segment_end(run: Run, start: Array) -> Array:
    xp, chunk = namespace(run.most_chunks, start), run.layout.chunk
    chunks = xp.clip(start // (4 * chunk), run.fewest_chunks, run.most_chunks)
    return xp.minimum(start + chunks * chunk, run.rule.num_samples).astype(np.int32)


def _segment(
    span: tuple[Array, Array], case: Case, source: Source, key: Key, layout: Layout
) -> Tally:
    drawer, (start, stop), size = source.drawer(case, key, layout.chunk), span, layout.chunk

    def add_chunk(index: AnyArray, carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        first = start + index * size
        chunk, count = drawer.draw(carry[0], first), namespace(first).minimum(stop - first, size)
        return chunk.values, tally.with_chunk(carry[1], layout, chunk, count)

    blank, none = (drawer.blank(), tally.opened(layout)), np.int32(0)
    if not source.traits.is_cheap:
        return tally.closed(add_chunk(none, (blank[0], blank[1]._replace(moments=None)))[1], layout)
    return tally.closed(
        loops.fori_loop(none, (stop - start + (size - 1)) // size, add_chunk, blank)[1], layout
    )


def _is_finished(run: Run, case: Case, scouted: Scouted | None, total: Tally) -> Array:
    summary, rule, xp = total.summary, run.rule, namespace(total, run.rule)
    finished = summary.count >= xp.where(summary.total > 0, rule.num_samples, rule.patience)
    finished |= ~case.valid | xp.isnan(summary.total)
    if rule.target_stderr is None:
        return finished
    is_sound = summary.status(total.largest, log_bound=case.log_bound) == Status.OK.value
    stderr = tally.estimated(total, run.layout, scouted).estimate.stderr
    return finished | (is_sound & (stderr.max() <= rule.target_stderr))


def answer_of(
    run: Run, case: Case, total: Answer | Tally, scouted: Scouted | None = None
) -> Answer:
    if isinstance(total, Answer):
        return total
    (value, stderr), is_out_of_range, is_unvaried = tally.estimated(total, run.layout, scouted)
    is_coarse = None if total.is_coarse is None else total.is_coarse | is_out_of_range
    status = status_of(total.summary, total.largest, case, is_coarse)
    status = with_cause(status, is_unvaried & (status != Cause.ROUNDING.value), Cause.UNVARIED)
    status = status if scouted is None else scouted.judged(status, total.summary.log_mean)
    quantiles = None if total.sketch is None else quantiles_in(total.sketch, run.layout.levels)
    return Answer(Estimate(value, held_constant(stderr)), total.summary, status, quantiles)
