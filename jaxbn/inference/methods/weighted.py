"""Likelihood weighting as "auto" does it, with a bound on its weights.

Rare states of tables are drawn more often than the network would draw them, so that a rare cause
behind a sharp reading is seen, and weighed.
"""

from typing import cast

import jax
import numpy as np

from jaxbn.core.arrays import AnyArray, is_traced, known_on_host, namespace, safe_log
from jaxbn.engine.request import Request
from jaxbn.engine.streaming import tallied_from
from jaxbn.exact.problem import mentioned
from jaxbn.inference.methods.likelihood_weighting import by_likelihood_weighting
from jaxbn.model.base import cpds_of
from jaxbn.model.cpds import Gaussian
from jaxbn.model.evidence import log_ceiling
from jaxbn.model.network import Network
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.proposals.families import as_proposal_tables, families, own_table
from jaxbn.results.posterior import Posterior

_RARE, _MOST_RAISED = 0.01, 0.2
_LOG_COST_OF_RAISING = 1.0


def by_weighting(request: Request) -> Posterior:
    """Raising the rare entries costs at most about two thirds of the effective draws."""
    network = cast(Network, held_constant(request.model))
    tables = {scope: own_table(network, scope) for scope in families(network, request.evidence)}
    rare = {
        scope: table
        for scope, table in tables.items()
        if is_traced(table) or ((table > 0) & (table < _RARE)).any()
    }
    if not rare:
        return by_likelihood_weighting(request)

    def raised(table: jax.Array) -> jax.Array:
        xp, is_rare = namespace(table), (table > 0) & (table < _RARE)
        least = min(1 / len(rare), _MOST_RAISED) / xp.maximum(
            is_rare.sum(axis=-1, keepdims=True), 1
        )
        return xp.where(is_rare, xp.maximum(table, least), table)

    proposal = as_proposal_tables(network, list(rare), list(map(raised, rare.values())))
    return tallied_from(request, proposal, "importance")


def log_largest_weight(request: Request, method: str) -> AnyArray:
    """For each case. It is infinite if a density that has no known peak is observed."""
    evidence, real = held_constant(request.evidence), request.targets.domain.continuous
    total = log_ceiling(evidence) + _LOG_COST_OF_RAISING * (method == "importance")
    if not (seen := [variable for variable in mentioned(evidence) if variable in real]):
        return total
    cpds = (known_on_host(held_constant(cpds_of(request.model)[variable].cpd)) for variable in seen)
    stds = [cpd.std.min() if isinstance(cpd, Gaussian) else 0.0 for cpd in cpds]
    xp, values = (
        namespace(stds, evidence),
        evidence.values[..., np.array(list(map(real.index, seen)))],
    )
    peaks = -safe_log(xp.array(stds) * (2 * np.pi) ** 0.5)
    return total + xp.where(xp.isnan(values), 0, peaks).sum(axis=-1)
