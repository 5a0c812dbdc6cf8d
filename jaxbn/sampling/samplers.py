"""The samplers that keep their draws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core import tail
from jaxbn.core.arrays import Array, Key, is_eager, is_traced
from jaxbn.core.errors import JaxbnError, whole_number
from jaxbn.core.random_bits import checked_key
from jaxbn.core.status import Status
from jaxbn.core.weights import WeightSummary, summarise
from jaxbn.model.base import Model, structure_of
from jaxbn.model.evidence import Evidence
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.tabulate import tabulated
from jaxbn.model.validity import checked_evidence
from jaxbn.proposals.tables import ProposalLike
from jaxbn.sampling.hybrid import hybrid_program
from jaxbn.sampling.hybrid_methods import hybrid_draws
from jaxbn.sampling.job import prepare
from jaxbn.sampling.keep import Accepted, accepted_draws, weighted_draws
from jaxbn.sampling.kernel import MAX_SAMPLES, PATIENCE
from jaxbn.sampling.reporting import report
from jaxbn.sampling.samples import MAX_KEPT_STATES, Samples
from jaxbn.sampling.scores import draw_scores

_TRIES_PER_DRAW = 1000


def forward_sample(key: Key, network: Network, *, num_samples: int) -> Samples:
    """Independent draws from the network's joint distribution, each variable after its parents."""
    return _weighted(key, network, None, None, num_samples, weighted=False)


def likelihood_weighting(
    key: Key, network: Network, evidence: EvidenceLike = None, *, num_samples: int
) -> Samples:
    """Clamp the evidence, draw the rest, and weight each draw by prod P(e | parents).

    This is `importance_sample` from `mutilated(network, evidence)`.

    >>> import jax, jaxbn
    >>> net = jaxbn.example("fire_alarm")
    >>> draws = likelihood_weighting(jax.random.key(0), net, {"smoke": "yes"}, num_samples=10**6)
    >>> fire, stderr = draws.probability({"fire": "yes"})
    >>> bool(abs(fire - 0.47619) < 4 * stderr)
    True
    """
    return importance_sample(key, network, evidence, {}, num_samples=num_samples)


def importance_sample(
    key: Key, network: Model, evidence: EvidenceLike, proposal: ProposalLike, *, num_samples: int
) -> Samples:
    """Draw from `proposal`, and weight each draw by P(x, e) / Q(x).

    `proposal` is a `Proposal`, a `Network`, or a mapping from any of the variables to a `Table` for
    Q(variable | parents). Parents may be any variables, so long as no cycle forms among those
    drawn. Variables left out are drawn as in likelihood weighting, and observed ones are clamped.
    A proposal that cannot draw something that the posterior allows is refused.
    """
    return _weighted(key, network, evidence, proposal, num_samples, weighted=True)


def rejection_sample(
    key: Key,
    network: Network,
    evidence: EvidenceLike = None,
    *,
    num_samples: int,
    max_tries: int | None = None,
) -> Samples:
    """Exact posterior draws: the first `num_samples` forward draws that agree with the evidence.

    Under likelihood evidence, a draw is accepted with chance L(x) / max L. If `max_tries` run out,
    the slots left have a log weight of -inf and the status is UNRELIABLE. The default is a thousand
    tries a draw and at least a million, giving up if the first million all fail.
    """
    network = tabulated(network)
    job = prepare(key, network, evidence, rejects=True)
    count = _checked_count(job.evidence, num_samples)
    tries, patience = rejection_limits(count, max_tries)
    accepted = accepted_draws(job.program, job.cases, job.key, tries, patience, count=count)
    log_weights, log_evidence, stderr, rate, status = rejection_figures(
        accepted, job.cases.log_scale, job.cases.valid
    )
    if is_traced(network, job.evidence.likelihoods):
        log_weights, log_evidence = with_scores(
            log_weights, log_evidence, draw_scores(job, accepted.states)
        )
    if job.eager:
        report(
            status,
            accepted.filled,
            accepted.tries,
            network,
            job.evidence,
            unreliable=shortfall(count, accepted.filled, tries),
        )
    return Samples(
        log_weights,
        log_evidence,
        stderr,
        status,
        rate,
        accepted.states,
        None,
        job.evidence._domain,
        False,
    )


