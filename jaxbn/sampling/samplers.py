"""The samplers that keep their draws.

With a `mesh`, each of its devices makes and keeps a run of the same draws.
"""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxbn.core.arrays import Array, Key, is_eager, is_traced, known_on_host
from jaxbn.core.compiling import as_one_program
from jaxbn.core.devices import checked_mesh
from jaxbn.core.errors import JaxbnError, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.random_bits import checked_key
from jaxbn.core.status import Cause
from jaxbn.model.base import Model, structure_of
from jaxbn.model.evidence import Evidence, is_empty
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.tabulate import tabulated
from jaxbn.model.validity import checked_evidence, underflow_matters
from jaxbn.proposals.tables import ProposalLike
from jaxbn.sampling.assessing import (
    accepted_samples,
    report_accepted,
    weighted_samples,
    with_found_cause,
)
from jaxbn.sampling.hybrid import observed_case
from jaxbn.sampling.hybrid_methods import hybrid_draws
from jaxbn.sampling.hybrid_program import hybrid_program
from jaxbn.sampling.job import prepare
from jaxbn.sampling.keep import accepted_draws, kept_draws
from jaxbn.sampling.kernel import MAX_SAMPLES
from jaxbn.sampling.rejection import Accepted, rejection_limits
from jaxbn.sampling.reporting import report, without_cause
from jaxbn.sampling.samples import MAX_KEPT_STATES, Samples
from jaxbn.sampling.scores import draw_scores
from jaxbn.sampling.scouting import scout


@in_standard_modes
def forward_sample(
    key: Key, network: Network, *, num_samples: int, mesh: Mesh | None = None
) -> Samples:
    """Independent draws from the network's joint distribution, each variable after its parents."""
    return _weighted(key, network, None, None, num_samples, mesh, weighted=False)


@in_standard_modes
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


@in_standard_modes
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


@in_standard_modes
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
    evidence, network = checked_evidence(network, evidence), tabulated(network)
    key, count, mesh = checked_key(key), _checked_count(evidence, num_samples), checked_mesh(mesh)
    limits = rejection_limits(count, max_tries)

    def drawn() -> tuple[Samples, Accepted]:
        job = prepare(key, network, evidence, rejects=True)
        accepted = accepted_draws(job.program, job.cases, key, limits, count=count, mesh=mesh)
        is_tunable = is_traced(network, evidence.likelihoods)
        scores = draw_scores(job, accepted.states) if is_tunable else None
        samples = accepted_samples(
            accepted, job.cases.log_scale, scores, evidence._domain, is_empty(evidence)
        )
        return _with_range_checked(samples, network, evidence), accepted

    samples, accepted = as_one_program(drawn, (structure_of(network), *evidence.likelihoods))
    if is_eager(samples):
        report_accepted(samples, accepted, network, evidence)
    return without_cause(samples)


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
    count, structure = _checked_count(evidence, num_samples), structure_of(model)
    assessed = functools.partial(
        weighted_samples,
        domain=structure.domain,
        mesh=mesh,
        weighted=weighted,
        is_unconditioned=is_empty(evidence) & structure.directed,
    )

    def from_tables() -> tuple[Samples, Array]:
        job = prepare(key, model, evidence, proposal)
        states, log_weights = kept_draws(job, count, mesh)
        if is_traced(model, evidence.likelihoods):
            log_weights += draw_scores(job, states)
        samples, ess = assessed(states, log_weights, log_bound=job.cases.log_bound)
        return _with_range_checked(samples, model, evidence), ess

    def from_any_nodes() -> tuple[Samples, Array]:
        assert isinstance(model, Network)
        everything, cases = range(len(model.variables)), observed_case(evidence)
        program = hybrid_program(model, everything, proposal, evidence)
        drawn = hybrid_draws(program, cases, key, np.int32(0), count=count, mesh=mesh)
        samples, ess = assessed(drawn.values, drawn.log_weights)
        samples = with_found_cause(samples, drawn.is_flagged, Cause.ROUNDING)
        if (scouted := scout(key, model, evidence, proposal, everything)) is not None:
            is_uncovered = scouted.is_uncovered_beside(samples.log_evidence)
            samples = with_found_cause(samples, is_uncovered, Cause.UNCOVERED)
            samples = _blanked(samples, is_uncovered)
        return _with_range_checked(samples, model, evidence), ess

    drawn = from_tables if structure.tabular else from_any_nodes
    samples, ess = as_one_program(drawn, (structure, *evidence.likelihoods))
    if is_eager(samples):
        report(samples.status, ess, count, model, evidence)
    return without_cause(samples)


def _blanked(samples: Samples, is_invalid: Array) -> Samples:
    blank = jnp.where(is_invalid, np.nan, 0)
    return dataclasses.replace(
        samples,
        log_weights=samples.log_weights + blank[..., None],
        log_evidence=samples.log_evidence + blank,
    )


def _with_range_checked(samples: Samples, model: Model, evidence: Evidence) -> Samples:
    is_lost = underflow_matters(model, evidence, known_on_host(samples.log_evidence))
    return with_found_cause(samples, is_lost, Cause.ROUNDING)


def _checked_count(evidence: Evidence, num_samples: int) -> int:
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    size = count * math.prod(evidence.codes.shape)
    if size > MAX_KEPT_STATES:
        raise JaxbnError(
            f"Keeping these draws takes {size:,} states, over the limit of {MAX_KEPT_STATES:,}. "
            "Use jaxbn.query, which keeps only the answer, or draw in several calls."
        )
    return count
