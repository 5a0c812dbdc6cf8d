"""`DynamicNetwork`: a Bayesian network for the first step, and one for each step after it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxbn.core.errors import JaxbnError, listed, quoted, warn, whole_number
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.core.pytrees import pytree_of_fields
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.cpds import Deterministic, Gaussian
from jaxbn.model.domain import Label
from jaxbn.model.evidence import Evidence
from jaxbn.model.network import Network
from jaxbn.model.nodes import held, with_parents
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table

PREVIOUS_SUFFIX = "[t-1]"
MAX_UNROLLED_VARIABLES = 1_000_000
MAX_LAG = 1000

_EARLIER, _DELAYED = (
    re.compile(r"(.+)\[t-([1-9]\d*)\]", re.DOTALL),
    re.compile(r"(.+)\[lag (\d+)\]", re.DOTALL),
)


@methods_in_standard_modes
@pytree_of_fields
@dataclass(frozen=True, eq=False, init=False)
class DynamicNetwork:
    """`initial` is one slice. `transition` is the next one, given the one before.

    In `transition`, the parent "X[t-1]" is X a step earlier; `previous` maps any other such names
    to their variables. It is a two-slice `Network`, in which the earlier slice's tables are not
    used, or a mapping to CPDs, in which a variable left out keeps its initial one.

    "X[t-2]" and so on reach further back, through copies "X[lag 1]", ... that join each slice.
    Before the first step, X is taken to have had its first value.

    >>> import jaxbn
    >>> sensor = jaxbn.Table([[0.9, 0.1], [0.3, 0.7]], parents=["X"])
    >>> first = jaxbn.Network({"X": jaxbn.Table([0.6, 0.4]), "Y": sensor})
    >>> move = jaxbn.Table([[0.7, 0.3], [0.2, 0.8]], parents=["X[t-1]"])
    >>> hmm = jaxbn.DynamicNetwork(first, {"X": move})
    >>> hmm.unroll(2).variables
    ('X[0]', 'Y[0]', 'X[1]', 'Y[1]')
    """

    initial: Network
    transition: Network  # the slice's variables in order, then the earlier ones that they need
    _carried: tuple[int, ...] = field(metadata={"static": True}, repr=False)

    def __init__(
        self,
        initial: Network,
        transition: Network | Mapping[str, Any],
        *,
        previous: Mapping[str, str] | None = None,
    ) -> None:
        require_directed(initial, "A dynamic network")
        if not isinstance(transition, Network | Mapping):
            raise JaxbnError(
                f"transition is a Network or a mapping to Tables, not {quoted(transition)}."
            )
        given = transition.cpds if isinstance(transition, Network) else transition
        initial, given, previous = _with_delays(initial, given, dict(previous or {}))
        domain = structure_of(initial).domain
        earlier = {name + PREVIOUS_SUFFIX: name for name in initial.variables} | previous
        if unknown := [name for name in given if name not in domain and name not in earlier]:
            raise JaxbnError(
                f"The transition has {listed(unknown)}, which the initial network lacks. Name a "
                f"variable of the earlier slice like 'X{PREVIOUS_SUFFIX}', or list it "
                "in `previous`."
            )
        if clashes := [name for name in earlier if name in domain]:
            raise JaxbnError(
                f"{listed(clashes)} cannot be both in this slice and in the one before."
            )
        for name, table in given.items():
            states = initial.states(earlier.get(name, name))
            cpd = held(name, table)
            if cpd.states != states and not (
                isinstance(cpd, Table) and cpd.states is None and states
            ):
                wanted = f"the states {listed(states)}" if states else "no states, being continuous"
                raise JaxbnError(f"In the transition, {quoted(name)} needs a CPD with {wanted}.")
        tables: dict[str, Any] = {}
        for name, table in (
            initial.cpds | {name: given[name] for name in given if name in domain}
        ).items():
            parents = [
                earlier[parent] + PREVIOUS_SUFFIX if parent in earlier else parent
                for parent in table.parents
            ]
            tables[name] = with_parents(name, table, parents, initial.states(name))
        used = {parent for table in tables.values() for parent in table.parents}
        carried = [name for name in initial.variables if name + PREVIOUS_SUFFIX in used]
        for name in carried:
            states = initial.states(name)
            tables[name + PREVIOUS_SUFFIX] = (
                Table(np.full(len(states), 1 / len(states)), states=states)
                if states
                else Gaussian(0, 1)
            )
        self.__dict__.update(
            initial=initial, transition=Network(tables), _carried=domain.indices(carried)
        )

    @property
    def variables(self) -> tuple[str, ...]:
        """The names in one slice."""
        return self.initial.variables

    def states(self, name: str) -> tuple[Label, ...]:
        """A variable's labels, in the order of its states."""
        return self.initial.states(name)

    def evidence(self, observations: EvidenceLike = None, *, codes: Any = None) -> Evidence:
        """A series as arrays: a mapping for each step, a data frame, or columns by name."""
        if isinstance(observations, Mapping):
            columns = {name: _column(name, values) for name, values in observations.items()}
            if len(set(map(len, columns.values()))) != 1:
                raise JaxbnError(
                    "A series given by name needs at least one column, all of one length."
                )
            observations = [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ]
        return self.initial.evidence(observations, codes=codes)

    def unroll(self, num_steps: int) -> Network:
        """A static network in which "X[3]" is X at step 3, counting from 0."""
        num_steps = whole_number(
            "num_steps", num_steps, most=MAX_UNROLLED_VARIABLES // len(self.variables)
        )
        tables: dict[str, Any] = {}
        first, later = (
            {name: _as_gaussian(cpd) for name, cpd in part.cpds.items()}
            for part in (self.initial, self.transition)
        )
        for step in range(num_steps):
            names = {name: f"{name}[{step}]" for name in self.variables}
            names |= {name + PREVIOUS_SUFFIX: f"{name}[{step - 1}]" for name in self.variables}
            for name in self.variables:
                table = (later if step else first)[name]
                tables[names[name]] = with_parents(
                    name, table, map(names.__getitem__, table.parents), table.states
                )
        return Network(tables)


