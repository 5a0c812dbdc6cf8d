"""Files of evidence, with a case or a step in each row."""

import functools
import os
import re
from collections.abc import Collection
from typing import Any, NamedTuple

from jaxbn.core.errors import JaxbnError, warn
from jaxbn.formats.assembly import located
from jaxbn.formats.output import extension
from jaxbn.formats.sheets.reading import read_sheet
from jaxbn.formats.sheets.sheet import check_width, other_columns
from jaxbn.formats.steps import warn_of_steps
from jaxbn.formats.text import assuming_encoding, read_content
from jaxbn.formats.uai import read_uai_evidence
from jaxbn.model.base import Model, structure_of
from jaxbn.model.cells import cell_label, match_columns
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.model.evidence import Evidence
from jaxbn.model.observations import read_rows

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


def load_cases(
    path: str | os.PathLike[str], network: Model | DynamicNetwork, *, encoding: str | None = None
) -> Cases:
    """Read evidence from CSV, TSV, JSON, Parquet or Excel, or from a Netica, Hugin or UAI file.

    `encoding` is for a file that is not Unicode.

    >>> import pathlib, jaxbn
    >>> _ = pathlib.Path("cases.csv").write_text("id,smoke\\nhall,yes\\nroof,NA\\n")
    >>> cases = jaxbn.load_cases("cases.csv", jaxbn.example("fire_alarm"))
    >>> cases.evidence.codes.shape, list(cases.columns["id"])
    ((2, 6), ['hall', 'roof'])
    """
    with assuming_encoding(encoding):
        return cases_without(path, network, ())


def cases_without(
    path: str | os.PathLike[str], network: Model | DynamicNetwork, unused: Collection[str]
) -> Cases:
    """The `unused` variables are unobserved, whatever their cells hold."""
    model = network.initial if isinstance(network, DynamicNetwork) else network
    domain, content, source = structure_of(model).domain, read_content(path), os.fspath(path)
    is_table = extension(source) in (".csv", ".tsv", ".json", ".jsonl")  # digits may be its header
    is_table |= not content and extension(source) != ".evid"  # as a failed export leaves it
    if not is_table and isinstance(content, str) and _ONLY_COUNTS.fullmatch(content):
        rows = read_uai_evidence(content, source, model)
        return Cases(
            model.evidence([{n: its for n, its in row.items() if n not in unused} for row in rows]),
            {},
            {},
        )
    sheet = read_sheet(content, source, {name: model.states(name) for name in model.variables})
    with located(source):
        matched = match_columns(domain, sheet.header)

    @functools.cache
    def label(name: str, cell: str) -> object:
        return cell_label(domain, domain.index(name), cell, decimal_comma=sheet.decimal_comma)

    def case(row: list[Any]) -> object:
        try:
            check_width(sheet, row)
            return {
                name: label(name, row[at]) if isinstance(row[at], str) else row[at]
                for at, name in matched.items()
                if name not in unused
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
    others = other_columns(sheet, matched)
    if isinstance(network, DynamicNetwork):
        warn_of_steps(source, sheet, others)
    return Cases(evidence, others, errors)
