"""Reading BIF, the Bayesian Interchange Format."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxbn.core.errors import JaxbnError, listed, quoted, suggest
from jaxbn.formats import bif_syntax
from jaxbn.formats.bif_syntax import BifError, Entry, Probability, Variable
from jaxbn.formats.limits import MAX_PARENTS, MAX_TABLE_ENTRIES
from jaxbn.model.domain import checked_labels
from jaxbn.model.network import Network
from jaxbn.model.table import BadRowError, Table

_BEFORE_BAR = re.compile(r'(?:"[^"\n]*+"|[^|])*+')
_DECIMAL_COMMAS = re.compile(r"\s*+(?:\d++(?:,\d++)?(?:,?\s++|$))++")


def read_bif(text: str, source: str) -> Network:
    """The network in `text`. Errors begin with `source` and, where there is one, the line."""
    try:
        return _network(*bif_syntax.parse(text))
    except BifError as error:
        line = text.count("\n", 0, error.position) + 1
        raise JaxbnError(f"{source}, line {line}: {error}") from None
    except JaxbnError as error:
        raise JaxbnError(f"{source}: {error}") from None


def _network(declared: Sequence[Variable], blocks: Sequence[Probability]) -> Network:
    variables = _by_name(declared)
    families: dict[str, tuple[list[Variable], Probability]] = {}
    entries = 0
    for block in blocks:
        family = _family(block, variables)
        name = family[-1].name
        if name in families:
            raise BifError(block.position, f"{quoted(name)} has a second probability block.")
        entries += math.prod(len(member.states) for member in family)
        if entries > MAX_TABLE_ENTRIES:
            raise BifError(
                block.position,
                f"With {quoted(name)} the tables pass the limit of {MAX_TABLE_ENTRIES:,} entries.",
            )
        families[name] = family, block
    tables = {}
    for name, variable in variables.items():
        if name not in families:
            raise BifError(variable.position, f"{quoted(name)} has no probability block.")
        family, block = families[name]
        parents = [parent.name for parent in family[:-1]]
        tables[name] = Table(_probs(family, block), parents=parents, states=variable.states)
    try:
        return Network(tables)
    except BadRowError as error:
        raise BifError(_position_of_row(*families[error.variable], error.row), str(error)) from None


def _by_name(declared: Sequence[Variable]) -> dict[str, Variable]:
    if not declared:
        raise JaxbnError("The file declares no variables.")
    variables: dict[str, Variable] = {}
    for variable in declared:
        name = quoted(variable.name)
        if variables.setdefault(variable.name, variable) is not variable:
            raise BifError(variable.position, f"The variable {name} is declared twice.")
        if not variable.states:
            raise BifError(variable.position, f"The variable {name} has no states.")
        try:
            checked_labels(variable.states)
        except JaxbnError as error:
            raise BifError(variable.position, f"In the variable {name}: {error}") from None
    return variables


def _family(block: Probability, variables: Mapping[str, Variable]) -> list[Variable]:
    """A block's parents in order, then its own variable."""
    before_bar = _BEFORE_BAR.match(block.head)
    assert before_bar is not None  # the pattern matches the empty string
    child, parents = before_bar[0], block.head[before_bar.end() + 1 :]
    names = bif_syntax.split_on_commas(f"{child},{parents}")
    if not all(name in variables for name in names):
        names = bif_syntax.split_names(f"{child},{parents}")
    for name in names or [""]:
        if name not in variables:
            hint = suggest(name, list(variables), "variables")
            raise BifError(block.position, f"The variable {quoted(name)} is not declared. {hint}")
    if parents and bif_syntax.unquoted(child) != names[0]:
        raise BifError(block.position, f"Expected one variable before '|', not {quoted(child)}.")
    if len(set(names)) < len(names):
        raise BifError(block.position, f"A variable is listed twice in {quoted(block.head)}.")
    if len(names) - 1 > MAX_PARENTS:
        raise BifError(
            block.position, f"{quoted(names[0])} passes the limit of {MAX_PARENTS} parents."
        )
    return [variables[name] for name in (*names[1:], names[0])]


def _probs(family: Sequence[Variable], block: Probability) -> np.ndarray:
    *parents, child = family
    shape = tuple(len(member.states) for member in family)
    num_rows, size = math.prod(shape[:-1]), shape[-1]
    if block.table is not None:
        if block.rows:
            raise BifError(block.position, f"{quoted(child.name)} has both a 'table' and rows.")
        # In a bare table the variable's own state runs slowest.
        return np.reshape(_numbers(block.table, num_rows * size, child), (size, -1)).T.reshape(
            shape
        )
    rows = _rows_by_index(family, block)
    probs = np.empty((num_rows, size))
    if block.default is not None:
        probs[:] = _numbers(block.default, size, child)
    if rows:
        probs[list(rows)] = [_numbers(entry, size, child) for entry in rows.values()]
    if block.default is None and len(rows) < num_rows:
        absent = np.unravel_index(next(i for i in range(num_rows) if i not in rows), shape[:-1])
        given = ", ".join(
            f"{parent.name}={quoted(parent.states[i])}"
            for parent, i in zip(parents, absent, strict=True)
        )
        what = f"row for {given}" if parents else "probabilities"
        raise BifError(block.position, f"{quoted(child.name)} has no {what}.")
    return probs.reshape(shape)


def _rows_by_index(family: Sequence[Variable], block: Probability) -> dict[int, Entry]:
    """Rows are placed by label, since files differ in which parent runs fastest."""
    *parents, child = family
    lookups = [{state: i for i, state in enumerate(parent.states)} for parent in parents]
    rows: dict[int, Entry] = {}
    for entry in block.rows:
        labels = bif_syntax.split_names(entry.labels)
        if len(labels) != len(parents):
            labels = bif_syntax.split_on_commas(entry.labels)
        if len(labels) != len(parents):
            raise BifError(
                entry.position,
                f"A row of {quoted(child.name)} needs a state for each of its {len(parents)} "
                f"parent(s), but has {listed(labels) or 'none'}.",
            )
        index = 0
        for label, lookup, parent in zip(labels, lookups, parents, strict=True):
            if label not in lookup:
                hint = suggest(label, parent.states, "states")
                raise BifError(
                    entry.position, f"{quoted(parent.name)} has no state {quoted(label)}. {hint}"
                )
            index = index * len(lookup) + lookup[label]
        if rows.setdefault(index, entry) is not entry:
            raise BifError(
                entry.position, f"{quoted(child.name)} has a second row for {listed(labels)}."
            )
    return rows


def _numbers(entry: Entry, count: int, child: Variable) -> list[float]:
    words = entry.numbers.replace(",", " ").split()
    numbers = []
    for word in words:
        try:
            numbers.append(float(word))
        except ValueError:
            message = f"Expected a number or ';' for {quoted(child.name)}, not {quoted(word)}."
            raise BifError(entry.position, message) from None
    if len(numbers) != count:
        message = f"{quoted(child.name)} needs {count} numbers here, but has {len(numbers)}."
        if len(entry.numbers.split()) == count and _DECIMAL_COMMAS.fullmatch(entry.numbers):
            message += " BIF takes decimal points, not decimal commas."
        raise BifError(entry.position, message)
    return numbers


def _position_of_row(family: Sequence[Variable], block: Probability, row: Sequence[int]) -> int:
    index = 0
    for parent, position in zip(family[:-1], row, strict=True):
        index = index * len(parent.states) + position
    entry = _rows_by_index(family, block).get(index) or block.table or block.default
    return (entry or block).position
