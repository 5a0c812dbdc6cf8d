"""Draws handed to the host piece by piece, for writing out more than memory holds."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, Key, to_host
from jaxbn.core.status import Status
from jaxbn.engine.accepting import rejection_limits
from jaxbn.engine.assessing import status_of
from jaxbn.engine.keeping import kept_draws, weighted_draws
from jaxbn.engine.request import checked_count, checked_request
from jaxbn.engine.source import Chunk, Source
from jaxbn.engine.sources.blocks import prepared
from jaxbn.engine.sources.choosing import source_for
from jaxbn.engine.sources.nodes import NodeSource
from jaxbn.model.base import Model
from jaxbn.model.kernels import with_rows
from jaxbn.model.observations import EvidenceLike
from jaxbn.montecarlo import tail
from jaxbn.montecarlo.weights import merge, no_weights, summarise
from jaxbn.results.reporting import report, shortfall


def weighted_pieces(
    key: Key, network: Model, evidence: EvidenceLike, num_samples: int
) -> Iterator[tuple[Array, Array]]:
    """The draws of `likelihood_weighting`, as states [variables, draws] and log weights."""
    count, request = checked_count(num_samples), checked_request(key, network, evidence)
    source = source_for(request, draws=count)
    source, summary, is_coarse = prepared(source, source.cases), no_weights(np.dtype(float)), False
    largest: AnyArray = np.full(tail.TAIL_SIZE, -np.inf)
    for states, log_weights, flag, *_ in _pieces(source, request.key, count):
        summary, largest = (
            merge(summary, summarise(log_weights)[0])[0],
            tail.largest(largest, log_weights),
        )
        is_coarse |= bool(flag)
        yield states, log_weights
    status = status_of(summary, largest, to_host(source.cases), np.asarray(is_coarse))
    if evidence or status != Status.UNRELIABLE:  # even a few forward draws are exact
        report(status, summary.ess, count, network, request.evidence)


def accepted_pieces(
    key: Key, network: Model, evidence: EvidenceLike, num_samples: int, max_tries: int | None
) -> Iterator[Array]:
    """The draws of `rejection_sample`, as states [variables, draws]."""
    count, request = checked_count(num_samples), checked_request(key, network, evidence)
    (most, patience), filled, tries = rejection_limits(count, max_tries), 0, 0
    for states, log_weights, *_ in _pieces(
        source_for(request, rejects=True), request.key, int(most)
    ):
        accepted = states[:, np.flatnonzero(log_weights > -np.inf)[: count - filled]]
        filled, tries = filled + accepted.shape[1], tries + len(log_weights)
        yield accepted
        if filled == count:
            return
        if filled == 0 and tries >= patience:
            break
    status, why = Status.UNRELIABLE if filled else Status.NO_WEIGHT, shortfall(count, filled, tries)
    report(status, filled, tries, network, request.evidence, unreliable=why)


def stable_forward_draws(key: Key, network: Model, count: int) -> Array:
    """States [variables, draws] that must never change: stored experiments hold their digest."""
    source = source_for(checked_request(key, network, None))
    if isinstance(source, NodeSource):
        functions = tuple(map(with_rows, source.program.functions))  # the other rounds differently
        source = replace(
            source, program=replace(source.program, functions=functions, is_tuned=False)
        )
    return kept_draws(source, key, count, None).values


def _pieces(source: Source, key: Key, total: int) -> Iterator[Chunk]:
    size = source.chunk_size(total)
    for first in range(0, total, size):
        states, logs, flag, *_ = jax.device_get(
            weighted_draws(source, key, np.int32(first), count=size)
        )
        yield Chunk(states[:, : total - first], logs[: total - first], flag)
