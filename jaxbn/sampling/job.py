"""From a caller's arguments to a checked job for the kernel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxbn.core.arrays import (
    Array,
    Key,
    is_eager,
    is_traced,
    namespace,
    safe_log,
    to_device,
)
from jaxbn.core.gradients import held_constant, refusing_gradients
from jaxbn.core.lookup import flattened
from jaxbn.core.pytrees import split_arrays
from jaxbn.core.random_bits import checked_key
from jaxbn.core.summation import pairwise_sum
from jaxbn.model.base import Model, structure_of, tables_of
from jaxbn.model.evidence import UNOBSERVED, Evidence, is_valid
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.validity import checked_evidence
from jaxbn.proposals.support import check_support, covers_support
from jaxbn.proposals.tables import ProposalLike, resolve
from jaxbn.sampling.program import Program, build_program
from jaxbn.sampling.sampler import Case


class Job(NamedTuple):
    key: Key
    program: Program
    cases: Case
    model: Model
    evidence: Evidence
    eager: bool  # whether results are known at once, so that failures can raise


def prepare(
    key: Key,
    network: Model,
    evidence: EvidenceLike,
    proposal: ProposalLike | None = None,
    *,
    wanted: Sequence[int] | None = None,
    rejects: bool = False,
    streams: Array = None,
) -> Job:
    """Called eagerly on one case, this raises on all that would give the status INVALID_INPUT."""
    key, structure = checked_key(key), structure_of(network)
    domain, tables = structure.domain, held_constant(tables_of(network))
    evidence = checked_evidence(network, evidence)
    given, evidence = evidence, held_constant(evidence)
    if is_traced(proposal):
        reason = (
            "A sampler has no gradient in its proposal. Use jaxbn.proposal_loss, or "
            "jax.lax.stop_gradient."
        )
        arrays, rebuild = split_arrays(proposal, is_traced)
        proposal = rebuild(refusing_gradients(arrays, reason))
    proposed = resolve(network, evidence, proposal)
    soft = sorted(domain.indices(evidence.likelihoods))
    wanted = range(len(domain)) if wanted is None else wanted
    program = build_program(structure, tables, proposed, soft, wanted, rejects=rejects)
    valid = (
        program.valid
        & is_valid(evidence)
        & covers_support(held_constant(network), evidence, proposed)
    )
    eager = is_eager(key, program, network, given)
    if eager and not evidence.batch_shape and not valid:
        check_support(network, evidence, proposed)
    is_own = not proposed.scopes and proposed.eliminated is None
    peaks = _column_peaks(tables) if is_own and not rejects else None
    program, cases = to_device((program, as_cases(evidence, soft, valid, peaks, streams)))
    return Job(key, program, cases, network, given, eager)


def as_cases(
    evidence: Evidence,
    soft: Sequence[int],
    valid: Array,
    peaks: Array = None,
    streams: Array = None,
) -> Case:
    xp, shape = namespace(evidence, valid, peaks), evidence.batch_shape
    valid = xp.asarray(valid)
    scaled, log_peaks = [xp.zeros((*shape, 0))], [xp.zeros(shape)]
    for index in soft:
        likelihood = evidence.likelihoods[evidence._domain.variables[index]]
        logs = xp.where(valid[..., None], safe_log(likelihood), 0.0)
        scaled.append(logs - logs.max(axis=-1, keepdims=True))
        log_peaks.append(logs.max(axis=-1))
    log_scale = pairwise_sum(log_peaks)
    codes = xp.where(valid[..., None], evidence.codes, UNOBSERVED)
    streams = numbered_streams(shape) if streams is None else streams
    log_bound = xp.full(shape, np.inf)
    if peaks is not None:
        starts = np.cumsum([0, *evidence._domain.sizes[:-1]])
        observed = xp.where(codes == UNOBSERVED, 1.0, xp.asarray(peaks)[starts + codes.clip(min=0)])
        log_bound = log_scale + safe_log(observed).sum(axis=-1)
    return Case(codes, xp.concatenate(scaled, axis=-1), log_scale, log_bound, valid, streams)


def numbered_streams(batch_shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(batch_shape), dtype=np.uint32).reshape(*batch_shape, 1)


def _column_peaks(tables: Sequence[Array]) -> Array:
    """For each state of each variable, the most that observing it can give a likelihood weight."""
    starts = np.cumsum([0, *(table.shape[-1] for table in tables)])
    states = [
        start + np.arange(table.size) % table.shape[-1]
        for start, table in zip(starts, tables, strict=False)
    ]
    if is_traced(tables):
        return jax.ops.segment_max(flattened(tables), flattened(states), int(starts[-1]))
    peaks = np.zeros(starts[-1])
    np.fmax.at(peaks, flattened(states), flattened(tables))
    return peaks
