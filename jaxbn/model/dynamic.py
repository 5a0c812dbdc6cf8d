"""`DynamicNetwork`: a Bayesian network for the first step, and one for each step after it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxbn.core.errors import JaxbnError, listed, quoted, whole_number
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.core.pytrees import pytree_of_fields
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.cpds import Gaussian
from jaxbn.model.domain import Label
from jaxbn.model.evidence import Evidence
from jaxbn.model.network import Network
from jaxbn.model.nodes import held, with_parents
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table

PREVIOUS_SUFFIX = "[t-1]"
MAX_UNROLLED_VARIABLES = 1_000_000


@methods_in_standard_modes
@pytree_of_fields
@dataclass(frozen=True, eq=False, init=False)
class DynamicNetwork:
    """`initial` is one slice. `transition` is the next one, given the one before.

    In `transition`, the parent "X[t-1]" is X a step earlier; `previous` maps any other such names
    to their variables. It is a two-slice `Network`, in which the earlier slice's tables are not
    used, or a mapping to CPDs, in which a variable left out keeps its initial one.

    >>> sensor = Table([[0.9, 0.1], [0.3, 0.7]], parents=["X"])
    >>> first = Network({"X": Table([0.6, 0.4]), "Y": sensor})
    >>> hmm = DynamicNetwork(first, {"X": Table([[0.7, 0.3], [0.2, 0.8]], parents=["X[t-1]"])})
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
        domain = structure_of(initial).domain
        earlier = {name + PREVIOUS_SUFFIX: name for name in initial.variables} | dict(
            previous or {}
        )
        given = transition.cpds if isinstance(transition, Network) else transition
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
        first, later = self.initial.cpds, self.transition.cpds
        for step in range(num_steps):
            names = {name: f"{name}[{step}]" for name in self.variables}
            names |= {name + PREVIOUS_SUFFIX: f"{name}[{step - 1}]" for name in self.variables}
            for name in self.variables:
                table = (later if step else first)[name]
                tables[names[name]] = with_parents(
                    name, table, map(names.__getitem__, table.parents), table.states
                )
        return Network(tables)


def carried_variables(model: DynamicNetwork) -> tuple[int, ...]:
    """Those of one slice that the next depends on."""
    return model._carried


def _column(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise JaxbnError(
            f"A series needs a value of {quoted(name)} for each step, not {quoted(values)}."
        )
    return list(values)
