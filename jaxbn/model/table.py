"""`Table`, the conditional distribution of a discrete variable, and its validation."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, is_traced, read_only
from jaxbn.core.errors import JaxbnError, listed, quoted, warn
from jaxbn.model.domain import MAX_STATES, Domain, Label, checked_labels
from jaxbn.montecarlo.categorical import ROW_SUM_TOLERANCE, normalised_rows

# Rows that are off by less than this were rounded by a program, which is not worth a warning.
_SILENT_ROW_ERROR = 1e-5


@jax.tree_util.register_pytree_with_keys_class
class Table:
    """P(variable | parents) as an array: an axis for each parent in order, then the variable.

    `states` labels the last axis, and defaults to 0, 1, 2, ... The values are checked when the
    table joins a `Network` or is used as a proposal.

    >>> import jaxbn
    >>> jaxbn.Table([[0.99, 0.01], [0.1, 0.9]], parents=["fire"], states=["no", "yes"])
    Table(shape=(2, 2), parents=('fire',), states=('no', 'yes'))
    """

    __slots__ = ("_parents", "_probs", "_states")

    def __init__(
        self, probs: AnyArray, *, parents: Iterable[str] = (), states: Iterable[Label] | None = None
    ) -> None:
        self._probs = float_array(probs, "A table")
        self._parents = checked_parents(parents)
        self._states = None if states is None else checked_labels(states)

    @property
    def probs(self) -> Array:
        """With an axis for each parent in order, and then one for the variable."""
        return self._probs

    @property
    def parents(self) -> tuple[str, ...]:
        """Their names."""
        return self._parents

    @property
    def states(self) -> tuple[Label, ...] | None:
        """The labels, or None if none were given."""
        return self._states

    def __repr__(self) -> str:
        shape = getattr(self._probs, "shape", None)
        return f"Table(shape={shape}, parents={self._parents}, states={self._states})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], Any]:
        return [(jax.tree_util.GetAttrKey("probs"), self._probs)], (self._parents, self._states)

    def tree_flatten(self) -> tuple[tuple[Array], Any]:
        return (self._probs,), (self._parents, self._states)

    @classmethod
    def tree_unflatten(cls, names: Any, leaves: Sequence[Array]) -> "Table":
        table = object.__new__(cls)
        table._parents, table._states = names
        (table._probs,) = leaves
        return table


def checked_parents(parents: Iterable[str]) -> tuple[str, ...]:
    if isinstance(parents, set | frozenset) or not isinstance(parents, Iterable):
        raise JaxbnError(f"parents must be a list of names in order, not {quoted(parents)}.")
    return (parents,) if isinstance(parents, str) else tuple(parents)


def float_array(values: object, what: str) -> AnyArray:
    """A private float64 copy of known values, or a JAX array of traced ones."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufOV":  # V is how NumPy sees bfloat16
            raise ValueError
        return read_only(array.astype(np.float64))
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise JaxbnError(
            f"{what} must hold real numbers, in rows of equal length, not {quoted(values)}."
        ) from None


def state_labels(name: str, table: object) -> tuple[Label, ...]:
    """The labels that a table gives its variable."""
    if not isinstance(table, Table):
        raise JaxbnError(f"{quoted(name)} needs a jaxbn.Table, not a {type(table).__name__}.")
    if np.ndim(table.probs) == 0:
        raise JaxbnError(f"The table of {quoted(name)} is one number; it needs one per state.")
    size = table.probs.shape[-1] if table.states is None else len(table.states)
    if not 1 <= size <= MAX_STATES:
        raise JaxbnError(f"{quoted(name)} has {size:,} states; it needs 1 to {MAX_STATES:,}.")
    return tuple(range(size)) if table.states is None else table.states


def table_scope(domain: Domain, name: str, table: Table) -> tuple[int, ...]:
    """The variable on each axis of a table, checked against the table's shape."""
    try:
        scope = (*(domain.index(parent) for parent in table.parents), domain.index(name))
    except JaxbnError as error:
        raise JaxbnError(f"In the table of {quoted(name)}: {error}") from None
    if len(set(table.parents)) < len(table.parents):
        raise JaxbnError(f"{quoted(name)} lists a parent twice: {listed(table.parents)}.")
    expected = tuple(domain.sizes[index] for index in scope)
    if table.probs.shape != expected:
        raise JaxbnError(
            f"The table of {quoted(name)} has shape {table.probs.shape} but needs {expected}: "
            f"one axis each for {listed((*table.parents, name))}, in that order."
        )
    return scope


def normalised_tables(
    domain: Domain, scopes: Sequence[Sequence[int]], arrays: Sequence[AnyArray]
) -> list[AnyArray]:
    """Check that each row is a distribution, and rescale it to sum to one. Warns at most once.

    Traced rows cannot be refused here. They are checked when they are used, giving a status.
    """
    result, rescaled = list[AnyArray](), []
    for scope, array in zip(scopes, arrays, strict=True):
        if is_traced(array):
            result.append(normalised_rows(array)[0])
            continue
        probs = np.asarray(array, dtype=np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = probs.sum(axis=-1, keepdims=True)
        worst = np.abs(sums - 1).max()
        if not (worst <= ROW_SUM_TOLERANCE and probs.min() >= 0):
            raise _bad_row_error(domain, scope, probs)
        if worst > _SILENT_ROW_ERROR:
            rescaled.append((worst, domain.variables[scope[-1]]))
        # Rows that are right to the last digits keep them, so rebuilding changes nothing.
        result.append(read_only(probs / np.where(np.abs(sums - 1) > 1e-14, sums, 1)))
    if rescaled:
        worst, name = max(rescaled)
        warn(
            f"Rows in {len(rescaled)} table(s) did not sum to 1 and were rescaled. "
            f"The worst, in {quoted(name)}, was off by {worst:.2g}."
        )
    return result


class BadRowError(JaxbnError):
    """A row that is not a distribution. It says where, so that a reader can add the line."""

    variable: str
    row: tuple[int, ...]


def _bad_row_error(domain: Domain, scope: Sequence[int], probs: np.ndarray) -> BadRowError:
    with np.errstate(invalid="ignore", over="ignore"):
        good = (np.abs(probs.sum(axis=-1) - 1) <= ROW_SUM_TOLERANCE) & (probs >= 0).all(axis=-1)
        where = tuple(int(i) for i in np.unravel_index(np.argmin(good), good.shape))
        row = probs[where]
        if not np.isfinite(row).all():
            fault = "are not all finite numbers"
        elif (row < 0).any():
            fault = "include a negative number"
        else:
            fault = f"sum to {row.sum():.6g}, not 1"
    name = domain.variables[scope[-1]]
    given = f" given {domain.describe(scope[:-1], where)}" if where else ""
    error = BadRowError(
        f"The probabilities of {quoted(name)}{given} {fault}: {listed(row.tolist())}."
    )
    error.variable, error.row = name, where
    return error
