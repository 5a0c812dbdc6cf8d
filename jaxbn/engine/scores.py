"""Gradients of sampled answers with respect to tables and likelihoods.

Autodiff does not see a discrete draw. But with the proposal held fixed, a weight depends on the
model only through P(x, e), so weights that carry the derivative of log P(x, e) give consistent
gradients of every estimate. Entries of zero are never drawn, and get a gradient of zero.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import (
    AnyArray,
    Array,
    as_batch,
    as_rows,
    is_traced,
    over_cases,
    safe_log,
    take,
    to_device,
)
from jaxbn.core.lookup import Scope, addresses, counts_at, flattened, run_indices
from jaxbn.core.schedule import in_runs
from jaxbn.engine.cases import Case
from jaxbn.engine.request import Request
from jaxbn.engine.source import Source
from jaxbn.engine.sources.blocks import prepared
from jaxbn.engine.sources.tables import TableSource
from jaxbn.exact.problem import mentioned, relevant_factors
from jaxbn.montecarlo.gradients import gradient_only, with_gradient_of
from jaxbn.montecarlo.weights import ratio, relative_weights
from jaxbn.results.posterior import Posterior, flat_estimate


def log_product(
    scopes: Sequence[Scope],
    tables: Sequence[Array],
    sizes: Sequence[int],
    states: Array,
    counted: Array | None = None,
) -> Array:
    """For each draw in `states[variables, draws]`, the sum of the counted tables' logs."""
    if not tables:
        return jnp.zeros(states.shape[1])
    offsets = np.cumsum([0, *(table.size for table in tables[:-1])])
    where = jax.tree.map(jnp.asarray, addresses(scopes, offsets, sizes))
    logs = jnp.asarray(safe_log(flattened(tables)), float)

    @jax.checkpoint  # the backward pass finds the indices again, and so stores none
    def add_tables(total: Array, run: tuple[Array, Array]) -> tuple[Array, None]:
        numbers, counts = run if counted is None else (run[0], run[1] & counted[run[0]])
        entries = jnp.where(counts[..., None], take(logs, run_indices(where, numbers, states)), 0)
        return total + (entries.sum(axis=0) if numbers.ndim else entries), None

    start = jnp.zeros(states.shape[1], logs.dtype)
    return loops.scan(add_tables, start, in_runs(len(tables), len(start)))[0]


class _Tunable(NamedTuple):
    tables: Any  # lists of arrays
    likelihoods: Any  # with the batch's axes


def _needs_scores(request: Request, source: Source) -> bool:
    return isinstance(source, TableSource) and is_traced(
        request.model, request.evidence.likelihoods
    )


def _tunable(request: Request, wanted: Sequence[int]) -> tuple[_Tunable, list[Scope], list[int]]:
    """What the answer depends on, the scope of each such array, and the variables in them."""
    evidence = request.evidence
    factors, relevant = relevant_factors(request.model, [*wanted, *mentioned(evidence)])
    scopes = [factor.scope for factor in factors] + [
        (request.targets.domain.index(name),) for name in evidence.likelihoods
    ]
    return (
        to_device(
            _Tunable([factor.values for factor in factors], list(evidence.likelihoods.values()))
        ),
        scopes,
        relevant,
    )


def draw_scores(request: Request, source: Source, states: Array) -> Array | None:
    """For each kept draw, a zero that has the derivative of its log P(x, e), if it needs one."""
    if not _needs_scores(request, source):
        return None
    domain, shape = request.targets.domain, request.evidence.batch_shape
    zeros = jnp.zeros((*shape, states.shape[-1]))
    tunable, scopes, _ = _tunable(request, range(len(domain)))

    def one_case(tunable: _Tunable, states: Array) -> Array:
        return gradient_only(
            log_product(scopes, [*tunable.tables, *tunable.likelihoods], domain.sizes, states)
        )

    return with_gradient_of(
        over_cases(one_case, len(shape), (_Tunable(None, 0), 0)), zeros, tunable, states
    )


def with_gradients(posterior: Posterior, request: Request, source: Source) -> Posterior:
    """Under `grad`, the draws are made again chunk by chunk, so memory still does not grow."""
    if not _needs_scores(request, source):
        return posterior
    targets, shape = request.targets, request.evidence.batch_shape
    most_samples = request.stopping().num_samples
    sizes, chunk = targets.domain.sizes, source.chunk_size(most_samples)
    tunable, scopes, relevant = _tunable(request, targets.variables)
    starts = [span.start for span in targets.slices.values()]

    def estimates(tunable: _Tunable, fixed: Any) -> tuple[Array, Array]:
        source, key, log_evidences, counts = fixed
        wanted = source.program.wanted | np.isin(np.arange(len(sizes)), relevant)
        program = dataclasses.replace(source.program, wanted=wanted)
        source = dataclasses.replace(source, program=program)
        where = to_device(addresses(targets.scopes, starts, sizes))

        def one_case(row: tuple[list[Array], Case, Array, Array]) -> tuple[Array, Array]:
            likelihoods, case, log_evidence, count = row
            ready = prepared(source, case)

            def chunk_sums(first: Array) -> Array:
                drawer = ready.drawer(case, key, chunk)
                states, log_weights, *_ = drawer.draw(drawer.blank(), first)
                log_weights = jnp.where(jnp.arange(chunk) < count - first, log_weights, -np.inf)
                scores = gradient_only(
                    log_product(scopes, [*tunable.tables, *likelihoods], sizes, states)
                )
                weights = relative_weights(log_weights, log_evidence) * jnp.exp(scores)
                return counts_at(where, sum(targets.sizes), states, weights)

            @jax.checkpoint
            def add_chunk(sums: AnyArray, first: Array) -> tuple[Array, None]:
                return sums + loops.cond(
                    first < count, chunk_sums, lambda _: jnp.zeros(len(sums)), first
                ), None

            firsts = jnp.arange(0, most_samples, chunk, jnp.int32)
            sums, _ = loops.scan(add_chunk, jnp.zeros(sum(targets.sizes)), firsts)
            total = sums[: targets.sizes[0]].sum()
            return safe_log(total), ratio(sums, total, otherwise=0.0)

        rows = (tunable.likelihoods, source.cases, log_evidences, counts)
        return as_batch(lax.map(one_case, as_rows(rows, shape)), shape)

    fixed = source, request.key, posterior.log_evidence, posterior.num_samples
    log_evidence, probs = with_gradient_of(
        estimates, (posterior.log_evidence, flat_estimate(posterior).value), tunable, fixed
    )
    return dataclasses.replace(posterior, log_evidence=log_evidence, _probs=probs)
