"""The shape of learnt proposals: which variables get a table, and on which parents.

Evidence below a variable couples it to the other parents of its children ("explaining away"). A
proposal on the network's own parents cannot express that, however well it is fitted. So a table
also conditions on such co-parents, where they are drawn earlier and the table stays small.
"""

from collections.abc import Sequence

import numpy as np

from jaxbn.core.arrays import AnyArray, Array, aligned, is_traced, known_on_host, namespace
from jaxbn.core.lookup import Scope
from jaxbn.exact.problem import mentioned
from jaxbn.model.base import cpds_of, structure_of
from jaxbn.model.evidence import UNOBSERVED, Evidence
from jaxbn.model.graph import ancestors, children_of
from jaxbn.model.network import Network
from jaxbn.model.table import Table

_MOST_ENTRIES = 512


def families(network: Network, evidence: Evidence) -> list[Scope]:
    """A scope for each unobserved table that the evidence can move. Its own variable is last."""
    structure, evidenced = structure_of(network), set(mentioned(evidence))
    sizes, parents = structure.domain.sizes, structure.parents
    relevant, children = ancestors(parents, evidenced), children_of(parents)
    place = {variable: position for position, variable in enumerate(structure.order)}
    observed: set[int] = set()
    if not is_traced(evidence.codes):
        observed = set(
            np.flatnonzero(
                (evidence.codes.reshape(-1, len(sizes)) != UNOBSERVED).all(axis=0)
            ).tolist()
        )
    if not structure.tabular:  # nothing gives a first guess at how co-parents matter
        tables = [v for v in sorted(relevant - observed) if isinstance(cpds_of(network)[v], Table)]
        return [structure.scopes[variable] for variable in tables]
    scopes = []
    for variable in sorted(relevant - observed):
        scope, entries = list(parents[variable]), network.table(network.variables[variable]).size
        # Children with evidence of their own couple their parents most.
        for child in sorted(
            relevant.intersection(children[variable]), key=lambda c: (c not in evidenced, place[c])
        ):
            for other in parents[child]:
                is_new = (
                    place[other] < place[variable] and other not in scope and other not in observed
                )
                if is_new and sizes[other] > 1 and entries * sizes[other] <= _MOST_ENTRIES:
                    scope.append(other)
                    entries *= sizes[other]
        scopes.append((*scope, variable))
    return scopes


def own_table(network: Network, scope: Scope) -> Array:
    """The network's table for the scope's last variable, repeated along the extra parents."""
    structure, table = (
        structure_of(network),
        known_on_host(network.table(network.variables[scope[-1]])),
    )
    shape = [structure.domain.sizes[variable] for variable in scope]
    xp = namespace(table)
    return xp.broadcast_to(aligned(xp.asarray(table), structure.scopes[scope[-1]], scope), shape)


def as_proposal_tables(
    network: Network, scopes: Sequence[Scope], rows: Sequence[AnyArray]
) -> dict[str, Table]:
    """Tables by name, from rows that need not sum to one."""
    names = network.variables
    return {
        names[variable]: Table(
            values / values.sum(axis=-1, keepdims=True),
            parents=[names[parent] for parent in parents],
            states=network.states(names[variable]),
        )
        for (*parents, variable), values in zip(scopes, rows, strict=True)
    }
