"""The one filter step: resample if need be, move and weigh."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, Key
from jaxbn.core.status import Status
from jaxbn.filtering.ancestry import Ancestry, after_resampling
from jaxbn.filtering.averages import FEWEST_BLOCKS
from jaxbn.filtering.dynamics import Dynamics
from jaxbn.filtering.gaps import is_missing
from jaxbn.filtering.reports import StepReport, Weighed, report_of
from jaxbn.filtering.spares import with_spares, with_weightless_spares, without_spares
from jaxbn.montecarlo.resampling import ORDERED_SCHEMES, resample_in_order
from jaxbn.montecarlo.weights import ratio, summarise, summarise_in_one_pass

# A step is UNRELIABLE if its effective particles are under this share, held between these counts.
_SMALLEST_SHARE, _FEWEST_EFFECTIVE = 0.05, (3, 10)


class FilterState(NamedTuple):
    """What a filter carries from step to step.

    Attributes:
        particles: the model's states, with a leading axis of particles on every leaf.
        log_weights: the logs of the particles' weights, which sum to one.
        ess: their effective number.
        log_likelihood: of all observations so far.
        num_steps: how many there have been.
        status: the worst `Status` so far.
        failed_step: the step, from 0, at which that status arose; -1 while it is OK.

    >>> import jax, jaxbn
    >>> key, model = jax.random.key(0), jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    >>> state, _ = jaxbn.filter_init(key, model, 0.5, num_particles=1000)
    >>> state.particles.shape, int(state.num_steps)
    ((1000,), 1)
    """

    particles: Any
    log_weights: AnyArray
    ess: AnyArray
    log_likelihood: Array
    num_steps: Array
    status: Array
    failed_step: Array


class Settings(NamedTuple):
    resampling: str = "systematic"
    ess_threshold: AnyArray = 0.5
    look_ahead: Callable[..., Array] | None = None
    summary: Callable[..., Any] | None = None
    spares: int = 0  # the last so many of a state's particles, within a step
    in_few_launches: bool = False  # for an accelerator, and a state that the step before made


def padded(state: FilterState, spares: int) -> FilterState:
    particles, log_weights = with_spares((state.particles, state.log_weights), spares)
    log_weights = with_weightless_spares(log_weights, spares)
    return state._replace(particles=particles, log_weights=log_weights)


def unpadded(state: FilterState, spares: int) -> FilterState:
    particles, log_weights = without_spares((state.particles, state.log_weights), spares)
    return state._replace(particles=particles, log_weights=log_weights)


def first_step(
    key: Key,
    dynamics: Dynamics,
    settings: Settings,
    count: int,
    valid: Array,
    observation: Any,
    inputs: Any,
) -> tuple[FilterState, StepReport]:
    particles, increments = dynamics.move(key, count + settings.spares, None, observation, inputs)
    increments = with_weightless_spares(increments, settings.spares)
    zero, status = (
        jnp.zeros((), increments.dtype),
        jnp.where(valid, Status.OK.value, Status.INVALID_INPUT.value),
    )
    before = FilterState(
        None,
        None,
        None,
        zero,
        jnp.int32(0),
        status.astype(jnp.int32),
        jnp.where(valid, -1, 0).astype(jnp.int32),
    )
    state, weighed = _weighed(settings, before, particles, increments - float(np.log(count)))
    return state, report_of(dynamics, weighed)


def step_keys(key: Key) -> tuple[Key, Key]:
    """To resample with, and to move with."""
    first, second = jax.random.split(key)
    return first, second


def next_step(
    keys: tuple[Key, Key],
    dynamics: Dynamics,
    settings: Settings,
    state: FilterState,
    ancestry: Ancestry,
    observation: Any,
    inputs: Any,
) -> tuple[FilterState, Ancestry, Weighed, Array]:
    """Also gives each new particle's ancestor."""
    resample_key, move_key = keys
    size, priorities, ess = len(state.log_weights), lax.stop_gradient(state.log_weights), state.ess
    count = size - settings.spares
    if settings.look_ahead is not None:
        look = jax.vmap(settings.look_ahead, (None, 0, None))
        hints = loops.cond(
            is_missing(observation),
            lambda: jnp.zeros(size),
            lambda: look(observation, state.particles, inputs).reshape(size).astype(float),
        )
        priorities += with_weightless_spares(lax.stop_gradient(hints), settings.spares)
        ess = summarise(priorities)[0].ess

    def resample() -> tuple[Any, Array, Array, tuple[Ancestry, Array]]:
        if settings.in_few_launches and settings.look_ahead is None:
            weights, total = jnp.exp(priorities), 1.0
            log_mean = jnp.where(ess > 0, -float(np.log(count)), -np.inf)
        else:
            (summary, weights), total = summarise(priorities, count), None
            log_mean = summary.log_mean
        offspring = resample_in_order(resample_key, weights, count, settings.resampling, total)
        ancestors = with_spares(offspring.parents, settings.spares)
        # Weight over the chance of being chosen keeps the likelihood unbiased. With that chance
        # held constant, it also gives the gradient of resampling (Scibior and Wood, 2021).
        log_weights = (state.log_weights - priorities)[ancestors] + log_mean
        log_weights = jnp.where(log_mean == -np.inf, -np.inf, log_weights)
        log_weights = with_weightless_spares(log_weights, settings.spares)
        particles = jax.tree.map(lambda leaf: leaf[ancestors], state.particles)
        return particles, log_weights, ancestors, after_resampling(ancestry, offspring, ess)

    resampled = ~(ess >= settings.ess_threshold * count) | (settings.ess_threshold >= 1)

    def keep() -> tuple[Any, Array, Array, tuple[Ancestry, Array]]:
        no_takeover = jnp.zeros_like(ancestry.settled)
        return (
            state.particles,
            state.log_weights,
            lax.iota(jnp.int32, size),
            (ancestry, no_takeover),
        )

    # A branch waits for the host. But the other schemes have a loop that waits at every turn.
    runs_both = settings.in_few_launches and settings.resampling in ORDERED_SCHEMES
    particles, log_weights, ancestors, (ancestry, takeover) = (
        _selected if runs_both else loops.cond
    )(resampled, resample, keep)
    particles, increments = dynamics.move(move_key, size, particles, observation, inputs)
    # A particle with no weight may lie where the model is undefined.
    log_weights = jnp.where(log_weights == -np.inf, log_weights, log_weights + increments)
    of_resampling = resampled, takeover, ancestry.settled
    state, weighed = _weighed(settings, state, particles, log_weights, of_resampling)
    return state, ancestry, weighed, ancestors


