"""`Network`: a Bayesian network as an immutable pytree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, float_dtype, is_traced, namespace, safe_log
from jaxbn.core.errors import JaxbnError, listed, quoted
from jaxbn.model.domain import Domain, Label
from jaxbn.model.evidence import UNOBSERVED, Evidence, check_codes
from jaxbn.model.graph import topological_order
from jaxbn.model.observations import EvidenceLike, as_evidence, evidence_from_codes
from jaxbn.model.table import Table, normalised_tables, state_labels, table_scope


@dataclass(frozen=True)
class Structure:
    """Everything about a network that is static under `jit`."""

    domain: Domain
    parents: tuple[tuple[int, ...], ...] = field(repr=False)
    order: tuple[int, ...] = field(compare=False, repr=False)  # parents before children

    @property
    def scopes(self) -> list[tuple[int, ...]]:
        """The variable on each axis of each table."""
        return [(*parents, index) for index, parents in enumerate(self.parents)]


@jax.tree_util.register_pytree_with_keys_class
class Network:
    """A Bayesian network, from a mapping of each variable's name to its `Table`, in any order.

    The tables' arrays are the pytree's leaves; names, labels and the graph are static. Everything
    is validated here, once. Rows within 0.02 of summing to one are rescaled.

    >>> net = Network({
    ...     "smoke": Table([[0.99, 0.01], [0.1, 0.9]], parents=["fire"], states=["no", "yes"]),
    ...     "fire": Table([0.99, 0.01], states=["no", "yes"]),
    ... })
    >>> net.variables, net.parents("smoke"), net.states("fire")
    (('smoke', 'fire'), ('fire',), ('no', 'yes'))
    """

    # Each CPD is a pytree of its own, so a kind other than Table can bring its own leaves.
    __slots__ = ("_cpds", "_structure")

    def __init__(self, cpds: Mapping[str, Table]) -> None:
        if not isinstance(cpds, Mapping) or not cpds:
            raise JaxbnError("A Network needs a mapping of at least one name to its jaxbn.Table.")
        for name in cpds:
            if not isinstance(name, str) or not name:
                raise JaxbnError(f"A variable's name must be non-empty text, not {quoted(name)}.")
        domain = Domain({str(name): state_labels(name, cpd) for name, cpd in cpds.items()})
        scopes = [table_scope(domain, name, cpd) for name, cpd in cpds.items()]
        parents = tuple(scope[:-1] for scope in scopes)
        order = topological_order(parents, domain.variables, "The network")
        arrays = normalised_tables(domain, scopes, [cpd.probs for cpd in cpds.values()])
        self._structure = Structure(domain, parents, order)
        self._cpds = tuple(
            Table.tree_unflatten((cpd.parents, states), [array])
            for cpd, states, array in zip(cpds.values(), domain.states, arrays, strict=True)
        )

    @property
    def variables(self) -> tuple[str, ...]:
        """The names, in declared order."""
        return self._structure.domain.variables

    def states(self, name: str) -> tuple[Label, ...]:
        """A variable's state labels, in the order that every array uses."""
        domain = self._structure.domain
        return domain.states[domain.index(name)]

    def parents(self, name: str) -> tuple[str, ...]:
        """A variable's parents, in the order of its table's axes."""
        return self._cpds[self._structure.domain.index(name)].parents

    def table(self, name: str) -> Array:
        """P(name | parents), with an axis for each parent in order, then one for the variable."""
        return self._cpds[self._structure.domain.index(name)].probs

    def evidence(
        self, observations: EvidenceLike = None, *, codes: Mapping[str, Array] | Array = None
    ) -> Evidence:
        """Evidence as arrays, to pass through `jit` and `vmap`.

        `observations` maps names to a state label, a set of allowed labels, or likelihoods (a
        vector in state order, or a mapping from label to weight). `None` means unobserved. A list
        of such mappings, or a data frame, gives a batch.

        Or give `codes`: state positions, with -1 for unobserved, by name or as one array whose
        last axis follows `variables`. They may be traced, and leading axes give a batch.
        """
        if codes is None:
            return as_evidence(self._structure.domain, observations)
        if observations is not None:
            raise JaxbnError("Give evidence as observations or as codes, not as both.")
        return evidence_from_codes(self._structure.domain, codes)

    def replace(self, cpds: Mapping[str, Table]) -> "Network":
        """A new network with these tables replaced. Their states default to the present ones."""
        merged = dict(zip(self.variables, self._cpds, strict=True))
        for name, cpd in cpds.items():
            states = self.states(name)
            unlabelled = isinstance(cpd, Table) and cpd.states is None
            merged[name] = (
                Table(cpd.probs, parents=cpd.parents, states=states) if unlabelled else cpd
            )
        return Network(merged)

    def do(
        self, interventions: Mapping[str, Label] | None = None, /, **by_name: Label
    ) -> "Network":
        """Intervene: cut each named variable from its parents, and fix it to the given state.

        Unlike evidence, this tells nothing about the variable's causes.
        """
        if not isinstance(interventions, Mapping | None):
            raise JaxbnError(f"do takes a mapping from name to state, not {quoted(interventions)}.")
        domain, settings = self._structure.domain, {**(interventions or {}), **by_name}
        evidence = as_evidence(domain, settings)
        tables = {}
        for name in settings:
            index = domain.index(name)
            code = evidence.codes[..., index]
            if name in evidence.likelihoods or (not is_traced(code) and code == UNOBSERVED):
                raise JaxbnError(
                    f"do needs one state for {quoted(name)}, not {quoted(settings[name])}."
                )
            tables[name] = Table(namespace(code).arange(domain.sizes[index]) == code)
        return self.replace(tables)

    def log_prob(self, assignment: EvidenceLike) -> jax.Array:
        """log P(x) of a full assignment, or of each in a batch, given as for `evidence`.

        To score state positions, such as draws, pass `net.evidence(codes=...)`. A traced
        assignment that is incomplete or out of range gives NaN, as does a bad row of a batch.
        """
        domain = self._structure.domain
        evidence = as_evidence(domain, assignment)
        if evidence.likelihoods:
            raise JaxbnError(
                f"log_prob needs one state for each of {listed(evidence.likelihoods)}."
            )
        if not is_traced(evidence):
            if not evidence.batch_shape:
                check_codes(evidence)
            unset = (np.asarray(evidence.codes) == UNOBSERVED).reshape(-1, len(domain)).any(axis=0)
            if unset.any():
                names = listed(domain.variables[index] for index in np.flatnonzero(unset))
                raise JaxbnError(f"log_prob needs a state for every variable; it lacks {names}.")
        xp = namespace(self, evidence)
        codes, sizes = xp.asarray(evidence.codes), np.array(domain.sizes)
        in_range = (codes >= 0) & (codes < sizes)
        columns = xp.moveaxis(xp.where(in_range, codes, 0), -1, 0)
        total = sum(
            safe_log(xp.asarray(table)[tuple(columns[index] for index in scope)])
            for scope, table in zip(self._structure.scopes, tables_of(self), strict=True)
        )
        return jnp.asarray(xp.where(in_range.all(axis=-1), total, np.nan), float_dtype())

    def __repr__(self) -> str:
        arcs = sum(map(len, self._structure.parents))
        return f"Network({len(self.variables)} variables, {arcs} arcs)"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Table]], Structure]:
        keys = map(jax.tree_util.DictKey, self.variables)
        return list(zip(keys, self._cpds, strict=True)), self._structure

    def tree_flatten(self) -> tuple[tuple[Table, ...], Structure]:
        return self._cpds, self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, cpds: Sequence[Table]) -> "Network":
        network = object.__new__(cls)
        network._structure, network._cpds = structure, tuple(cpds)
        return network


def structure_of(network: object) -> Structure:
    """A network's static part. Functions call this first, so it also checks the argument's type."""
    if not isinstance(network, Network):
        raise JaxbnError(
            f"Expected a jaxbn.Network, not {quoted(network)}. The key comes first, then the "
            "network, then the evidence; jaxbn.load reads a network from a file."
        )
    return network._structure


def tables_of(network: Network) -> list[Array]:
    """Every table's array in declared order, with shapes checked: `tree.map` can change them."""
    structure = structure_of(network)
    for scope, cpd in zip(structure.scopes, network._cpds, strict=True):
        expected = tuple(structure.domain.sizes[index] for index in scope)
        if np.shape(cpd.probs) != expected:
            raise JaxbnError(
                f"The table of {quoted(network.variables[scope[-1]])} has shape "
                f"{np.shape(cpd.probs)} but needs {expected}. Use jax.vmap for a stack of networks."
            )
    return [cpd.probs for cpd in network._cpds]
