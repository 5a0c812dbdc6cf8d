"""Clamp the evidence, draw the rest, and weight each draw by prod P(e | parents)."""

from jaxbn.engine.request import Request
from jaxbn.engine.sources.choosing import source_for
from jaxbn.engine.streaming import tallied
from jaxbn.results.posterior import Posterior


def by_likelihood_weighting(request: Request) -> Posterior:
    return tallied(request, source_for(request), "likelihood_weighting")
