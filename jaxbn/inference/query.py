"""`query`: posterior marginals with error bars, keeping no draws."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxbn.core.arrays import Key, is_eager, namespace
from jaxbn.core.compiling import as_one_program
from jaxbn.core.errors import JaxbnError, positive_number, quoted, warn, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.progress import Progress, no_progress
from jaxbn.core.status import Cause, Status, with_cause
from jaxbn.engine.request import Request, checked_count, checked_request
from jaxbn.exact.problem import mentioned
from jaxbn.inference.method_table import METHODS, MethodName, answer, check_method
from jaxbn.inference.methods.importance import by_importance
from jaxbn.model.base import Model, structure_of
from jaxbn.model.chains import has_wide_nodes
from jaxbn.model.evidence import log_ceiling
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table
from jaxbn.model.tabulate import tabulated
from jaxbn.model.validity import underflow_matters
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.proposals.resolving import ProposalLike
from jaxbn.results.posterior import Posterior, flat_estimate
from jaxbn.results.reading import placed
from jaxbn.results.reporting import report_posterior, without_cause
from jaxbn.results.targets import Target, read_targets, with_levels


@in_standard_modes
def query(
    key: Key,
    network: Model,
    evidence: EvidenceLike = None,
    *,
    targets: str | Iterable[Target] | None = None,
    quantiles: int | float | Iterable[float] | None = None,
    method: MethodName = "auto",
    proposal: ProposalLike | None = None,
    num_samples: int | None = None,
    target_stderr: float | None = None,
    time_limit: float | None = None,
    max_table_size: int | None = None,
    cutset: str | Iterable[str] | None = None,
    mesh: Mesh | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """Posterior marginals and log P(e), in memory that does not grow with the number of draws.

    Args:
        key: a JAX random key.
        network: a `Network` or a `MarkovNetwork`.
        evidence: one case or a batch, in any form that `Network.evidence` takes or gives.
        targets: the variables wanted, by default all. A tuple of names among them asks for their
            joint distribution. Only ancestors of the targets and the evidence are drawn.
        quantiles: levels from 0 to 1, or a whole number of evenly spaced ones. The result's
            `quantiles` then has them for each continuous target.
        method: "auto" is "exact" where that is affordable. Otherwise it samples until a bound or an
            unlike estimator confirms its answer, or its budget ends. The others are "mini_bucket",
            "collapsed", "annealed", "gibbs", "ais_bn", "epis_bn", "likelihood_weighting" and
            "rejection". The result's `method` tells which gave the answer.
        proposal: draw from this, as `importance_sample` does, in place of a `method`.
        num_samples: the number of draws, counting rejected ones. The default is 100,000, more if
            "auto" finds that it needs them, and fewer if "collapsed" finds them costly. With
            `target_stderr` or `time_limit` it is the most to draw, and its default is far higher.
        target_stderr: stop once every standard error is at most this, in each target's own units.
        time_limit: stop after about this many seconds of drawing. Not available under `jit`.
        max_table_size: the most entries in any table that elimination builds.
        cutset: the variables that "collapsed" draws; by default, enough to fit the budget.
        mesh: devices to split the draws, or a batch's cases, across. The answer stays the same.
        progress: called now and then with the fraction done. Not called under `jit`.

    >>> import jax, jaxbn
    >>> post = jaxbn.query(jax.random.key(0), jaxbn.example("fire_alarm"), {"smoke": "yes"})
    >>> post.method, round(float(post["fire"][1]), 5)
    ('exact', 0.47619)
    """
    if proposal is not None and method != "auto":
        raise JaxbnError(f"Give a proposal or a method, not both: {quoted(method)} has its own.")
    if cutset is not None and method != "collapsed":
        raise JaxbnError("A cutset applies only with the method 'collapsed'.")
    if time_limit is not None and not is_eager():
        raise JaxbnError(
            "time_limit needs a clock, so it cannot be traced. Use target_stderr or num_samples."
        )
    request, domain = checked_request(key, network, evidence, mesh), structure_of(network).domain
    wanted = read_targets(domain, targets)
    request = request._replace(
        targets=wanted if quantiles is None else with_levels(wanted, quantiles),
        progress=progress or no_progress,
        num_samples=None if num_samples is None else checked_count(num_samples),
        target_stderr=_checked(positive_number, "target_stderr", target_stderr),
        time_limit=_checked(positive_number, "time_limit", time_limit),
        max_table_size=_checked(whole_number, "max_table_size", max_table_size),
        cutset=None if cutset is None else domain.indices(cutset),
    )
    cpds = proposal.cpds if isinstance(proposal, Network) else proposal
    check_method(network, method)
    takes_chains = proposal is None and not METHODS[method].needs_arcs and has_wide_nodes(network)
    is_tabular = not isinstance(cpds, Mapping) or all(isinstance(q, Table) for q in cpds.values())
    if is_tabular and not takes_chains:
        request = request._replace(model=tabulated(network))

    def answered() -> Posterior:
        found = answer(request, method) if proposal is None else by_importance(request, proposal)
        return _within_range(found, request)

    if not is_eager():
        # All that decides how a sampled answer is differentiated.
        seen = *mentioned(request.evidence), *request.evidence.likelihoods
        rules = structure_of(request.model), request.targets, request.stopping(), seen
        posterior = as_one_program(answered, rules)
    else:
        posterior = answered()
        report_posterior(
            posterior, request.model, request.evidence, method if proposal is None else ""
        )
        _report_precision(posterior, request.target_stderr)
    return placed(without_cause(posterior))


def _checked(check: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    return None if value is None else check(name, value)


def _within_range(posterior: Posterior, request: Request) -> Posterior:
    """No probability is above one, and none that the floats could not hold goes unmentioned."""
    model, evidence, log_evidence = request.model, request.evidence, posterior.log_evidence
    structure = structure_of(model)
    if structure.directed and not structure.domain.continuous:
        excess = held_constant(log_evidence) - log_ceiling(evidence)
        log_evidence = log_evidence - namespace(excess).where(excess > 0, excess, 0)
    is_lost = underflow_matters(model, evidence, log_evidence, is_exact=posterior.method == "exact")
    status = with_cause(posterior.status, is_lost, Cause.ROUNDING)
    return dataclasses.replace(posterior, log_evidence=log_evidence, status=status)


def _report_precision(posterior: Posterior, target_stderr: float | None) -> None:
    if target_stderr is None:
        return
    is_ok = np.asarray(posterior.status) == Status.OK
    if (worst := np.asarray(flat_estimate(posterior).stderr)[is_ok].max(initial=0)) > target_stderr:
        warn(
            f"The draws or the time ran out at a standard error of {worst:.2g}, above the "
            f"target of {target_stderr:g}. Allow more of them."
        )
