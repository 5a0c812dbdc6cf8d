"""Rows of text under a header, from CSV, TSV, JSON or JSON Lines, however they were saved."""

import csv
import io
import itertools
import json
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from jaxbn.core.errors import JaxbnError, quoted, warn
from jaxbn.formats.limits import MAX_CELLS
from jaxbn.model.cells import cell_number, trimmed

_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_SEARCHED = 50
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[^\n]*(?=\n)', re.IGNORECASE)
_JSON_START = re.compile(r'\s*+(?:\[\s*+[{\]]|\{\s*+["}])')


class Sheet(NamedTuple):
    header: list[str]
    rows: list[list[Any]]  # a row may have more or fewer cells than the header
    places: list[str]  # of each row, for messages
    decimal_comma: bool


def read_sheet(text: str, source: str, expected: Collection[str]) -> Sheet:
    """`expected` holds names that the header may have, by which to tell it from a title."""
    try:
        sheet = (
            _from_json(text, expected)
            if _JSON_START.match(text)
            else _from_delimited(text, source, set(expected))
        )
    except (csv.Error, JaxbnError) as error:
        raise JaxbnError(f"{source}: {error}") from None
    if not sheet.rows:
        raise JaxbnError(f"{source}: there are no rows of data.")
    return sheet


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not a blank line, with its line number."""
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 0
    for row in reader:
        if row:
            yield line + 1, row
        line = reader.line_num


def _from_delimited(text: str, source: str, expected: set[str]) -> Sheet:
    declared = _SEPARATOR_LINE.match(text)
    text = re.sub(r"(?m)^[ \u00a0]+$", "", text[declared.end() :] if declared else text)
    candidates = []
    for delimiter in [declared[1]] if declared else _DELIMITERS:
        top = list(itertools.islice(_rows(text[: 2**17], delimiter), _LINES_SEARCHED))
        for position, (_, row) in enumerate(top):
            names = {trimmed(cell) for cell in row} - {""}
            next_width = len(top[position + 1][1]) if position + 1 < len(top) else len(row)
            is_wordy = any(cell_number(name, decimal_comma=True) is None for name in names)
            width = len(names) if is_wordy and len(row) == next_width else 0
            # Spaces part columns only if nothing else does, since titles are full of them.
            candidates.append(
                (
                    (
                        len(names & expected),
                        delimiter != " " and width > 1,
                        min(width, 2),
                        -position,
                    ),
                    delimiter,
                )
            )
    if not candidates:
        raise JaxbnError("the file is empty.")
    (*_, position), delimiter = max(candidates, key=lambda candidate: candidate[0])
    rows = list(_rows(text, delimiter))
    title, (header_line, header), rows = rows[:-position], rows[-position], rows[1 - position :]
    if any(any(row) for _, row in title):
        warn(f"{source}: the header is on line {header_line}, and the lines above it are not data.")
    while (
        len(header) > 1
        and not header[-1].strip()
        and not any("".join(row[len(header) - 1 :]).strip() for _, row in rows)
    ):
        header.pop()
    _check_size(len(rows), len(header))
    # With an id or any other such column, a row of empty cells is filler. Without, it is a row.
    has_ids = bool(expected) and any(trimmed(name) not in expected for name in header)
    while rows and len(rows[-1][1]) > 1 and not "".join(rows[-1][1]).strip():
        rows.pop()
    rows = [(line, row) for line, row in rows if not has_ids or "".join(row).strip()]
    return Sheet(
        header, [row for _, row in rows], [f"line {line}" for line, _ in rows], delimiter != ","
    )


def _check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise JaxbnError(f"the table passes the limit of {MAX_CELLS:,} cells.")


def _from_json(text: str, expected: Collection[str]) -> Sheet:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    whole = _parsed(text)
    if isinstance(whole, JaxbnError):
        if len(lines) == 1 or not isinstance(_parsed(lines[0][1]), dict):
            raise whole
        records, places = (
            [_parsed(line) for _, line in lines],
            [f"line {number}" for number, _ in lines],
        )
    else:
        records = whole if isinstance(whole, list) else [whole]
        places = [f"item {number}" for number in range(1, len(records) + 1)]
    records = records if "evidence" in expected else list(map(_unwrapped, records))
    header = list(
        dict.fromkeys(name for record in records if isinstance(record, dict) for name in record)
    )
    _check_size(len(records), len(header))
    rows = []
    for record in records:
        if isinstance(record, dict):
            rows.append([record.get(name) for name in header])
        else:  # every cell holds the fault, so that the row is marked and the others are kept
            fault = (
                record
                if isinstance(record, JaxbnError)
                else JaxbnError(f"Expected an object, not {quoted(record)}.")
            )
            rows.append([fault] * max(len(header), 1))
    return Sheet(header, rows, places, False)


def _unwrapped(record: Any) -> Any:
    """A record may hold its observations in an object named "evidence", beside its ids."""
    if not isinstance(record, dict) or not isinstance(record.get("evidence"), dict):
        return record
    if twice := record.keys() & record["evidence"].keys():
        return JaxbnError(f"{quoted(min(twice))} is both inside and beside the evidence.")
    return {name: record[name] for name in record if name != "evidence"} | record["evidence"]


def _parsed(text: str) -> Any:
    """The JSON value, or the error as a value."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(record := dict(pairs)) < len(pairs):
            raise ValueError("an object has a name twice")
        return record

    try:
        return json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        return JaxbnError(f"This is not valid JSON: {error}.")


def check_width(sheet: Sheet, row: list[Any]) -> None:
    if isinstance(row[0] if row else None, JaxbnError):
        raise row[0]
    if len(row) < len(sheet.header) or (
        len(row) > len(sheet.header) and "".join(row[len(sheet.header) :]).strip()
    ):
        raise JaxbnError(f"The row has {len(row)} cell(s), and the header {len(sheet.header)}.")


def other_columns(sheet: Sheet, used: Any) -> dict[str, list[str]]:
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
