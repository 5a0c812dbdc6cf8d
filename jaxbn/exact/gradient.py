"""Exact elimination under `jit` and `grad`, with right derivatives at table entries of zero.

log 0 has no derivative, so autodiff through log space would lose what a zero entry could add. The
derivative therefore comes from a second form of the sum, in which each number is held as
mantissa * exp(exponent) with a constant exponent. That is linear in every entry, zero or not, and
as safe from underflow as logarithms are.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, aligned, folded, is_traced, safe_log
from jaxbn.core.lookup import Scope
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.summation import pairwise_sum
from jaxbn.exact.elimination import CASES, Answer, eliminate, inputs_of
from jaxbn.exact.plan import Plan
from jaxbn.exact.problem import Factor

_LARGEST_EXPONENT = 60.0  # only a zero mantissa can reach it, and 0 * inf would be NaN


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _eliminate(
    plan: Plan, scopes: tuple[Scope, ...], targets: tuple[Scope, ...], values: list[Array]
) -> Answer:
    log_evidence, marginals = eliminate(plan, list(map(Factor, scopes, values)), targets)
    num_cases = max((array.shape[-1] for array in values), default=1)
    return Answer(
        jnp.broadcast_to(log_evidence, (num_cases,)),
        [jnp.broadcast_to(marginal, (*marginal.shape[:-1], num_cases)) for marginal in marginals],
    )


@_eliminate.defjvp
@in_standard_modes
def _eliminate_jvp(
    plan: Plan, scopes: tuple[Scope, ...], targets: tuple[Scope, ...], primals: Any, tangents: Any
) -> Any:
    return jax.jvp(functools.partial(_by_autodiff, plan, scopes, targets), primals, tangents)


_compiled = jax.jit(_eliminate, static_argnums=(0, 1, 2))


def eliminate_differentiably(
    plan: Plan, factors: Sequence[Factor], targets: Sequence[Scope]
) -> Answer:
    # Known factors are scaled first, since they may lie outside the range of JAX's floats.
    peaks = [1.0 if is_traced(values) else float(values.max()) or 1.0 for _, values in factors]
    values = [
        jnp.asarray(f.values if peak == 1 else f.values / peak, float)
        for f, peak in zip(factors, peaks, strict=True)
    ]
    answer = _compiled(plan, tuple(factor.scope for factor in factors), tuple(targets), values)
    return answer._replace(log_evidence=answer.log_evidence + safe_log(np.array(peaks)).sum())


def _by_autodiff(
    plan: Plan, scopes: tuple[Scope, ...], targets: tuple[Scope, ...], values: list[Array]
) -> Answer:
    """A target's marginal is the derivative of log P(e) in a factor of ones over that target."""
    num_cases = max(array.shape[-1] for array in values)

    def total(probes: list[Array]) -> tuple[Array, Array]:
        log_evidence = _log_evidence(
            plan, list(map(Factor, scopes, values)), list(map(Factor, targets, probes))
        )
        log_evidence = jnp.broadcast_to(log_evidence, (num_cases,))
        return log_evidence.sum(), log_evidence

    probes = [
        jnp.ones((*(plan.sizes[variable] for variable in target), num_cases)) for target in targets
    ]
    marginals, log_evidence = jax.grad(total, has_aux=True)(probes)
    return Answer(log_evidence, marginals)


def _log_evidence(plan: Plan, factors: list[Factor], probes: list[Factor]) -> Array:
    exponents = [
        Factor(scope, jnp.log(jnp.where(v > 0, lax.stop_gradient(v), 1))) for scope, v in factors
    ]
    mantissas = [
        Factor(scope, v / jnp.where(v > 0, lax.stop_gradient(v), 1)) for scope, v in factors
    ]
    roots = [(mantissas[number].values, exponents[number].values) for number in plan.constants]
    roots += [(probe.values, 0.0) for probe in probes if not probe.scope]
    waiting = [probe for probe in probes if probe.scope]
    mantissa_messages: dict[int, Array] = {}
    exponent_messages: dict[int, Array] = {}
    for number, cluster in enumerate(plan.clusters):
        axes, summed = tuple(range(cluster.num_summed)), set(cluster.scope[: cluster.num_summed])
        inputs = inputs_of(cluster, plan, mantissas, mantissa_messages)
        inputs += [
            aligned(v, (*scope, CASES), (*cluster.scope, CASES))
            for scope, v in waiting
            if summed & set(scope)
        ]
        waiting = [probe for probe in waiting if summed.isdisjoint(probe.scope)]
        mantissa = functools.reduce(operator.mul, inputs)
        exponent = pairwise_sum(inputs_of(cluster, plan, exponents, exponent_messages))
        peak = folded(jnp.maximum, jnp.where(mantissa > 0, exponent, -np.inf), axes)
        peak = jnp.where(peak == -np.inf, folded(jnp.maximum, exponent, axes), peak)
        total = folded(
            jnp.add, mantissa * jnp.exp(jnp.minimum(exponent - peak, _LARGEST_EXPONENT)), axes
        )
        scale = lax.stop_gradient(jnp.where(total > 0, total, 1))
        message = total / scale, peak + jnp.log(scale)
        mantissa_messages[number], exponent_messages[number] = message
        if not cluster.separator:
            roots.append(message)
    return pairwise_sum(
        jnp.where(m > 0, jnp.log(jnp.where(m > 0, m, 1)) + e, -np.inf) for m, e in roots
    )