def _selected(holds: Array, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    return jax.tree.map(functools.partial(jnp.where, holds), then(), otherwise())


def _weighed(
    settings: Settings,
    before: FilterState,
    particles: Any,
    log_weights: Array,
    of_resampling: tuple[AnyArray, ...] = (0, 0, 0),
) -> tuple[FilterState, Weighed]:
    summary, weights = (summarise_in_one_pass if settings.in_few_launches else summarise)(
        log_weights
    )
    count, weights = len(weights), weights * ratio(1.0, summary.total)
    now = jnp.where(summary.ess < _least_ess(count), Status.UNRELIABLE.value, Status.OK.value)
    now = jnp.where(summary.total == 0, Status.NO_WEIGHT.value, now)
    now = jnp.where(jnp.isfinite(summary.total), now, Status.INVALID_INPUT.value)
    is_news = (now > before.status) & (before.status <= Status.UNRELIABLE.value)
    status = jnp.where(is_news, now, before.status).astype(jnp.int32)
    is_alive = status <= Status.UNRELIABLE.value
    increment = jnp.where(
        is_alive,
        summary.shift + jnp.log(summary.total),
        jnp.where(status == Status.NO_WEIGHT.value, -np.inf, np.nan),
    )
    state = FilterState(
        particles,
        # In two parts, so that the weights sum to one even if the increment is large.
        jnp.where(is_alive, log_weights - summary.shift - jnp.log(summary.total), -np.inf),
        jnp.where(is_alive, summary.ess, 0),
        before.log_likelihood + increment,
        before.num_steps + 1,
        status,
        jnp.where(is_news, before.num_steps, before.failed_step),
    )
    own = (
        None
        if settings.summary is None
        else settings.summary(*without_spares((particles, weights), settings.spares))
    )
    return state, Weighed(
        particles, weights, own, jnp.stack([increment, state.ess, *of_resampling])
    )


def _least_ess(count: int) -> float:
    """With too few particles for error bars, only even weights will do."""
    if count < FEWEST_BLOCKS:
        return 0.9999 * count
    return float(np.clip(_SMALLEST_SHARE * count, *_FEWEST_EFFECTIVE))
