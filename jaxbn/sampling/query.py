"""`query`: posterior marginals with error bars, keeping no draws."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxbn.core.arrays import Key, is_eager, namespace, to_device
from jaxbn.core.compiling import as_one_program
from jaxbn.core.devices import checked_mesh
from jaxbn.core.errors import (
    JaxbnError,
    check_choice,
    positive_number,
    quoted,
    warn,
    whole_number,
)
from jaxbn.core.gradients import held_constant
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.random_bits import checked_key
from jaxbn.core.status import Cause, Status, with_cause
from jaxbn.exact.problem import mentioned
from jaxbn.model.base import Model, require_directed, structure_of
from jaxbn.model.evidence import log_ceiling
from jaxbn.model.network import Network
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.table import Table
from jaxbn.model.tabulate import tabulated
from jaxbn.model.validity import checked_evidence, underflow_matters
from jaxbn.proposals.epis import epis_bn_proposal
from jaxbn.proposals.tables import ProposalLike
from jaxbn.sampling.ais_bn import ais_bn_proposal
from jaxbn.sampling.auto import automatic, by_mini_bucket
from jaxbn.sampling.by_collapsing import by_collapsing
from jaxbn.sampling.by_elimination import by_elimination
from jaxbn.sampling.by_importance import by_importance
from jaxbn.sampling.hybrid_methods import answer_hybrid
from jaxbn.sampling.kernel import MAX_SAMPLES
from jaxbn.sampling.posterior import Posterior
from jaxbn.sampling.reporting import report_posterior, without_cause
from jaxbn.sampling.request import Progress, Request, no_progress
from jaxbn.sampling.rows import row_by_row
from jaxbn.sampling.targets import Target, read_targets

METHODS = (
    "auto",
    "exact",
    "mini_bucket",
    "collapsed",
    "ais_bn",
    "epis_bn",
    "likelihood_weighting",
    "rejection",
)


@in_standard_modes
def query(
    key: Key,
    network: Model,
    evidence: EvidenceLike = None,
    *,
    targets: str | Iterable[Target] | None = None,
    method: str = "auto",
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
        method: "auto" is "exact" where that fits, and otherwise finds a good proposal. The others
            are "mini_bucket", "collapsed", "ais_bn", "epis_bn", "likelihood_weighting" and
            "rejection". The result's `method` tells which gave the answer.
        proposal: draw from this, as `importance_sample` does, in place of a `method`.
        num_samples: the number of draws, counting rejected ones. The default is 100,000, more if
            "auto" finds that it needs them, and fewer if "collapsed" finds them costly. With
            `target_stderr` or `time_limit` it is the most to draw, and its default is far higher.
        target_stderr: stop once every probability's standard error is at most this.
        time_limit: stop after about this many seconds of drawing. Not available under `jit`.
        max_table_size: the most entries in any table that elimination builds.
        cutset: the variables that "collapsed" draws; by default, enough to fit the budget.
        mesh: devices to split the draws, or a batch's cases, across. The answer stays the same.
        progress: called now and then with the fraction done. Not called under `jit`.

    >>> import jax, jaxbn
    >>> post = query(jax.random.key(0), jaxbn.example("fire_alarm"), {"smoke": "yes"})
    >>> post.method, round(float(post["fire"][1]), 5)
    ('exact', 0.47619)
    """
    key, domain = checked_key(key), structure_of(network).domain
    check_method(network, method, proposal, cutset)
    evidence = checked_evidence(network, evidence)
    if not isinstance(proposal, Mapping) or all(
        isinstance(cpd, Table) for cpd in proposal.values()
    ):
        network = tabulated(network)
    request = Request(
        key,
        network,
        evidence,
        read_targets(domain, targets),
        is_eager(key, network, evidence, *jax.tree.leaves(proposal)),
        progress or no_progress,
        None if num_samples is None else whole_number("num_samples", num_samples, most=MAX_SAMPLES),
        None if target_stderr is None else positive_number("target_stderr", target_stderr),
        None if time_limit is None else positive_number("time_limit", time_limit),
        None if max_table_size is None else whole_number("max_table_size", max_table_size),
        None if cutset is None else domain.indices(cutset),
        checked_mesh(mesh),
    )
    if time_limit is not None and not request.eager:
        raise JaxbnError(
            "time_limit needs a clock, so it cannot be traced. Use target_stderr or num_samples."
        )
    # All that decides how a sampled answer is differentiated.
    rules = (
        structure_of(network),
        request.targets,
        request.stopping(),
        *mentioned(evidence),
        *evidence.likelihoods,
    )
    posterior = as_one_program(
        lambda: _within_range(answer(request, method, proposal), request), rules
    )
    if request.eager:
        report_posterior(posterior, network, evidence)
        _report_precision(posterior, request.target_stderr)
    return to_device(without_cause(posterior))


def check_method(
    network: Model, method: str, proposal: ProposalLike | None, cutset: object
) -> None:
    check_choice("method", method, METHODS)
    if proposal is not None and method != "auto":
        raise JaxbnError(f"Give a proposal or a method, not both: {quoted(method)} has its own.")
    if cutset is not None and method != "collapsed":
        raise JaxbnError("A cutset applies only with the method 'collapsed'.")
    if method in ("ais_bn", "epis_bn", "likelihood_weighting", "rejection"):
        require_directed(network, f"The method {quoted(method)}")


def answer(request: Request, method: str, proposal: ProposalLike | None) -> Posterior:
    if not structure_of(request.model).tabular:
        return row_by_row(request, lambda one: answer_hybrid(one, method, proposal))
    if proposal is not None:
        return by_importance(request, "importance", proposal)
    if method == "auto":
        return automatic(request)
    if method == "exact":
        return by_elimination(request)
    if method in ("likelihood_weighting", "rejection"):
        return by_importance(request, method)
    one_case = {
        "mini_bucket": by_mini_bucket,
        "collapsed": by_collapsing,
        "ais_bn": _by_ais_bn,
        "epis_bn": _by_epis_bn,
    }
    return row_by_row(request, one_case[method])


def _within_range(posterior: Posterior, request: Request) -> Posterior:
    """No probability is above one, and none that the floats could not hold goes unmentioned."""
    model, evidence, log_evidence = request.model, request.evidence, posterior.log_evidence
    structure = structure_of(model)
    if structure.directed and not structure.domain.continuous:
        excess = held_constant(log_evidence) - log_ceiling(evidence)
        log_evidence = log_evidence - namespace(excess).where(excess > 0, excess, 0)
    is_lost = underflow_matters(model, evidence, log_evidence)
    status = with_cause(posterior.status, is_lost, Cause.ROUNDING)
    return dataclasses.replace(posterior, log_evidence=log_evidence, status=status)


def _by_ais_bn(request: Request) -> Posterior:
    learning_key, key = jax.random.split(request.key)
    proposal = ais_bn_proposal(learning_key, cast(Network, request.model), request.evidence)
    return by_importance(request._replace(key=key), "ais_bn", proposal)


def _by_epis_bn(request: Request) -> Posterior:
    return by_importance(
        request, "epis_bn", epis_bn_proposal(cast(Network, request.model), request.evidence)
    )


def _report_precision(posterior: Posterior, target_stderr: float | None) -> None:
    if target_stderr is None:
        return
    worst = np.asarray(posterior._stderr)[np.asarray(posterior.status) == Status.OK].max(initial=0)
    if worst > target_stderr:
        warn(
            f"The draws or the time ran out at a standard error of {worst:.2g}, above the "
            f"target of {target_stderr:g}. Allow more of them."
        )
