"""Tuning a parametric proposal for a plain log density."""

from typing import Any

from jax import lax

from jaxbn.core.arrays import Array, Key, is_eager
from jaxbn.core.errors import JaxbnError, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.densities.envelopes import LogDensity, density_draws
from jaxbn.engine.refitting import tempered
from jaxbn.learning.descent import Tuning, checked_optimizer, descend_fields
from jaxbn.learning.objectives import (
    DEFAULT_GROUP_SIZE,
    Objective,
    checked_sizes,
    loss_and_coefficients,
)
from jaxbn.montecarlo.gradients import gradient_only
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.montecarlo.weights import summarise

_LEARNING_RATE = 0.05


@in_standard_modes
def tune_density_proposal(
    key: Key,
    log_density: LogDensity,
    proposal: Any,
    *,
    objective: Objective = "inclusive_kl",
    optimizer: Any = None,
    num_steps: int = 500,
    num_samples: int = 1024,
    group_size: int = DEFAULT_GROUP_SIZE,
) -> Tuning:
    """Fit the float fields of `proposal`, a pytree with `sample(key)` and `log_prob(x)`.

    Hold a scale as its log, so that no step makes it negative. Objectives are `proposal_loss`'s.

    >>> import typing, jax, jaxbn
    >>> class Shifted(typing.NamedTuple):
    ...     mean: float
    ...     def sample(self, key):
    ...         return self.mean + jax.random.normal(key)
    ...     def log_prob(self, x):
    ...         return jax.scipy.stats.norm.logpdf(x, self.mean)
    >>> tuned = jaxbn.tune_density_proposal(jax.random.key(0), lambda x: -(x - 2)**2, Shifted(0.0))
    >>> round(float(tuned.proposal.mean))
    2
    """
    (count, group_size), num_steps = (
        checked_sizes(objective, num_samples, group_size),
        whole_number("num_steps", num_steps, most=10**7),
    )

    def loss(proposal: Any, key: Key) -> tuple[Array, dict[str, Array]]:
        _, logs, log_proposals = density_draws(key, log_density, proposal, count)
        log_weights = lax.stop_gradient(logs - log_proposals)
        _, coefficients = loss_and_coefficients(
            objective, log_weights if objective == "iw_bound" else tempered(log_weights), group_size
        )
        value = loss_and_coefficients(objective, log_weights, group_size)[0]
        return value + (coefficients * gradient_only(log_proposals)).sum(), {
            "ess": summarise(log_weights)[0].ess
        }

    optimizer = checked_optimizer(optimizer, _LEARNING_RATE, num_steps)
    tuned, history = descend_fields(checked_key(key), loss, proposal, optimizer, num_steps)
    if is_eager(history) and not history["ess"][-1] > 0:
        raise JaxbnError("Tuning ended with no draw of any weight. Start from a wider proposal.")
    return Tuning(tuned, history)
