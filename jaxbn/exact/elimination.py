"""The two passes of exact elimination, on the host or traced.

Every table has a last axis for cases, of length one where they all share it. The first pass sums
clusters into messages and gives log P(e). The second walks back, and turns each cluster into its
posterior: table / message is P(summed | separator, e), and the parent knows P(separator | e).

No step can underflow unseen. The host multiplies, and starts again in log space if the processor
flags an underflow. Traced code has no such flag, so it always works in log space.
"""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbn.core.arrays import (
    AnyArray,
    Array,
    aligned,
    float_dtype,
    is_traced,
    namespace,
    safe_log,
    to_host,
)
from jaxbn.core.lookup import Scope
from jaxbn.core.summation import pairwise_sum
from jaxbn.exact.plan import Cluster, Plan
from jaxbn.exact.problem import Factor
from jaxbn.exact.tensors import combined, reduced, summed_to
from jaxbn.montecarlo.weights import ratio, relative_weights

CASES = -1  # stands for the last axis, where a scope must name it


class Answer(NamedTuple):
    log_evidence: Array  # [cases]
    marginals: list[Array]  # [*target's states, cases]; zeros or NaN where P(e) is zero


class _Summed(NamedTuple):
    table: Array  # table / sums is the conditional distribution of the summed variables
    sums: Array
    message: Array  # scaled to a largest entry of one
    log_scale: Array


def eliminate(plan: Plan, factors: Sequence[Factor], targets: Sequence[Scope]) -> Answer:
    """Each target must lie in one cluster, as it does if the plan had it as a scope."""
    for dtype in _product_dtypes(factors):
        try:
            with np.errstate(under="raise", over="raise"):
                narrowed = [
                    Factor(scope, values.astype(dtype, copy=False)) for scope, values in factors
                ]
                log_evidence, summed = _inward(plan, narrowed, bool(targets), in_logs=False)
            return Answer(log_evidence, _outward(plan, summed, targets))
        except FloatingPointError:
            pass
    log_evidence, summed = _inward(plan, factors, bool(targets), in_logs=True)
    return Answer(log_evidence, _outward(plan, summed, targets))


def _product_dtypes(factors: Sequence[Factor]) -> list[np.dtype]:
    """The precisions to try multiplying in. A batch is bound by memory, so float32 pays there."""
    if is_traced([factor.values for factor in factors]):
        return []
    is_batch = any(factor.values.shape[-1] > 1 for factor in factors)
    return list(dict.fromkeys([*[float_dtype()] * is_batch, np.dtype(np.float64)]))


def inputs_of(
    cluster: Cluster, plan: Plan, factors: Sequence[Factor], messages: dict[int, Array]
) -> list[Array]:
    """A cluster's factors and its children's messages, which it uses up, ready to broadcast."""
    inputs = [factors[number] for number in cluster.factors]
    inputs += [
        Factor(plan.clusters[child].separator, messages.pop(child)) for child in cluster.children
    ]
    return [aligned(values, (*scope, CASES), (*cluster.scope, CASES)) for scope, values in inputs]


def _inward(
    plan: Plan, factors: Sequence[Factor], keep_tables: bool, *, in_logs: bool
) -> tuple[Array, list[tuple[Array, Array]]]:
    log_scales = [np.zeros(1), *(safe_log(factors[number].values) for number in plan.constants)]
    if in_logs:
        factors = [Factor(scope, safe_log(values)) for scope, values in factors]
    messages: dict[int, Array] = {}
    kept = []
    for number, cluster in enumerate(plan.clusters):
        inputs = inputs_of(cluster, plan, factors, messages)
        summed = (_sum_logs if in_logs else _sum_products)(inputs, cluster)
        messages[number] = summed.message
        log_scales.append(summed.log_scale)
        if keep_tables:
            kept.append((summed.table, summed.sums))
    return pairwise_sum(log_scales if is_traced(log_scales) else map(to_host, log_scales)), kept


def _sum_products(inputs: Sequence[Array], cluster: Cluster) -> _Summed:
    table = combined(inputs, _contiguous_product)
    sums = summed_to(table, cluster.scope, cluster.separator)
    scale = sums.reshape(-1, sums.shape[-1]).max(axis=0)
    return _Summed(table, sums, sums * ratio(1.0, scale, otherwise=0.0), safe_log(scale))


def _contiguous_product(first: AnyArray, second: AnyArray) -> AnyArray:
    return np.multiply(first, second, order="C")


def _sum_logs(inputs: Sequence[Array], cluster: Cluster) -> _Summed:
    logs, summed_axes = combined(inputs, operator.add), tuple(range(cluster.num_summed))
    peak = reduced("maximum", logs, summed_axes)
    table = relative_weights(logs, peak)
    sums = reduced("add", table, summed_axes)
    message = peak + safe_log(sums)
    scale = message.reshape(-1, message.shape[-1]).max(axis=0)
    return _Summed(table, sums, message - namespace(scale).where(scale == -np.inf, 0, scale), scale)


def _outward(
    plan: Plan, summed: list[tuple[Array, Array]], targets: Sequence[Scope]
) -> list[Array]:
    if not targets:
        return []
    home = {
        variable: number
        for number, c in enumerate(plan.clusters)
        for variable in c.scope[: c.num_summed]
    }
    asked: dict[int, list[int]] = {}
    for position, target in enumerate(targets):
        if target:
            asked.setdefault(min(home[variable] for variable in target), []).append(position)
    needed = set(asked)
    for number, cluster in enumerate(plan.clusters):
        if needed.intersection(cluster.children):
            needed.add(number)
    marginals: list[AnyArray] = [np.ones(1)] * len(targets)
    separators: dict[int, Array] = {}
    for number, cluster in reversed(list(enumerate(plan.clusters))):
        table, sums = summed.pop()
        if number not in needed:
            continue
        belief = table * (separators.pop(number, 1.0) / (sums + (sums == 0)))
        for child in needed.intersection(cluster.children):
            separators[child] = summed_to(belief, cluster.scope, plan.clusters[child].separator)
        if number in asked:
            wanted = {variable for position in asked[number] for variable in targets[position]}
            scope = tuple(variable for variable in cluster.scope if variable in wanted)
            belief = summed_to(belief, cluster.scope, wanted)
            for position in asked[number]:
                target = targets[position]
                in_order = (*(variable for variable in scope if variable in target), CASES)
                marginals[position] = aligned(
                    summed_to(belief, scope, target), in_order, (*target, CASES)
                )
    return marginals
