"""Small discrete CPDs as tables, so that every method and every file format serves them."""

import math
from typing import Any

from jaxbn.model.base import Model, structure_of
from jaxbn.model.cpds import Node
from jaxbn.model.network import Network
from jaxbn.model.nodes import as_table

_MOST_ENTRIES_EXPANDED = 2**20  # over all CPDs


def tabulated(model: Model) -> Any:
    """The network with every CPD as a table, if it is discrete and that is small; else
    unchanged.
    """
    structure = structure_of(model)
    if structure.tabular or structure.domain.continuous or not isinstance(model, Network):
        return model
    others = [
        (scope, cpd)
        for scope, cpd in zip(structure.scopes, model._cpds, strict=True)
        if isinstance(cpd, Node)
    ]
    if (
        sum(math.prod(structure.domain.sizes[index] for index in scope) for scope, _ in others)
        > _MOST_ENTRIES_EXPANDED
    ):
        return model
    return model.replace(
        {
            model.variables[scope[-1]]: as_table(structure.domain, scope, cpd)
            for scope, cpd in others
        }
    )
