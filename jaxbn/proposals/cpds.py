"""A user's proposal of any CPDs, checked against a network that is not all tables."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxbn.core.arrays import is_traced, known_on_host, namespace
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.core.gradients import refusing_gradients
from jaxbn.core.lookup import Scope
from jaxbn.model.base import structure_of
from jaxbn.model.cpds import Deterministic, Node
from jaxbn.model.evidence import UNOBSERVED, Evidence, state_weights
from jaxbn.model.network import Network
from jaxbn.model.nodes import held, labels_of, scope_of
from jaxbn.model.table import Table
from jaxbn.proposals.proposal import Proposal

Proposed: TypeAlias = dict[int, tuple[Scope, Table | Node]]

_NO_GRADIENT = "A sampler has no gradient in its proposal. Use jax.lax.stop_gradient."


def proposed_cpds(network: Network, proposal: Any, evidence: Evidence | None) -> Proposed:
    """Zeros in a table are checked here. Other CPDs are checked by `scouting`."""
    domain, cpds = structure_of(network).domain, proposal
    if isinstance(proposal, Network):
        cpds = proposal.cpds
    elif isinstance(proposal, Proposal) and proposal._buckets is None:
        cpds = proposal.tables
    if not isinstance(cpds, Mapping | None):
        raise JaxbnError(
            f"This network takes a proposal that maps names to CPDs, not {quoted(proposal)}."
        )
    found = {}
    for name, given in (cpds or {}).items():
        index, cpd = domain.index(name), held(name, given)
        is_real, own = index in domain.continuous, network._cpds[index]
        is_unlabelled = isinstance(cpd, Table) and cpd.states is None and not is_real
        if labels_of(name, cpd) != domain.states[index] and not is_unlabelled:
            raise JaxbnError(f"The proposal for {quoted(name)} must have the network's states.")
        if is_real and isinstance(own.cpd, Deterministic):  # there is nothing to propose
            continue
        scope = scope_of(domain, name, cpd)
        if isinstance(cpd, Table):
            cpd = _checked_table(name, index, known_on_host(cpd), known_on_host(own), evidence)
        found[index] = scope, refusing_gradients(cpd, _NO_GRADIENT) if is_traced(cpd) else cpd
    return found


def _checked_table(
    name: str, index: int, table: Table, own: Table | Node, evidence: Evidence | None
) -> Table:
    needed = own.probs > 0 if isinstance(own, Table) and own.parents == table.parents else True
    if evidence is not None:
        is_drawn = evidence.codes[..., index, None] == UNOBSERVED
        allowed = is_drawn & (state_weights(evidence, index) > 0)
        needed = needed & allowed.reshape(-1, allowed.shape[-1]).any(axis=0)
    has_gap = ((table.probs == 0) & needed).any()
    if not is_traced(has_gap) and has_gap:
        raise JaxbnError(
            f"The proposal misses part of the target's support: it has a zero for {quoted(name)}."
        )
    return Table(namespace(has_gap).where(has_gap, np.nan, table.probs), parents=table.parents)
