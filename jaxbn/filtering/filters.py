"""The public particle filters: a whole series under one scan, or one step at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxbn.core.arrays import AnyArray, Array, Key, is_traced, known_on_host
from jaxbn.core.devices import checked_mesh
from jaxbn.core.errors import JaxbnError, check_choice, quoted, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.filtering.data import checked_series, naming_absent_inputs, positive_kept, step_data
from jaxbn.filtering.dynamics import GRADIENTS, Gradient
from jaxbn.filtering.linear import SwitchingLinearGaussian
from jaxbn.filtering.result import FilterResult, reported
from jaxbn.filtering.scan import Filter, run_first_step, run_next_step, run_series
from jaxbn.filtering.spares import num_spares
from jaxbn.filtering.step import FilterState, Settings
from jaxbn.filtering.switching import REGIME_PROPOSALS, RegimeProposal
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.montecarlo.resampling import SCHEMES, Scheme

MAX_PARTICLES = 2**28


@in_standard_modes
def particle_filter(
    key: Key,
    model: Any,
    observations: Any,
    *,
    num_particles: int,
    inputs: Any = None,
    lengths: AnyArray = None,
    proposal: Any = None,
    look_ahead: Callable[..., Array] | None = None,
    resampling: Scheme = "systematic",
    ess_threshold: float = 0.5,
    summary: Callable[..., Any] | None = None,
    keep_history: bool = False,
    gradient: Gradient = "auto",
    mesh: Mesh | None = None,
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
            For the step's number, give `np.arange(num_steps)`.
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
        mesh: devices to split a batch's series across.

    >>> import jax, jaxbn
    >>> walk = jaxbn.LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=1,
    ...     transition_cov=1, observation_matrix=1, observation_cov=1)
    >>> out = jaxbn.particle_filter(jax.random.key(0), walk, [1, None, 2], num_particles=1000)
    >>> exact = jaxbn.kalman_filter(walk, [1, None, 2]).log_likelihood
    >>> bool(abs(out.log_likelihood - exact) < 4 * out.log_likelihood_stderr)
    True
    """
    filter_ = checked_filter(
        model, proposal, look_ahead, resampling, ess_threshold, summary, gradient
    )
    series = checked_series(model, observations, inputs, lengths)
    if mesh is not None and not np.ndim(series.lengths):
        raise JaxbnError("A mesh splits a batch of series, not one. Give a vector of lengths.")
    count = whole_number("num_particles", num_particles, most=MAX_PARTICLES)
    with naming_absent_inputs(inputs):
        result = run_series(
            checked_key(key),
            filter_,
            count,
            bool(keep_history),
            *series,
            checked_mesh(mesh),
            loop_length=count + num_spares(count) if mesh is None else 1,
        )
    return reported(result)


@in_standard_modes
def switching_filter(
    key: Key,
    model: SwitchingLinearGaussian,
    observations: Array,
    *,
    num_particles: int,
    inputs: Any = None,
    lengths: AnyArray = None,
    proposal: RegimeProposal = "optimal",
    resampling: Scheme = "systematic",
    ess_threshold: float = 0.5,
    summary: Callable[..., Any] | None = None,
    keep_history: bool = False,
    mesh: Mesh | None = None,
) -> FilterResult:
    """The Rao-Blackwellised filter: each particle draws its regime and carries a Kalman filter.

    The "optimal" proposal draws the regime given the observation, at the cost of a Kalman step for
    every regime. "prior" draws it blind. Other options are those of `particle_filter`.

    >>> import jax, jaxbn
    >>> model = jaxbn.SwitchingLinearGaussian(
    ...     initial_probs=[0.6, 0.4], switch_probs=[[0.7, 0.3], [0.2, 0.8]],
    ...     initial_mean=0, initial_cov=1, transition_matrix=[1, 1], transition_cov=[0.1, 4],
    ...     observation_matrix=[1, 1], observation_cov=[1, 1])
    >>> out = jaxbn.switching_filter(jax.random.key(0), model, [0, 3, 3], num_particles=10_000)
    >>> bool(abs(out.regime_probs[-1, 1] - 0.661) < 0.03)
    True
    """
    check_choice("regime proposal", proposal, REGIME_PROPOSALS)
    return particle_filter(
        key,
        model,
        observations,
        num_particles=num_particles,
        inputs=inputs,
        lengths=lengths,
        proposal=proposal,
        resampling=resampling,
        ess_threshold=ess_threshold,
        summary=summary,
        keep_history=keep_history,
        mesh=mesh,
    )


