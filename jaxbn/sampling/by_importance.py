"""Answering a query by streamed importance sampling, from any proposal."""

from jaxbn.core.arrays import is_traced, to_host
from jaxbn.core.gradients import held_constant
from jaxbn.proposals.amortized import AmortizedProposal
from jaxbn.proposals.proposal import Proposal
from jaxbn.proposals.tables import ProposalLike
from jaxbn.sampling.counts import shares
from jaxbn.sampling.job import prepare
from jaxbn.sampling.posterior import Posterior, sampled_posterior
from jaxbn.sampling.request import Request
from jaxbn.sampling.rows import row_by_row
from jaxbn.sampling.scores import with_gradients
from jaxbn.sampling.stream import stream


def by_importance(request: Request, method: str, proposal: ProposalLike | None = None) -> Posterior:
    if isinstance(proposal, AmortizedProposal):
        return row_by_row(
            request, lambda one: by_importance(one, method, proposal(held_constant(one.evidence)))
        )
    targets, bound = request.targets, None
    # A caller's own proposal may have been built for other table values, and its bound with it.
    if method == "mini_bucket" and isinstance(proposal, Proposal):
        bound = proposal.log_upper_bound
    job = prepare(
        request.key,
        request.model,
        request.evidence,
        proposal,
        wanted=targets.variables,
        rejects=method == "rejection",
        streams=request.streams,
    )
    counts = stream(job, request)
    cases = job.cases if is_traced(counts) else to_host(job.cases)
    status = counts.summary.status(counts.largest, cases.valid, cases.log_bound)
    posterior = sampled_posterior(
        shares(counts, targets.sizes), counts.summary, status, request, method, bound
    )
    if not is_traced(job.model, job.evidence.likelihoods):
        return posterior
    return with_gradients(posterior, job, request.stopping().num_samples)
