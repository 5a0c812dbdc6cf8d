"""Clamp the evidence, draw the rest, and weight each draw by prod P(e | parents)."""

from jaxbn.engine.request import Request
from jaxbn.engine.streaming import tallied_from
from jaxbn.results.posterior import Posterior


def by_likelihood_weighting(request: Request) -> Posterior:
    return tallied_from(request, None, "likelihood_weighting")
