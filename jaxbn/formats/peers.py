"""Networks to and from pgmpy and pyAgrum. Neither is imported until it is needed."""

from typing import Any

import numpy as np

from jaxbn.core.errors import JaxbnError, listed, optional_module, quoted
from jaxbn.formats.gaussian_json import linear_terms
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.cpds import Gaussian
from jaxbn.model.network import Network
from jaxbn.model.table import Table


def from_pgmpy(model: Any) -> Network:
    """From a `DiscreteBayesianNetwork` or a `LinearGaussianBayesianNetwork`. Names become text.

    >>> import jaxbn
    >>> model = jaxbn.to_pgmpy(jaxbn.example("fire_alarm"))
    >>> jaxbn.from_pgmpy(model).parents("smoke")
    ('fire',)
    """
    kinds = {kind.__name__ for kind in type(model).__mro__}
    if kinds.isdisjoint({"DiscreteBayesianNetwork", "LinearGaussianBayesianNetwork"}):
        raise JaxbnError(
            "Expected a pgmpy DiscreteBayesianNetwork or LinearGaussianBayesianNetwork, not a "
            f"{type(model).__name__}."
        )
    if len(set(map(str, model.nodes()))) < len(model.nodes()):
        raise JaxbnError("Two of the model's variables have the same name as text.")
    if "LinearGaussianBayesianNetwork" in kinds:
        return _from_pgmpy_gaussians(model)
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
    return Network(tables)


def _from_pgmpy_gaussians(model: Any) -> Network:
    cpds, gaussians = {cpd.variable: cpd for cpd in model.get_cpds()}, {}
    for name in model.nodes():
        if (cpd := cpds.get(name)) is None or set(cpd.evidence) != set(model.get_parents(name)):
            raise JaxbnError(
                f"{quoted(name)} needs a LinearGaussianCPD on its parents in the graph."
            )
        mean, *weights = np.ravel(cpd.beta)
        gaussians[str(name)] = Gaussian(
            mean, cpd.std, weights=weights, parents=[*map(str, cpd.evidence)]
        )
    return Network(gaussians)


def _to_pgmpy_gaussians(network: Network) -> Any:
    terms = linear_terms(network)
    model = optional_module("pgmpy.models", "to_pgmpy", "pgmpy").LinearGaussianBayesianNetwork()
    linear = optional_module("pgmpy.factors.continuous", "to_pgmpy", "pgmpy").LinearGaussianCPD
    model.add_nodes_from(network.variables)
    for name, (beta, std) in terms.items():
        model.add_edges_from([(parent, name) for parent in network.parents(name)])
        model.add_cpds(linear(name, beta, std, list(network.parents(name))))
    return model


def to_pgmpy(network: Network) -> Any:
    """As a `DiscreteBayesianNetwork`, or as a `LinearGaussianBayesianNetwork`.

    >>> import jaxbn
    >>> jaxbn.to_pgmpy(jaxbn.example("fire_alarm")).get_parents("smoke")
    ['fire']
    """
    require_directed(network, "to_pgmpy")
    if structure_of(network).domain.continuous:
        return _to_pgmpy_gaussians(network)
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
    """From a `BayesNet`.

    >>> import jaxbn
    >>> import pyagrum
    >>> jaxbn.from_pyagrum(pyagrum.fastBN("rain->wet")).parents("wet")
    ('rain',)
    """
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
    """As a `BayesNet`, with labels as text.

    >>> import jaxbn
    >>> jaxbn.to_pyagrum(jaxbn.example("fire_alarm")).size()
    6
    """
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
