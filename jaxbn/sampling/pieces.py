"""Draws handed to the host piece by piece, for writing out more than memory holds."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxbn.core import tail
from jaxbn.core.arrays import Key
from jaxbn.core.errors import whole_number
from jaxbn.core.status import Cause, Status, with_cause
from jaxbn.core.weights import merge, no_weights, summarise
from jaxbn.model.base import Model, structure_of
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.validity import checked_evidence
from jaxbn.sampling.hybrid import observed_case
from jaxbn.sampling.hybrid_methods import hybrid_draws
from jaxbn.sampling.hybrid_program import hybrid_program
from jaxbn.sampling.job import prepare
from jaxbn.sampling.keep import weighted_draws
from jaxbn.sampling.kernel import MAX_SAMPLES, chunk_size
from jaxbn.sampling.rejection import rejection_limits
from jaxbn.sampling.reporting import report, shortfall


def weighted_pieces(
    key: Key, network: Model, evidence: EvidenceLike, num_samples: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The draws of `likelihood_weighting`, as states [variables, draws] and log weights."""
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    case = checked_evidence(network, evidence)
    if isinstance(network, Network) and not structure_of(network).tabular:
        program = hybrid_program(network, range(len(network.variables)))
        draw, log_bound = functools.partial(hybrid_draws, program, observed_case(case), key), np.inf
    else:
        job = prepare(key, network, case)
        draw, log_bound = (
            functools.partial(weighted_draws, job.program, job.cases, key),
            float(job.cases.log_bound),
        )
    summary, largest = no_weights(np.dtype(float)), np.full(tail.TAIL_SIZE, -np.inf)
    is_coarse = False
    for states, log_weights, is_coarse_here in _pieces(draw, network, count):
        is_coarse |= is_coarse_here
        summary, largest = (
            merge(summary, summarise(log_weights)[0])[0],
            tail.largest(largest, log_weights),
        )
        yield states, log_weights
    status = summary.status(largest, log_bound=log_bound) if evidence else np.int32(Status.OK)
    status = with_cause(summary.with_rounding(status), is_coarse, Cause.ROUNDING)
    report(status, summary.ess, count, network, case)


def accepted_pieces(
    key: Key, network: Model, evidence: EvidenceLike, num_samples: int, max_tries: int | None
) -> Iterator[np.ndarray]:
    """The draws of `rejection_sample`, as states [variables, draws]."""
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    most, patience = rejection_limits(count, max_tries)
    job, filled, tries = prepare(key, network, evidence, rejects=True), 0, 0
    draw = functools.partial(weighted_draws, job.program, job.cases, key)
    for states, log_weights, _ in _pieces(draw, network, int(most)):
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


def _pieces(
    draw: Callable[..., Any], network: Model, total: int
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Also whether the floats were too coarse, which only nodes that are not tables can find."""
    size = chunk_size(len(network.variables), total)
    for first in range(0, total, size):
        states, log_weights, *flags = map(np.asarray, draw(np.int32(first), count=size))
        yield states[:, : total - first], log_weights[: total - first], any(flags)
