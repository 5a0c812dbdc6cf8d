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
from jaxbn.core.arrays import Array, as_batch, as_rows, over_cases, safe_log, take, to_device
from jaxbn.core.gradients import gradient_only, with_gradient_of
from jaxbn.core.lookup import Scope, addresses, counts_at, entry_indices, flattened
from jaxbn.core.weights import ratio, relative_weights
from jaxbn.exact.problem import mentioned, relevant_factors
from jaxbn.sampling.job import Job
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.posterior import Posterior
from jaxbn.sampling.sampler import Case, Sampler


def log_product(
    scopes: Sequence[Scope],
    tables: Sequence[Array],
    sizes: Sequence[int],
    states: Array,
    counted: Array = None,
) -> Array:
    """For each draw in `states[variables, draws]`, the sum of the counted tables' logs."""
    if not tables:
        return jnp.zeros(states.shape[1])
    offsets = np.cumsum([0, *(table.size for table in tables[:-1])])
    where = jax.tree.map(jnp.asarray, addresses(scopes, offsets, sizes))
    logs = jnp.asarray(safe_log(flattened(tables)), float)

    @jax.checkpoint  # the backward pass finds the indices again, and so stores none
    def add_table(total: Array, table: Array) -> tuple[Array, None]:
        entries = take(logs, entry_indices(where, table, states))
        return total + (entries if counted is None else jnp.where(counted[table], entries, 0)), None

    return loops.scan(
        add_table, jnp.zeros(states.shape[1], logs.dtype), lax.iota(jnp.int32, len(tables))
    )[0]


class _Tunable(NamedTuple):
    tables: Any  # lists of arrays
    likelihoods: Any  # with the batch's axes


def _tunable(job: Job, wanted: Sequence[int]) -> tuple[_Tunable, list[Scope], list[int]]:
    """What the answer depends on, the scope of each such array, and the variables in them."""
    evidence = job.evidence
    factors, relevant = relevant_factors(job.model, [*wanted, *mentioned(evidence)])
    scopes = [factor.scope for factor in factors] + [
        (evidence._domain.index(name),) for name in evidence.likelihoods
    ]
    return (
        to_device(
            _Tunable([factor.values for factor in factors], list(evidence.likelihoods.values()))
        ),
        scopes,
        relevant,
    )


def draw_scores(job: Job, states: Array) -> Array:
    """For each kept draw, a zero that has the derivative of its log P(x, e)."""
    domain, shape = job.evidence._domain, job.evidence.batch_shape
    zeros = jnp.zeros((*shape, states.shape[-1]))
    tunable, scopes, _ = _tunable(job, range(len(domain)))

    def one_case(tunable: _Tunable, states: Array) -> Array:
        return gradient_only(
            log_product(scopes, [*tunable.tables, *tunable.likelihoods], domain.sizes, states)
        )

    return with_gradient_of(
        over_cases(one_case, len(shape), (_Tunable(None, 0), 0)), zeros, tunable, states
    )


def with_gradients(posterior: Posterior, job: Job, most_samples: int) -> Posterior:
    """Under `grad`, the draws are made again chunk by chunk, so memory still does not grow."""
    targets, shape = posterior._layout, job.evidence.batch_shape
    sizes, chunk = targets.domain.sizes, chunk_size(len(targets.domain), most_samples)
    tunable, scopes, relevant = _tunable(job, targets.variables)
    starts = [span.start for span in targets.slices.values()]

    def estimates(tunable: _Tunable, fixed: Any) -> tuple[Array, Array]:
        program, key, cases, log_evidences, counts = fixed
        program = dataclasses.replace(
            program, wanted=program.wanted | np.isin(np.arange(len(sizes)), relevant)
        )
        where = to_device(addresses(targets.scopes, starts, sizes))

        def one_case(row: tuple[list[Array], Case, Array, Array]) -> tuple[Array, Array]:
            likelihoods, case, log_evidence, count = row

            def chunk_sums(first: Array) -> Array:
                sampler = Sampler(program, case, key, chunk)
                states, log_weights = sampler.draw(sampler.blank_states(), first, count)
                scores = gradient_only(
                    log_product(scopes, [*tunable.tables, *likelihoods], sizes, states)
                )
                weights = relative_weights(log_weights, log_evidence) * jnp.exp(scores)
                return counts_at(where, sum(targets.sizes), states, weights)

            @jax.checkpoint
            def add_chunk(sums: Array, first: Array) -> tuple[Array, None]:
                return sums + loops.cond(
                    first < count, chunk_sums, lambda _: jnp.zeros(len(sums)), first
                ), None

            sums, _ = loops.scan(
                add_chunk,
                jnp.zeros(sum(targets.sizes)),
                jnp.arange(0, most_samples, chunk, jnp.int32),
            )
            total = sums[: targets.sizes[0]].sum()
            return safe_log(total), ratio(sums, total, otherwise=0.0)

        rows = (tunable.likelihoods, cases, log_evidences, counts)
        return as_batch(lax.map(one_case, as_rows(rows, shape)), shape)

    fixed = job.program, job.key, job.cases, posterior.log_evidence, posterior.num_samples
    log_evidence, probs = with_gradient_of(
        estimates, (posterior.log_evidence, posterior._probs), tunable, fixed
    )
    return dataclasses.replace(posterior, log_evidence=log_evidence, _probs=probs)
