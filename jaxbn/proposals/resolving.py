"""A user's proposal, checked against the network and put in an order to draw in."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from jaxbn.core.arrays import Array, is_traced
from jaxbn.core.errors import JaxbnError, listed, quoted
from jaxbn.core.lookup import Scope
from jaxbn.model.base import Model, cpds_of, require_directed, structure_of
from jaxbn.model.cpds import Deterministic, Node
from jaxbn.model.evidence import Evidence, observed_values
from jaxbn.model.graph import ancestors, topological_order
from jaxbn.model.network import Network
from jaxbn.model.nodes import held, labels_of, scope_of
from jaxbn.model.table import Table, normalised_tables, state_labels
from jaxbn.proposals.amortized import AmortizedProposal
from jaxbn.proposals.proposal import Eliminated, Proposal, check_made_for, eliminated_part

ProposalLike: TypeAlias = Mapping[str, Any] | Network | Proposal | AmortizedProposal


class Proposed(NamedTuple):
    """Q(variable | parents) for some variables. Each scope ends with the variable that it draws."""

    order: tuple[int, ...]  # every variable, each after all that it is drawn from
    scopes: Sequence[Scope] = ()
    arrays: Sequence[Array] = ()  # a table for each scope
    nodes: Sequence[tuple[Scope, Node]] = ()  # other CPDs, whose support only scouting can check
    must_be_observed: tuple[int, ...] = ()  # the order holds only if these are
    eliminated: Eliminated | None = None  # draws its own variables first, from buckets


def resolve(network: Model, evidence: Evidence, proposal: ProposalLike | None) -> Proposed:
    structure = structure_of(network)
    domain = structure.domain
    if isinstance(proposal, Proposal):
        check_made_for(proposal, domain)
        if (eliminated := eliminated_part(proposal)) is not None:
            return Proposed(structure.order, eliminated=eliminated)
    cpds = _by_name(proposal(evidence) if callable(proposal) else proposal)
    tables = {
        name: cpd for name, cpd in cpds.items() if structure.tabular or isinstance(cpd, Table)
    }
    scopes, arrays = checked_tables(network, tables)
    nodes = list(_checked_nodes(network, {name: cpds[name] for name in cpds if name not in tables}))
    parents, families = list(structure.parents), [*scopes, *(scope for scope, _ in nodes)]
    for scope in families:
        parents[scope[-1]] = scope[:-1]
    if all(set(scope[:-1]) <= set(structure.parents[scope[-1]]) for scope in families):
        return Proposed(structure.order, scopes, arrays, nodes)
    clamped = _clamped(parents, families, evidence)
    for index in clamped:
        parents[index] = ()
    order = topological_order(
        parents, domain.variables, "The proposal, with the network's other tables,"
    )
    return Proposed(order, scopes, arrays, nodes, clamped)


def _checked_nodes(network: Model, cpds: Mapping[str, Any]) -> Iterator[tuple[Scope, Node]]:
    domain = structure_of(network).domain
    for name, given in cpds.items():
        index, cpd = domain.index(name), cast(Node, held(name, given))
        if labels_of(name, cpd) != domain.states[index]:
            raise JaxbnError(f"The proposal for {quoted(name)} must have the network's states.")
        # A value that its parents fix leaves nothing to propose.
        if index not in domain.continuous or not isinstance(
            cpds_of(network)[index].cpd, Deterministic
        ):
            yield scope_of(domain, name, cpd), cpd


def checked_tables(
    network: Model, proposal: ProposalLike | None
) -> tuple[list[Scope], list[Array]]:
    domain = structure_of(network).domain
    require_directed(network, "This sampler")
    scopes, arrays = [], []
    try:
        for name, table in _by_name(proposal).items():
            states, expected = state_labels(name, table), network.states(name)
            if expected is None:
                raise JaxbnError(f"{quoted(name)} is continuous, so a table cannot draw it.")
            if table.states is not None and list(map(str, states)) != list(map(str, expected)):
                raise JaxbnError(
                    f"The states of {quoted(name)} are {listed(states)}, but the network's are "
                    f"{listed(expected)}, in that order."
                )
            scopes.append(scope_of(domain, name, table))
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
        observed = ~np.isnan(observed_values(evidence)).reshape(-1, len(parents))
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
