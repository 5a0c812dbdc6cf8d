"""Answering a query on a network that is not all tables."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, float_dtype, namespace, to_device, to_host
from jaxbn.core.errors import JaxbnError
from jaxbn.core.gradients import held_constant
from jaxbn.core.lookup import addresses
from jaxbn.core.precision import spacing
from jaxbn.core.status import Cause, with_cause
from jaxbn.core.weights import Estimate, summarise
from jaxbn.core.workers import Workers
from jaxbn.exact.problem import mentioned
from jaxbn.model.network import Network
from jaxbn.sampling.hybrid import Observed, draw_hybrid, observed_case
from jaxbn.sampling.hybrid_program import HybridProgram, hybrid_program
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.moments import means, moments_of, no_moments
from jaxbn.sampling.posterior import Posterior, sampled_posterior
from jaxbn.sampling.request import Request, Stopping
from jaxbn.sampling.scouting import Scouted, scout, unseen_part
from jaxbn.sampling.tally import HostLoop, Tally, add_round, is_finished
from jaxbn.sampling.targets import Targets

_BYTES_PER_STATE = 8  # floats, and a feature or two for each, where the table kernel has a byte
_HEADROOM = 2.0**12  # a unit is this many times the first spread, since later draws may be far out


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
    wanted, stopping = [*targets.variables, *mentioned(evidence)], request.stopping()
    program, case = hybrid_program(network, wanted, proposal, evidence), observed_case(evidence)
    real = [scope[0] for scope in targets.scopes if scope[0] in targets.domain.continuous]
    scouted = scout(request.key, network, evidence, proposal, wanted, real)
    chunk = chunk_size(
        _BYTES_PER_STATE * max(len(targets.domain), sum(targets.sizes) // 4), stopping.num_samples
    )
    if request.eager:
        scouted = to_host(scouted)
        total = _on_host(request, program, case, scouted, stopping, chunk)
    else:
        total = _traced(program, case, request.key, scouted, targets, stopping, chunk, request.mesh)
    estimate, is_out_of_range, is_unvaried = _estimate(targets, scouted, total)
    status = total.summary.status(total.largest, case.valid)
    status = with_cause(status, is_unvaried, Cause.UNVARIED)
    status = with_cause(status, total.is_coarse | is_out_of_range, Cause.ROUNDING)
    if scouted is not None:
        is_uncovered = scouted.is_uncovered_beside(total.summary.log_mean)
        status = with_cause(status, is_uncovered, Cause.UNCOVERED)
    return sampled_posterior(estimate, total.summary, status, request, method, None)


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
    case: Observed,
    key: Key,
    targets: Targets,
    chunk: int,
) -> Tally:
    """Moments are about centres and in units, so that float32 neither cancels nor overflows. NaN
    asks for the chunk's own."""
    first, stop, centres = piece
    values, log_weights, is_coarse = draw_hybrid(
        program, case, key, first, jnp.zeros((len(targets.domain), chunk))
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
        own = _own_centres(*lax.stop_gradient((cells, log_weights)))
        centres = lax.stop_gradient(jnp.where(jnp.isnan(centres), own, centres))
        apart = (cells - jnp.nan_to_num(centres[0])[:, None]) / jnp.nan_to_num(centres[1], nan=1)[
            :, None
        ]
        features = jnp.where(
            is_mean[:, None], apart, jnp.where(is_variance[:, None], apart**2, features)
        )
    sums = moments_of(log_weights, features.T, stop - first)
    return sums._replace(centres=centres, is_coarse=is_coarse & (stop > first))


def _own_centres(cells: Array, log_weights: Array) -> Array:
    summary, weights = summarise(log_weights)
    pivot = cells[:, jnp.argmax(weights)]  # so that a constant's mean is exactly that constant
    apart = jnp.where(weights > 0, cells - pivot[:, None], 0)
    spread = (abs(apart) * weights).sum(axis=1) / summary.total
    centres = pivot + (apart * weights).sum(axis=1) / summary.total
    units = _HEADROOM * jnp.where(spread > 0, spread, 1)
    return jnp.where(summary.total > 0, jnp.stack([centres, units]), np.nan)


def _estimate(
    targets: Targets, scouted: Scouted | None, total: Tally
) -> tuple[Estimate, Array, Array]:
    """Also whether a moment is out of the floats' range, and whether one has no error bar."""
    xp, is_mean, is_variance = namespace(total), _is_moment(targets, 0), _is_moment(targets, 1)
    value, stderr = means(total, ~(is_mean | is_variance))
    if not is_mean.any():
        return Estimate(value, stderr), np.False_, np.False_
    centre, unit = total.centres[:, is_mean]
    shift, mean_error, variance_error = value[is_mean], stderr[is_mean], stderr[is_variance]
    variance, is_unvaried = (value[is_variance] - shift**2).clip(min=0), np.False_
    if scouted is not None:
        shares, weight = scouted.shares(total.summary.log_mean), total.summary.total
        apart = (scouted.values - centre[:, None]) / unit[:, None] - shift[:, None]
        mean_error, variance_error = (
            xp.hypot(error, unseen_part(its, shares, error, weight))
            for its, error in ((apart, mean_error), (apart**2 - variance[:, None], variance_error))
        )
        is_unvaried = scouted.is_open & (mean_error == 0)
    limits, spread = np.finfo(float_dtype()), unit * xp.sqrt(held_constant(variance))
    is_out_of_range = (variance > 0) & ((spread < limits.tiny**0.5) | (spread > limits.max**0.5))
    is_out_of_range |= ~xp.isfinite(mean_error + variance_error) & (total.summary.total > 0)
    mean = centre + unit * shift
    rounding = xp.where(mean_error > 0, spacing(mean) / 2, 0)
    errors = xp.hypot(unit * mean_error, rounding), variance_error * unit * unit
    errors = tuple(xp.where(is_unvaried, np.inf, error) for error in errors)  # type: ignore[assignment]
    source = np.arange(len(value))
    source[is_mean], source[is_variance] = len(value) + np.arange(2 * len(mean)).reshape(2, -1)
    estimate = Estimate(
        xp.concatenate([value, mean, variance * unit * unit])[source],
        xp.concatenate([stderr, *errors])[source],
    )
    return estimate, is_out_of_range.any(), is_unvaried.any()


def _uncentred(targets: Targets) -> Tally:
    blank = no_moments(sum(targets.sizes))
    return blank._replace(centres=np.full_like(blank.sums.T[:2], np.nan), is_coarse=np.False_)


def _is_done(
    targets: Targets, scouted: Scouted | None, stopping: Stopping, before: Tally, total: Tally
) -> Array:
    """The first chunk with weight fixes the centres, so chunks begun `before` that are dropped."""
    is_newly_centred = (before.summary.total == 0) & (total.summary.total > 0)
    finished = is_finished(total, lambda total: _estimate(targets, scouted, total)[0], stopping)
    return finished | (is_newly_centred & _is_moment(targets, 0).any())


def _on_host(
    request: Request,
    program: HybridProgram,
    case: Observed,
    scouted: Scouted | None,
    stopping: Stopping,
    chunk: int,
) -> Tally:
    targets, total = request.targets, to_host(_uncentred(request.targets))

    def piece(first: int, centres: Array) -> tuple[Array, Array, Array]:
        return np.int32(first), np.int32(min(first + chunk, stopping.num_samples)), centres

    workers = Workers(
        _chunk_moments,
        (program, case, request.key),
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
        total = loop.add(
            total, rounds, functools.partial(_is_done, targets, scouted, stopping, total)
        )
    request.progress(1.0)
    return total


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _traced(
    program: HybridProgram,
    case: Observed,
    key: Key,
    scouted: Scouted | None,
    targets: Targets,
    stopping: Stopping,
    chunk: int,
    mesh: Mesh | None,
) -> Tally:
    """A scan of fixed length, since a while loop has no gradient."""

    def part(
        span: tuple[Array, Array], centres: Array, program: HybridProgram, case: Observed, key: Key
    ) -> Tally:
        return _chunk_moments((*span, centres), program, case, key, targets, chunk)

    def add(total: Tally) -> Tally:
        return add_round(
            total,
            part,
            (total.centres, program, case, key),
            lambda first: jnp.minimum(first + chunk, stopping.num_samples),
            functools.partial(_is_done, targets, scouted, stopping, total),
            mesh,
        )

    @jax.checkpoint
    def step(total: Tally, _: None) -> tuple[Tally, None]:
        return loops.cond(
            _is_done(targets, scouted, stopping, total, total), lambda same: same, add, total
        ), None

    chunks = math.ceil(stopping.num_samples / chunk)
    length = chunks if mesh is None else math.ceil(chunks / mesh.size) + 1
    return loops.scan(step, to_device(_uncentred(targets)), length=length)[0]
