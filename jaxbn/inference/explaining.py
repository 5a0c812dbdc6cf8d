"""`most_probable`: the best joint assignment."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxbn.core.arrays import (
    Key,
    as_rows,
    is_eager,
    namespace,
    to_device,
)
from jaxbn.core.errors import (
    ImpossibleEvidenceError,
    JaxbnError,
    listed,
    positive_number,
    warn,
    whole_number,
)
from jaxbn.core.lookup import Scope
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.status import Status
from jaxbn.engine.request import Request, checked_request
from jaxbn.exact.searching import TOLERANCE
from jaxbn.inference.maxima import maxima
from jaxbn.inference.reducing import reduced
from jaxbn.model.base import Model, structure_of
from jaxbn.model.domain import Domain
from jaxbn.model.dynamic import DynamicNetwork, unrolled_evidence
from jaxbn.model.evidence import case_at, is_valid
from jaxbn.model.flat import flat_tables
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.tabulate import tabulated
from jaxbn.montecarlo.gradients import held_constant, refusing_gradients_in
from jaxbn.results.explanation import Explanation, positions_of
from jaxbn.results.posterior import invalid_posterior
from jaxbn.results.reporting import report, without_cause
from jaxbn.results.targets import Targets


@in_standard_modes
def most_probable(
    key: Key,
    network: Model | DynamicNetwork,
    evidence: EvidenceLike = None,
    *,
    targets: str | Iterable[str] | None = None,
    max_table_size: int | None = None,
    time_limit: float | None = None,
) -> Explanation:
    """The likeliest joint state of the `targets`, with all other variables summed out.

    The default is every discrete variable, observed ones included. For a dynamic network and a
    series, that is the Viterbi path. It is exact if elimination fits `max_table_size`. Otherwise,
    outside `jit`, it searches for a fixed number of moves or for `time_limit` seconds.

    >>> import jax, jaxbn
    >>> best = jaxbn.most_probable(jax.random.key(0), jaxbn.example("fire_alarm"), {"smoke": "yes"})
    >>> best.assignment["fire"], best.method
    ('no', 'exact')
    """
    if isinstance(network, DynamicNetwork):
        options: Any = {"max_table_size": max_table_size, "time_limit": time_limit}
        return _best_path(key, network, evidence, targets, options)
    request = checked_request(key, network, evidence)
    domain, chosen = request.targets.domain, _chosen(request.targets.domain, targets)
    request = request._replace(
        model=tabulated(network),
        targets=Targets(domain, tuple((variable,) for variable in chosen)),
        max_table_size=None
        if max_table_size is None
        else whole_number("max_table_size", max_table_size),
        time_limit=None if time_limit is None else positive_number("time_limit", time_limit),
    )
    best = _explained(
        request._replace(
            model=held_constant(request.model), evidence=held_constant(request.evidence)
        )
    )
    if is_eager():
        _report(best)
    reason = "most_probable has no gradient. Differentiate network.log_prob of its assignment."
    figures = refusing_gradients_in(
        (request.model, request.evidence.likelihoods, request.evidence.values),
        (best.log_prob, best.log_upper_bound),
        reason,
    )
    return to_device(
        without_cause(dataclasses.replace(best, log_prob=figures[0], log_upper_bound=figures[1]))
    )


def _chosen(domain: Domain, targets: str | Iterable[str] | None) -> Scope:
    discrete = tuple(v for v in range(len(domain)) if v not in domain.continuous)
    chosen = discrete if targets is None else domain.indices(targets)
    if not chosen or (real := [domain.variables[v] for v in chosen if v in domain.continuous]):
        but = f", unlike {listed(real)}" if chosen else ""
        raise JaxbnError(f"most_probable needs discrete targets{but}. For means, use query.")
    return chosen


def _explained(request: Request) -> Explanation:
    shape, domain, chosen = (
        request.evidence.batch_shape,
        request.targets.domain,
        request.targets.variables,
    )
    if (reduction := reduced(request)) is None:
        if shape and is_eager():
            return _row_by_row(request)
        raise JaxbnError(
            "most_probable needs a query that can be reduced to tables. This one depends on an "
            "interval, or on hidden continuous nodes that cannot be integrated out."
        )
    small = reduction.request
    wanted = small.targets.domain.indices(domain.variables[variable] for variable in chosen)
    found, valid = maxima(small, wanted), is_valid(small.evidence) & flat_tables(small.model).valid
    xp = namespace(found, valid)
    status = xp.where(found.log_bound == -np.inf, Status.NO_WEIGHT.value, Status.OK.value)
    status = xp.where(found.log_bound > found.log_prob + TOLERANCE, Status.UNRELIABLE.value, status)
    status = xp.where(valid, status, Status.INVALID_INPUT.value).astype(np.int32)
    # What the reduction took out of log P(e), it took out of log P(x, e) too.
    figures = dataclasses.replace(
        invalid_posterior(small.targets, "exact"),
        log_evidence=xp.where(valid, found.log_prob, np.nan),
        log_upper_bound=xp.where(valid, found.log_bound, np.nan),
        status=status,
    )
    figures = reduction.restored(figures)
    xp = namespace(figures, found)
    return Explanation(
        figures.log_evidence,
        figures.log_upper_bound,  # type: ignore[arg-type]
        figures.status,
        xp.where((figures.log_evidence > -np.inf)[..., None], found.positions, -1).astype(np.int32),
        Domain({domain.variables[variable]: domain.states[variable] for variable in chosen}),
        "+".join(sorted({"search" if its else "exact" for its in np.ravel(found.is_searched)})),
    )


def _row_by_row(request: Request) -> Explanation:
    shape = request.evidence.batch_shape
    rows, limit = (
        as_rows(request.evidence, shape),
        request.time_limit and request.time_limit / math.prod(shape),
    )
    each = [
        _explained(request._replace(evidence=case_at(rows, row), time_limit=limit))
        for row in range(math.prod(shape))
    ]
    method = "+".join(sorted({one.method for one in each}))
    each = [dataclasses.replace(one, method=method) for one in each]
    return jax.tree.map(lambda *leaves: np.reshape(leaves, (*shape, *np.shape(leaves[0]))), *each)


def _best_path(
    key: Key, model: DynamicNetwork, series: EvidenceLike, targets: Any, options: Any
) -> Explanation:
    domain, evidence = structure_of(model.initial).domain, model.evidence(series)
    if len(evidence.batch_shape) != 1:
        raise JaxbnError("For a dynamic network, most_probable takes one series of evidence.")
    (length,), names = evidence.batch_shape, [domain.variables[v] for v in _chosen(domain, targets)]
    unrolled, wanted = model.unroll(length), [f"{n}[{t}]" for t in range(length) for n in names]
    best = most_probable(
        key, unrolled, unrolled_evidence(unrolled, evidence), targets=wanted, **options
    )
    return dataclasses.replace(
        best,
        _positions=positions_of(best).reshape(length, len(names)),
        _domain=Domain({name: model.states(name) for name in names}),
    )


def _report(best: Explanation) -> None:
    status = np.asarray(best.status)
    if status.ndim == 0 and status == Status.NO_WEIGHT:
        raise ImpossibleEvidenceError
    if status.ndim == 0 and status == Status.UNRELIABLE:
        gap = float(best.log_upper_bound - best.log_prob)
        found = (
            f"an assignment up to {gap:.3g} nats from the best"
            if gap < np.inf
            else "no possible one"
        )
        warn(f"UNRELIABLE: the search found {found}. Try a time_limit or larger tables.")
    else:
        report(status, np.inf, 0)
