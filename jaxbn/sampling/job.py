"""From a caller's arguments to a checked job for the kernel."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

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
    to_host,
)
from jaxbn.core.errors import JaxbnError
from jaxbn.core.random_bits import checked_key
from jaxbn.model.evidence import UNOBSERVED, Evidence, check_codes, is_valid
from jaxbn.model.network import Network, structure_of, tables_of
from jaxbn.model.observations import EvidenceLike, as_evidence
from jaxbn.model.table import normalised_tables
from jaxbn.proposals.support import check_support, covers_support
from jaxbn.proposals.tables import ProposalLike, resolve
from jaxbn.sampling.program import Program, build_program
from jaxbn.sampling.sampler import Case


class Job(NamedTuple):
    key: Key
    program: Program
    cases: Case
    evidence: Evidence
    eager: bool  # whether results are known at once, so that failures can raise


def prepare(
    key: Key,
    network: Network,
    evidence: EvidenceLike,
    proposal: ProposalLike | None = None,
    *,
    wanted: Sequence[int] | None = None,
    rejects: bool = False,
) -> Job:
    """Called eagerly on one case, this raises on all that would give the status INVALID_INPUT."""
    key, structure = checked_key(key), structure_of(network)
    domain, tables = structure.domain, tables_of(network)
    evidence = as_evidence(domain, evidence)
    if not is_traced(evidence):
        evidence = to_host(evidence)
    proposed = resolve(network, evidence, proposal)
    soft = sorted(domain.indices(evidence.likelihoods))
    wanted = range(len(domain)) if wanted is None else wanted
    program = build_program(structure, tables, proposed, soft, wanted, rejects=rejects)
    valid = program.valid & is_valid(evidence) & covers_support(network, evidence, proposed)
    eager = is_eager(key, program, evidence)
    if eager and not program.valid:
        normalised_tables(domain, structure.scopes, tables)
    if eager and not evidence.batch_shape and not valid:
        check_codes(evidence)
        check_support(network, evidence, proposed)
    program, cases = to_device((program, _cases(evidence, soft, valid)))
    if not eager:
        program, cases = _without_gradient((program, cases))
    return Job(key, program, cases, evidence, eager)


def _cases(evidence: Evidence, soft: Sequence[int], valid: Array) -> Case:
    xp, shape = namespace(evidence, valid), evidence.batch_shape
    valid = xp.asarray(valid)
    scaled, log_scale = [xp.zeros((*shape, 0))], xp.zeros(shape)
    for index in soft:
        likelihood = evidence.likelihoods[evidence._domain.variables[index]]
        logs = safe_log(xp.where(valid[..., None], likelihood, 1.0))
        scaled.append(logs - logs.max(axis=-1, keepdims=True))
        log_scale = log_scale + logs.max(axis=-1)
    codes = xp.where(valid[..., None], evidence.codes, UNOBSERVED)
    rows = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    return Case(codes, xp.concatenate(scaled, axis=-1), log_scale, valid, rows)


@jax.custom_jvp
def _without_gradient(inputs: Any) -> Any:
    return inputs


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise JaxbnError(
        "Sampling cannot be differentiated with respect to tables or likelihoods: autodiff does "
        "not see through a discrete draw, so the gradient would be wrong. Wrap them in "
        "jax.lax.stop_gradient, or differentiate Network.log_prob of the draws."
    )
