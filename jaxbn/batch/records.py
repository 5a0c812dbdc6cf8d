"""What a sweep is made of, and what it records. The fields are the columns of its tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from jax.sharding import Mesh

from jaxbn.formats.output import json_number
from jaxbn.montecarlo.resampling import Scheme

Row: TypeAlias = dict[str, Any]

FAILED = "failed"  # the status of a run that raised an error; others are those of `Status`
Z_95 = 1.96  # standard errors on each side of a 95% interval


class Cell(NamedTuple):
    """A point of the grid, which is run for every case and seed."""

    sweep: str
    model: str
    method: str
    num_samples: int | None = None
    num_particles: int | None = None
    max_table_size: int | None = None
    resampling: Scheme | None = None
    ess_threshold: float | None = None


class Outcome(NamedTuple):
    """Of one run. For a filter, the evidence is the series."""

    status: str
    method_used: str | None = None
    log_evidence: float | None = None
    log_evidence_stderr: float | None = None
    exact_log_evidence: float | None = None
    max_error: float | None = None
    rms_error: float | None = None
    max_stderr: float | None = None
    coverage: float | None = None
    max_z: float | None = None
    ess: float | None = None
    compile_seconds: float | None = None
    run_seconds: float | None = None
    message: str | None = None
    estimates: Sequence[Sequence[Any]] = ()  # for a table of their own: see `ESTIMATE_FIELDS`

    def with_errors(self, errors: np.ndarray) -> "Outcome":
        rms = np.sqrt(np.mean(errors**2))
        return self._replace(max_error=json_number(errors.max()), rms_error=json_number(rms))


class Platform(NamedTuple):
    jaxbn_version: str
    jax_version: str
    device: str
    num_devices: int
    precision: str


RUN_FIELDS = (*Cell._fields, "case", "seed")  # together they name a run
ESTIMATE_FIELDS = ("variable", "state", "estimate", "stderr", "exact")


class Study(Protocol):
    """One model and its cases in one sweep."""

    cells: list[Cell]
    num_cases: int
    generated: Any  # arrays that were drawn at random and not read, or None

    def seeds_of(self, cell: Cell) -> Sequence[int | None]: ...

    def piece_size(self, cell: Cell, num_devices: int) -> int:
        """How many runs to make at once, within the memory budget."""

    def run(
        self, cell: Cell, cases: np.ndarray, seeds: np.ndarray, mesh: Mesh | None
    ) -> list[Outcome]: ...

    def release(self) -> None:
        """Let go of what was worked out on the way."""

    def described_cases(self) -> Iterator[Mapping[str, Any]]:
        """What each case was, as JSON."""
