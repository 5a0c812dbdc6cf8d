"""Networks to and from pgmpy and pyAgrum. Neither is imported until it is needed."""

from typing import Any

import numpy as np

from jaxbn.core.errors import JaxbnError, listed, optional_module, quoted
from jaxbn.model.base import require_directed
from jaxbn.model.network import Network
from jaxbn.model.table import Table


def from_pgmpy(model: Any) -> Network:
    """From a `DiscreteBayesianNetwork` of `TabularCPD`s. Names become text."""
    if not any(kind.__name__ == "DiscreteBayesianNetwork" for kind in type(model).__mro__):
        raise JaxbnError(f"Expected a pgmpy DiscreteBayesianNetwork, not a {type(model).__name__}.")
    cpds, tables = {cpd.variable: cpd for cpd in model.get_cpds()}, {}
    for name in model.nodes():
        if not hasattr(cpds.get(name), "values") or set(cpds[name].variables[1:]) != set(
            model.get_parents(name)
        ):
            raise JaxbnError(f"{quoted(name)} needs a TabularCPD on its parents in the graph.")
    for name in model.nodes():
        cpd = cpds[name]
        parents, probs = cpd.variables[1:], np.moveaxis(np.asarray(cpd.values), 0, -1)
        for axis, parent in enumerate(parents):  # each CPD has its own order for a parent's states
            here, own = cpd.state_names[parent], cpds[parent].state_names[parent]
            if set(here) == set(own):
                probs = probs.take([here.index(state) for state in own], axis)
            elif here != list(range(len(own))):
                raise JaxbnError(
                    f"The CPD of {quoted(name)} gives {quoted(parent)} the states "
                    f"{listed(here)}, not {listed(own)}."
                )
        tables[str(name)] = Table(probs, parents=map(str, parents), states=cpd.state_names[name])
    if len(tables) < len(cpds):
        raise JaxbnError("Two of the model's variables have the same name as text.")
    return Network(tables)


def to_pgmpy(network: Network) -> Any:
    """As a `DiscreteBayesianNetwork`."""
    require_directed(network, "to_pgmpy")
    model = optional_module("pgmpy.models", "to_pgmpy", "pgmpy").DiscreteBayesianNetwork()
    tabular = optional_module("pgmpy.factors.discrete", "to_pgmpy", "pgmpy").TabularCPD
    model.add_nodes_from(network.variables)
    for name in network.variables:
        parents, probs = list(network.parents(name)), np.asarray(network.table(name), float)
        model.add_edges_from([(parent, name) for parent in parents])
        states = {member: list(network.states(member)) for member in (name, *parents)}
        columns = probs.reshape(-1, probs.shape[-1]).T
        model.add_cpds(
            tabular(
                name, len(columns), columns, parents or None, list(probs.shape[:-1]) or None, states
            )
        )
    return model


def from_pyagrum(model: Any) -> Network:
    """From a `BayesNet`."""
    if not any(kind.__name__ == "BayesNet" for kind in type(model).__mro__):
        raise JaxbnError(f"Expected a pyAgrum BayesNet, not a {type(model).__name__}.")
    tables = {}
    for node in sorted(model.nodes()):
        cpt, variable = model.cpt(node), model.variable(node)
        # pyAgrum lists the variable first, and its arrays have their axes in reverse.
        tables[variable.name()] = Table(
            cpt.toarray(), parents=cpt.names[:0:-1], states=variable.labels()
        )
    return Network(tables)


def to_pyagrum(network: Network) -> Any:
    """As a `BayesNet`, with labels as text."""
    require_directed(network, "to_pyagrum")
    pyagrum = optional_module("pyagrum", "to_pyagrum", "pyagrum")
    model = pyagrum.BayesNet()
    for name in network.variables:
        model.add(
            pyagrum.LabelizedVariable(name, name, [str(state) for state in network.states(name)])
        )
    for name in network.variables:
        for parent in reversed(network.parents(name)):
            model.addArc(parent, name)
        model.cpt(name).fillWith(np.asarray(network.table(name), float).ravel().tolist())
    return model
