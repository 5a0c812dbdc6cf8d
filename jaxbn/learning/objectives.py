"""What a proposal is tuned for. Each gradient is sum_i c_i grad log Q(x_i), for some c."""

from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, over_cases
from jaxbn.core.compiling import as_one_program
from jaxbn.core.errors import JaxbnError, check_choice, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.engine.keeping import weighted_draws
from jaxbn.engine.request import Request, checked_request
from jaxbn.engine.scores import log_product
from jaxbn.engine.sources.choosing import source_for
from jaxbn.model.base import require_tables
from jaxbn.model.evidence import UNOBSERVED
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.validity import checked_evidence
from jaxbn.montecarlo.gradients import gradient_only, held_constant
from jaxbn.montecarlo.weights import summarise
from jaxbn.proposals.resolving import ProposalLike, resolve

Objective: TypeAlias = Literal["inclusive_kl", "chi_squared", "iw_bound"]
OBJECTIVES: tuple[Objective, ...] = get_args(Objective)
DEFAULT_GROUP_SIZE = 16

_NO_WEIGHT_PENALTY = 30.0  # nats below the best draw: the bound is -inf if a group has no weight


def checked_sizes(objective: Objective, num_samples: int, group_size: int) -> tuple[int, int]:
    check_choice("objective", objective, OBJECTIVES)
    count, size = (
        whole_number("num_samples", num_samples, least=2, most=2**20),
        whole_number("group_size", group_size, least=2),
    )
    if objective == "iw_bound" and count % size:
        raise JaxbnError(f"num_samples must be a multiple of group_size, which is {size}.")
    return count, size


def loss_and_coefficients(
    objective: Objective, log_weights: Array, group_size: int
) -> tuple[Array, Array]:
    count, (summary, weights) = len(log_weights), summarise(log_weights)
    weights = weights / jnp.maximum(summary.total, 1)
    # Scores have mean zero, so subtracting 1 / count changes nothing but the variance, which it
    # takes to zero at the optimum.
    baseline = (summary.total > 0) / count
    if objective == "inclusive_kl":
        divergence = (weights * jnp.where(weights > 0, log_weights - summary.log_mean, 0)).sum()
        return jnp.where(summary.total == 0, np.inf, divergence), baseline - weights
    if objective == "chi_squared":
        return jnp.log(count / summary.ess), baseline - weights**2 * summary.ess
    floor = jnp.where(summary.total > 0, summary.shift, 0) - _NO_WEIGHT_PENALTY
    groups = jnp.where(log_weights == -np.inf, floor, log_weights).reshape(-1, group_size)
    totals = jax.nn.logsumexp(groups, axis=1, keepdims=True)
    # Each draw's baseline is its group's bound with that draw left out (Mnih and Rezende, 2016).
    before = jnp.pad(lax.cumlogsumexp(groups, 1)[:, :-1], [(0, 0), (1, 0)], constant_values=-np.inf)
    after = jnp.pad(
        lax.cumlogsumexp(groups, 1, reverse=True)[:, 1:], [(0, 0), (0, 1)], constant_values=-np.inf
    )
    bounds = totals - float(np.log(group_size))
    advantages = bounds - (jnp.logaddexp(before, after) - float(np.log(group_size - 1)))
    return -bounds.mean(), (jnp.exp(groups - totals) - advantages).reshape(count) / len(groups)


@in_standard_modes
def proposal_loss(
    key: Key,
    network: Network,
    evidence: EvidenceLike,
    proposal: ProposalLike,
    *,
    num_samples: int,
    objective: Objective = "inclusive_kl",
    group_size: int = DEFAULT_GROUP_SIZE,
) -> jax.Array:
    """A loss whose `jax.grad` in the proposal's tables is right, for a training loop of your own.

    The tables' rows must sum to one as functions of your parameters, as a softmax's do. A batch of
    evidence gives a loss for each case. The network is held constant. With w = P(x, e) / Q(x):

    - "inclusive_kl" is KL(posterior || Q), by self-normalised weights;
    - "chi_squared" is log(E[w^2] / E[w]^2), the log of draws over effective draws;
    - "iw_bound" is -E[log mean w] over groups of `group_size` draws, with an unbiased gradient.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> def loss(logits):
    ...     tables = {"fire": jaxbn.Table(jax.nn.softmax(logits))}
    ...     return jaxbn.proposal_loss(key, net, {"smoke": "yes"}, tables, num_samples=1000)
    >>> bool(jax.jit(jax.grad(loss))(jax.numpy.array([2.0, 0.0]))[1] < 0)  # fire needs more draws
    True
    """
    count, group_size = checked_sizes(objective, num_samples, group_size)
    require_tables(network)
    request = checked_request(key, *held_constant((network, checked_evidence(network, evidence))))
    return as_one_program(lambda: _loss(request, proposal, count, objective, group_size))


def _loss(
    request: Request,
    proposal: ProposalLike,
    count: int,
    objective: Objective,
    group_size: int,
) -> jax.Array:
    tables, sizes = resolve(request.model, request.evidence, proposal), request.targets.domain.sizes
    if not tables.scopes:
        raise JaxbnError("proposal_loss needs a proposal with at least one table.")
    source = source_for(request, held_constant(proposal))
    draws, cases = weighted_draws(source, request.key, np.int32(0), count=count), source.cases

    def one_case(states: Array, log_weights: Array, codes: Array, valid: Array) -> Array:
        loss, coefficients = loss_and_coefficients(objective, log_weights, group_size)
        is_drawn = codes[np.array([scope[-1] for scope in tables.scopes])] == UNOBSERVED
        scores = gradient_only(log_product(tables.scopes, tables.arrays, sizes, states, is_drawn))
        return jnp.where(valid, loss, np.nan) + (coefficients * scores).sum()

    return over_cases(one_case, cases.valid.ndim)(*draws[:2], cases.codes, cases.valid)
