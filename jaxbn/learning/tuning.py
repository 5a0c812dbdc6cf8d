"""Tuning a proposal of tables and Gaussians to one case of evidence, by gradient descent."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import Array, Key, is_eager, safe_log, to_device
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.errors import JaxbnError, listed, warn, whole_number
from jaxbn.core.lookup import row_groups
from jaxbn.core.modes import in_standard_modes
from jaxbn.engine.refitting import (
    Learnt,
    Refitting,
    as_cpds,
    as_tables,
    by_kind,
    counts_of,
    draw_from,
    refitting,
    tempered,
)
from jaxbn.engine.regressing import Normals, log_proposals, parent_moments
from jaxbn.inference.adapting import adapted_cpds, starting_cpds
from jaxbn.learning.descent import Tuning, checked_optimizer, descend
from jaxbn.learning.objectives import (
    DEFAULT_GROUP_SIZE,
    Objective,
    checked_sizes,
    loss_and_coefficients,
)
from jaxbn.model.base import require_directed, structure_of
from jaxbn.model.cpds import Gaussian
from jaxbn.model.evidence import Evidence, domain_of
from jaxbn.model.network import Network
from jaxbn.model.nodes import released
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.validity import checked_case
from jaxbn.montecarlo.gradients import gradient_only, held_constant
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.montecarlo.weights import summarise
from jaxbn.proposals.families import as_proposal_tables
from jaxbn.proposals.proposal import table_proposal
from jaxbn.proposals.resolving import ProposalLike, resolve
from jaxbn.results.reporting import check_possible

DEFAULT_STEPS, DEFAULT_SAMPLES = 300, 4096

_LEARNING_RATE = 0.1
_EVEN_SHARE = 1e-4  # of each row, so that no logit can take a possible state out of reach
_FEWEST_USEFUL = 10
_START_STREAM, _UNITS_STREAM = 2**31 - 2, 2**31 - 3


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

    Continuous nodes get a `Gaussian`, by default AIS-BN's at the start. The optimiser sees the
    changes to its `mean`, log `std` and `weights`, in units of the start's spread.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> tuned = jaxbn.tune_proposal(key, net, {"smoke": "yes"})
    >>> round(float(tuned.proposal.tables["fire"].probs[1]), 2)
    0.48
    """
    require_directed(network, "tune_proposal")
    key, (count, group_size) = checked_key(key), checked_sizes(objective, num_samples, group_size)
    num_steps = whole_number("num_steps", num_steps, most=10**7)
    network, evidence, proposal = held_constant(
        (network, checked_case(network, evidence, "tune_proposal"), proposal)
    )
    if is_eager(network, evidence) and structure_of(network).tabular:
        check_possible(network, evidence)
    start = _start(key, network, evidence, proposal)
    if not start:  # the evidence moves nothing, so the network's own tables are ideal
        return Tuning(
            table_proposal(domain_of(evidence), {}, "tuned"),
            {"loss": jnp.zeros(num_steps), "ess": jnp.full(num_steps, float(count))},
        )
    setup, learnt = to_device(refitting(key, network, evidence, start))
    learnt, history = _tune(
        key,
        setup,
        learnt,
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
    domain = domain_of(evidence)
    return Tuning(table_proposal(domain, as_cpds(domain, learnt, start), "tuned"), history)


def _start(key: Key, network: Network, evidence: Evidence, proposal: Any) -> dict[str, Any]:
    if proposal is None:
        start, key = starting_cpds(key, network, evidence), jax.random.fold_in(key, _START_STREAM)
        # Steps of one size cannot both find a sharp posterior and settle on it.
        return adapted_cpds(key, network, evidence, start) if by_kind(start)[1] else start
    given = resolve(network, evidence, proposal)
    if given.eliminated is not None:
        raise JaxbnError("A proposal made by elimination has no tables to tune.")
    others = {network.variables[scope[-1]]: released(node) for scope, node in given.nodes}
    if unknown := [name for name, cpd in others.items() if not isinstance(cpd, Gaussian)]:
        raise JaxbnError(f"Only tables and Gaussians can be tuned, unlike {listed(unknown)}.")
    return as_proposal_tables(network, given.scopes, given.arrays) | others


class _Named:
    """The parameters by name, which is how a user's optimiser sees them."""

    def __init__(self, start: Mapping[str, Any]) -> None:
        self._tables, self._gaussians = by_kind(start)

    def of(self, learnt: Learnt) -> dict[str, Any]:
        rows = zip(*(learnt.normals or ()), strict=True)
        normals = dict(zip(self._gaussians, map(Normals._make, rows), strict=True))
        return as_tables(learnt.stacks, self._tables) | normals

    def stacked(self, named: Mapping[str, Any]) -> Learnt:
        arrays = [named[name].probs for name in self._tables]
        rows = [named[name] for name in self._gaussians]
        normals = Normals(*map(jnp.stack, zip(*rows, strict=True))) if rows else None
        return Learnt(row_groups([array.shape for array in arrays]).stack(arrays), normals)


@jit_arrays(is_ours=lambda key, setup, start, named, *_: named is None)
def _tune(
    key: Key,
    setup: Refitting,
    start: Learnt,
    named: _Named | None,
    objective: Objective,
    optimizer: Any,
    num_steps: int,
    count: int,
    group_size: int,
) -> tuple[Learnt, dict[str, Array]]:
    regressors, moved = setup.regressors, _moves_of_normals(key, setup, start, count)

    def proposal(free: Learnt) -> Learnt:
        pairs = zip(free.stacks, start.stacks, strict=True)
        return Learnt(
            [floored_softmax(rows, first > 0) for rows, first in pairs], moved(free.normals)
        )

    def loss(free: Learnt, key: Key) -> tuple[Array, dict[str, Array]]:
        stacks, normals = learnt = proposal(free)
        states, log_weights, is_possible = draw_from(setup, held_constant(learnt), key, count)
        aimed = log_weights if objective == "iw_bound" else tempered(log_weights)
        coefficients = loss_and_coefficients(objective, aimed, group_size)[1]
        surrogate = sum(
            (part * jnp.log(jnp.where(rows > 0, rows, 1))).sum()
            for part, rows in zip(
                counts_of(setup, stacks, states, coefficients), stacks, strict=True
            )
        )
        if regressors is not None and normals is not None:
            logs = log_proposals(regressors, normals, states, setup.source.cases.values)
            surrogate += (coefficients * logs).sum()
        real = jnp.where(is_possible, log_weights, -np.inf)
        value = loss_and_coefficients(objective, real, group_size)[0]
        return value + gradient_only(surrogate), {"ess": summarise(real)[0].ess}

    logits = [jnp.where(rows > 0, safe_log(rows), 0) for rows in start.stacks]
    free = Learnt(logits, jax.tree.map(jnp.zeros_like, start.normals))
    optimizer = checked_optimizer(optimizer, _LEARNING_RATE, num_steps)
    if named is None:  # a few stacks compile far sooner than many tables
        free, history = descend(key, loss, free, optimizer, num_steps)
        return proposal(free), history
    by_name, history = descend(
        key,
        lambda by_name, key: loss(named.stacked(by_name), key),
        named.of(free),
        optimizer,
        num_steps,
    )
    return proposal(named.stacked(by_name)), history


def _moves_of_normals(
    key: Key, setup: Refitting, start: Learnt, count: int
) -> Callable[[Any], Any]:
    """From changes in standard units to the Gaussians that they give."""
    if setup.regressors is None or (first := start.normals) is None:
        return lambda none: none
    states = draw_from(setup, start, jax.random.fold_in(key, _UNITS_STREAM), count)[0]
    centre, per_std = (its[:, None] for its in parent_moments(setup.regressors, states))

    def moved(change: Normals) -> Normals:
        slopes = first.std[..., None] * change.weights * per_std
        mean = first.mean + first.std * change.mean - (slopes * centre).sum(axis=-1)
        return Normals(mean, first.std * jnp.exp(change.std), first.weights + slopes)

    return moved


def floored_softmax(logits: Array, allowed: Array) -> Array:
    """Zero exactly where not `allowed`, and never quite zero elsewhere."""
    even = allowed / allowed.sum(axis=-1, keepdims=True)
    return (1 - _EVEN_SHARE) * jax.nn.softmax(logits, where=allowed) + _EVEN_SHARE * even
