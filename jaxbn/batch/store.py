"""A results folder: which experiment it belongs to, and a journal of the runs that are done.

The journal has a line for each piece, flushed to disk before the next begins. A kill can only tear
the last line, which is then dropped and run again. Every table is made from the journal.
"""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from jaxbn.batch.experiment import Experiment, Identity
from jaxbn.batch.records import FAILED, RUN_FIELDS, Row
from jaxbn.core.errors import JaxbnError
from jaxbn.formats.assembly import located
from jaxbn.formats.output import atomic_file
from jaxbn.formats.toml import check_version

VERSION = 1

_FORMAT = "jaxbn results"
_MANIFEST, _JOURNAL, _CASES = "experiment.json", "journal.jsonl", "cases.jsonl"
_OUR_FILES = (_CASES, "results.csv", "summary.csv", "estimates.csv", "plot-*.png")
_REMEDY = "Choose another --out folder, or go back to what it was."


class Store:
    def __init__(self, folder: Path, journal: IO[bytes]) -> None:
        self.folder, self._journal = folder, journal
        self.rows: dict[tuple[Any, ...], Row] = {}  # by `RUN_FIELDS`; a retry replaces a failure

    def is_done(self, run: tuple[Any, ...]) -> bool:
        return run in self.rows and self.rows[run]["status"] != FAILED

    @property
    def num_done(self) -> int:
        return sum(map(self.is_done, self.rows))

    def add(self, rows: Sequence[Row]) -> None:
        try:
            self._journal.write(json.dumps(rows, allow_nan=False).encode() + b"\n")
            self._journal.flush()
            os.fsync(self._journal.fileno())
        except OSError as error:
            raise JaxbnError(f"{self.folder}: cannot be written ({error.strerror}).") from None
        self._note(rows)

    def _note(self, rows: Sequence[Row]) -> None:
        self.rows |= {tuple(row[name] for name in RUN_FIELDS): row for row in rows}

    def read(self) -> None:
        self._journal.seek(0)
        whole = 0
        for number, line in enumerate(self._journal, 1):
            if not line.endswith(b"\n"):
                break
            try:
                self._note(json.loads(line) if line.strip() else [])
            except (ValueError, KeyError, TypeError):
                raise JaxbnError(
                    f"{self.folder / _JOURNAL}, line {number}: this line is damaged. Delete it, "
                    "and its runs will be made again."
                ) from None
            whole += len(line)
        self._journal.truncate(whole)


@contextlib.contextmanager
def open_store(path: str, experiment: Experiment) -> Iterator[Store]:
    """A new folder, or one that holds results of this very experiment."""
    folder = Path(path)
    if not (folder / _MANIFEST).exists():
        _check_unused(folder)
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            journal = stack.enter_context(open(folder / _JOURNAL, "a+b"))
        except OSError as error:
            raise JaxbnError(f"{folder}: cannot be used as a folder ({error.strerror}).") from None
        _lock(journal, folder)
        if not (folder / _MANIFEST).exists():
            with atomic_file(folder / _MANIFEST) as file:
                header = {"format": _FORMAT, "version": VERSION}
                json.dump(header | experiment.identity._asdict(), file, indent=1)
        stored, store = _stored_identity(folder / _MANIFEST), Store(folder, journal)
        store.read()
        is_finished = store.num_done == experiment.num_runs
        if change := _change(stored, experiment.identity, is_finished):
            raise JaxbnError(f"{folder} holds results from before {change} changed. {_REMEDY}")
        if not (folder / _CASES).exists():
            _write_cases(folder / _CASES, experiment)
        yield store


def _check_unused(folder: Path) -> None:
    clashes = [path for pattern in _OUR_FILES for path in folder.glob(pattern)]
    clashes += [path for path in folder.glob(_JOURNAL) if path.stat().st_size]
    if clashes:
        raise JaxbnError(
            f"{clashes[0]} would be overwritten, and there is no {_MANIFEST} to say whose it is. "
            "Choose another --out folder."
        )


def _lock(journal: IO[bytes], folder: Path) -> None:
    """The system lets go of it when the process ends, however that happens."""
    try:
        import fcntl

        fcntl.flock(journal, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise JaxbnError(f"Another run is writing to {folder}.") from None
    except (ImportError, OSError):
        pass  # Windows and some network disks have no such lock


def _stored_identity(path: Path) -> Identity:
    with located(str(path)):
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] == _FORMAT:
                check_version(stored["version"], VERSION)
                return Identity(*(stored[name] for name in Identity._fields))
        except JaxbnError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            pass
        raise JaxbnError("This is not the file that jaxbn run wrote. Choose another --out folder.")


def _change(old: Identity, new: Identity, is_finished: bool) -> str | None:
    if setting := _first_difference(old.settings, new.settings):
        return f"the setting {' '.join(setting)}"
    if file := _first_difference(old.files, new.files):
        return f"the file {file[0]}"
    if is_finished:  # nothing will be added, so what follows cannot mix
        return None
    if old.precision != new.precision:
        return f"the precision, then {old.precision},"
    if old.generated != new.generated:
        return "the generated cases (with the version of jaxbn or JAX)"
    return None


def _first_difference(old: Any, new: Any) -> list[str] | None:
    """The keys that lead to it, and the numbers of tables on the way."""
    if old == new:
        return None
    if all(isinstance(its, list) and its and isinstance(its[0], dict) for its in (old, new)):
        old, new = dict(enumerate(old, 1)), dict(enumerate(new, 1))
    if not isinstance(old, dict) or not isinstance(new, dict):
        return []
    key = next(key for key in old | new if old.get(key) != new.get(key))
    return [str(key), *(_first_difference(old.get(key), new.get(key)) or [])]


def _write_cases(path: Path, experiment: Experiment) -> None:
    with atomic_file(path) as file:
        for study in experiment.studies:
            names = {"sweep": study.cells[0].sweep, "model": study.cells[0].model}
            for case, description in enumerate(study.described_cases()):
                file.write(json.dumps({**names, "case": case, **description}) + "\n")
