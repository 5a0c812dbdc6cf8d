"""The mutilated network, which is the proposal of likelihood weighting."""

from typing import Any

import numpy as np

from jaxbn.core.arrays import is_traced, known_on_host, namespace
from jaxbn.core.errors import JaxbnError
from jaxbn.core.modes import in_standard_modes
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.evidence import UNOBSERVED, state_weights
from jaxbn.model.network import Network, fixed_at
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table
from jaxbn.model.validity import checked_case
from jaxbn.montecarlo.gradients import held_constant


@in_standard_modes
def mutilated(network: Network, evidence: EvidenceLike) -> Network:
    """The network with each observed variable cut from its parents and fixed to its value.

    A variable with likelihoods or allowed states keeps its parents, and each row is multiplied by
    them and rescaled. Traced evidence cannot change the graph, so under `jit` an observed variable
    keeps its parents too, with every row fixed to the observed state.

    >>> import jaxbn
    >>> cut = jaxbn.mutilated(jaxbn.example("fire_alarm"), {"smoke": "yes"})
    >>> cut.parents("smoke"), cut.table("smoke").tolist()
    ((), [0.0, 1.0])
    """
    require_directed(network, "mutilated")
    domain, evidence = structure_of(network).domain, checked_case(network, evidence, "mutilated")
    network, evidence = held_constant((network, evidence))  # a proposal needs no derivative
    known, is_tabular = (
        not is_traced(evidence.codes, evidence.values),
        structure_of(network).tabular,
    )
    if not known and not is_tabular:
        raise JaxbnError(
            "mutilated needs known evidence on a network with other CPDs than tables. Close over "
            "it, or use net.do, whose values may be traced."
        )
    xp, codes, cpds = namespace(network, evidence), evidence.codes, dict[str, Any]()
    for index, name in enumerate(domain.variables):
        is_observed = codes[index] != UNOBSERVED
        fixed = codes[index] == np.arange(domain.sizes[index])
        if index in domain.continuous:
            if not np.isnan(value := evidence.values[domain.continuous.index(index)]):
                cpds[name] = fixed_at(value)
        elif known and is_observed:
            cpds[name] = Table(fixed)
        elif not known or name in evidence.likelihoods:
            rows = known_on_host(network.table(name))
            if name in evidence.likelihoods:
                tilted = rows * state_weights(evidence, index)
                sums = tilted.sum(axis=-1, keepdims=True)
                # Where no allowed state is possible any row will do: its draws have no weight.
                rows = xp.where(sums > 0, tilted / xp.where(sums > 0, sums, 1), rows)
            cpds[name] = Table(xp.where(is_observed, fixed, rows), parents=network.parents(name))
    return network.replace(cpds)