@in_standard_modes
def filter_init(
    key: Key,
    model: Any,
    observation: Any,
    *,
    num_particles: int,
    inputs: Any = None,
    proposal: Any = None,
    summary: Callable[..., Any] | None = None,
    gradient: Gradient = "auto",
) -> tuple[FilterState, FilterResult]:
    """Start a filter on its first observation. Options are as for `particle_filter`.

    For the Rao-Blackwellised filter, give the `proposal` "optimal" or "prior" here and at each
    step.

    >>> import jax, jaxbn
    >>> key, model = jax.random.key(0), jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    >>> state, step = jaxbn.filter_init(key, model, 0.5, num_particles=1000)
    >>> round(float(step.mean))
    -1
    """
    filter_ = checked_filter(model, proposal, None, "systematic", 0.5, summary, gradient)
    count = whole_number("num_particles", num_particles, most=MAX_PARTICLES)
    with naming_absent_inputs(inputs):
        data = step_data(model, observation, inputs)
        result = reported(run_first_step(checked_key(key), filter_, count, *data))
    assert result.state is not None
    return result.state, result


@in_standard_modes
def filter_step(
    key: Key,
    model: Any,
    state: FilterState,
    observation: Any,
    *,
    inputs: Any = None,
    proposal: Any = None,
    look_ahead: Callable[..., Array] | None = None,
    resampling: Scheme = "systematic",
    ess_threshold: float = 0.5,
    summary: Callable[..., Any] | None = None,
    gradient: Gradient = "auto",
) -> tuple[FilterState, FilterResult]:
    """Take in one more observation, giving the new state and that step's result.

    With the key `jax.random.fold_in(key, t)` at each step t, and t = 0 for `filter_init`, this
    retraces `particle_filter`.

    >>> import jax, jaxbn
    >>> key, model = jax.random.key(0), jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    >>> state, _ = jaxbn.filter_init(key, model, 0.5, num_particles=1000)
    >>> state, step = jaxbn.filter_step(jax.random.fold_in(key, 1), model, state, -1.0)
    >>> int(state.num_steps)
    2
    """
    if not isinstance(state, FilterState):
        raise JaxbnError(
            f"Expected the state from filter_init or filter_step, not {quoted(state)}."
        )
    filter_ = checked_filter(
        model, proposal, look_ahead, resampling, ess_threshold, summary, gradient
    )
    with naming_absent_inputs(inputs):
        result = run_next_step(
            checked_key(key), filter_, state, *step_data(model, observation, inputs)
        )
    return result.state, reported(result, since_step=state.num_steps)


def checked_filter(
    model: Any,
    proposal: Any,
    look_ahead: Any,
    resampling: Scheme,
    ess_threshold: AnyArray,
    summary: Any,
    gradient: Gradient,
) -> Filter:
    check_choice("resampling scheme", resampling, SCHEMES)
    check_choice("gradient", gradient, GRADIENTS)
    if isinstance(proposal, str):
        check_choice("regime proposal", proposal, REGIME_PROPOSALS)
        if not isinstance(model, SwitchingLinearGaussian):
            raise JaxbnError(f"Expected a jaxbn.SwitchingLinearGaussian, not {quoted(model)}.")
    if isinstance(model, DynamicNetwork) and (proposal is not None or look_ahead is not None):
        raise JaxbnError("A dynamic network is filtered with no proposal and no look_ahead.")
    return Filter(
        jax.tree.map(positive_kept, model) if isinstance(model, DynamicNetwork) else model,
        proposal,
        gradient,
        Settings(resampling, checked_threshold(ess_threshold), look_ahead, summary),
    )


def checked_threshold(share: Array) -> AnyArray:
    if is_traced(share):
        return share
    share = known_on_host(share)
    if np.ndim(share) or np.asarray(share).dtype.kind not in "iuf" or not 0 <= share <= 1:
        raise JaxbnError(
            f"ess_threshold is a share of the particles, from 0 to 1, not {quoted(share)}."
        )
    return float(share)
