"""Files of evidence, with a case or a step in each row, and files of numeric series."""

import functools
import json
import math
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbn.core.errors import JaxbnError, quoted, suggest, warn
from jaxbn.formats.assembly import located
from jaxbn.formats.sheets import Sheet, read_sheet
from jaxbn.formats.text import read_text
from jaxbn.formats.uai import read_uai_evidence
from jaxbn.model.base import Model, structure_of
from jaxbn.model.cells import MISSING, cell_label, cell_number, match_columns, trimmed
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.model.evidence import Evidence
from jaxbn.model.observations import read_rows

_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)
_ONLY_COUNTS = re.compile(r"(?:[0-9 \t\n]++|#[^\n]*+)*+")


class Cases(NamedTuple):
    """A file's rows, in its order.

    Attributes:
        evidence: a batch, or for a dynamic network a series.
        columns: the text of each column that is not a variable, such as an id.
        errors: why each unreadable row was so, by its place from 0. It is INVALID_INPUT.
    """

    evidence: Evidence
    columns: dict[str, list[str]]
    errors: dict[int, str]


def load_cases(path: str | os.PathLike[str], network: Model | DynamicNetwork) -> Cases:
    """Read evidence from CSV, TSV, JSON, JSON Lines or a UAI evidence file."""
    model = network.initial if isinstance(network, DynamicNetwork) else network
    domain, text, source = structure_of(model).domain, read_text(path), os.fspath(path)
    is_table = re.search(
        r"\.(csv|tsv|jsonl?)(\.gz)?$", source, re.IGNORECASE
    )  # its header may be all digits
    if not is_table and _ONLY_COUNTS.fullmatch(text):
        return Cases(model.evidence(read_uai_evidence(text, source, model)), {}, {})
    sheet = read_sheet(text, source, domain.variables)
    with located(source):
        matched = match_columns(domain, sheet.header)

    @functools.cache
    def label(name: str, cell: str) -> object:
        return cell_label(domain, domain.index(name), cell, decimal_comma=sheet.decimal_comma)

    def case(row: list[Any]) -> object:
        try:
            _check_width(sheet, row)
            return {
                name: label(name, row[at]) if isinstance(row[at], str) else row[at]
                for at, name in matched.items()
            }
        except JaxbnError as error:
            return error

    evidence, faults = read_rows(domain, [case(row) for row in sheet.rows])
    errors = {row: f"{sheet.places[row]}: {fault}" for row, fault in faults.items()}
    if len(errors) == len(sheet.rows):
        raise JaxbnError(f"{source}, {errors[0]}")
    if errors:
        warn(
            f"{source}: {len(errors):,} of {len(sheet.rows):,} rows are invalid, the first "
            f"at {errors[min(errors)]}"
        )
    return Cases(evidence, _other_columns(sheet, matched), errors)


def _check_width(sheet: Sheet, row: list[Any]) -> None:
    if isinstance(row[0] if row else None, JaxbnError):
        raise row[0]
    if len(row) < len(sheet.header) or (
        len(row) > len(sheet.header) and "".join(row[len(sheet.header) :]).strip()
    ):
        raise JaxbnError(f"The row has {len(row)} cell(s), and the header {len(sheet.header)}.")


def _other_columns(sheet: Sheet, used: Any) -> dict[str, list[str]]:
    def as_text(value: object) -> str:
        if value is None or isinstance(value, JaxbnError):
            return ""
        return trimmed(value) if isinstance(value, str) else json.dumps(value)

    columns: dict[str, list[str]] = {}
    for at, heading in enumerate(sheet.header):
        if at not in used:
            name = trimmed(heading)
            while name in columns:
                name += "_"
            columns[name] = [as_text(row[at]) if at < len(row) else "" for row in sheet.rows]
    return columns


def load_series(
    path: str, names: Sequence[str], count: int
) -> tuple[np.ndarray, dict[str, list[str]]]:
    """The named columns as numbers [steps, columns], NaN where missing, and the other columns.

    With no names, the file must have just `count` columns. A bad cell is an error, since every
    later step would depend on it.
    """
    sheet = read_sheet(read_text(path), path, names)
    header = list(map(trimmed, sheet.header))
    if not names and len(header) != count:
        raise JaxbnError(
            f"{path}: say which {count} of its columns the model observes. "
            f"{suggest('', header, 'columns')}"
        )
    if not names and all(cell_number(name, decimal_comma=True) is not None for name in header):
        raise JaxbnError(f"{path}: the first row must name the columns, but holds numbers.")
    for name in names:
        if header.count(name) != 1:
            raise JaxbnError(
                f"{path}: there must be one column {quoted(name)}. "
                f"{suggest(name, header, 'columns')}"
            )
    used = [header.index(name) for name in names] or list(range(count))
    values = np.empty((len(sheet.rows), len(used)))
    for step, (row, place) in enumerate(zip(sheet.rows, sheet.places, strict=True)):
        with located(f"{path}, {place}"):
            _check_width(sheet, row)
            values[step] = [_number(row[at], header[at], sheet.decimal_comma) for at in used]
    _check_separators(path, sheet, used)
    if any(_TOTAL.fullmatch(str(cell).strip()) for cell in sheet.rows[-1]):
        raise JaxbnError(
            f"{path}, {sheet.places[-1]}: this looks like a total, not a step. Remove it."
        )
    return values, _other_columns(sheet, used)


def _number(cell: object, column: str, decimal_comma: bool) -> float:
    text = "" if cell is None else trimmed(str(cell))
    if text.casefold() in MISSING:
        return math.nan
    number = cell_number(text, decimal_comma=decimal_comma)
    if number is None or not math.isfinite(number):
        raise JaxbnError(
            f"{quoted(text)} in {quoted(column)} is not a plain number. Write it like "
            "1234.5, or NA if it is missing."
        )
    return number


def _check_separators(path: str, sheet: Sheet, used: Sequence[int]) -> None:
    """1,234 may be a thousand or one. Only another cell with a comma in it can tell."""
    cells = [
        (place, str(row[at]).strip())
        for row, place in zip(sheet.rows, sheet.places, strict=True)
        for at in used
    ]
    with_commas = [(place, cell) for place, cell in cells if "," in cell]
    is_unclear = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in with_commas)
    if with_commas and (is_unclear or any("." in cell for _, cell in cells)):
        place, cell = with_commas[0]
        raise JaxbnError(
            f"{path}, {place}: the comma in {quoted(cell)} may mark decimals or thousands. "
            "Use decimal points throughout."
        )
