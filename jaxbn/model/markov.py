"""`MarkovNetwork`: a product of unnormalised factors."""

from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, is_traced
from jaxbn.core.errors import JaxbnError, listed, quoted, whole_number
from jaxbn.core.lookup import Scope
from jaxbn.model.base import Model, Structure
from jaxbn.model.domain import MAX_STATES, Domain, Label, check_names, checked_labels
from jaxbn.model.table import float_array


@jax.tree_util.register_pytree_node_class
class MarkovNetwork(Model):
    """P(x) is proportional to the product of the factors, which are the pytree's leaves.

    `states` gives each variable its labels, or their number. A factor is a pair: the names of its
    axes, and its non-negative values. A query's `log_evidence` is then log Z, the log of the
    product summed over all that the evidence allows.

    >>> import jaxbn
    >>> net = jaxbn.MarkovNetwork({"a": 2, "b": ["x", "y"]}, [(("a", "b"), [[3, 1], [1, 2]])])
    >>> net.states("a"), net.factors[0][0]
    ((0, 1), ('a', 'b'))
    """

    __slots__ = ("_values",)

    def __init__(
        self,
        states: Mapping[str, int | Iterable[Label]],
        factors: Iterable[tuple[str | Sequence[str], AnyArray]],
    ) -> None:
        if not isinstance(states, Mapping) or not states:
            raise JaxbnError("A MarkovNetwork needs a mapping of at least one name to its states.")
        check_names(states)
        domain = Domain({str(name): _labels(name, its) for name, its in states.items()})
        checked = [_factor(domain, factor) for factor in factors]
        scopes = tuple(scope for scope, _ in checked)
        self._structure = Structure(
            domain, scopes, False, ((),) * len(domain), tuple(range(len(domain)))
        )
        self._values = tuple(values for _, values in checked)

    @property
    def factors(self) -> tuple[tuple[tuple[str, ...], Array], ...]:
        """Each factor's names and values."""
        names = (
            tuple(self.variables[index] for index in scope) for scope in self._structure.scopes
        )
        return tuple(zip(names, self._values, strict=True))

    def __repr__(self) -> str:
        return f"MarkovNetwork({len(self.variables)} variables, {len(self._values)} factors)"

    def tree_flatten(self) -> tuple[tuple[Array, ...], Structure]:
        return self._values, self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, values: Sequence[Array]) -> "MarkovNetwork":
        network = object.__new__(cls)
        network._structure, network._values = structure, tuple(values)
        return network


def _labels(name: str, states: int | Iterable[Label]) -> tuple[Label, ...]:
    labels = checked_labels(states) if isinstance(states, Iterable) else None
    count = states if labels is None else len(labels)
    size = whole_number(f"The number of states of {quoted(name)}", count, most=MAX_STATES)
    return labels or tuple(range(size))


def _factor(domain: Domain, factor: object) -> tuple[Scope, Array]:
    if (
        not isinstance(factor, tuple | list)
        or len(factor) != 2
        or not isinstance(factor[0], Sequence)
    ):
        raise JaxbnError(f"A factor is a pair of names and values, not {quoted(factor)}.")
    names = (factor[0],) if isinstance(factor[0], str) else tuple(factor[0])
    scope, values = domain.indices(names), float_array(factor[1], "A factor")
    if len(scope) < len(names):
        raise JaxbnError(f"The factor over {listed(names)} lists a variable twice.")
    expected = tuple(domain.sizes[index] for index in scope)
    if values.shape != expected:
        raise JaxbnError(
            f"The factor over {listed(names)} has shape {values.shape} but needs {expected}."
        )
    if not is_traced(values):
        check_factor(domain, scope, values)
    return scope, values


def check_factor(domain: Domain, scope: Scope, values: AnyArray) -> None:
    bad = ~((values >= 0) & (values < np.inf))
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        raise JaxbnError(
            f"A factor must be finite and not negative, but is {values[where]} at "
            f"({domain.describe(scope, where)})."
        )