def unrolled_evidence(unrolled: Network, series: Evidence) -> Evidence:
    """Evidence whose last batch axis is the steps, as evidence on the unrolled network."""
    *batch, length = series.batch_shape

    def by_step(arrays: Mapping[str, Any]) -> dict[str, Any]:
        return {
            f"{name}[{t}]": its[..., t, :] for name, its in arrays.items() for t in range(length)
        }

    return Evidence(
        series.codes.reshape(*batch, -1),
        by_step(series.likelihoods),
        structure_of(unrolled).domain,
        None if series.values is None else series.values.reshape(*batch, -1),
        by_step(series.intervals or {}) or None,
    )


def lagged(name: str) -> tuple[str, int]:
    """The variable that a parent's name stands for, and how many steps earlier."""
    name, lag = (found[1], int(found[2])) if (found := _EARLIER.fullmatch(name)) else (name, 0)
    return (found[1], lag + int(found[2])) if (found := _DELAYED.fullmatch(name)) else (name, lag)


def _same(value: Any) -> Any:
    return value


def _as_gaussian(cpd: Any) -> Any:
    """A filter's gradient passes through a function, and an exact query needs a Gaussian."""
    is_copy = isinstance(cpd, Deterministic) and cpd.function is _same
    return Gaussian(0, 0, weights=[1], parents=cpd.parents) if is_copy else cpd


def _with_delays(
    initial: Network, given: Mapping[str, Any], previous: dict[str, str]
) -> tuple[Network, Mapping[str, Any], dict[str, str]]:
    """With a chain of copies for each variable that is wanted from over one step before."""
    for name, variable in previous.items():
        if (found := _EARLIER.fullmatch(name)) and found[2] != "1":
            warn(
                f"In `previous`, {quoted(name)} means {quoted(variable)} just one step earlier. "
                f"For {found[2]} steps, name the parent '{variable}[t-{found[2]}]' and leave it "
                "out of `previous`."
            )
    first, later, names = {}, {}, dict[str, str]()
    for parent in (parent for name, cpd in given.items() for parent in held(name, cpd).parents):
        found = (
            None
            if parent in previous or parent in initial.variables
            else _EARLIER.fullmatch(parent)
        )
        if found is None or found[1] not in initial.variables:
            continue
        name = nearer = found[1]
        for lag in range(1, whole_number("A lag", int(found[2]), most=MAX_LAG)):
            delayed, states = f"{name}[lag {lag}]", initial.states(name)
            first[delayed], later[delayed] = (
                Table(np.eye(len(states)), parents=[source], states=states)
                if states
                else Deterministic(_same, parents=[source])
                for source in (nearer, nearer + PREVIOUS_SUFFIX)
            )
            names[parent] = nearer = delayed
    if not first:
        return initial, given, previous
    return Network(initial.cpds | first), {**given, **later}, previous | names


def carried_variables(model: DynamicNetwork) -> tuple[int, ...]:
    """Those of one slice that the next depends on."""
    return model._carried


def _column(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise JaxbnError(
            f"A series needs a value of {quoted(name)} for each step, not {quoted(values)}."
        )
    return list(values)
