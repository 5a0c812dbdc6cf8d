"""The mutilated network, which is the proposal of likelihood weighting."""

import numpy as np

from jaxbn.core.arrays import is_traced, namespace
from jaxbn.core.gradients import held_constant
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.evidence import UNOBSERVED, state_weights
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table
from jaxbn.model.validity import checked_case


def mutilated(network: Network, evidence: EvidenceLike) -> Network:
    """The network with each observed variable cut from its parents and fixed to its state.

    A variable with likelihoods or allowed states keeps its parents, and each row is multiplied by
    them and rescaled. Traced evidence cannot change the graph, so under `jit` an observed variable
    keeps its parents too, with every row fixed to the observed state.
    """
    require_directed(network, "mutilated")
    domain, evidence = structure_of(network).domain, checked_case(network, evidence, "mutilated")
    network, evidence = held_constant((network, evidence))  # a proposal needs no derivative
    known = not is_traced(evidence)
    codes = np.asarray(evidence.codes) if known else evidence.codes
    xp, tables = namespace(network, evidence), {}
    for index, name in enumerate(domain.variables):
        is_observed, fixed = (
            codes[index] != UNOBSERVED,
            codes[index] == np.arange(domain.sizes[index]),
        )
        if known and is_observed:
            tables[name] = Table(fixed)
        elif not known or name in evidence.likelihoods:
            rows = network.table(name)
            if name in evidence.likelihoods:
                tilted = rows * state_weights(evidence, index)
                sums = tilted.sum(axis=-1, keepdims=True)
                # Where no allowed state is possible any row will do: its draws have no weight.
                rows = xp.where(sums > 0, tilted / xp.where(sums > 0, sums, 1), rows)
            tables[name] = Table(xp.where(is_observed, fixed, rows), parents=network.parents(name))
    return network.replace(tables)
