"""Tuning a guided filter's proposal."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, Key, is_eager
from jaxbn.core.errors import JaxbnError, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.filtering.averages import weighted_mean
from jaxbn.filtering.filters import particle_filter
from jaxbn.filtering.gaps import is_missing
from jaxbn.filtering.series import as_arrays
from jaxbn.learning.descent import Tuning, checked_optimizer, descend_fields
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.montecarlo.random_bits import checked_key

_LEARNING_RATE = 0.05


@in_standard_modes
def tune_filter_proposal(
    key: Key,
    model: Any,
    observations: Any,
    proposal: Any,
    *,
    inputs: Any = None,
    optimizer: Any = None,
    num_steps: int = 200,
    num_particles: int = 500,
) -> Tuning:
    """Fit the float fields of a guided filter's `proposal` to the filter's own weighted moves.

    That minimises each step's inclusive KL (Gu, Ghahramani and Turner, 2015), and needs no gradient
    through a draw, so states may be discrete. The history's "ess" is the mean over the series.

    >>> import typing, jax, jaxbn
    >>> class Pulled(typing.NamedTuple):
    ...     gain: float
    ...     def mean(self, state, observation):
    ...         return state + self.gain * (observation - state)
    ...     def sample_transition(self, key, state, observation, inputs):
    ...         return self.mean(state, observation) + jax.random.normal(key, state.shape)
    ...     def transition_log_prob(self, new_state, state, observation, inputs):
    ...         return jax.scipy.stats.norm.logpdf(new_state, self.mean(state, observation))
    >>> walk = jaxbn.LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=1,
    ...     transition_cov=1, observation_matrix=1, observation_cov=1)
    >>> tuned = jaxbn.tune_filter_proposal(jax.random.key(0), walk, [0, 1, 3, 2], Pulled(0.0))
    >>> round(float(tuned.proposal.gain), 1)
    0.5
    """
    key, num_steps = checked_key(key), whole_number("num_steps", num_steps, most=10**7)
    observations, inputs = as_arrays(observations, "Observations"), as_arrays(inputs, "Inputs")

    def loss(guide: Any, key: Key) -> tuple[Array, dict[str, Array]]:
        out = particle_filter(
            key,
            held_constant(model),
            observations,
            inputs=inputs,
            num_particles=num_particles,
            proposal=held_constant(guide),
            keep_history=True,
        )
        history = out.history
        assert history is not None

        def fit(step: AnyArray, is_first: bool = False) -> Array:
            new, observation, its_inputs = jax.tree.map(
                lambda leaf: jnp.asarray(leaf)[step], (history.particles, observations, inputs)
            )
            old = (
                ()
                if is_first
                else (
                    jax.tree.map(
                        lambda leaf: leaf[step - 1][history.ancestors[step]], history.particles
                    ),
                )
            )
            log_prob = guide.initial_log_prob if is_first else guide.transition_log_prob

            def mean_log_prob(observation: Any) -> Array:
                values = jax.vmap(
                    lambda *states: jnp.sum(log_prob(*states, observation, its_inputs))
                )(new, *old)
                return weighted_mean(values, jnp.exp(history.log_weights[step]))

            return loops.cond(
                is_missing(observation), lambda _: jnp.zeros(()), mean_log_prob, observation
            )

        total = lax.map(fit, jnp.arange(1, len(out.increments))).sum() + (
            fit(0, True) if hasattr(guide, "sample_initial") else 0
        )
        return jnp.where(jnp.isfinite(out.log_likelihood), -total / len(out.increments), jnp.nan), {
            "ess": cast(Array, out.ess).mean()
        }

    optimizer = checked_optimizer(optimizer, _LEARNING_RATE, num_steps)
    tuned, history = descend_fields(key, loss, proposal, optimizer, num_steps)
    if is_eager(history) and not jnp.isfinite(history["loss"][-1]):
        raise JaxbnError(
            "The filter collapsed or the loss is not finite. Start from a wider proposal, "
            "and tune scales by their logs."
        )
    return Tuning(tuned, history)