def rejection_limits(count: int, max_tries: int | None) -> tuple[np.int32, np.int32]:
    """The most tries in all, and the most before the first acceptance."""
    if max_tries is None:
        return np.int32(min(max(_TRIES_PER_DRAW * count, PATIENCE), MAX_SAMPLES)), np.int32(
            PATIENCE
        )
    tries = np.int32(whole_number("max_tries", max_tries, most=MAX_SAMPLES))
    return tries, tries


def with_scores(log_weights: Array, log_evidence: Array, scores: Array) -> tuple[Array, Array]:
    """Accepted draws follow the target, so their mean score is the gradient of its log integral."""
    is_filled = log_weights == 0
    scores = jnp.where(is_filled, scores, 0)
    return log_weights + scores, log_evidence + scores.sum(axis=-1) / jnp.maximum(
        is_filled.sum(axis=-1), 1
    )


def shortfall(count: int, filled: Array, tries: Array) -> str:
    return (
        f"only {int(np.min(filled)):,} of {count:,} draws were accepted in {int(tries):,} tries. "
        "Allow more tries, or use likelihood weighting."
    )


def _weighted(
    key: Key,
    model: Model,
    evidence: EvidenceLike,
    proposal: Any,
    num_samples: int,
    *,
    weighted: bool,
) -> Samples:
    evidence, key = checked_evidence(model, evidence), checked_key(key)
    count, log_bound = _checked_count(evidence, num_samples), np.inf
    if isinstance(model, Network) and not structure_of(model).tabular:
        program = hybrid_program(model, range(len(model.variables)), proposal)
        states, log_weights = hybrid_draws(program, evidence, key, np.int32(0), count=count)
    else:
        job = prepare(key, model, evidence, proposal)
        states, log_weights = weighted_draws(job.program, job.cases, key, np.int32(0), count=count)
        log_bound = job.cases.log_bound
        if is_traced(model, evidence.likelihoods):
            log_weights += draw_scores(job, states)
    log_evidence, stderr, ess, status = _weight_figures(log_weights, log_bound, weighted)
    if is_eager(log_weights):
        report(status, ess, count, model, evidence)
    return Samples(
        log_weights, log_evidence, stderr, status, None, states, None, evidence._domain, weighted
    )


@jax.jit
def _weight_figures(log_weights: Array, log_bound: Array, weighted: Array) -> tuple[Array, ...]:
    summary, _ = summarise(log_weights)
    status = summary.status(tail.largest(tail.lane_maxima(log_weights)), log_bound=log_bound)
    # Forward draws are exact, however few they are.
    status = jnp.where(~weighted & (status == Status.UNRELIABLE), Status.OK.value, status)
    return summary.log_mean, summary.log_mean_stderr, summary.ess, status


@jax.jit
def rejection_figures(accepted: Accepted, log_scale: Array, valid: Array) -> tuple[Array, ...]:
    count, hits = accepted.states.shape[-1], accepted.filled.astype(log_scale.dtype)
    hits = jnp.where(valid, hits, np.nan)
    summary = WeightSummary(accepted.tries, log_scale, hits, hits)
    status = summary.status(jnp.zeros(tail.TAIL_SIZE))
    by_fill = jnp.where(hits < count, Status.UNRELIABLE.value, Status.OK.value)
    status = jnp.where(status <= Status.UNRELIABLE, by_fill, status)
    log_weights = (
        jnp.where(jnp.arange(count) < accepted.filled[..., None], 0, -np.inf) + 0 * hits[..., None]
    )
    log_evidence = jnp.where(valid, summary.log_mean, np.nan)
    return log_weights, log_evidence, summary.log_mean_stderr, hits / accepted.tries, status


def _checked_count(evidence: Evidence, num_samples: int) -> int:
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    size = count * math.prod(evidence.codes.shape)
    if size > MAX_KEPT_STATES:
        raise JaxbnError(
            f"Keeping these draws takes {size:,} states, over the limit of {MAX_KEPT_STATES:,}. "
            "Use jaxbn.query, which keeps only the answer, or draw in several calls."
        )
    return count
