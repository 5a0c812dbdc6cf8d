"""A few draws that favour rare states and far tails, to show what a run's own draws have missed.

They never enter an estimate. They widen the error bar of a mean for large values that are too rare
to have been drawn, and find what a proposal cannot draw.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, namespace, over_cases, take
from jaxbn.core.gradients import held_constant
from jaxbn.model.base import structure_of
from jaxbn.model.cpds import Deterministic
from jaxbn.model.evidence import Evidence
from jaxbn.model.kernels import is_custom, is_gaussian
from jaxbn.model.network import Network
from jaxbn.model.table import Table
from jaxbn.proposals.cpds import proposed_cpds
from jaxbn.sampling.hybrid import Observed, draw_hybrid, observed_case
from jaxbn.sampling.hybrid_program import HybridProgram, scouting_program
from jaxbn.sampling.program import padded_parents

_DRAWS = 4096
_OWN_STREAM = 2**31 - 1
_MOST_UNCOVERED = 1e-6  # of the posterior


class Scouted(NamedTuple):
    values: Array  # [reported variables, draws]
    log_weights: Array
    is_uncovered: Array  # for each draw, whether the proposal could not have made it
    is_open: Array  # for each reported variable, whether it depends on a tail that was not explored

    def shares(self, log_evidence: Array) -> Array:
        """Each draw's part of the posterior. A run's own P(e) is the better one to divide by."""
        xp = namespace(self, log_evidence)
        logs = self.log_weights - xp.nan_to_num(log_evidence, neginf=0.0)[..., None]
        shares = xp.exp(xp.minimum(logs - float(np.log(_DRAWS)), 0))
        return shares / xp.maximum(shares.sum(axis=-1, keepdims=True), 1)

    def is_uncovered_beside(self, log_evidence: Array) -> Array:
        """Whether the proposal misses a fair part of what a run with this result found."""
        missed = (self.shares(log_evidence) * self.is_uncovered).sum(axis=-1)
        return missed > _MOST_UNCOVERED


def scout(
    key: Key,
    network: Network,
    evidence: Evidence,
    proposal: Any,
    wanted: Sequence[int],
    reported: Sequence[int] = (),
) -> Scouted | None:
    """None if there is nothing to look for. `reported` lists the continuous targets."""
    structure, (network, evidence) = structure_of(network), held_constant((network, evidence))
    proposed = proposed_cpds(network, held_constant(proposal), evidence)
    unchecked = {index: its for index, its in proposed.items() if not isinstance(its[1], Table)}
    if not reported and not unchecked:
        return None
    program = scouting_program(network, wanted, unchecked)
    if not unchecked and all(map(is_gaussian, program.functions)):
        return None
    is_unexplored = [
        index in structure.domain.continuous
        and is_custom(cpd)
        and not isinstance(cpd.cpd, Deterministic)
        for index, cpd in enumerate(network._cpds)
    ]
    graph = np.array(structure.order, np.int32), padded_parents(structure.parents)
    found = _scouted(
        program,
        observed_case(evidence),
        jax.random.fold_in(key, _OWN_STREAM),
        (*graph, np.array(is_unexplored), np.array(reported, np.int32)),
    )
    return held_constant(found)


@jax.jit
def _scouted(program: HybridProgram, cases: Observed, key: Key, graph: Any) -> Scouted:
    one_case = functools.partial(_one_case, program, key, *graph)
    return over_cases(one_case, cases.valid.ndim)(cases)


def _one_case(
    program: HybridProgram,
    key: Key,
    order: Array,
    parents: Array,
    is_unexplored: Array,
    reported: Array,
    case: Observed,
) -> Scouted:
    # From one odd node in a draw, up to all of them.
    rates = np.geomspace(0.5 / len(program.steps), 0.9, _DRAWS)
    blank = jnp.zeros((len(order), _DRAWS))
    drawn = draw_hybrid(program, case, key, 0, blank, jnp.asarray(rates, float))

    def pass_on(is_open: Array, variable: Array) -> tuple[Array, None]:
        inherits = take(is_open, take(parents, variable)).any() | take(is_open, variable)
        return is_open.at[variable].set(inherits & jnp.isnan(case.values[variable])), None

    # So far out, a model may well be undefined.
    log_weights = jnp.where(drawn.log_weights < np.inf, drawn.log_weights, -np.inf)
    is_open = loops.scan(pass_on, is_unexplored, order)[0]
    return lax.stop_gradient(
        Scouted(drawn.values[reported], log_weights, drawn.is_flagged, is_open[reported])
    )


def unseen_part(apart: Array, shares: Array, stderr: Array, total_weight: Array) -> Array:
    """What each mean owes to values `apart[means, draws]` from it that the run can hardly have
    seen, since one draw of them would have made up most of its `stderr`."""
    xp = namespace(apart, shares, stderr)
    is_unseen = (2 * abs(apart) > (stderr * total_weight)[:, None]) & (shares > 0)
    return xp.where(is_unseen, shares * abs(apart), 0).sum(axis=1)
