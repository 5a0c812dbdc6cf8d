"""The tables and pictures made from an experiment's finished runs."""

import itertools
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxbn.batch.records import ESTIMATE_FIELDS, RUN_FIELDS, Z_95, Cell, Outcome, Platform, Row
from jaxbn.batch.store import VERSION
from jaxbn.core.errors import JaxbnError, warn
from jaxbn.formats.csv_cells import cell as csv_cell
from jaxbn.formats.output import atomic_file
from jaxbn.plots.canvas import save_picture
from jaxbn.plots.sweeps import Point, plot_sweep

_RESULT_FIELDS = (*RUN_FIELDS, *Outcome._fields[:-1], *Platform._fields)
_SUMMARY_FIELDS = (
    *Cell._fields,
    *("runs", "ok", "unreliable", "no_answer", "rms_error", "max_error", "max_stderr"),
    *("log_evidence_error", "log_evidence_spread", "coverage", "log_evidence_coverage", "max_z"),
    *("ess", "run_seconds", "compile_seconds"),
)
# A model is plotted by the first of these that its sampled cells have.
_MEASURES = ("rms_error", "log_evidence_error", "max_stderr", "log_evidence_spread", "ess")
_ROUNDING = 1e-6  # of a log probability in float32, where the error bar can be zero
_MODELS_PER_PICTURE = 12


def write_reports(folder: Path, rows: Sequence[Row]) -> list[Row]:
    """`rows` are in the order of the grid. Gives the summary, which has a row for each cell."""
    cells = itertools.groupby(rows, lambda row: Cell(*(row[name] for name in Cell._fields)))
    summary = [cell._asdict() | _summarised(list(its_rows)) for cell, its_rows in cells]
    _write_table(folder / "results.csv", _RESULT_FIELDS, rows)
    _write_table(folder / "summary.csv", _SUMMARY_FIELDS, summary)
    if any(row["estimates"] for row in rows):
        estimates = (
            row | dict(zip(ESTIMATE_FIELDS, estimate, strict=True))
            for row in rows
            for estimate in row["estimates"]
        )
        _write_table(folder / "estimates.csv", (*RUN_FIELDS, *ESTIMATE_FIELDS), estimates)
    return summary


def write_plots(folder: Path, summary: Sequence[Row]) -> None:
    pages = []
    for sweep, cells in itertools.groupby(summary, lambda row: row["sweep"]):
        models = itertools.groupby(cells, lambda row: row["model"])
        panels = [(model, *_points(list(its_cells))) for model, its_cells in models]
        panels = [panel for panel in panels if panel[2]]
        starts = range(0, len(panels), _MODELS_PER_PICTURE)
        pages += [(sweep, panels[start : start + _MODELS_PER_PICTURE]) for start in starts]
    try:
        for number, page in enumerate(pages, 1):
            save_picture(plot_sweep(*page), str(folder / f"plot-{number}.png"))
    except JaxbnError as error:
        warn(f"{error} Run this again afterwards to get the plots.")


def _write_table(path: Path, fields: Sequence[str], rows: Iterable[Row]) -> None:
    with atomic_file(path) as file:
        file.write(",".join([*fields, "format_version"]) + "\n")
        for row in rows:
            cells = ("" if row[name] is None else csv_cell(row[name]) for name in fields)
            file.write(f"{','.join(cells)},{VERSION}\n")


def _summarised(rows: Sequence[Row]) -> Row:
    """Errors are over the runs with an answer, and error bars are judged on those that are OK."""
    ok = [row for row in rows if row["status"] == "ok"]
    answered = [row for row in rows if row["status"] in ("ok", "unreliable")]
    by_case = (
        _column(its, "log_evidence")
        for _, its in itertools.groupby(answered, lambda row: row["case"])
    )
    covered = [
        error <= Z_95 * row["log_evidence_stderr"] + _ROUNDING
        for row in ok
        if (error := _log_error(row)) is not None and row["coverage"] is not None
    ]
    return {
        "runs": len(rows),
        "ok": len(ok),
        "unreliable": len(answered) - len(ok),
        "no_answer": len(rows) - len(answered),
        "rms_error": _over(_rms, _column(answered, "rms_error")),
        "max_error": _over(max, _column(answered, "max_error")),
        "max_stderr": _over(statistics.fmean, _column(answered, "max_stderr")),
        "log_evidence_error": _over(_rms, map(_log_error, answered)),
        "log_evidence_spread": _over(_rms, (statistics.stdev(its) for its in by_case if its[1:])),
        "coverage": _over(statistics.fmean, _column(ok, "coverage")),
        "log_evidence_coverage": _over(statistics.fmean, covered),
        "max_z": _over(max, _column(ok, "max_z")),
        "ess": _over(statistics.median, _column(answered, "ess")),
        "run_seconds": _over(statistics.fmean, _column(rows, "run_seconds")),
        "compile_seconds": _over(sum, _column(rows, "compile_seconds")),
    }


def _column(rows: Iterable[Row], name: str) -> list[float]:
    return [row[name] for row in rows if row[name] is not None]


def _log_error(row: Row) -> float | None:
    found, exact = row["log_evidence"], row["exact_log_evidence"]
    return None if found is None or exact is None else abs(found - exact)


def _rms(values: Sequence[float]) -> float:
    return statistics.fmean(value**2 for value in values) ** 0.5


def _over(reduce: Callable[[Any], float], values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(f"{reduce(known):.6g}") if known else None


def _points(cells: Sequence[Row]) -> tuple[str, list[Point]]:
    sampled = [cell for cell in cells if cell["method"] != "exact"]
    measure = next((name for name in _MEASURES if any(cell[name] for cell in sampled)), "ess")
    options = ("max_table_size", "resampling", "ess_threshold")
    varied = [name for name in options if len(set(_column(cells, name))) > 1]
    return measure.replace("_", " "), [
        Point(
            " ".join(str(cell[name]) for name in ("method", *varied) if cell[name] is not None),
            cell["num_samples"] or cell["num_particles"],
            cell["run_seconds"],
            cell[measure],
            cell["ok"] == cell["runs"],
        )
        for cell in sampled
        if cell[measure]
    ]
