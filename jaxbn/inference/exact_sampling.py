"""`exact_sample`: independent draws from the posterior, wherever a query can be exact."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import (
    AnyArray,
    Array,
    Key,
    as_batch,
    as_rows,
    is_eager,
    known_on_host,
    namespace,
    to_device,
)
from jaxbn.core.compiling import as_one_program
from jaxbn.core.errors import JaxbnError
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.status import Cause, Status, plain_status, with_cause
from jaxbn.engine.request import Request, checked_request
from jaxbn.exact.ordering import good_order
from jaxbn.exact.plan import DEFAULT_MAX_TABLE_SIZE, bucket_plan
from jaxbn.exact.problem import one_case
from jaxbn.inference.methods.exact import by_elimination
from jaxbn.inference.reducing import Reduction, reduced
from jaxbn.inference.samplers import kept_count, weighted
from jaxbn.model.base import Model, structure_of
from jaxbn.model.evidence import case_at, observed_values
from jaxbn.model.observations import EvidenceLike
from jaxbn.montecarlo.gradients import gradient_only
from jaxbn.proposals.elimination import elimination_proposal
from jaxbn.results.reporting import report, report_posterior, without_cause
from jaxbn.results.samples import Samples
from jaxbn.results.targets import read_targets


@in_standard_modes
def exact_sample(
    key: Key, network: Model, evidence: EvidenceLike = None, *, num_samples: int
) -> Samples:
    """Equally weighted draws from the posterior, with no rejection. `log_evidence` is exact.

    It serves tables, linear-Gaussian networks, and mixtures of the two that `query` answers
    exactly, and refuses others.

    >>> import jax, jaxbn
    >>> x, y = jaxbn.Gaussian(0, 1), jaxbn.Gaussian(0, 1, weights=[1], parents=["x"])
    >>> net = jaxbn.Network({"x": x, "y": y})
    >>> draws = jaxbn.exact_sample(jax.random.key(0), net, {"y": 2.0}, num_samples=100_000)
    >>> round(float(draws["x"].mean()), 1)
    1.0
    """
    request = checked_request(key, network, evidence)
    request = request._replace(targets=read_targets(request.targets.domain, None))
    count, shape = kept_count(request.evidence, num_samples), request.evidence.batch_shape
    rows = as_rows(request.evidence, shape)

    def one_row(row: AnyArray, case: EvidenceLike) -> Samples:
        own_key = jax.random.fold_in(request.key, row)
        return _one_case(request._replace(key=own_key, evidence=case), count, reports=not shape)

    def drawn() -> Samples:
        if not shape:
            return one_row(np.int32(0), request.evidence)
        numbers = np.arange(math.prod(shape), dtype=np.int32)
        if not is_eager():
            return as_batch(jax.lax.map(lambda pair: one_row(*pair), (numbers, rows)), shape)
        each = (one_row(row, case_at(rows, row)) for row in numbers)
        return as_batch(jax.tree.map(lambda *leaves: np.stack(leaves), *each), shape)

    samples = to_device(
        as_one_program(drawn, (structure_of(network), *request.evidence.likelihoods))
    )
    if is_eager() and shape:
        report(samples.status, np.inf, count)
    return without_cause(samples)


def _one_case(request: Request, count: int, *, reports: bool) -> Samples:
    if (reduction := reduced(request)) is None:
        raise JaxbnError(
            "exact_sample needs a query that can be exact, and this one depends on an interval, or "
            "on hidden continuous nodes that cannot be integrated out. Use importance_sample."
        )
    answer, domain = reduction.restored(by_elimination(reduction.request)), request.targets.domain
    if reports and is_eager():
        report_posterior(answer, request.model, request.evidence, "exact")
    dtype = jnp.result_type(float) if domain.continuous else domain.state_dtype
    status, has_failed = answer.status, plain_status(answer.status) > Status.UNRELIABLE
    values: AnyArray
    scores: AnyArray
    if is_eager() and has_failed:
        values, scores = np.zeros((len(domain), count)), np.zeros(count)
    else:
        discrete_key, key = jax.random.split(request.key)
        values, scores = _discrete_draws(discrete_key, request, reduction, count)
        if reduction.integrators:
            values, is_coarse = _with_gaussians(key, reduction, values)
            status = with_cause(status, is_coarse, Cause.ROUNDING)
    blank = namespace(status, scores).where(has_failed, np.nan, 0.0)
    log_evidence, states = answer.log_evidence, cast(Array, values.astype(dtype))
    return Samples(scores + blank, log_evidence, blank, status, None, states, None, domain, False)


def _discrete_draws(
    key: Key, request: Request, reduction: Reduction, count: int
) -> tuple[AnyArray, AnyArray]:
    """With the observed values of the other variables, and zeros that carry the draws' gradient."""
    small, domain, seen = (
        reduction.request,
        request.targets.domain,
        observed_values(request.evidence),
    )
    if len(domain.continuous) == len(domain):
        return namespace(seen).broadcast_to(seen[:, None], (len(seen), count)), np.zeros(count)
    problem = one_case(small.model, small.evidence)
    plan = bucket_plan(problem.scopes, problem.sizes, good_order(problem.scopes, problem.sizes))
    plan.check_fits(DEFAULT_MAX_TABLE_SIZE)
    proposal = elimination_proposal(small.model, small.evidence, problem, plan, "exact")
    draws = weighted(
        checked_request(key, small.model, None)._replace(evidence=small.evidence), proposal, count
    )[0]
    is_real = np.isin(np.arange(len(domain)), domain.continuous)
    names = (name for name, real in zip(domain.variables, is_real, strict=True) if not real)
    source = np.zeros(len(domain), int)
    source[~is_real] = small.targets.domain.indices(names)
    states = known_on_host(draws.as_evidence().codes).T[source]
    scores = np.zeros(count) if is_eager() else gradient_only(draws.log_weights)
    return namespace(seen, states).where(is_real[:, None], seen[:, None], states), scores


def _with_gaussians(key: Key, reduction: Reduction, values: Array) -> tuple[Array, Array]:
    noise, xp = known_on_host(jax.random.normal(key, values.shape)), namespace(values)
    states, source = xp.nan_to_num(values).astype(np.int32), np.arange(len(values))
    drawn, flags = zip(*(one.draws(states, noise) for one in reduction.integrators), strict=True)
    own = [variable for one in reduction.integrators for variable in one.group.own]
    source[own], xp = len(source) + np.arange(len(own)), namespace(values, drawn)
    return xp.concatenate([values, *drawn])[source], xp.array(flags).any()
