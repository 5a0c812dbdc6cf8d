"""Draw every variable, and count the draws that agree with the evidence."""

from jaxbn.engine.request import Request
from jaxbn.engine.sources.choosing import source_for
from jaxbn.engine.streaming import tallied
from jaxbn.results.posterior import Posterior


def by_rejection(request: Request) -> Posterior:
    return tallied(request, source_for(request, rejects=True), "rejection")
