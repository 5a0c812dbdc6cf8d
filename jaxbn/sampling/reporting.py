"""Turning statuses into warnings and errors, for calls made outside `jit`."""

import numpy as np

from jaxbn.core.arrays import Array
from jaxbn.core.errors import JaxbnError, NoWeightError, warn
from jaxbn.core.status import Status
from jaxbn.core.weights import MIN_ESS


def report(status: Array, ess: Array, num_draws: Array, *, unreliable: str | None = None) -> None:
    """One case raises or warns. A batch only warns, once, so that its good rows are not lost."""
    status = np.asarray(status)
    if status.ndim > 0:
        _report_batch(status.ravel())
    elif status == Status.INVALID_INPUT:
        raise JaxbnError("The weights are not finite numbers. Check the tables and the proposal.")
    elif status == Status.NO_WEIGHT:
        raise NoWeightError(
            f"No draw had any weight, out of {int(num_draws):,}: the evidence is impossible, or "
            "too unlikely for this method. Check the evidence, draw more, or use a proposal nearer "
            "the posterior."
        )
    elif status == Status.UNRELIABLE:
        warn("UNRELIABLE: " + (unreliable or _too_few(float(ess), int(num_draws))))


def _too_few(ess: float, num_draws: int) -> str:
    return (
        f"{num_draws:,} draws are worth only {ess:.1f} equally weighted ones, and error bars need "
        f"{MIN_ESS}. Draw more, or use a proposal nearer the posterior."
    )


def _report_batch(status: np.ndarray) -> None:
    counts = [
        f"{len(rows):,} {code.name} (first in row {rows[0]})"
        for code in Status
        if code != Status.OK and len(rows := np.flatnonzero(status == code))
    ]
    if counts:
        warn(f"Not all {len(status):,} cases are OK: {', '.join(counts)}. See the result's status.")
