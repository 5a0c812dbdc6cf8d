"""Making the runs of an experiment that are not done yet, piece by piece.

With several processes, all make every piece together, and only the first keeps the results.
"""

import hashlib
import itertools
import json
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxbn.batch.experiment import Experiment
from jaxbn.batch.records import FAILED, Cell, Outcome, Platform, Study
from jaxbn.batch.store import Store
from jaxbn.core.arrays import float_dtype
from jaxbn.core.devices import from_each_device
from jaxbn.core.errors import JaxbnError, JaxbnWarning, LostProcessError

_LONGEST_MESSAGE = 500


def all_runs(experiment: Experiment) -> Iterator[tuple[Any, ...]]:
    """In the order of the grid, as the values of `RUN_FIELDS`."""
    for study in experiment.studies:
        for cell in study.cells:
            yield from ((*cell, *run) for run in _runs_of(study, cell))


def run_experiment(
    experiment: Experiment, store: Store | None, mesh: Mesh | None, progress: Callable[[float], Any]
) -> None:
    is_done = np.array([store is not None and store.is_done(run) for run in all_runs(experiment)])
    flags = iter(_as_the_first_process_has_it(experiment, is_done, mesh))
    num_devices, num_done = 1 if mesh is None else mesh.size, int(is_done.sum())
    device = jax.devices()[0].device_kind
    platform = Platform(version("jaxbn"), jax.__version__, device, num_devices, float_dtype().name)
    for study in experiment.studies:
        for cell in study.cells:
            left = [run for run in _runs_of(study, cell) if not next(flags)]
            size = study.piece_size(cell, num_devices)
            for start in range(0, len(left), size):
                progress(num_done / experiment.num_runs)
                runs = left[start : start + size]
                outcomes, num_done = _outcomes(study, cell, runs, mesh), num_done + len(runs)
                if store is not None:
                    shared = cell._asdict() | platform._asdict()
                    store.add(
                        [
                            {**shared, "case": case, "seed": seed, **_rounded(outcome)._asdict()}
                            for (case, seed), outcome in zip(runs, outcomes, strict=True)
                        ]
                    )
        study.release()
        jax.clear_caches()  # a process can hold only so many compiled programs


def _rounded(outcome: Outcome) -> Outcome:
    times = outcome.compile_seconds, outcome.run_seconds
    compiling, running = (seconds and float(f"{seconds:.4g}") for seconds in times)
    return outcome._replace(compile_seconds=compiling, run_seconds=running)


def _runs_of(study: Study, cell: Cell) -> Iterator[tuple[int, int | None]]:
    return itertools.product(range(study.num_cases), study.seeds_of(cell))


def _outcomes(
    study: Study, cell: Cell, runs: list[tuple[int, int | None]], mesh: Mesh | None
) -> list[Outcome]:
    cases, seeds = np.array([(case, seed or 0) for case, seed in runs]).T
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxbnWarning)  # the statuses say it
            return study.run(cell, cases, seeds, mesh)
    except Exception as error:  # whatever it is, other cells may still work
        _exchanged(mesh, np.zeros(1, np.uint8))  # unless the cause is that a process is gone
        if isinstance(error, JaxbnError) and len(set(cases)) > 1:  # one case may be at fault
            by_case = itertools.groupby(runs, lambda run: run[0])
            return [one for _, its in by_case for one in _outcomes(study, cell, list(its), mesh)]
        cause = "" if isinstance(error, JaxbnError) else f"{type(error).__name__}: "
        return [Outcome(FAILED, message=f"{cause}{error}"[:_LONGEST_MESSAGE])] * len(runs)


def _as_the_first_process_has_it(
    experiment: Experiment, is_done: np.ndarray, mesh: Mesh | None
) -> np.ndarray:
    num_devices = 1 if mesh is None else mesh.size
    sizes = [
        study.piece_size(cell, num_devices) for study in experiment.studies for cell in study.cells
    ]
    text = json.dumps([experiment.identity, sizes, version("jaxbn")], sort_keys=True)
    digests = _exchanged(mesh, np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8))
    if (digests != digests[0]).any():
        raise JaxbnError("The processes differ in their config, its files, or their jaxbn.")
    # The others have no results, and so send zeros.
    return np.unpackbits(np.bitwise_or.reduce(_exchanged(mesh, np.packbits(is_done))))


def _exchanged(mesh: Mesh | None, values: np.ndarray) -> np.ndarray:
    try:
        return from_each_device(mesh, values)
    except (RuntimeError, ValueError) as error:
        raise LostProcessError(str(error)) from None
