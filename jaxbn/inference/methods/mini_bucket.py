"""Importance sampling from weighted mini-buckets, which also bound P(e)."""

from jaxbn.engine.request import Request
from jaxbn.engine.sources.choosing import source_for
from jaxbn.engine.streaming import tallied
from jaxbn.exact.problem import one_case
from jaxbn.proposals.elimination import (
    DEFAULT_MINI_BUCKET_SIZE,
    elimination_proposal,
    mini_bucket_plan,
)
from jaxbn.results.posterior import Posterior


def by_mini_bucket(request: Request) -> Posterior:
    problem = one_case(request.model, request.evidence)
    plan = mini_bucket_plan(problem, request.max_table_size or DEFAULT_MINI_BUCKET_SIZE)
    proposal = elimination_proposal(request.model, request.evidence, problem, plan, "mini_bucket")
    source = source_for(request, proposal)
    return tallied(request, source, "mini_bucket", log_upper_bound=proposal.log_upper_bound)
