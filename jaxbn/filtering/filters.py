"""The public particle filters: a whole series under one scan, or one step at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, is_traced
from jaxbn.core.errors import JaxbnError, check_choice, quoted, whole_number
from jaxbn.core.parameters import jit_arrays
from jaxbn.core.random_bits import checked_key
from jaxbn.core.resampling import SCHEMES
from jaxbn.core.status import Status
from jaxbn.filtering.dynamics import GRADIENTS, Dynamics, PerParticle
from jaxbn.filtering.linear import SwitchingLinearGaussian
from jaxbn.filtering.result import FilterResult, History, reported, result_of
from jaxbn.filtering.series import as_arrays, num_steps_of
from jaxbn.filtering.slices import slice_particles
from jaxbn.filtering.step import FilterState, Settings, StepReport, blanked, first_step, next_step
from jaxbn.filtering.switching import REGIME_PROPOSALS, KalmanParticles
from jaxbn.model.base import structure_of
from jaxbn.model.dynamic import DynamicNetwork

MAX_PARTICLES = 2**28

_PARTICLES_AT_ONCE = 4096  # a batch of small filters is vectorised up to this many


class _Filter(NamedTuple):
    model: Any
    proposal: Any
    gradient: str
    settings: Settings

    def dynamics(self, observation: Any) -> Dynamics:
        if isinstance(self.model, DynamicNetwork):
            return slice_particles(self.model, observation.likelihoods)
        if isinstance(self.proposal, str):
            return KalmanParticles(self.model, self.proposal)
        return PerParticle(self.model, self.proposal, self.gradient)

    def first_step(
        self, key: Key, dynamics: Dynamics, count: int, observation: Any, inputs: Any
    ) -> tuple[FilterState, StepReport]:
        valid = self.model._is_valid() if hasattr(self.model, "_is_valid") else True
        return first_step(key, dynamics, self.settings, count, valid, observation, inputs)

    def result(
        self, state: FilterState, reports: StepReport, history: History | None = None
    ) -> FilterResult:
        domain = (
            structure_of(self.model.initial).domain
            if isinstance(self.model, DynamicNetwork)
            else None
        )
        return result_of(state, reports, domain, history)


def particle_filter(
    key: Key,
    model: Any,
    observations: Any,
    *,
    num_particles: int,
    inputs: Any = None,
    lengths: Array = None,
    proposal: Any = None,
    look_ahead: Callable[..., Array] | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    summary: Callable[..., Any] | None = None,
    keep_history: bool = False,
    gradient: str = "auto",
) -> FilterResult:
    """Filter a series. Memory is O(particles) unless the history is kept.

    Args:
        key: a JAX random key.
        model: a `DynamicNetwork`, or a pytree with the methods `sample_initial(key)`,
            `sample_transition(key, state, inputs)` and `observation_log_prob(observation, state,
            inputs)`, each written for one particle.
        observations: one for each step, the first being of the initial state. NaN is missing.
        num_particles: how many.
        inputs: one for each step. `inputs[t]` goes to the move into step t and to observation t.
        lengths: how many steps to use. A vector of them makes the leading axis a batch of series.
        proposal: makes this a guided filter. It has `sample_transition(key, state, observation,
            inputs)` and `transition_log_prob(new_state, state, observation, inputs)`, and may have
            the `initial` pair too, without `state`. The model then needs its own log densities.
        look_ahead: makes this an auxiliary filter. `look_ahead(observation, state, inputs)` guesses
            the log likelihood of the next observation from the state before it.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: resample when the effective share of particles is below this. 0 is never,
            and 1 is always.
        summary: `summary(particles, weights)` gives anything more to keep from each step.
        keep_history: keep every step's particles, for `smooth`.
        gradient: how `jax.grad` passes through draws. "pathwise" differentiates them, and "score"
            uses their log densities. "auto" is "pathwise" unless the model has jumps.
    """
    filter_ = _checked(model, proposal, look_ahead, resampling, ess_threshold, summary, gradient)
    observations, inputs = _data(model, observations, inputs, one_step=False)
    if lengths is not None:
        lengths = as_arrays(lengths, "lengths")
        if lengths.ndim > 1 or lengths.dtype.kind not in "iu":
            raise JaxbnError(
                f"lengths must be a whole number or a vector of them, not {quoted(lengths)}."
            )
    num_steps = num_steps_of(observations, inputs, np.shape(lengths))
    if (
        lengths is not None
        and not is_traced(lengths)
        and not 1 <= lengths.min() <= lengths.max() <= num_steps
    ):
        raise JaxbnError(f"lengths must be from 1 to the {num_steps} steps given.")
    count = whole_number("num_particles", num_particles, most=MAX_PARTICLES)
    return reported(
        _run(
            checked_key(key),
            filter_,
            count,
            bool(keep_history),
            observations,
            inputs,
            lengths,
            loop_length=count,
        )
    )


def switching_filter(
    key: Key,
    model: SwitchingLinearGaussian,
    observations: Array,
    *,
    num_particles: int,
    proposal: str = "optimal",
    **options: Any,
) -> FilterResult:
    """The Rao-Blackwellised filter: each particle draws its regime and carries a Kalman filter.

    The "optimal" proposal draws the regime given the observation, at the cost of a Kalman step for
    every regime. "prior" draws it blind. Other options are those of `particle_filter`.
    """
    check_choice("regime proposal", proposal, REGIME_PROPOSALS)
    return particle_filter(
        key, model, observations, num_particles=num_particles, proposal=proposal, **options
    )


def filter_init(
    key: Key,
    model: Any,
    observation: Any,
    *,
    num_particles: int,
    inputs: Any = None,
    proposal: Any = None,
    summary: Callable[..., Any] | None = None,
    gradient: str = "auto",
) -> tuple[FilterState, FilterResult]:
    """Start a filter on its first observation. Options are as for `particle_filter`.

    For the Rao-Blackwellised filter, give the `proposal` "optimal" or "prior" here and at each
    step.
    """
    filter_ = _checked(model, proposal, None, "systematic", 0.5, summary, gradient)
    count = whole_number("num_particles", num_particles, most=MAX_PARTICLES)
    result = reported(
        _init(checked_key(key), filter_, count, *_data(model, observation, inputs, one_step=True))
    )
    assert result.state is not None
    return result.state, result


def filter_step(
    key: Key,
    model: Any,
    state: FilterState,
    observation: Any,
    *,
    inputs: Any = None,
    proposal: Any = None,
    look_ahead: Callable[..., Array] | None = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    summary: Callable[..., Any] | None = None,
    gradient: str = "auto",
) -> tuple[FilterState, FilterResult]:
    """Take in one more observation, giving the new state and that step's result.

    With the key `jax.random.fold_in(key, t)` at each step t, this retraces `particle_filter`.
    """
    if not isinstance(state, FilterState):
        raise JaxbnError(
            f"Expected the state from filter_init or filter_step, not {quoted(state)}."
        )
    filter_ = _checked(model, proposal, look_ahead, resampling, ess_threshold, summary, gradient)
    result = _step(
        checked_key(key), filter_, state, *_data(model, observation, inputs, one_step=True)
    )
    return result.state, reported(result, since_step=state.num_steps)


def _checked(
    model: Any,
    proposal: Any,
    look_ahead: Any,
    resampling: str,
    ess_threshold: Array,
    summary: Any,
    gradient: str,
) -> _Filter:
    check_choice("resampling scheme", resampling, SCHEMES)
    check_choice("gradient", gradient, GRADIENTS)
    if not is_traced(ess_threshold):
        if isinstance(ess_threshold, str | list | dict) or not 0 <= ess_threshold <= 1:
            raise JaxbnError(
                f"ess_threshold is a share of the particles, from 0 to 1, not {ess_threshold}."
            )
        ess_threshold = float(ess_threshold)
    if isinstance(proposal, str):
        check_choice("regime proposal", proposal, REGIME_PROPOSALS)
        if not isinstance(model, SwitchingLinearGaussian):
            raise JaxbnError(f"Expected a jaxbn.SwitchingLinearGaussian, not {quoted(model)}.")
    if isinstance(model, DynamicNetwork) and (proposal is not None or look_ahead is not None):
        raise JaxbnError("A dynamic network is filtered with no proposal and no look_ahead.")
    return _Filter(
        model, proposal, gradient, Settings(resampling, ess_threshold, look_ahead, summary)
    )


def _data(model: Any, observations: Any, inputs: Any, *, one_step: bool) -> tuple[Any, Any]:
    if not isinstance(model, DynamicNetwork):
        return as_arrays(
            np.nan if observations is None else observations, "Observations"
        ), as_arrays(inputs, "Inputs")
    if inputs is not None:
        raise JaxbnError(
            "A dynamic network takes no inputs. Make them variables, and observe them."
        )
    evidence = (model.initial if one_step else model).evidence(observations)
    if one_step == bool(evidence.batch_shape):
        raise JaxbnError(
            "Expected evidence for one step." if one_step else "Expected a series of evidence."
        )
    return evidence, None


@jit_arrays
def _init(key: Key, filter_: _Filter, count: int, observation: Any, inputs: Any) -> FilterResult:
    return filter_.result(
        *filter_.first_step(key, filter_.dynamics(observation), count, observation, inputs)
    )


@jit_arrays
def _step(
    key: Key, filter_: _Filter, state: FilterState, observation: Any, inputs: Any
) -> FilterResult:
    return filter_.result(
        *next_step(
            key, filter_.dynamics(observation), filter_.settings, state, observation, inputs
        )[:2]
    )


@jit_arrays
def _run(
    key: Key,
    filter_: _Filter,
    count: int,
    keep_history: bool,
    observations: Any,
    inputs: Any,
    lengths: Array,
) -> FilterResult:
    dynamics = filter_.dynamics(observations)

    def one_series(key: Key, observations: Any, inputs: Any, length: Array) -> FilterResult:
        def kept(state: FilterState, ancestors: Array) -> Any:
            return (state.particles, state.log_weights, ancestors) if keep_history else None

        def step(state: FilterState, data: tuple[Array, Any, Any]) -> tuple[FilterState, Any]:
            new, report, ancestors = next_step(
                jax.random.fold_in(key, data[0]), dynamics, filter_.settings, state, *data[1:]
            )
            if length is not None:
                is_on = data[0] < length
                new, ancestors = jax.tree.map(
                    lambda a, b: jnp.where(is_on, a, b), (new, ancestors), (state, itself)
                )
                report = blanked(report, is_on)._replace(
                    increment=jnp.where(is_on, report.increment, 0),
                    resampled=is_on & report.resampled,
                )
            return new, (report, kept(new, ancestors))

        num_steps, itself = num_steps_of(observations, inputs), lax.iota(jnp.int32, count)
        data = jnp.arange(num_steps), observations, inputs
        if length is not None:  # padding may be anything, even NaN, and must not reach a gradient
            data = (
                data[0],
                *jax.tree.map(
                    lambda leaf: leaf[jnp.minimum(jnp.arange(num_steps), length - 1)], data[1:]
                ),
            )
        state, report = filter_.first_step(
            jax.random.fold_in(key, 0),
            dynamics,
            count,
            *jax.tree.map(lambda leaf: leaf[0], data[1:]),
        )
        last, later = lax.scan(step, state, jax.tree.map(lambda leaf: leaf[1:], data))
        reports, history = jax.tree.map(
            lambda first, rest: jnp.concatenate([first[None], rest]),
            (report, kept(state, itself)),
            later,
        )
        # Summed again as a tree, since a running float32 total drifts over a long series.
        last = last._replace(log_likelihood=reports.increment.sum())
        if length is not None:
            is_valid = (length >= 1) & (length <= num_steps)
            last = last._replace(
                log_likelihood=jnp.where(is_valid, last.log_likelihood, np.nan),
                status=jnp.where(is_valid, last.status, Status.INVALID_INPUT.value),
            )
        return filter_.result(
            last, reports, history and History(history[0], history[1], history[2], inputs)
        )

    if lengths is None or lengths.ndim == 0:
        return one_series(key, observations, inputs, lengths)
    keys, together = (
        jax.random.split(key, len(lengths)),
        min(_PARTICLES_AT_ONCE // count, len(lengths)),
    )
    return lax.map(
        lambda row: one_series(*row),
        (keys, observations, inputs, lengths),
        batch_size=together if together > 1 else None,
    )
