"""Tuning a table proposal to one case of evidence, by gradient descent on its logits."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, Key, is_eager, safe_log, to_device
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.errors import JaxbnError, warn, whole_number
from jaxbn.core.lookup import row_groups
from jaxbn.core.modes import in_standard_modes
from jaxbn.engine.refitting import Refitting, as_tables, counts_of, draw_from, refitting, tempered
from jaxbn.learning.descent import Tuning, checked_optimizer, descend
from jaxbn.learning.objectives import (
    DEFAULT_GROUP_SIZE,
    Objective,
    checked_sizes,
    loss_and_coefficients,
)
from jaxbn.model.base import require_directed, require_tables
from jaxbn.model.evidence import domain_of
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table
from jaxbn.model.validity import checked_case
from jaxbn.montecarlo.gradients import gradient_only, held_constant
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.montecarlo.weights import summarise
from jaxbn.proposals.epis import starting_tables
from jaxbn.proposals.families import as_proposal_tables
from jaxbn.proposals.proposal import table_proposal
from jaxbn.proposals.resolving import ProposalLike, resolve
from jaxbn.results.reporting import check_possible

DEFAULT_STEPS, DEFAULT_SAMPLES = 300, 4096

_LEARNING_RATE = 0.1
_EVEN_SHARE = 1e-4  # of each row, so that no logit can take a possible state out of reach
_FEWEST_USEFUL = 10


@in_standard_modes
def tune_proposal(
    key: Key,
    network: Network,
    evidence: EvidenceLike = None,
    proposal: ProposalLike | None = None,
    *,
    objective: Objective = "inclusive_kl",
    optimizer: Any = None,
    num_steps: int = DEFAULT_STEPS,
    num_samples: int = DEFAULT_SAMPLES,
    group_size: int = DEFAULT_GROUP_SIZE,
) -> Tuning:
    """Fit a proposal to the posterior, with `num_samples` draws in each of `num_steps` steps.

    `proposal` is the start: any tables, on any parents, whose zeros stay zero. The default is
    belief propagation's guess, on the network's parents and the co-parents that evidence couples
    them to. Weights are tempered while few draws are effective. See `proposal_loss` for the
    objectives. `optimizer` is any of Optax's, by default Adam. It sees a `Table` of logits for
    each name, so a mask can go by name.

    >>> import jaxbn
    >>> tuned = tune_proposal(jax.random.key(0), jaxbn.example("fire_alarm"), {"smoke": "yes"})
    >>> round(float(tuned.proposal.tables["fire"].probs[1]), 2)
    0.48
    """
    require_directed(network, "tune_proposal")
    require_tables(network)
    key, (count, group_size) = checked_key(key), checked_sizes(objective, num_samples, group_size)
    num_steps = whole_number("num_steps", num_steps, most=10**7)
    network, evidence, proposal = held_constant(
        (network, checked_case(network, evidence, "tune_proposal"), proposal)
    )
    if is_eager(network, evidence):
        check_possible(network, evidence)
    if proposal is None:
        start = starting_tables(network, evidence)
    else:
        given = resolve(network, evidence, proposal)
        if given.eliminated is not None:
            raise JaxbnError("A proposal made by elimination has no tables to tune.")
        start = as_proposal_tables(network, given.scopes, given.arrays)
    if not start:  # the evidence moves nothing, so the network's own tables are ideal
        return Tuning(
            table_proposal(domain_of(evidence), {}, "tuned"),
            {"loss": jnp.zeros(num_steps), "ess": jnp.full(num_steps, float(count))},
        )
    setup, stacks = to_device(refitting(key, network, evidence, start))
    stacks, history = _tune(
        key,
        setup,
        stacks,
        None if optimizer is None else _Named(start),
        objective,
        optimizer,
        num_steps,
        count + count % 2,
        group_size,
    )
    if is_eager(history) and not (ess := np.median(np.asarray(history["ess"])[-10:])) >= min(
        _FEWEST_USEFUL, count / 2
    ):
        warn(
            f"Tuning ended with only {ess:.1f} of {count:,} draws effective. Try more "
            "steps, or mini_bucket_proposal."
        )
    return Tuning(table_proposal(domain_of(evidence), as_tables(stacks, start), "tuned"), history)


class _Named:
    """Stacks of logits as a `Table` for each name, which is how a user's optimiser sees them."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self._tables = tables

    def of(self, stacks: list[Array]) -> dict[str, Table]:
        return as_tables(stacks, self._tables)

    def stacks(self, named: Mapping[str, Table]) -> list[Array]:
        arrays = [named[name].probs for name in self._tables]
        return row_groups([array.shape for array in arrays]).stack(arrays)


@jit_arrays(is_ours=lambda key, setup, start, named, *_: named is None)
def _tune(
    key: Key,
    setup: Refitting,
    start: list[Array],
    named: _Named | None,
    objective: Objective,
    optimizer: Any,
    num_steps: int,
    count: int,
    group_size: int,
) -> tuple[list[Array], dict[str, Array]]:
    def probs(logits: list[Array]) -> list[Array]:
        return [floored_softmax(rows, first > 0) for rows, first in zip(logits, start, strict=True)]

    def loss(logits: list[Array], key: Key) -> tuple[Array, dict[str, Array]]:
        stacks = probs(logits)
        states, log_weights, is_possible = draw_from(setup, held_constant(stacks), key, count)
        aimed = log_weights if objective == "iw_bound" else tempered(log_weights)
        counts = counts_of(
            setup, stacks, states, loss_and_coefficients(objective, aimed, group_size)[1]
        )
        surrogate = sum(
            (part * jnp.log(jnp.where(rows > 0, rows, 1))).sum()
            for part, rows in zip(counts, stacks, strict=True)
        )
        real = jnp.where(is_possible, log_weights, -np.inf)
        return loss_and_coefficients(objective, real, group_size)[0] + gradient_only(surrogate), {
            "ess": summarise(real)[0].ess
        }

    logits = [jnp.where(rows > 0, safe_log(rows), 0) for rows in start]
    optimizer = checked_optimizer(optimizer, _LEARNING_RATE, num_steps)
    if named is None:  # a few stacks compile far sooner than many tables
        logits, history = descend(key, loss, logits, optimizer, num_steps)
        return probs(logits), history
    tables, history = descend(
        key,
        lambda tables, key: loss(named.stacks(tables), key),
        named.of(logits),
        optimizer,
        num_steps,
    )
    return probs(named.stacks(tables)), history


def floored_softmax(logits: Array, allowed: Array) -> Array:
    """Zero exactly where not `allowed`, and never quite zero elsewhere."""
    even = allowed / allowed.sum(axis=-1, keepdims=True)
    return (1 - _EVEN_SHARE) * jax.nn.softmax(logits, where=allowed) + _EVEN_SHARE * even
