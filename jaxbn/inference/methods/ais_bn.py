"""AIS-BN (Cheng and Druzdzel, 2000): a proposal that learns towards the posterior in stages."""

from typing import cast

import jax

from jaxbn.core.arrays import Key
from jaxbn.core.errors import whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.engine.request import Request
from jaxbn.engine.streaming import tallied_from
from jaxbn.inference.adapting import DRAWS, STAGES, adapted_cpds, starting_cpds
from jaxbn.inference.confirming import checked
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.validity import checked_case
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.proposals.proposal import Proposal, table_proposal
from jaxbn.results.posterior import Posterior


def by_ais_bn(request: Request) -> Posterior:
    return checked(request, adapted(request), may_sample=True)


def adapted(request: Request) -> Posterior:
    learning_key, key = jax.random.split(request.key)
    proposal = ais_bn_proposal(learning_key, cast(Network, request.model), request.evidence)
    return tallied_from(request._replace(key=key), proposal, "ais_bn")


@in_standard_modes
def ais_bn_proposal(
    key: Key,
    network: Network,
    evidence: EvidenceLike = None,
    *,
    num_steps: int = STAGES,
    num_samples: int = DRAWS,
) -> Proposal:
    """Learn Q(x | parents) = P(x | parents, e) for the evidence's ancestors, co-parents included.

    It starts from belief propagation's guess, with small entries raised. Each step makes
    `num_samples` draws and moves every row towards their weighted frequencies, at a falling rate.
    Weights are tempered while few draws are effective, and a row moves less the fewer draws it saw.
    In a network with other CPDs, the table nodes learn, from their own tables and on their parents.
    Continuous nodes get a `Gaussian`, by regression on their parents and co-parents.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> proposal = jaxbn.ais_bn_proposal(key, net, {"smoke": "yes"})
    >>> post = jaxbn.query(key, net, {"smoke": "yes"}, proposal=proposal)
    >>> round(float(post["fire"][1]), 1)
    0.5
    """
    require_directed(network, "AIS-BN")
    key, evidence = checked_key(key), checked_case(network, evidence, "ais_bn_proposal")
    num_steps, count = (
        whole_number("num_steps", num_steps),
        whole_number("num_samples", num_samples, most=2**20),
    )
    start = starting_cpds(key, network, evidence)
    cpds = adapted_cpds(key, network, evidence, start, (num_steps, count + count % 2))
    return table_proposal(structure_of(network).domain, cpds, "ais_bn")
