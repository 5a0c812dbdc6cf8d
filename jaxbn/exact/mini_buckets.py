"""Weighted mini-bucket elimination (Liu and Ihler, 2011), in log space.

A bucket too large for the budget is split into parts psi_r with weights w_r that sum to one. By
Holder's inequality, sum_x prod_r psi_r <= prod_r (sum_x psi_r^(1/w_r))^w_r, so the result bounds
P(e) from above. Shifting mass between the parts until their beliefs about x agree tightens it.
Shifts are finite and cancel, so a message is zero only where the true sum is.
"""

import itertools
import operator
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbn.core.arrays import AnyArray, Array, aligned, float_dtype, is_traced, namespace, safe_log
from jaxbn.core.summation import pairwise_sum
from jaxbn.exact.plan import Plan
from jaxbn.exact.problem import Factor
from jaxbn.exact.tensors import combined, reduced, summed_to
from jaxbn.montecarlo.weights import relative_weights

_SMALLEST_BELIEF = 1e-12
_SMALLEST_WEIGHT = 0.02
_WEIGHT_STEP = 1.0
_ENTRIES_PER_TIGHTENING = 2 * 10**8  # the rounds after the first share this much work
_ENTRIES_PER_CLUSTER = 4000  # what its NumPy calls cost, however small it is
_MOST_ROUNDS = 8
_WORTHWHILE_GAIN = 0.02  # nats


class Bounded(NamedTuple):
    log_bound: Array
    log_factors: list[Array]
    log_messages: list[Array]  # by cluster, each with a largest entry of zero


class _Round(NamedTuple):
    log_bound: Array
    log_messages: list[Array]
    conditionals: dict[int, Any]  # of each loose cluster's variable given its separator
    scales: list[Any]  # what was taken out of each message


class _Before(NamedTuple):
    last: _Round
    context: dict[int, Array]  # what it learnt about each split part's separator
    loose: set[int]


