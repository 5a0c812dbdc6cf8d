"""EPIS-BN (Yuan and Druzdzel, 2003): a proposal from loopy belief propagation."""

from collections.abc import Mapping, Sequence

from jaxbn.core.arrays import Array, aligned, namespace, safe_log
from jaxbn.core.lookup import Scope
from jaxbn.core.modes import in_standard_modes
from jaxbn.exact.problem import Factor, mentioned, relevant_factors
from jaxbn.model.base import require_directed, require_tables, structure_of
from jaxbn.model.evidence import Evidence, domain_of, state_weights
from jaxbn.model.graph import children_of
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table
from jaxbn.model.validity import checked_case
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.proposals.families import as_proposal_tables, families, own_table
from jaxbn.proposals.propagation import LOG_ZERO, floored_log, messages_to_factors
from jaxbn.proposals.proposal import Proposal, table_proposal

_SPREAD = 0.1
_RULED_OUT = 1e-6  # the floor for a state that propagation finds all but impossible


@in_standard_modes
def epis_bn_proposal(network: Network, evidence: EvidenceLike = None) -> Proposal:
    """Q(x | parents) is proportional to P(x | parents) lambda(x), with small entries raised.

    lambda is belief propagation's estimate of P(evidence below | x), given also the co-parents
    already drawn. Raising small entries thickens the tails, for where loops make it wrong.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> proposal = jaxbn.epis_bn_proposal(net, {"smoke": "yes"})
    >>> post = jaxbn.query(key, net, {"smoke": "yes"}, proposal=proposal)
    >>> round(float(post["fire"][1]), 1)
    0.5
    """
    require_directed(network, "EPIS-BN")
    require_tables(network)
    evidence = checked_case(network, evidence, "epis_bn_proposal")
    scopes = families(network, evidence)
    tables = as_proposal_tables(network, scopes, _propagated_rows(network, evidence, scopes))
    return table_proposal(domain_of(evidence), tables, "epis_bn")


def starting_tables(network: Network, evidence: Evidence) -> dict[str, Table]:
    """Where learning starts: mostly the tables above, and some of an even spread over all states.

    From the network's own tables, learning can settle on the first explanation that it meets.
    """
    scopes = families(network, evidence)
    if structure_of(network).tabular:
        guesses = _propagated_rows(network, evidence, scopes)
    else:  # beliefs cannot be propagated through other nodes
        guesses = [own_table(held_constant(network), scope) for scope in scopes]
    rows = [(values > 0) * _SPREAD / values.shape[-1] + values for values in guesses]
    return as_proposal_tables(network, scopes, rows)


def _propagated_rows(network: Network, evidence: Evidence, scopes: Sequence[Scope]) -> list[Array]:
    if not scopes:
        return []
    network, evidence = held_constant((network, evidence))  # a proposal needs no derivative
    factors, relevant = relevant_factors(network, mentioned(evidence))
    weights = {variable: state_weights(evidence, variable) for variable in relevant}
    below = dict(
        zip(relevant, zip(factors, messages_to_factors(factors, weights), strict=True), strict=True)
    )
    children, rows = children_of(structure_of(network).parents), []
    for scope in scopes:
        lambdas = (
            _log_lambda(*below[child], scope) for child in children[scope[-1]] if child in below
        )
        rows.append(
            _thickened(own_table(network, scope), sum(lambdas, floored_log(weights[scope[-1]])))
        )
    return rows


def _log_lambda(child: Factor, messages: Mapping[int, Array], scope: Scope) -> Array:
    """A child's table as a function of `scope`, its other variables summed against messages."""
    others = [variable for variable in child.scope if variable not in scope]
    logs = floored_log(child.values) + sum(
        aligned(messages[other], (other,), child.scope) for other in others
    )
    xp, axes = namespace(logs), tuple(map(child.scope.index, others))
    peak = logs.max(axis=axes, keepdims=True)
    summed = (peak + xp.log(xp.exp(logs - peak).sum(axis=axes, keepdims=True))).squeeze(axes)
    return aligned(summed, [variable for variable in child.scope if variable in scope], scope)


def _thickened(table: Array, log_lambda: Array) -> Array:
    xp, size = namespace(table, log_lambda), table.shape[-1]
    logs = safe_log(table) + log_lambda
    logs = logs - logs.max(axis=-1, keepdims=True)
    rows = xp.exp(logs) / xp.exp(logs).sum(axis=-1, keepdims=True)
    cutoff = 0.006 if size < 5 else 0.001 if size <= 8 else min(0.0005, 0.1 / size)
    floor = xp.where(logs < LOG_ZERO / 4, _RULED_OUT, cutoff)
    return xp.where(table > 0, xp.maximum(rows, floor), 0)
