"""Answering a query on a network that is not all tables."""

import contextlib
import functools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, namespace, to_device, to_host
from jaxbn.core.errors import JaxbnError
from jaxbn.core.lookup import addresses
from jaxbn.core.weights import Estimate, summarise
from jaxbn.core.workers import in_parallel, outermost_jit
from jaxbn.exact.problem import mentioned
from jaxbn.model.evidence import Evidence, is_valid
from jaxbn.model.network import Network
from jaxbn.sampling.hybrid import HybridProgram, draw_hybrid, hybrid_program
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.moments import Sums, means, merged, no_sums, sums_of
from jaxbn.sampling.posterior import Posterior, sampled_posterior
from jaxbn.sampling.request import Request, Stopping
from jaxbn.sampling.stream import is_finished
from jaxbn.sampling.targets import Targets

_BYTES_PER_STATE = 8  # floats, and a feature or two for each, where the table kernel has a byte


def by_hybrid(request: Request, method: str, proposal: Any = None) -> Posterior:
    """One case, by likelihood weighting or from `proposal`."""
    network, evidence, targets = request.model, request.evidence, request.targets
    assert isinstance(network, Network)
    if any(
        len(scope) > 1 and set(scope) & set(targets.domain.continuous) for scope in targets.scopes
    ):
        raise JaxbnError(
            "A joint target must be discrete. For more, keep the draws with likelihood_weighting."
        )
    program, stopping = (
        hybrid_program(network, [*targets.variables, *mentioned(evidence)], proposal),
        request.stopping(),
    )
    chunk = chunk_size(
        _BYTES_PER_STATE * max(len(targets.domain), sum(targets.sizes) // 4), stopping.num_samples
    )
    sums, centres = (_on_host if request.eager else _traced)(request, program, stopping, chunk)
    status = sums.summary.status(sums.largest, is_valid(evidence))
    return sampled_posterior(
        _estimate(sums, centres, targets), sums.summary, status, evidence, targets, method, None
    )


def _is_moment(targets: Targets, which: int) -> np.ndarray:
    """Where a result holds a continuous variable's mean (0) or variance (1)."""
    places = [
        span.start + which
        for scope, span in targets.slices.items()
        if scope[0] in targets.domain.continuous
    ]
    return np.isin(np.arange(sum(targets.sizes)), places)


def _chunk_sums(
    program: HybridProgram,
    evidence: Evidence,
    key: Key,
    first: Array,
    stop: Array,
    centres: Array,
    targets: Targets,
    chunk: int,
) -> tuple[Sums, Array]:
    """Moments are taken about `centres`, so that float32 does not cancel. NaN asks for this
    chunk's means.
    """
    values, log_weights = draw_hybrid(
        program, evidence, key, first, jnp.zeros((len(targets.domain), chunk))
    )
    log_weights = jnp.where(jnp.arange(chunk) < stop - first, log_weights, -np.inf)
    where = addresses(targets.scopes, [0] * len(targets.scopes), targets.domain.sizes)
    target = np.repeat(np.arange(len(targets.scopes)), targets.sizes)
    cells = sum(
        values[where.variable[target, axis]] * where.stride[target, axis, None]
        for axis in range(where.stride.shape[1])
    )
    features = (
        cells == np.concatenate([np.arange(size) for size in targets.sizes])[:, None]
    ).astype(values.dtype)
    is_mean, is_variance = _is_moment(targets, 0), _is_moment(targets, 1)
    if is_mean.any():
        summary, weights = summarise(log_weights)
        own = jnp.where(summary.total > 0, (cells * weights).sum(axis=1) / summary.total, np.nan)
        centres = lax.stop_gradient(jnp.where(jnp.isnan(centres), own, centres))
        apart = cells - jnp.nan_to_num(centres)[:, None]
        features = jnp.where(
            is_mean[:, None], apart, jnp.where(is_variance[:, None], apart**2, features)
        )
    return sums_of(log_weights, features.T, jnp.minimum(stop - first, chunk)), centres


def _estimate(sums: Sums, centres: Array, targets: Targets) -> Estimate:
    xp, is_mean, is_variance = (
        namespace(sums, centres),
        _is_moment(targets, 0),
        _is_moment(targets, 1),
    )
    value, stderr = means(sums, ~(is_mean | is_variance))
    variances = (value - xp.roll(value, 1) ** 2).clip(min=0)
    return Estimate(
        xp.where(is_mean, value + xp.nan_to_num(centres), xp.where(is_variance, variances, value)),
        stderr,
    )


def _is_finished(sums: Sums, centres: Array, targets: Targets, stopping: Stopping) -> Array:
    finished = is_finished(
        sums.summary, sums.largest, lambda: _estimate(sums, centres, targets), stopping
    )
    return finished | (sums.summary.total != sums.summary.total)


def _on_host(
    request: Request, program: HybridProgram, stopping: Stopping, chunk: int
) -> tuple[Sums, Array]:
    targets, evidence = request.targets, to_device(request.evidence)
    compiled = outermost_jit(_chunk_sums, "targets", "chunk", guard_reductions=True)
    sums, centres = to_host(no_sums(sum(targets.sizes))), np.full(sum(targets.sizes), np.nan)

    def run(first: int) -> tuple[Sums, Array]:
        return to_host(
            compiled(
                program,
                evidence,
                request.key,
                np.int32(first),
                np.int32(stopping.num_samples),
                centres,
                targets=targets,
                chunk=chunk,
            )
        )

    def add(chunks: Any) -> bool:
        nonlocal sums, centres
        for part, centres in chunks:
            sums = merged(sums, part)
            time_used = (
                0.0
                if stopping.time_limit is None
                else (time.monotonic() - began) / stopping.time_limit
            )
            request.progress(
                min(max(time_used, int(sums.summary.count) / stopping.num_samples), 1.0)
            )
            if time_used >= 1 or _is_finished(sums, centres, targets, stopping):
                return True
        return False

    firsts, opening = iter(range(chunk, stopping.num_samples, chunk)), run(0)
    began = time.monotonic()
    finished = add([opening])
    while (
        not finished and sums.summary.total == 0
    ):  # all chunks with weight must share their centres
        finished = add([run(next(firsts))])
    if not finished:
        with contextlib.closing(in_parallel(run, firsts)) as rest:
            add(rest)
    return sums, centres


def _traced(
    request: Request, program: HybridProgram, stopping: Stopping, chunk: int
) -> tuple[Sums, Array]:
    return _all_chunks(program, request.evidence, request.key, request.targets, stopping, chunk)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _all_chunks(
    program: HybridProgram,
    evidence: Evidence,
    key: Key,
    targets: Targets,
    stopping: Stopping,
    chunk: int,
) -> tuple[Sums, Array]:
    def add(sums: Sums, centres: Array) -> tuple[Sums, Array]:
        part, centres = _chunk_sums(
            program,
            evidence,
            key,
            sums.summary.count,
            stopping.num_samples,
            centres,
            targets,
            chunk,
        )
        return merged(sums, part), centres

    @jax.checkpoint
    def step(carry: tuple[Sums, Array], _: None) -> tuple[tuple[Sums, Array], None]:
        return lax.cond(
            _is_finished(*carry, targets, stopping), lambda *same: same, add, *carry
        ), None

    start = to_device((no_sums(sum(targets.sizes)), np.full(sum(targets.sizes), np.nan)))
    return lax.scan(step, start, length=math.ceil(stopping.num_samples / chunk))[0]
