"""A user's proposal tables, checked against the network and put in an order to draw in."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxbn.core.arrays import Array, is_traced
from jaxbn.core.errors import JaxbnError, listed, quoted
from jaxbn.core.lookup import Scope
from jaxbn.model.base import Model, require_directed, structure_of
from jaxbn.model.evidence import UNOBSERVED, Evidence
from jaxbn.model.graph import ancestors, topological_order
from jaxbn.model.network import Network
from jaxbn.model.table import Table, normalised_tables, state_labels, table_scope
from jaxbn.proposals.amortized import AmortizedProposal
from jaxbn.proposals.proposal import Proposal

ProposalLike: TypeAlias = Mapping[str, Table] | Network | Proposal | AmortizedProposal


class ProposalTables(NamedTuple):
    """Q(variable | parents) for some variables. Each scope ends with the variable that it draws."""

    scopes: list[Scope]
    arrays: list[Array]
    order: tuple[int, ...]  # every variable, each after all that it is drawn from
    must_be_observed: tuple[int, ...] = ()  # the order holds only if these are
    eliminated: Proposal | None = None  # draws its own variables first, from buckets


def resolve(network: Model, evidence: Evidence, proposal: ProposalLike | None) -> ProposalTables:
    structure = structure_of(network)
    domain = structure.domain
    if isinstance(proposal, Proposal) and proposal._domain != domain:
        raise JaxbnError("This Proposal was made for a network with other variables or states.")
    if isinstance(proposal, Proposal) and proposal._buckets is not None:
        return ProposalTables([], [], structure.order, eliminated=proposal)
    scopes, arrays = checked_tables(network, proposal(evidence) if callable(proposal) else proposal)
    parents = list(structure.parents)
    for scope in scopes:
        parents[scope[-1]] = scope[:-1]
    if all(set(scope[:-1]) <= set(structure.parents[scope[-1]]) for scope in scopes):
        return ProposalTables(scopes, arrays, structure.order)
    clamped = _clamped(parents, scopes, evidence)
    for index in clamped:
        parents[index] = ()
    order = topological_order(
        parents, domain.variables, "The proposal, with the network's other tables,"
    )
    return ProposalTables(scopes, arrays, order, clamped)


def checked_tables(
    network: Model, proposal: ProposalLike | None
) -> tuple[list[Scope], list[Array]]:
    domain = structure_of(network).domain
    require_directed(network, "This sampler")
    scopes, arrays = [], []
    try:
        for name, table in _by_name(proposal).items():
            states, expected = state_labels(name, table), network.states(name)
            if table.states is not None and list(map(str, states)) != list(map(str, expected)):
                raise JaxbnError(
                    f"The states of {quoted(name)} are {listed(states)}, but the network's are "
                    f"{listed(expected)}, in that order."
                )
            scopes.append(table_scope(domain, name, table))
            arrays.append(table.probs)
        arrays = normalised_tables(domain, scopes, arrays)
    except JaxbnError as error:
        raise JaxbnError(f"In the proposal: {error}") from None
    return scopes, arrays


def _by_name(proposal: ProposalLike | None) -> Mapping[str, Table]:
    if isinstance(proposal, Proposal):
        return proposal.tables
    if isinstance(proposal, Network):
        return proposal.cpds
    if not isinstance(proposal, Mapping | None):
        raise JaxbnError(
            f"Expected a Proposal, a Network or a mapping to Tables, not {quoted(proposal)}."
        )
    return proposal or {}


def _clamped(parents: list[Scope], scopes: list[Scope], evidence: Evidence) -> tuple[int, ...]:
    """Variables that are not drawn, so that Q(cause | observed effect) is no cycle."""
    if not is_traced(evidence):
        observed = np.asarray(evidence.codes).reshape(-1, len(parents)) != UNOBSERVED
        return tuple(np.flatnonzero(observed.all(axis=0)).tolist())
    # What is observed is not known yet. Assume it of the parents that close a cycle.
    proposed = {scope[-1] for scope in scopes}
    return tuple(
        {
            parent: None
            for *its_parents, child in scopes
            for parent in its_parents
            if parent not in proposed and child in ancestors(parents, [parent])
        }
    )
