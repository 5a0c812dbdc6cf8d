"""Answering a query from any source, in memory that does not grow with the number of draws."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxbn.core.arrays import (
    Array,
    as_batch,
    as_rows,
    is_eager,
    known_on_host,
    namespace,
    to_device,
    to_host,
)
from jaxbn.core.devices import gathered, split_rows
from jaxbn.core.progress import Progress, no_progress
from jaxbn.core.schedule import segment_work
from jaxbn.core.status import Status, plain_status
from jaxbn.core.workers import Workers, num_workers
from jaxbn.engine.batches import for_each_case
from jaxbn.engine.cases import Case
from jaxbn.engine.request import Request, Stopping
from jaxbn.engine.scores import with_gradients
from jaxbn.engine.segments import Answer, Run, answer_of, compiled_answer, hosted_answer
from jaxbn.engine.source import Source, without_cases
from jaxbn.engine.sources.blocks import BlockSource
from jaxbn.engine.sources.choosing import source_for
from jaxbn.engine.tally import layout_of
from jaxbn.model.base import structure_of
from jaxbn.model.evidence import is_empty
from jaxbn.montecarlo.gradients import refusing_gradients_in
from jaxbn.proposals.resolving import ProposalLike
from jaxbn.results.posterior import Posterior

_MOST_CHUNKS_PER_SEGMENT = 256
_FEWEST_SEGMENTS = 8  # so that short runs use several cores too
_MOST_ROWS_PER_BLOCK, _SUMS_PER_BLOCK = 128, 2**17
_SEGMENTS_OF_A_LONG_ROW = 64  # from here on a batch's rows are split too, since they may be few


def tallied_from(request: Request, proposal: ProposalLike | None, method: str) -> Posterior:
    """Importance sampling from `proposal`, and by likelihood weighting where it is silent."""
    draws = request.stopping().expected_draws(len(request.targets.domain))
    return tallied(request, source_for(request, proposal, draws=draws), method)


def tallied(
    request: Request,
    source: Source,
    method: str,
    *,
    log_upper_bound: Array | None = None,
    rule: Stopping | None = None,
) -> Posterior:
    """The answer from `source`'s draws, credited to `method`. `rule` replaces the request's own."""
    run, mesh = _planned(request, source, rule or request.stopping()), request.mesh
    if not is_eager():
        rounds = math.ceil(run.rule.num_samples / run.layout.chunk / (mesh.size if mesh else 1))
        total = _traced(source.cases, run, mesh, rounds * source.traits.is_differentiable)
        answer = answer_of(run, source.cases, total)
    else:
        from_host = _batch if request.evidence.batch_shape else hosted_answer
        answer = from_host(run, source.cases, mesh, request.progress)
    return with_gradients(_posterior(answer, request, method, log_upper_bound), request, source)


def _posterior(answer: Answer, request: Request, method: str, bound: Array | None) -> Posterior:
    (estimate, summary, status, quantiles), evidence, targets = (
        answer,
        request.evidence,
        request.targets,
    )
    xp, is_directed = namespace(answer, evidence), structure_of(request.model).directed
    blank = xp.where(plain_status(status) != Status.INVALID_INPUT.value, 0.0, np.nan)
    stderr = summary.stderr_with_rounding(estimate, ~targets.are_moments)
    stderr = xp.where(targets.settled_by(evidence) & ~xp.isnan(stderr), 0, stderr)
    log_evidence = summary.log_mean_estimate(is_empty(evidence) & is_directed)
    if quantiles is not None:
        quantiles = quantiles + xp.where(summary.total > 0, blank, np.nan)[..., None, None]
        reason = "Sampled quantiles have no gradient. Leave them out of this query."
        quantiles = refusing_gradients_in(estimate.value, quantiles, reason)
    return Posterior(
        log_evidence=log_evidence.value + blank,
        log_evidence_stderr=log_evidence.stderr + blank,
        ess=summary.ess + blank,
        num_samples=summary.count,
        status=status,
        log_upper_bound=None if bound is None else blank + known_on_host(bound),
        _probs=estimate.value + blank[..., None],
        _stderr=stderr + blank[..., None],
        _layout=targets,
        method=method,
        _quantiles=quantiles,
    )


def _planned(request: Request, source: Source, rule: Stopping) -> Run:
    chunk = source.chunk_size(rule.num_samples)
    by_work = segment_work() // (chunk * len(request.targets.domain))
    by_count = math.ceil(rule.num_samples / chunk / _FEWEST_SEGMENTS)
    most = max(1, min(by_work, by_count, _MOST_CHUNKS_PER_SEGMENT) * source.traits.is_cheap)
    fewest = most if rule.target_stderr is None and rule.time_limit is None else 1
    layout = to_device(layout_of(request.targets, chunk, source.traits))
    return Run(without_cases(source), request.key, layout, rule, np.int32(fewest), np.int32(most))


def _whole_cases(cases: Case, run: Run, mesh: Mesh | None = None, most_rounds: int = 0) -> Any:
    """Every segment of every case in one compiled loop."""
    if mesh is not None and (shape := cases.valid.shape):
        own_rows = functools.partial(_whole_cases, most_rounds=most_rounds * mesh.size)
        answers = split_rows(mesh, own_rows, as_rows(cases, shape), run)
        return as_batch(gathered(mesh, answers), shape)
    answer = functools.partial(compiled_answer, mesh=mesh, most_rounds=most_rounds)
    return for_each_case(answer, run, cases, run.source.traits, run.layout.chunk)


_traced = jax.jit(_whole_cases, static_argnums=(2, 3))


def _batch(run: Run, cases: Case, mesh: Mesh | None, progress: Progress) -> Answer:
    shape, rule = cases.valid.shape, run.rule
    rows = as_rows(jax.tree.map(np.asarray, cases), shape)
    num_rows, num_variables = rows.codes.shape
    is_long = rule.num_samples * num_variables >= _SEGMENTS_OF_A_LONG_ROW * segment_work()
    # Only the host has a clock.
    one_by_one = rule.time_limit is not None or (is_long and rule.target_stderr is None)
    done, rows_done = [], 0
    for block in (_single_rows if one_by_one else _blocks)(run, rows, mesh):
        done.append(block)
        rows_done += len(block.status)
        progress(rows_done / num_rows)
    return as_batch(jax.tree.map(lambda *parts: np.concatenate(parts), *done), shape)


def _single_rows(run: Run, rows: Case, mesh: Mesh | None) -> Iterator[Answer]:
    seconds = run.rule.time_limit and run.rule.time_limit / len(rows.codes)
    run = run._replace(rule=run.rule._replace(time_limit=seconds))
    for row in range(len(rows.codes)):
        answer = hosted_answer(run, jax.tree.map(operator.itemgetter(row), rows), mesh, no_progress)
        yield jax.tree.map(lambda leaf: np.asarray(leaf)[None], answer)


def _blocks(run: Run, rows: Case, mesh: Mesh | None) -> Iterator[Answer]:
    """Blocks have a fixed size, so any batch reuses the compiled code. Padding costs nothing."""
    num_rows, num_variables = rows.codes.shape
    fit = segment_work() // (run.rule.num_samples * num_variables)
    size = max(min(_SUMS_PER_BLOCK // (sum(run.layout.sizes) + 1), _MOST_ROWS_PER_BLOCK), 1)
    if isinstance(run.source, BlockSource):  # which builds tables even for padding
        size = min(size, max(fit, 1))
    used = min(size, max(fit, 1), -(-num_rows // (num_workers() if mesh is None else mesh.size)))

    def block(start: int) -> Case:
        wanted = np.arange(start, start + size)
        cases = jax.tree.map(operator.itemgetter(np.minimum(wanted, num_rows - 1)), rows)
        return cases._replace(valid=cases.valid & (wanted < min(start + used, num_rows)))

    starts, guard = range(0, num_rows, used), run.source.traits.is_differentiable
    workers = Workers(_whole_cases, (run,), mesh, block(num_rows), guard_reductions=guard)
    results = itertools.chain.from_iterable(workers.rounds(map(block, starts)))
    for start, result in zip(starts, results, strict=True):
        answers = answer_of(run, *to_host((block(start), result)))
        yield jax.tree.map(operator.itemgetter(slice(min(used, num_rows - start))), answers)
