"""Importance sampling from belief propagation's guess at the posterior."""

from typing import cast

from jaxbn.engine.request import Request
from jaxbn.engine.streaming import tallied_from
from jaxbn.inference.confirming import checked
from jaxbn.model.network import Network
from jaxbn.proposals.epis import epis_bn_proposal
from jaxbn.results.posterior import Posterior


def by_epis_bn(request: Request) -> Posterior:
    proposal = epis_bn_proposal(cast(Network, request.model), request.evidence)
    found = tallied_from(request, proposal, "epis_bn")
    return checked(request, found, may_sample=True)
