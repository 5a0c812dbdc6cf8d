"""Ready-made state-space models. Like any other, they are pytrees of their parameters."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from jaxbn.core.arrays import AnyArray, Array, Key, is_traced
from jaxbn.core.errors import JaxbnError
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.core.pytrees import pytree_of_fields
from jaxbn.filtering.checks import Checker, rows_are_valid
from jaxbn.filtering.epidemics import StochasticSIR
from jaxbn.filtering.linear import SwitchingLinearGaussian
from jaxbn.montecarlo.categorical import draw_state, log_chance


@methods_in_standard_modes
@pytree_of_fields
@dataclass(frozen=True, eq=False, kw_only=True)
class StochasticVolatility:
    """x' = mu + rho (x - mu) + sigma e, observed as y ~ N(0, exp(x)). x starts out stationary.

    >>> import jax, jaxbn
    >>> key, model = jax.random.key(0), jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    >>> out = jaxbn.particle_filter(key, model, [0.5, -1.0, 0.2], num_particles=1000)
    >>> out.mean.shape
    (3,)
    """

    mu: Array
    rho: Array
    sigma: Array

    def __post_init__(self) -> None:
        check = Checker(self)
        check.field("mu", "")
        check.field("rho", "")
        check.field("sigma", "", "positive")
        if not is_traced(self.rho) and abs(np.asarray(self.rho)) >= 1:
            raise JaxbnError("rho must be between -1 and 1, or the model has no stationary start.")

    def sample_initial(self, key: Key) -> Array:
        return self.mu + self.sigma / jnp.sqrt(1 - self.rho**2) * jax.random.normal(key)

    def initial_log_prob(self, state: Array) -> Array:
        return norm.logpdf(state, self.mu, self.sigma / jnp.sqrt(1 - self.rho**2))

    def sample_transition(self, key: Key, state: Array, inputs: None) -> Array:
        return self.mu + self.rho * (state - self.mu) + self.sigma * jax.random.normal(key)

    def transition_log_prob(self, new_state: Array, state: Array, inputs: None) -> Array:
        return norm.logpdf(new_state, self.mu + self.rho * (state - self.mu), self.sigma)

    def sample_observation(self, key: Key, state: Array, inputs: None) -> Array:
        return jnp.exp(state / 2) * jax.random.normal(key)

    def observation_log_prob(self, observation: AnyArray, state: AnyArray, inputs: None) -> Array:
        return -0.5 * (float(np.log(2 * np.pi)) + state + observation**2 * jnp.exp(-state))


@methods_in_standard_modes
@pytree_of_fields
@dataclass(frozen=True, eq=False, kw_only=True)
class HiddenMarkov:
    """A chain on K states, with `transition_probs` from row to column.

    Give `emission_probs` (K, M) for observations 0 to M - 1, or `emission_mean` and
    `emission_std` (K,) for Gaussian ones. A filter's `regime_probs` holds P(state) at each step.

    >>> import jax, jaxbn
    >>> model = jaxbn.HiddenMarkov(initial_probs=[0.6, 0.4],
    ...     transition_probs=[[0.7, 0.3], [0.2, 0.8]], emission_probs=[[0.9, 0.1], [0.3, 0.7]])
    >>> out = jaxbn.particle_filter(jax.random.key(0), model, [1, 0, 1], num_particles=1000)
    >>> round(float(out.regime_probs[0, 1]), 1)
    0.8
    """

    initial_probs: Array
    transition_probs: Array
    emission_probs: AnyArray = None
    emission_mean: AnyArray = None
    emission_std: AnyArray = None

    def __post_init__(self) -> None:
        given = [
            value is not None
            for value in (self.emission_probs, self.emission_mean, self.emission_std)
        ]
        if given not in ([True, False, False], [False, True, True]):
            raise JaxbnError("Give either emission_probs, or emission_mean and emission_std.")
        check = Checker(self)
        check.field("initial_probs", "K", "probs")
        check.field("transition_probs", "KK", "probs")
        check.field("emission_probs", "KM", "probs", optional=True)
        check.field("emission_mean", "K", optional=True)
        check.field("emission_std", "K", "positive", optional=True)

    def sample_initial(self, key: Key) -> Array:
        return draw_state(key, self.initial_probs)

    def initial_log_prob(self, state: Array) -> Array:
        return log_chance(self.initial_probs, state)

    def sample_transition(self, key: Key, state: Array, inputs: None) -> Array:
        return draw_state(key, self.transition_probs, state)

    def transition_log_prob(self, new_state: Array, state: Array, inputs: None) -> Array:
        return log_chance(self.transition_probs, state, new_state)

    def sample_observation(self, key: Key, state: Array, inputs: None) -> Array:
        if self.emission_probs is None:
            return self.emission_mean[state] + self.emission_std[state] * jax.random.normal(key)
        return draw_state(key, self.emission_probs, state)

    def observation_log_prob(self, observation: AnyArray, state: AnyArray, inputs: None) -> Array:
        if self.emission_probs is None:
            return norm.logpdf(observation, self.emission_mean[state], self.emission_std[state])
        matches = jnp.asarray(observation)[..., None] == jnp.arange(self.emission_probs.shape[1])
        return jnp.where(
            matches.any(axis=-1),
            log_chance(self.emission_probs, state, matches.argmax(axis=-1)),
            np.nan,
        )


def has_valid_values(model: Any) -> Array:
    """A ready-made model's values may have been traced when it was made, and so not checked."""
    if isinstance(model, StochasticVolatility):
        return (jnp.abs(model.rho) < 1) & (model.sigma > 0)
    if isinstance(model, StochasticSIR):
        values = jnp.stack(jax.tree.leaves(model))
        return ((values >= 0) & (values < np.inf)).all()
    if isinstance(model, SwitchingLinearGaussian):
        return rows_are_valid([model.initial_probs, model.switch_probs])
    if isinstance(model, HiddenMarkov):
        tables = model.initial_probs, model.transition_probs, model.emission_probs
        return rows_are_valid([table for table in tables if table is not None])
    return jnp.bool_(True)


def regimes_of(model: Any, particles: Any) -> Array | None:
    """Each particle's, if the model has regimes."""
    if not isinstance(model, HiddenMarkov | SwitchingLinearGaussian):
        return None
    return particles if isinstance(model, HiddenMarkov) else particles.regime
