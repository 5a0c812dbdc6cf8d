"""`Network`: a Bayesian network as an immutable pytree."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, float_dtype, is_traced, namespace, safe_log
from jaxbn.core.errors import JaxbnError, listed, quoted
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.core.notebooks import html_table
from jaxbn.core.summation import pairwise_sum
from jaxbn.model.base import Model, Structure, cpds_of, structure_of, tables_of
from jaxbn.model.conventions import as_meant
from jaxbn.model.cpds import CPD, BuiltIn, Deterministic, Node
from jaxbn.model.domain import Domain, Label, check_names, is_tuple_label
from jaxbn.model.evidence import UNOBSERVED, check_codes, is_valid, observed_values
from jaxbn.model.graph import topological_order
from jaxbn.model.nodes import held, kernel_for, labels_of, log_probs, released, scope_of
from jaxbn.model.notes import Note
from jaxbn.model.observations import EvidenceLike, one_case_of
from jaxbn.model.table import Table, normalised_tables
from jaxbn.model.validity import checked_evidence, tables_are_valid
from jaxbn.montecarlo.categorical import as_distributions


def _itself(value: Array) -> Array:
    return value


def fixed_at(value: Array) -> Deterministic:
    return Deterministic(_itself, value)


def fixed_value(cpd: object) -> AnyArray | None:
    """What an intervention set a continuous variable to, if this CPD is one."""
    return cpd.parameters if isinstance(cpd, Deterministic) and cpd.function is _itself else None


def _as_distribution(domain: Domain, name: str, setting: Any) -> Any:
    """An intervention as a CPD, or None if it is not a distribution."""
    index = domain.index(name)
    if hasattr(setting, "parents"):
        states = None if index in domain.continuous else domain.states[index]
        is_alike = held(name, setting).states == states or (
            states and setting.states is None and isinstance(setting, Table)
        )
        if setting.parents or not is_alike:
            raise JaxbnError(
                f"do needs a CPD for {quoted(name)} with its own states and no parents."
            )
        return setting
    if index in domain.continuous or is_tuple_label(domain, index, setting):
        return None
    if isinstance(setting, Mapping):
        chances = {domain.position(index, label): chance for label, chance in setting.items()}
        return Table([chances.get(position, 0.0) for position in range(domain.sizes[index])])
    if isinstance(setting, list | tuple):
        return None if any(isinstance(item, str) for item in setting) else Table(setting)
    return Table(setting) if np.ndim(setting) == 1 and not hasattr(setting, "index") else None


@methods_in_standard_modes
@jax.tree_util.register_pytree_with_keys_class
class Network(Model):
    """A Bayesian network, from a mapping of each variable's name to its CPD, in any order.

    The CPDs' arrays are the pytree's leaves; names, labels and the graph are static. Everything
    is validated here, once. Rows within 0.02 of summing to one are rescaled.

    >>> import jaxbn
    >>> net = jaxbn.Network({
    ...     "smoke": jaxbn.Table([[0.99, 0.01], [0.1, 0.9]], parents=["fire"]),
    ...     "fire": jaxbn.Table([0.99, 0.01], states=["no", "yes"]),
    ... })
    >>> net.variables, net.parents("smoke"), net.states("fire")
    (('smoke', 'fire'), ('fire',), ('no', 'yes'))
    """

    __slots__ = ("_cpds",)

    def __init__(self, cpds: Mapping[str, Table | BuiltIn | CPD]) -> None:
        if not isinstance(cpds, Mapping) or not cpds:
            raise JaxbnError("A Network needs a mapping of at least one name to its jaxbn.Table.")
        check_names(cpds)
        nodes = {str(name): held(name, cpd) for name, cpd in cpds.items()}
        domain = Domain({name: labels_of(name, cpd) for name, cpd in nodes.items()})
        scopes = [scope_of(domain, name, cpd) for name, cpd in nodes.items()]
        parents = tuple(scope[:-1] for scope in scopes)
        order = topological_order(parents, domain.variables, "The network")
        settled: list[Any] = [
            as_meant(domain, scope, cpd) if isinstance(cpd, Node) else cpd
            for scope, cpd in zip(scopes, nodes.values(), strict=True)
        ]
        tables = [index for index, cpd in enumerate(settled) if isinstance(cpd, Table)]
        arrays = normalised_tables(
            domain, [scopes[i] for i in tables], [settled[i].probs for i in tables]
        )
        for index, array in zip(tables, arrays, strict=True):
            settled[index] = Table.tree_unflatten(
                (settled[index].parents, domain.states[index]), [array]
            )
        for scope, cpd in zip(scopes, settled, strict=True):
            if isinstance(cpd, Node):
                kernel_for(domain, scope, cpd)  # for its checks
        self._structure = Structure(
            domain, tuple(scopes), True, parents, order, len(tables) == len(scopes)
        )
        self._cpds = tuple(settled)

    @property
    def cpds(self) -> dict[str, Any]:
        """Each variable's conditional distribution, as the constructor takes them."""
        return dict(zip(self.variables, map(released, self._cpds), strict=True))

    @property
    def captions(self) -> dict[str, str]:
        """The longer names that a file gave to variables."""
        notes = self._structure.domain.notes
        return {name: note.caption for name, note in notes.items() if note.caption}

    @property
    def findings(self) -> dict[str, Any]:
        """The evidence that a file stored. It applies only if it is passed as evidence."""
        notes = self._structure.domain.notes
        return {name: note.finding for name, note in notes.items() if note.finding is not None}

    def parents(self, name: str) -> tuple[str, ...]:
        """A variable's parents, in the order of its table's axes."""
        return self._cpds[self._structure.domain.index(name)].parents

    def table(self, name: str) -> Array:
        """P(name | parents), with an axis for each parent in order, then one for the variable."""
        cpd = self._cpds[self._structure.domain.index(name)]
        if not isinstance(cpd, Table):
            raise JaxbnError(
                f"This needs a table, and {quoted(name)} has a {type(cpd.cpd).__name__}."
            )
        return cpd.probs

    def replace(self, cpds: Mapping[str, Table | BuiltIn | CPD]) -> "Network":
        """A new network with these tables replaced. Their states default to the present ones."""
        merged = self.cpds
        for name, cpd in cpds.items():
            states = self.states(name)
            if isinstance(cpd, Table) and cpd.states is None:
                cpd = Table(cpd.probs, parents=cpd.parents, states=states)
            merged[name] = cpd
        return with_notes_of(self, Network(merged))

    def do(
        self, interventions: Mapping[str, Label] | None = None, /, **by_name: Label
    ) -> "Network":
        """Intervene: cut each named variable from its parents, and fix it to the given state.

        Unlike evidence, this tells nothing about the variable's causes. In place of a state, give
        a distribution: probabilities by label or in state order, or a CPD with no parents.
        """
        if not isinstance(interventions, Mapping | None):
            raise JaxbnError(f"do takes a mapping from name to state, not {quoted(interventions)}.")
        domain, settings = self._structure.domain, {**(interventions or {}), **by_name}
        tables = {
            name: cpd
            for name, setting in settings.items()
            if (cpd := _as_distribution(domain, name, setting)) is not None
        }
        settings = {name: setting for name, setting in settings.items() if name not in tables}
        evidence = one_case_of(domain, settings)
        for name in settings:
            index = domain.index(name)
            is_vague = name in evidence.likelihoods or name in (evidence.intervals or ())
            if index in domain.continuous and settings[name] is not None and not is_vague:
                tables[name] = fixed_at(evidence.values[domain.continuous.index(index)])
                continue
            code = evidence.codes[..., index]
            if is_vague or (not is_traced(code) and code == UNOBSERVED):
                raise JaxbnError(
                    f"do needs one state or a distribution for {quoted(name)}, "
                    f"not {quoted(settings[name])}."
                )
            tables[name] = Table(namespace(code).arange(domain.sizes[index]) == code)
        notes = domain.notes.items()  # what was seen before an intervention no longer holds
        kept = {name: its._replace(finding=None) if name in tables else its for name, its in notes}
        return with_notes(self.replace(tables), kept)

    def log_prob(self, assignment: EvidenceLike) -> jax.Array:
        """log P(x) of a full assignment, or of each in a batch, given as for `evidence`.

        To score state positions, such as draws, pass `net.evidence(codes=...)`. A traced
        assignment that is incomplete or out of range gives NaN, as does a bad row of a batch.
        """
        domain = self._structure.domain
        evidence = checked_evidence(self, assignment)
        if vague := [*evidence.likelihoods, *(evidence.intervals or ())]:
            raise JaxbnError(f"log_prob needs one state for each of {listed(vague)}.")
        if not is_traced(evidence):
            if not evidence.batch_shape:
                check_codes(evidence)
            unset = np.isnan(observed_values(evidence)).reshape(-1, len(domain)).any(axis=0)
            if unset.any():
                names = listed(domain.variables[index] for index in np.flatnonzero(unset))
                raise JaxbnError(f"log_prob needs a state for every variable; it lacks {names}.")
        if not self._structure.tabular:
            values = jnp.asarray(observed_values(evidence)).reshape(-1, len(domain))
            nodes = zip(self._structure.scopes, self._cpds, strict=True)
            total = pairwise_sum(
                log_probs(kernel_for(domain, scope, cpd), values[:, np.array(scope)])
                for scope, cpd in nodes
            )
            total = jnp.where(jnp.isnan(values).any(axis=1), np.nan, total).reshape(
                evidence.batch_shape
            )
            return jnp.where(is_valid(evidence), total, np.nan)
        xp = namespace(self, evidence)
        codes, sizes = xp.asarray(evidence.codes), np.array(domain.sizes)
        in_range = (codes >= 0) & (codes < sizes)
        columns = xp.moveaxis(xp.where(in_range, codes, 0), -1, 0)
        total = pairwise_sum(
            xp.asarray(safe_log(as_distributions(table)))[tuple(columns[index] for index in scope)]
            for scope, table in zip(self._structure.scopes, tables_of(self), strict=True)
        )
        return jnp.asarray(
            xp.where(in_range.all(axis=-1) & tables_are_valid(self), total, np.nan), float_dtype()
        )

    def __repr__(self) -> str:
        arcs = sum(map(len, self._structure.parents))
        return f"Network({len(self.variables)} variables, {arcs} arcs)"

    def _repr_html_(self) -> str:
        titles = {name: f"{name}: {caption}" for name, caption in self.captions.items()}
        rows = [
            (titles.get(name, name), listed(self.states(name) or ()), listed(self.parents(name)))
            for name in self.variables[:50]
        ]
        return html_table(repr(self), ("variable", "states", "parents"), rows)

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


def with_notes(network: Network, notes: Mapping[str, Note]) -> Network:
    notes = {name: note for name, note in notes.items() if note != Note()}
    if notes == structure_of(network).domain.notes:
        return network
    domain = copy.copy(structure_of(network).domain)
    domain.notes = notes
    numbering = tuple(
        (name, note.values, note.edges) for name, note in notes.items() if note.values or note.edges
    )
    structure = dataclasses.replace(structure_of(network), domain=domain, numbering=numbering)
    return Network.tree_unflatten(structure, cpds_of(network))


def with_notes_of(source: Network, network: Network) -> Network:
    """For the variables that have kept their states."""
    notes = structure_of(source).domain.notes.items()
    return with_notes(
        network, {n: its for n, its in notes if network.states(n) == source.states(n)}
    )
