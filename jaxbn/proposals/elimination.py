"""Proposals that variable elimination leaves behind: the exact posterior, and mini-buckets.

Variables are drawn in the reverse of the elimination order, each from the product of the factors
and messages in its bucket. That is the weighted geometric mean of its mini-buckets' conditionals.
Like their mixture it keeps every weight below the bound, and unlike it, it never draws a state
that any one mini-bucket knows to be impossible, which matters among the zeros of pedigrees.
Variables with no evidence below them are left to their own tables, which are already exact.
"""

import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np

from jaxbn.core.arrays import AnyArray, aligned, float_dtype, is_eager, namespace, to_device
from jaxbn.core.errors import ImpossibleEvidenceError, whole_number
from jaxbn.core.lookup import addresses, flattened
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.schedule import layers_of, on_accelerator
from jaxbn.exact.mini_buckets import Bounded, mini_bucket_messages
from jaxbn.exact.ordering import good_order
from jaxbn.exact.plan import DEFAULT_MAX_TABLE_SIZE, Plan, bucket_plan
from jaxbn.exact.problem import Factor, Problem, one_case
from jaxbn.model.base import Model
from jaxbn.model.evidence import Evidence, domain_of
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.validity import checked_case
from jaxbn.montecarlo.buckets import Buckets
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.proposals.proposal import Proposal, support_fingerprint

DEFAULT_MINI_BUCKET_SIZE = 2**20

_LARGEST_MERGED = 2**10
_SCORES_PER_LAYER = 256  # a float for each state of each variable, for every draw


@in_standard_modes
def exact_proposal(
    network: Model, evidence: EvidenceLike = None, *, max_table_size: int = DEFAULT_MAX_TABLE_SIZE
) -> Proposal:
    """The posterior itself, so that draws are exact and every weight is P(e).

    If that needs a table of more than `max_table_size` entries, it refuses before allocating.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> proposal = jaxbn.exact_proposal(net, {"smoke": "yes"})
    >>> round(float(jaxbn.query(key, net, {"smoke": "yes"}, proposal=proposal).ess))
    100000
    """
    evidence = checked_case(network, evidence, "exact_proposal")
    problem = one_case(network, evidence)
    plan = bucket_plan(problem.scopes, problem.sizes, good_order(problem.scopes, problem.sizes))
    plan.check_fits(whole_number("max_table_size", max_table_size))
    return _possible(elimination_proposal(network, evidence, problem, plan, "exact"))


@in_standard_modes
def mini_bucket_proposal(
    network: Model, evidence: EvidenceLike = None, *, max_table_size: int = DEFAULT_MINI_BUCKET_SIZE
) -> Proposal:
    """The weighted mini-bucket proposal (Liu, Fisher and Ihler, 2015), with its bound on P(e).

    It builds no table of more than `max_table_size` entries, unless one of the network's own is
    larger. It is exact when that is enough, and never loses support when it is not.

    >>> import math, jaxbn
    >>> proposal = jaxbn.mini_bucket_proposal(jaxbn.example("fire_alarm"), {"smoke": "yes"})
    >>> round(float(math.exp(proposal.log_upper_bound)), 4)
    0.0189
    """
    evidence = checked_case(network, evidence, "mini_bucket_proposal")
    problem = one_case(network, evidence)
    plan = mini_bucket_plan(problem, whole_number("max_table_size", max_table_size))
    return _possible(elimination_proposal(network, evidence, problem, plan, "mini_bucket"))


def mini_bucket_plan(problem: Problem, max_table_size: int, last: Collection[int] = ()) -> Plan:
    order = good_order(problem.scopes, problem.sizes, frozenset(last))
    limit = max_table_size
    while True:  # all tables together must fit in memory too
        plan = bucket_plan(problem.scopes, problem.sizes, order, limit)
        if limit == 1 or plan.fits(max(max_table_size, plan.largest)):
            return plan
        limit //= 2


