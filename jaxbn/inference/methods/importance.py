"""Importance sampling from the caller's own proposal."""

from jaxbn.engine.batches import row_by_row
from jaxbn.engine.request import Request
from jaxbn.engine.streaming import tallied_from
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.proposals.amortized import AmortizedProposal
from jaxbn.proposals.resolving import ProposalLike
from jaxbn.results.posterior import Posterior


def by_importance(request: Request, proposal: ProposalLike) -> Posterior:
    """It gives no bound, since the proposal may have been built for other table values."""
    if isinstance(proposal, AmortizedProposal):
        return row_by_row(
            request, lambda one: by_importance(one, proposal(held_constant(one.evidence)))
        )
    return tallied_from(request, proposal, "importance")
