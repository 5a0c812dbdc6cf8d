"""Rejection and importance sampling for any log density, from the caller's own proposal.

A proposal is any object with `sample(key)` and `log_prob(x)` for one draw, such as a NumPyro or
Distrax distribution. `log_density(x)` is written for one draw too, and need not be normalised.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxbn.core.arrays import AnyArray, Array, Key, is_eager, is_traced
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.devices import checked_mesh, split_draws
from jaxbn.core.errors import JaxbnError, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.precision import FLOATS_PER_DRAWN_NOISE, is_coarse_density, is_coarse_log, spacing
from jaxbn.core.status import Cause, Status
from jaxbn.engine.accepting import Accepted, Limits, Tried, first_accepted, rejection_limits
from jaxbn.engine.assessing import (
    accepted_samples,
    report_accepted,
    weighted_samples,
    with_found_cause,
)
from jaxbn.engine.request import MAX_SAMPLES
from jaxbn.engine.source import Chunk
from jaxbn.model.domain import CONTINUOUS, Domain
from jaxbn.montecarlo.distributions import draw_from_distribution
from jaxbn.montecarlo.gradients import gradient_only, held_constant, refusing_gradients_in
from jaxbn.montecarlo.jumps import jump_causes
from jaxbn.montecarlo.particle_keys import for_each_particle
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.results.reporting import report, without_cause
from jaxbn.results.samples import Samples

LogDensity = Callable[[Array], Array]

_DOMAIN = Domain({"x": CONTINUOUS})
_NUMBERS_AT_ONCE = 2**15
_DRAWS_PROBED = 16


def density_draws(
    key: Key, log_density: LogDensity, proposal: Any, count: int, first: AnyArray = 0
) -> tuple[Array, Array, Array]:
    """Draws held constant, their log densities, and their log probabilities under the proposal."""
    if (
        not hasattr(proposal, "sample")
        or not hasattr(proposal, "log_prob")
        or not callable(log_density)
    ):
        raise JaxbnError(
            "Expected a function for the log density, then a proposal with sample and log_prob."
        )
    draws = lax.stop_gradient(
        for_each_particle(
            lambda key: draw_from_distribution(proposal, key), key, count, first=first
        )
    )
    logs = jax.vmap(log_density)(draws)
    if logs.shape != (count,):
        raise JaxbnError(
            f"log_density must give one number for one draw, not shape {logs.shape[1:]}."
        )
    return draws, logs.astype(float), jax.vmap(lambda x: jnp.sum(proposal.log_prob(x)))(draws)


@in_standard_modes
def importance_sample_density(
    key: Key, log_density: LogDensity, proposal: Any, *, num_samples: int, mesh: Mesh | None = None
) -> Samples:
    """Draws `"x"` from the proposal, weighted by p / q. `log_evidence` is for the integral of p.

    The proposal must be able to draw all that p allows. Gradients in p's parameters are consistent.

    >>> import jax, jaxbn
    >>> import numpyro.distributions as dist
    >>> draws = jaxbn.importance_sample_density(
    ...     jax.random.key(0), lambda x: -x**2 / 2, dist.Normal(0, 1.5), num_samples=10_000)
    >>> round(float(draws.log_evidence), 1)  # log sqrt(2 pi)
    0.9
    """
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    key, mesh = checked_key(key), checked_mesh(mesh)
    draws, log_weights, is_coarse = _importance(
        key, log_density, held_constant(proposal), count, mesh
    )
    log_weights = _refusing_jumps(log_density, draws[..., 0], log_weights)
    samples, ess = weighted_samples(
        Chunk(draws.reshape(-1, count), log_weights, is_coarse), _DOMAIN, mesh
    )
    if is_eager(log_weights):
        report(samples.status, ess, count)
    return dataclasses.replace(without_cause(samples), _shape=draws.shape[:-1])


def _refusing_jumps(log_density: LogDensity, draw: Array, values: Array) -> Array:
    if is_eager():
        return values
    reason = (
        "The density may jump as a parameter changes, as at the edge of its support, and a "
        "sampler's gradient would miss that. Hold that parameter fixed, or smooth the jump."
    )
    return refusing_gradients_in(jump_causes(lambda x, _: log_density(x), draw), values, reason)


def _rehearse(key: Key, log_density: LogDensity, proposal: Any, *_: Any) -> Any:
    draw = draw_from_distribution(proposal, key)
    return draw, log_density(draw), proposal.log_prob(draw)


def _is_coarse(key: Key, log_density: LogDensity, proposal: Any) -> Array:
    def at(draw: Array) -> Array:
        return is_coarse_density(log_density, draw, FLOATS_PER_DRAWN_NOISE) | is_coarse_density(
            lambda x: jnp.sum(proposal.log_prob(x)), draw, FLOATS_PER_DRAWN_NOISE
        )

    return jax.vmap(at)(density_draws(key, log_density, proposal, _DRAWS_PROBED)[0]).any()


@jit_arrays(_rehearse)
def _importance(
    key: Key, log_density: LogDensity, proposal: Any, count: int, mesh: Mesh | None
) -> tuple[Any, ...]:
    def own_run(
        first: Array, count: int, key: Key, log_density: LogDensity, proposal: Any
    ) -> tuple[Array, Array]:
        draws, logs, log_proposals = density_draws(key, log_density, proposal, count, first)
        return jnp.moveaxis(draws, 0, -1), logs - lax.stop_gradient(log_proposals)

    draws = split_draws(mesh, own_run, count, key, log_density, proposal)
    return *draws, _is_coarse(key, log_density, proposal)


@in_standard_modes
def rejection_sample_density(
    key: Key,
    log_density: LogDensity,
    proposal: Any,
    *,
    log_bound: float,
    num_samples: int,
    max_tries: int | None = None,
    mesh: Mesh | None = None,
) -> Samples:
    """Exact draws `"x"` from p, given an envelope p <= exp(`log_bound`) q.

    A try that finds p above the envelope makes the status INVALID_INPUT. Tries are bounded as in
    `rejection_sample`.

    >>> import jax, jaxbn
    >>> import numpyro.distributions as dist
    >>> draws = jaxbn.rejection_sample_density(
    ...     jax.random.key(0), lambda x: -x**2, dist.Normal(), log_bound=0.92, num_samples=10_000)
    >>> round(float(draws["x"].var()), 1)
    0.5
    """
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    limits = rejection_limits(count, max_tries)
    shape = jax.eval_shape(
        lambda key: density_draws(key, log_density, proposal, 1)[0], checked_key(key)
    ).shape[1:]
    result, is_coarse = _reject(
        checked_key(key),
        log_density,
        proposal,
        log_bound * 1.0,
        count,
        math.prod(shape),
        limits,
        checked_mesh(mesh),
    )
    fault = (
        "The envelope is broken: a try had p above exp(log_bound) q, or was NaN. Raise "
        "log_bound, or widen the proposal."
    )
    return exact_samples(
        result, log_density, jnp.asarray(log_bound, float), is_coarse, shape, fault
    )


@jit_arrays(_rehearse)
def _reject(
    key: Key,
    log_density: LogDensity,
    proposal: Any,
    log_bound: Array,
    count: int,
    size: int,
    limits: Limits,
    mesh: Mesh | None,
) -> tuple[Accepted, Array]:
    block = max(_NUMBERS_AT_ONCE // size, 64)

    def try_block(
        first: Array, key: Key, log_density: LogDensity, proposal: Any, log_bound: Array
    ) -> Tried:
        draw_key, accept_key = jax.random.split(jax.random.fold_in(key, first))
        draws, logs, log_proposals = density_draws(draw_key, log_density, proposal, block)
        envelope = log_bound + log_proposals
        holds = (logs <= envelope + rounding(envelope)).all()
        return Tried(
            draws.reshape(block, -1).T, log_uniforms(accept_key, block) < logs - envelope, holds
        )

    found = first_accepted(try_block, count, limits, mesh, key, log_density, proposal, log_bound)
    return found, _is_coarse(key, log_density, proposal) | is_coarse_log(log_bound)


def rounding(logs: Array) -> Array:
    """How far apart rounding alone can put two ways of computing these log densities."""
    return jnp.minimum(64 * spacing(1 + abs(logs)), 1e-3 + 4 * spacing(logs))


def log_uniforms(key: Key, count: int) -> Array:
    """From 32 bits, and never -inf. JAX's uniforms would accept anything at all once in 2^23."""
    bits = for_each_particle(lambda key: jax.random.bits(key, (), jnp.uint32), key, count)
    return jnp.log((bits.astype(float) + 0.5) * 2.0**-32)


def exact_samples(
    accepted: Accepted,
    log_density: LogDensity,
    log_envelope: Array,
    is_coarse: Array,
    shape: tuple[int, ...],
    fault: str,
) -> Samples:
    """`log_envelope` is the log of the envelope's integral."""
    accepted, log_envelope = held_constant((accepted, log_envelope))
    scores = None
    if is_traced(log_density(accepted.states[:, 0].reshape(shape))):
        scores = gradient_only(jax.vmap(log_density)(accepted.states.T.reshape(-1, *shape)))
        scores = _refusing_jumps(log_density, accepted.states[:, 0].reshape(shape), scores)
    samples = accepted_samples(accepted, log_envelope, scores, _DOMAIN)
    samples = with_found_cause(samples, is_coarse, Cause.ROUNDING)
    if is_eager(accepted):
        if samples.status == Status.INVALID_INPUT:
            raise JaxbnError(
                f"{fault} If large terms cancel in it, rounding may be why: try 64-bit mode."
            )
        report_accepted(samples, accepted)
    return dataclasses.replace(without_cause(samples), _shape=shape)