def elimination_proposal(
    model: Model,
    evidence: Evidence,
    problem: Problem,
    plan: Plan,
    method: str,
    only: Collection[int] | None = None,
    bounded: Bounded | None = None,
) -> Proposal:
    """`only` limits it to variables that the plan eliminates last."""
    bounded = bounded or mini_bucket_messages(
        plan, [Factor(scope, held_constant(values)) for scope, values in problem.factors]
    )
    settled = [variable for variable in problem.kept if problem.sizes[variable] == 1]
    order = [*settled, *dict.fromkeys(cluster.scope[0] for cluster in reversed(plan.clusters))]
    order = [variable for variable in order if only is None or variable in only]
    buckets, support = _buckets(order, problem, plan, bounded), support_fingerprint(model, evidence)
    return to_device(
        Proposal(
            {},
            bounded.log_bound,
            buckets,
            support,
            tuple(sorted(order)),
            domain_of(evidence),
            method,
        )
    )


def _possible(proposal: Proposal) -> Proposal:
    if is_eager(proposal) and np.asarray(proposal.log_upper_bound) == -np.inf:
        raise ImpossibleEvidenceError
    return proposal


def _buckets(order: Sequence[int], problem: Problem, plan: Plan, bounded: Bounded) -> Buckets:
    inputs: dict[int, list[Factor]] = {variable: [] for variable in order}
    for cluster in plan.clusters:
        if (variable := cluster.scope[0]) in inputs:
            inputs[variable] += [
                Factor(problem.factors[n].scope, bounded.log_factors[n]) for n in cluster.factors
            ]
            inputs[variable] += [
                Factor(plan.clusters[n].separator, bounded.log_messages[n])
                for n in cluster.children
            ]
    scopes, tables = [], []
    for variable in order:
        inputs[variable] = _merged(inputs[variable], problem.sizes)
        for scope, values in inputs[
            variable
        ]:  # the drawn variable goes last, to keep rows together
            scopes.append((*(other for other in scope if other != variable), variable))
            tables.append(namespace(values).moveaxis(values, scope.index(variable), -1))
    offsets = np.cumsum([0, *(table.size for table in tables)])
    sizes = [problem.sizes[variable] for variable in order]
    rows = addresses(scopes, offsets[:-1], problem.sizes, rows=True)
    layers, most_tables, most_states = None, 0, max(problem.full_sizes)
    if on_accelerator():
        reads = {v: [other for scope, _ in inputs[v] for other in scope] for v in order}
        layers = layers_of(reads.items(), max(_SCORES_PER_LAYER // most_states, 1))
        most_tables = max(map(len, inputs.values()), default=0)
    return Buckets(
        count=np.int32(len(order)),
        variable=_padded(order),
        size=_padded(sizes),
        first_table=_padded(np.cumsum([0, *(len(inputs[variable]) for variable in order)])),
        first_position=_padded(np.cumsum([0, *sizes])),
        positions=_padded(list(itertools.chain(*(problem.kept[variable] for variable in order)))),
        rows=type(rows)(*map(_padded, rows)),
        log_values=flattened([*tables, np.zeros(_room(offsets[-1]) - offsets[-1], float_dtype())]),
        layers=layers,
        most_states=most_states,
        most_tables=most_tables,
    )


def _merged(logs: Sequence[Factor], sizes: Sequence[int]) -> list[Factor]:
    """Fewer tables with the same sum, since each costs every draw a look-up for each state."""
    merged: list[Factor] = []
    for factor in sorted(logs, key=lambda factor: -factor.values.size):
        for place, host in enumerate(merged):
            scope = tuple(dict.fromkeys((*host.scope, *factor.scope)))
            if math.prod(sizes[v] for v in scope) <= max(host.values.size, _LARGEST_MERGED):
                first, second = (aligned(its.values, its.scope, scope) for its in (host, factor))
                merged[place] = Factor(scope, first + second)
                break
        else:
            merged.append(factor)
    return merged


def _room(length: int, least: int = 2**16) -> int:
    """A length rounded up, so that the proposals for a batch's cases mostly share one shape."""
    return max(1 << (int(length) - 1).bit_length(), least) if length < 2**24 else int(length)


def _padded(integers: AnyArray) -> np.ndarray:
    array = np.asarray(integers, np.int32)
    leasts = (1024, 1 if on_accelerator() else 32)[: array.ndim]  # an accelerator reads every axis
    return np.pad(
        array, [(0, _room(n, least) - n) for n, least in zip(array.shape, leasts, strict=True)]
    )