def mini_bucket_messages(
    plan: Plan, factors: Sequence[Factor], tightening: int = _ENTRIES_PER_TIGHTENING
) -> Bounded:
    """The messages of the tightest round. Traced code makes one round, to compile quickly."""
    logs = [Factor(scope, safe_log(values)) for scope, values in factors]
    constant = pairwise_sum(logs[number].values for number in plan.constants)
    logs = [Factor(scope, values.astype(float_dtype())) for scope, values in logs]
    buckets = [
        [number for number, _ in group]
        for _, group in itertools.groupby(enumerate(plan.clusters), lambda pair: pair[1].scope[0])
    ]
    weights = [1 / len(bucket) for bucket in buckets for _ in bucket]
    one_round = plan.is_exact or is_traced([factor.values for factor in logs])
    work = plan.total + _ENTRIES_PER_CLUSTER * len(plan.clusters)
    rounds = 1 if one_round else min(1 + tightening // work, _MOST_ROUNDS)
    loose = _loose_clusters(plan, buckets)
    latest = _inward(plan, buckets, logs, weights, None, keep=loose if rounds > 1 else ())
    best = latest
    for left in reversed(range(rounds - 1)):
        if latest.log_bound == -np.inf:
            break
        context, entropies = _outward(plan, buckets, latest, weights)
        weights = _reweighted(buckets, weights, entropies)
        before = _Before(latest, context, loose)
        latest = _inward(plan, buckets, logs, weights, before, keep=loose if left else ())
        gain = best.log_bound - latest.log_bound
        best = latest if gain > 0 else best
        if gain < _WORTHWHILE_GAIN:
            break
    return Bounded(constant + best.log_bound, [factor.values for factor in logs], best.log_messages)


def _loose_clusters(plan: Plan, buckets: list[list[int]]) -> set[int]:
    """Those that are split, or lie above one that is. No round changes the others' messages."""
    loose: set[int] = set()
    for bucket in buckets:
        if len(bucket) > 1 or not loose.isdisjoint(plan.clusters[bucket[0]].children):
            loose.update(bucket)
    return loose


def _inward(
    plan: Plan,
    buckets: list[list[int]],
    logs: Sequence[Factor],
    weights: Sequence[float],
    before: _Before | None,
    *,
    keep: Container[int],
) -> _Round:
    """It will `keep` the conditionals of those clusters, for a pass outward."""
    xp = namespace([factor.values for factor in logs])
    messages: list[Array] = []
    scales, conditionals = [], {}
    for bucket in buckets:
        if before is not None and bucket[0] not in before.loose:
            messages.append(before.last.log_messages[bucket[0]])
            scales.append(before.last.scales[bucket[0]])
            continue
        parts = []
        for number in bucket:
            cluster = plan.clusters[number]
            inputs = [logs[factor] for factor in cluster.factors]
            inputs += [
                Factor(plan.clusters[child].separator, messages[child])
                for child in cluster.children
            ]
            parts.append(
                combined([aligned(values, scope, cluster.scope) for scope, values in inputs], _add)
            )
        if len(bucket) > 1:
            outside = [0.0 if before is None else before.context.pop(number) for number in bucket]
            parts = _matched(parts, [weights[number] for number in bucket], outside)
        for number, part in zip(bucket, parts, strict=True):
            peak = reduced("maximum", part, [0])
            table = relative_weights(part, peak)
            sums = xp.maximum(reduced("add", table, [0]), 1)  # only an all-zero column sums to less
            message = weights[number] * (peak + xp.log(sums))
            scale = message.max()
            scales.append(scale if is_traced(scale) else np.float64(scale))
            messages.append(message - xp.where(scale == -np.inf, xp.zeros_like(scale), scale))
            if number in keep:
                conditionals[number] = table / sums, message
    return _Round(pairwise_sum([np.float64(0), *scales]), messages, conditionals, scales)


def _add(first: Array, second: Array) -> AnyArray:
    return (
        operator.add(first, second)
        if is_traced(first, second)
        else np.add(first, second, order="C")
    )


def _matched(
    parts: list[Array], weights: Sequence[float], outside: Sequence[AnyArray]
) -> list[Array]:
    """Each part to the power 1 / weight, shifted so that all hold the same belief about axis 0."""
    xp = namespace(parts)
    parts = [part * (1 / weight) for part, weight in zip(parts, weights, strict=True)]
    beliefs = []
    for part, around in zip(parts, outside, strict=True):
        rows = (part + around).reshape(len(part), -1)
        belief = relative_weights(rows, rows.max()).sum(axis=1)
        beliefs.append(xp.log(xp.maximum(belief / xp.maximum(belief.sum(), 1), _SMALLEST_BELIEF)))
    agreed = sum(weight * belief for weight, belief in zip(weights, beliefs, strict=True))
    return [
        part + (agreed - belief).reshape(-1, *[1] * (part.ndim - 1))
        for part, belief in zip(parts, beliefs, strict=True)
    ]


def _outward(
    plan: Plan, buckets: list[list[int]], last: _Round, weights: Sequence[float]
) -> tuple[dict[int, Any], dict[int, float]]:
    """For each split part: log P(separator) less its own message, and its conditional entropy."""
    split = {number for bucket in buckets if len(bucket) > 1 for number in bucket}
    separators: dict[int, Array] = {}
    context, entropies = {}, {}
    while last.conditionals:
        number, (conditional, message) = last.conditionals.popitem()
        cluster = plan.clusters[number]
        separator = separators.pop(number, np.ones((), conditional.dtype))
        belief = conditional * separator
        for child in filter(last.conditionals.__contains__, cluster.children):
            separators[child] = summed_to(belief, cluster.scope, plan.clusters[child].separator)
        if number in split:
            tiny = np.finfo(belief.dtype).tiny
            entropies[number] = -float((belief * np.log(np.maximum(conditional, tiny))).sum())
            own = np.where(message == -np.inf, 0, message) * (1 / weights[number])
            context[number] = np.log(np.maximum(separator, tiny)) - own
    return context, entropies


def _reweighted(
    buckets: list[list[int]], weights: Sequence[float], entropies: dict[int, float]
) -> list[float]:
    """A step down the bound's gradient in the weights, which is each part's conditional entropy."""
    updated: list[float] = []
    for bucket in buckets:
        old, entropy = np.array(
            [(weights[number], entropies.get(number, 0.0)) for number in bucket]
        ).T
        new = np.maximum(
            old * np.exp(-_WEIGHT_STEP * old * (entropy - old @ entropy)), _SMALLEST_WEIGHT
        )
        updated += (new / new.sum()).tolist()
    return updated
