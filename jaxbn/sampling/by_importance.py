"""Answering a query by streamed importance sampling, from any proposal."""

from jaxbn.core.arrays import namespace
from jaxbn.proposals.proposal import Proposal
from jaxbn.proposals.tables import ProposalLike
from jaxbn.sampling.job import prepare
from jaxbn.sampling.posterior import Posterior, sampled_posterior
from jaxbn.sampling.request import Request
from jaxbn.sampling.stream import shares, stream


def by_importance(request: Request, method: str, proposal: ProposalLike | None = None) -> Posterior:
    targets = request.targets
    job = prepare(
        request.key,
        request.model,
        request.evidence,
        proposal,
        wanted=targets.variables,
        rejects=method == "rejection",
    )
    counts = stream(job, targets, request.stopping(), request.progress)
    valid = namespace(counts).asarray(job.cases.valid)
    bound = proposal.log_upper_bound if isinstance(proposal, Proposal) else None
    return sampled_posterior(
        shares(counts, targets.sizes),
        counts.summary,
        counts.largest,
        valid,
        job.evidence,
        targets,
        method,
        bound,
    )
