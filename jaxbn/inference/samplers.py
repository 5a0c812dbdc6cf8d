"""The samplers that keep their draws.

With a `mesh`, each of its devices makes and keeps a run of the same draws.
"""

import math

from jax.sharding import Mesh

from jaxbn.core.arrays import Array, Key, is_eager, known_on_host, over_cases
from jaxbn.core.compiling import as_one_program
from jaxbn.core.errors import JaxbnError
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.status import Cause
from jaxbn.engine.accepting import Accepted, rejection_limits
from jaxbn.engine.assessing import (
    accepted_samples,
    report_accepted,
    weighted_samples,
    with_found_cause,
)
from jaxbn.engine.keeping import accepted_draws, kept_draws
from jaxbn.engine.request import Request, checked_count, checked_request
from jaxbn.engine.scores import draw_scores
from jaxbn.engine.sources.choosing import source_for
from jaxbn.model.base import Model, structure_of
from jaxbn.model.evidence import Evidence, is_empty
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.tabulate import tabulated
from jaxbn.model.validity import underflow_matters
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.proposals.resolving import ProposalLike
from jaxbn.results.reporting import report, without_cause
from jaxbn.results.samples import MAX_KEPT_STATES, Samples


@in_standard_modes
def forward_sample(
    key: Key, network: Network, *, num_samples: int, mesh: Mesh | None = None
) -> Samples:
    """Independent draws from the network's joint distribution, each variable after its parents.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> jaxbn.forward_sample(key, net, num_samples=10_000)["smoke"].shape
    (10000,)
    """
    return _reported(checked_request(key, network, None, mesh), None, num_samples)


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
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> draws = jaxbn.likelihood_weighting(key, net, {"smoke": "yes"}, num_samples=10**6)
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

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> even = {"fire": jaxbn.Table([0.5, 0.5])}
    >>> draws = jaxbn.importance_sample(key, net, {"smoke": "yes"}, even, num_samples=10_000)
    >>> round(float(draws.marginal("fire").value[1]), 1)
    0.5
    """
    return _reported(
        checked_request(key, network, evidence, mesh),
        {} if proposal is None else proposal,
        num_samples,
    )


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

    Evidence must be on discrete variables. Under likelihoods, a draw is accepted with chance
    L(x) / max L. If `max_tries` run out, the slots left have a log weight of -inf and the status is
    UNRELIABLE. The default is a thousand tries a draw and at least a million, giving up if the
    first million all fail.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> draws = jaxbn.rejection_sample(key, net, {"smoke": "yes"}, num_samples=1000)
    >>> round(float(draws.acceptance_rate), 2)
    0.02
    """
    request = checked_request(key, network, evidence, mesh)._replace(model=tabulated(network))
    count, case = kept_count(request.evidence, num_samples), request.evidence
    limits = rejection_limits(count, max_tries)

    def drawn() -> tuple[Samples, Accepted]:
        source = source_for(request, rejects=True)
        accepted, scored = accepted_draws(source, request.key, limits, count=count, mesh=mesh)
        scores = scored.log_weights if scored else draw_scores(request, source, accepted.states)
        log_scale = held_constant(source.cases.log_scale)
        samples = accepted_samples(
            accepted, log_scale, scores, request.targets.domain, is_empty(case)
        )
        if scored and scored.is_coarse is not None:
            samples = with_found_cause(samples, scored.is_coarse, Cause.ROUNDING)
        return _with_range_checked(samples, request), accepted

    samples, accepted = as_one_program(drawn, (structure_of(request.model), *case.likelihoods))
    if is_eager():
        report_accepted(samples, accepted, request.model, case)
    return without_cause(samples)


def _reported(request: Request, proposal: ProposalLike | None, num_samples: int) -> Samples:
    count = kept_count(request.evidence, num_samples)
    samples, ess = weighted(request, proposal, count)
    if is_eager():
        report(samples.status, ess, count, request.model, request.evidence)
    return without_cause(samples)


def weighted(request: Request, proposal: ProposalLike | None, count: int) -> tuple[Samples, Array]:
    """Also their effective number. With no proposal at all, they are forward draws, unweighted."""
    case, structure = request.evidence, structure_of(request.model)

    def drawn() -> tuple[Samples, Array]:
        source, scouted = source_for(request, proposal, draws=count), None
        kept = kept_draws(source, request.key, count, request.mesh)
        if (scores := draw_scores(request, source, kept.values)) is not None:
            kept = kept._replace(log_weights=kept.log_weights + scores)
        if source.scout is not None:
            scouted = over_cases(source.scout, len(case.batch_shape), (0, None))(
                source.cases, request.key
            )
        samples, ess = weighted_samples(
            kept,
            structure.domain,
            request.mesh,
            source.cases,
            scouted,
            weighted=proposal is not None,
            is_unconditioned=is_empty(case) & structure.directed,
        )
        return _with_range_checked(samples, request), ess

    return as_one_program(drawn, (structure, *case.likelihoods))


def _with_range_checked(samples: Samples, request: Request) -> Samples:
    is_lost = underflow_matters(
        request.model, request.evidence, known_on_host(samples.log_evidence)
    )
    return with_found_cause(samples, is_lost, Cause.ROUNDING)


def kept_count(evidence: Evidence, num_samples: int) -> int:
    count = checked_count(num_samples)
    size = count * math.prod(evidence.codes.shape)
    if size > MAX_KEPT_STATES:
        raise JaxbnError(
            f"Keeping these draws takes {size:,} states, over the limit of {MAX_KEPT_STATES:,}. "
            "Use jaxbn.query, which keeps only the answer, or draw in several calls."
        )
    return count
