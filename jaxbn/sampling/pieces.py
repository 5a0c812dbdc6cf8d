"""Draws handed to the host piece by piece, for writing out more than memory holds."""

from collections.abc import Iterator

import numpy as np

from jaxbn.core import tail
from jaxbn.core.arrays import Key
from jaxbn.core.errors import whole_number
from jaxbn.core.status import Status
from jaxbn.core.weights import merge, no_weights, summarise
from jaxbn.model.base import Model
from jaxbn.model.observations import EvidenceLike
from jaxbn.sampling.job import Job, prepare
from jaxbn.sampling.keep import weighted_draws
from jaxbn.sampling.kernel import MAX_SAMPLES, chunk_size
from jaxbn.sampling.reporting import report
from jaxbn.sampling.samplers import rejection_limits, shortfall


def weighted_pieces(
    key: Key, network: Model, evidence: EvidenceLike, num_samples: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The draws of `likelihood_weighting`, as states [variables, draws] and log weights."""
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    job = prepare(key, network, evidence)
    summary, largest = no_weights(np.dtype(float)), np.full(tail.TAIL_SIZE, -np.inf)
    for states, log_weights in _pieces(job, count):
        summary, largest = (
            merge(summary, summarise(log_weights)[0])[0],
            tail.largest(largest, log_weights),
        )
        yield states, log_weights
    if evidence:
        report(
            summary.status(largest, log_bound=np.asarray(job.cases.log_bound)),
            summary.ess,
            count,
            network,
            job.evidence,
        )


def accepted_pieces(
    key: Key, network: Model, evidence: EvidenceLike, num_samples: int, max_tries: int | None
) -> Iterator[np.ndarray]:
    """The draws of `rejection_sample`, as states [variables, draws]."""
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    most, patience = rejection_limits(count, max_tries)
    job, filled, tries = prepare(key, network, evidence, rejects=True), 0, 0
    for states, log_weights in _pieces(job, int(most)):
        accepted = states[:, np.flatnonzero(log_weights > -np.inf)[: count - filled]]
        filled, tries = filled + accepted.shape[1], tries + len(log_weights)
        yield accepted
        if filled == count:
            return
        if filled == 0 and tries >= patience:
            break
    report(
        Status.UNRELIABLE if filled else Status.NO_WEIGHT,
        filled,
        tries,
        network,
        job.evidence,
        unreliable=shortfall(count, filled, tries),
    )


def _pieces(job: Job, total: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    size = chunk_size(len(job.program.wanted), total)
    for first in range(0, total, size):
        states, log_weights = weighted_draws(
            job.program, job.cases, job.key, np.int32(first), count=size
        )
        yield np.asarray(states)[:, : total - first], np.asarray(log_weights)[: total - first]
