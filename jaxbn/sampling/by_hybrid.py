"""Answering a query on a network that is not all tables."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbn.core.arrays import Array, Key, namespace, to_device, to_host
from jaxbn.core.errors import JaxbnError
from jaxbn.core.lookup import addresses
from jaxbn.core.weights import Estimate, summarise
from jaxbn.core.workers import Workers
from jaxbn.exact.problem import mentioned
from jaxbn.model.evidence import Evidence, is_valid
from jaxbn.model.network import Network
from jaxbn.sampling.hybrid import draw_hybrid
from jaxbn.sampling.hybrid_program import HybridProgram, hybrid_program
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.moments import means, moments_of, no_moments
from jaxbn.sampling.posterior import Posterior, sampled_posterior
from jaxbn.sampling.request import Request, Stopping
from jaxbn.sampling.tally import HostLoop, Tally, add_round, is_finished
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
    if request.eager:
        total = _on_host(request, program, stopping, chunk)
    else:
        total = _traced(program, evidence, request.key, targets, stopping, chunk, request.mesh)
    status = total.summary.status(total.largest, is_valid(evidence))
    return sampled_posterior(
        _estimate(targets, total), total.summary, status, evidence, targets, method, None
    )


def _is_moment(targets: Targets, which: int) -> np.ndarray:
    """Where a result holds a continuous variable's mean (0) or variance (1)."""
    places = [
        span.start + which
        for scope, span in targets.slices.items()
        if scope[0] in targets.domain.continuous
    ]
    return np.isin(np.arange(sum(targets.sizes)), places)


def _chunk_moments(
    piece: tuple[Array, Array, Array],
    program: HybridProgram,
    evidence: Evidence,
    key: Key,
    targets: Targets,
    chunk: int,
) -> Tally:
    """Moments are about centres, so float32 does not cancel. NaN asks for the chunk's means."""
    first, stop, centres = piece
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
    return moments_of(log_weights, features.T, stop - first)._replace(centres=centres)


def _estimate(targets: Targets, total: Tally) -> Estimate:
    xp, is_mean, is_variance = namespace(total), _is_moment(targets, 0), _is_moment(targets, 1)
    value, stderr = means(total, ~(is_mean | is_variance))
    variances = (value - xp.roll(value, 1) ** 2).clip(min=0)
    value = xp.where(is_variance, variances, value)
    return Estimate(xp.where(is_mean, value + xp.nan_to_num(total.centres), value), stderr)


def _uncentred(targets: Targets) -> Tally:
    blank = no_moments(sum(targets.sizes))
    return blank._replace(centres=np.full_like(blank.sums[:, 0], np.nan))


def _is_done(targets: Targets, stopping: Stopping, before: Tally, total: Tally) -> Array:
    """The first chunk with weight fixes the centres, so chunks begun `before` that are dropped."""
    is_newly_centred = (before.summary.total == 0) & (total.summary.total > 0)
    finished = is_finished(total, functools.partial(_estimate, targets), stopping)
    return finished | (is_newly_centred & _is_moment(targets, 0).any())


def _on_host(request: Request, program: HybridProgram, stopping: Stopping, chunk: int) -> Tally:
    targets, total = request.targets, to_host(_uncentred(request.targets))

    def piece(first: int, centres: Array) -> tuple[Array, Array, Array]:
        return np.int32(first), np.int32(min(first + chunk, stopping.num_samples)), centres

    workers = Workers(
        _chunk_moments,
        (program, request.evidence, request.key),
        request.mesh,
        piece(stopping.num_samples, total.centres),
        guard_reductions=True,
        targets=targets,
        chunk=chunk,
    )
    loop = HostLoop(stopping, request.progress, request.mesh)
    for _ in ("until centred", "from then on"):
        firsts = range(int(total.summary.count), stopping.num_samples, chunk)
        rounds = workers.rounds(map(functools.partial(piece, centres=total.centres), firsts))
        total = loop.add(total, rounds, functools.partial(_is_done, targets, stopping, total))
    request.progress(1.0)
    return total


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _traced(
    program: HybridProgram,
    evidence: Evidence,
    key: Key,
    targets: Targets,
    stopping: Stopping,
    chunk: int,
    mesh: Mesh | None,
) -> Tally:
    """A scan of fixed length, since a while loop has no gradient."""

    def part(
        span: tuple[Array, Array], centres: Array, program: HybridProgram, case: Evidence, key: Key
    ) -> Tally:
        return _chunk_moments((*span, centres), program, case, key, targets, chunk)

    def add(total: Tally) -> Tally:
        return add_round(
            total,
            part,
            (total.centres, program, evidence, key),
            lambda first: jnp.minimum(first + chunk, stopping.num_samples),
            functools.partial(_is_done, targets, stopping, total),
            mesh,
        )

    @jax.checkpoint
    def step(total: Tally, _: None) -> tuple[Tally, None]:
        return lax.cond(
            _is_done(targets, stopping, total, total), lambda same: same, add, total
        ), None

    chunks = math.ceil(stopping.num_samples / chunk)
    length = chunks if mesh is None else math.ceil(chunks / mesh.size) + 1
    return lax.scan(step, to_device(_uncentred(targets)), length=length)[0]
