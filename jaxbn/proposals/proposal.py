"""`Proposal`: a proposal that jaxbn built, to keep and reuse."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, namespace
from jaxbn.core.errors import JaxbnError
from jaxbn.core.lookup import flattened
from jaxbn.model.base import Model, tables_of
from jaxbn.model.domain import Domain
from jaxbn.model.evidence import UNOBSERVED, Evidence, domain_of
from jaxbn.montecarlo.buckets import Buckets

_COUNTS_AS_ZERO = 2.0**-100  # the same in float32 and float64


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Proposal:
    """A pytree to pass as `proposal` to `query` or `importance_sample`.

    A proposal made of tables is valid for any evidence, though good only for its own. One made by
    elimination leaves out what its evidence rules out, so it is refused for other evidence, or for
    a network whose zeros differ.

    Attributes:
        tables: Q(variable | parents) by name: a `Table`, or a `Gaussian` for a continuous one.
            It is empty for a proposal made by elimination.
        log_upper_bound: from elimination, a bound that log P(e) and no log weight exceeds.
        method: how it was made.

    >>> import jaxbn
    >>> net = jaxbn.example("fire_alarm")
    >>> proposal = jaxbn.epis_bn_proposal(net, {"smoke": "yes"})
    >>> round(float(proposal.tables["fire"].probs[1]), 2)
    0.48
    """

    tables: Mapping[str, Any]
    log_upper_bound: jax.Array | None
    _buckets: Buckets | None
    _support: AnyArray  # the `support_fingerprint` that the buckets were built for
    _in_buckets: tuple[int, ...] = field(metadata={"static": True})
    _domain: Domain = field(metadata={"static": True})
    method: str = field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Proposal({self.method!r}, {len(self.tables) + len(self._in_buckets)} variables)"


class Eliminated(NamedTuple):
    buckets: Buckets
    variables: tuple[int, ...]
    support: Array


def eliminated_part(proposal: Proposal) -> Eliminated | None:
    if proposal._buckets is None:
        return None
    return Eliminated(proposal._buckets, proposal._in_buckets, proposal._support)


def check_made_for(proposal: Proposal, domain: Domain) -> None:
    if proposal._domain != domain:
        raise JaxbnError("This Proposal was made for a network with other variables or states.")


def table_proposal(domain: Domain, tables: Mapping[str, Any], method: str) -> Proposal:
    return Proposal(dict(tables), None, None, None, (), domain, method)


def support_fingerprint(model: Model, evidence: Evidence) -> Array:
    """For each case, a hash of all that decides which assignments are possible."""
    domain, xp = domain_of(evidence), namespace(model, evidence)
    is_zero = flattened([np.ones(1), *tables_of(model)]) < _COUNTS_AS_ZERO
    total = _hash_sum(xp.arange(len(is_zero)), xp.asarray(is_zero), 1)
    codes = xp.asarray(evidence.codes)
    parts = [
        _hash_sum(codes + (np.arange(len(domain), dtype=np.int32) << 15), codes != UNOBSERVED, 2)
    ]
    for name, likelihood in evidence.likelihoods.items():
        is_excluded = xp.asarray(likelihood) <= _COUNTS_AS_ZERO * xp.max(
            likelihood, axis=-1, keepdims=True
        )
        parts.append(
            _hash_sum(xp.arange(likelihood.shape[-1]) + (domain.index(name) << 15), is_excluded, 3)
        )
    return xp.stack([xp.broadcast_to(total, evidence.batch_shape), *parts]).sum(
        axis=0, dtype=np.uint32
    )


def _hash_sum(numbers: Array, included: Array, salt: int) -> Array:
    mixed = numbers.astype(np.uint32) * np.uint32(4) + np.uint32(salt)
    for _ in range(3):
        mixed = (mixed ^ (mixed >> np.uint32(15))) * np.uint32(0x9E3779B1)
    return (mixed * included).sum(axis=-1, dtype=np.uint32)
