"""Draws handed to the host piece by piece, for writing out more than memory holds."""

from collections.abc import Iterator

import numpy as np

from jaxbn.core.arrays import Key, to_host
from jaxbn.core.errors import whole_number
from jaxbn.core.status import Status
from jaxbn.core.weights import merge, no_weights, summarise
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.sampling.job import Job, prepare
from jaxbn.sampling.keep import weighted_draws
from jaxbn.sampling.kernel import MAX_SAMPLES, chunk_size
from jaxbn.sampling.reporting import report
from jaxbn.sampling.samplers import rejection_limits, shortfall


def weighted_pieces(
    key: Key, network: Network, evidence: EvidenceLike, num_samples: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The draws of `likelihood_weighting`, as states [variables, draws] and log weights."""
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    summary = to_host(no_weights(np.dtype(np.float32)))
    for states, log_weights in _pieces(prepare(key, network, evidence), count):
        summary = merge(summary, to_host(summarise(log_weights)[0]))[0]
        yield states, log_weights
    if evidence:
        report(summary.status(), summary.ess, count)


def accepted_pieces(
    key: Key, network: Network, evidence: EvidenceLike, num_samples: int, max_tries: int | None
) -> Iterator[np.ndarray]:
    """The draws of `rejection_sample`, as states [variables, draws]."""
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    most, patience = rejection_limits(count, max_tries)
    filled = tries = 0
    for states, log_weights in _pieces(prepare(key, network, evidence, rejects=True), int(most)):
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
        unreliable=shortfall(count, filled, tries),
    )


def _pieces(job: Job, total: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    size = chunk_size(len(job.program.wanted), total)
    for first in range(0, total, size):
        states, log_weights = weighted_draws(
            job.program, job.cases, job.key, np.int32(first), count=size
        )
        yield np.asarray(states)[:, : total - first], np.asarray(log_weights)[: total - first]
