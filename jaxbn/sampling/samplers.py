"""The samplers that keep their draws.

With a `mesh`, each of its devices makes and keeps a run of the same draws.
"""

import math
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxbn.core.arrays import Key, is_eager, is_traced
from jaxbn.core.devices import checked_mesh
from jaxbn.core.errors import JaxbnError, whole_number
from jaxbn.core.random_bits import checked_key
from jaxbn.model.base import Model, structure_of
from jaxbn.model.evidence import Evidence
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.tabulate import tabulated
from jaxbn.model.validity import checked_evidence
from jaxbn.proposals.tables import ProposalLike
from jaxbn.sampling.assessing import accepted_samples, report_accepted, weighted_samples
from jaxbn.sampling.hybrid_methods import hybrid_draws
from jaxbn.sampling.hybrid_program import hybrid_program
from jaxbn.sampling.job import prepare
from jaxbn.sampling.keep import accepted_draws, kept_draws
from jaxbn.sampling.kernel import MAX_SAMPLES
from jaxbn.sampling.rejection import rejection_limits
from jaxbn.sampling.reporting import report
from jaxbn.sampling.samples import MAX_KEPT_STATES, Samples
from jaxbn.sampling.scores import draw_scores


def forward_sample(
    key: Key, network: Network, *, num_samples: int, mesh: Mesh | None = None
) -> Samples:
    """Independent draws from the network's joint distribution, each variable after its parents."""
    return _weighted(key, network, None, None, num_samples, mesh, weighted=False)


def likelihood_weighting(
    key: Key,
    network: Network,
    evidence: EvidenceLike = None,
    *,
    num_samples: int,
    mesh: Mesh | None = None,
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
    return importance_sample(key, network, evidence, {}, num_samples=num_samples, mesh=mesh)


def importance_sample(
    key: Key,
    network: Model,
    evidence: EvidenceLike,
    proposal: ProposalLike,
    *,
    num_samples: int,
    mesh: Mesh | None = None,
) -> Samples:
    """Draw from `proposal`, and weight each draw by P(x, e) / Q(x).

    `proposal` is a `Proposal`, a `Network`, or a mapping from any of the variables to a `Table` for
    Q(variable | parents). Parents may be any variables, so long as no cycle forms among those
    drawn. Variables left out are drawn as in likelihood weighting, and observed ones are clamped.
    A proposal that cannot draw something that the posterior allows is refused.
    """
    return _weighted(key, network, evidence, proposal, num_samples, mesh, weighted=True)


def rejection_sample(
    key: Key,
    network: Network,
    evidence: EvidenceLike = None,
    *,
    num_samples: int,
    max_tries: int | None = None,
    mesh: Mesh | None = None,
) -> Samples:
    """Exact posterior draws: the first `num_samples` forward draws that agree with the evidence.

    Under likelihood evidence, a draw is accepted with chance L(x) / max L. If `max_tries` run out,
    the slots left have a log weight of -inf and the status is UNRELIABLE. The default is a thousand
    tries a draw and at least a million, giving up if the first million all fail.
    """
    network = tabulated(network)
    job = prepare(key, network, evidence, rejects=True)
    count = _checked_count(job.evidence, num_samples)
    limits, mesh = rejection_limits(count, max_tries), checked_mesh(mesh)
    accepted = accepted_draws(job.program, job.cases, job.key, limits, count=count, mesh=mesh)
    is_tunable = is_traced(network, job.evidence.likelihoods)
    scores = draw_scores(job, accepted.states) if is_tunable else None
    samples = accepted_samples(accepted, job.cases.log_scale, scores, job.evidence._domain)
    if job.eager:
        report_accepted(samples, accepted, network, job.evidence)
    return samples


def _weighted(
    key: Key,
    model: Model,
    evidence: EvidenceLike,
    proposal: Any,
    num_samples: int,
    mesh: Mesh | None,
    *,
    weighted: bool,
) -> Samples:
    evidence, key, mesh = checked_evidence(model, evidence), checked_key(key), checked_mesh(mesh)
    count, log_bound = _checked_count(evidence, num_samples), np.inf
    if isinstance(model, Network) and not structure_of(model).tabular:
        program = hybrid_program(model, range(len(model.variables)), proposal)
        states, log_weights = hybrid_draws(
            program, evidence, key, np.int32(0), count=count, mesh=mesh
        )
    else:
        job = prepare(key, model, evidence, proposal)
        states, log_weights = kept_draws(job, count, mesh)
        log_bound = job.cases.log_bound
        if is_traced(model, evidence.likelihoods):
            log_weights += draw_scores(job, states)
    samples, ess = weighted_samples(
        states, log_weights, evidence._domain, mesh, log_bound, weighted
    )
    if is_eager(log_weights):
        report(samples.status, ess, count, model, evidence)
    return samples


def _checked_count(evidence: Evidence, num_samples: int) -> int:
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    size = count * math.prod(evidence.codes.shape)
    if size > MAX_KEPT_STATES:
        raise JaxbnError(
            f"Keeping these draws takes {size:,} states, over the limit of {MAX_KEPT_STATES:,}. "
            "Use jaxbn.query, which keeps only the answer, or draw in several calls."
        )
    return count
