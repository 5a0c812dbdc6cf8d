"""`query`: posterior marginals with error bars, keeping no draws."""

from collections.abc import Iterable

import numpy as np

from jaxbn.core.arrays import Key, namespace, to_device
from jaxbn.core.errors import JaxbnError, positive_number, quoted, suggest, warn, whole_number
from jaxbn.core.status import Status
from jaxbn.model.network import Network, structure_of
from jaxbn.model.observations import EvidenceLike
from jaxbn.proposals.tables import ProposalLike
from jaxbn.sampling.job import Job, prepare
from jaxbn.sampling.kernel import MAX_SAMPLES, PATIENCE
from jaxbn.sampling.posterior import Posterior
from jaxbn.sampling.reporting import report
from jaxbn.sampling.stream import Progress, Stopping, shares, stream
from jaxbn.sampling.tally import Tally
from jaxbn.sampling.targets import Target, Targets, read_targets

METHODS = ("auto", "likelihood_weighting", "rejection")
DEFAULT_SAMPLES = 100_000

_MOST_NODE_DRAWS_UNASKED = 2 * 10**10


def query(
    key: Key,
    network: Network,
    evidence: EvidenceLike = None,
    *,
    targets: str | Iterable[Target] | None = None,
    method: str = "auto",
    proposal: ProposalLike | None = None,
    num_samples: int | None = None,
    target_stderr: float | None = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Posterior:
    """Posterior marginals and log P(e), in memory that does not grow with the number of draws.

    Args:
        key: a JAX random key.
        network: the model.
        evidence: one case or a batch, in any form that `Network.evidence` takes or gives.
        targets: the variables wanted, by default all. A tuple of names among them asks for their
            joint distribution. Only ancestors of the targets and the evidence are drawn.
        method: "auto", "likelihood_weighting" or "rejection".
        proposal: draw from this, as `importance_sample` does, in place of a `method`.
        num_samples: the number of draws, counting rejected ones; by default 100,000. With
            `target_stderr` or `time_limit` it is the most to draw, and its default is far higher.
        target_stderr: stop once every probability's standard error is at most this.
        time_limit: stop after about this many seconds of drawing. Not available under `jit`.
        progress: called now and then with the fraction done. Not called under `jit`.

    >>> import jax, jaxbn
    >>> post = query(jax.random.key(0), jaxbn.example("fire_alarm"), {"smoke": "yes"})
    >>> bool(abs(post["fire"][1] - 0.47619) < 0.03)
    True
    """
    layout = read_targets(structure_of(network).domain, targets)
    method = _chosen_method(method, proposal)
    stopping = _stopping(num_samples, target_stderr, time_limit, len(layout.domain))
    job = prepare(
        key, network, evidence, proposal, wanted=layout.variables, rejects=method == "rejection"
    )
    if time_limit is not None and not job.eager:
        raise JaxbnError(
            "time_limit needs a clock, so it cannot be traced. Use target_stderr or num_samples."
        )
    posterior = _posterior(stream(job, layout, stopping, progress), job, layout, method)
    if job.eager:
        report(posterior.status, posterior.ess, posterior.num_samples)
        _report_precision(posterior, stopping)
    return posterior


def _chosen_method(method: str, proposal: ProposalLike | None) -> str:
    if method not in METHODS:
        raise JaxbnError(
            f"There is no method {quoted(method)}. {suggest(method, METHODS, 'methods')}"
        )
    if proposal is None:
        return "likelihood_weighting" if method == "auto" else method
    if method != "auto":
        raise JaxbnError(
            f"Give a proposal or a method, not both: {quoted(method)} has its own proposal."
        )
    return "importance"


def _stopping(
    num_samples: int | None,
    target_stderr: float | None,
    time_limit: float | None,
    num_variables: int,
) -> Stopping:
    if target_stderr is not None:
        target_stderr = positive_number("target_stderr", target_stderr)
    if time_limit is not None:
        time_limit = positive_number("time_limit", time_limit)
    if num_samples is not None:
        most = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    elif time_limit is not None:
        most = MAX_SAMPLES
    elif target_stderr is not None:
        most = min(max(_MOST_NODE_DRAWS_UNASKED // num_variables, PATIENCE), MAX_SAMPLES)
        return Stopping(most, PATIENCE, target_stderr, None)
    else:
        most = DEFAULT_SAMPLES
    return Stopping(most, most, target_stderr, time_limit)


def _posterior(counts: Tally, job: Job, layout: Targets, method: str) -> Posterior:
    xp, summary = namespace(counts), counts.summary
    valid = xp.asarray(job.cases.valid)
    probs, stderr = shares(counts, layout.sizes)
    stderr = xp.where(layout.settled_by(job.evidence), 0 * stderr, stderr)
    posterior = Posterior(
        log_evidence=xp.where(valid, summary.log_mean, np.nan),
        log_evidence_stderr=xp.where(valid, summary.log_mean_stderr, np.nan),
        ess=xp.where(valid, summary.ess, np.nan),
        num_samples=summary.count,
        status=summary.status(valid),
        _probs=probs,
        _stderr=stderr,
        _layout=layout,
        method=method,
    )
    return to_device(posterior)


def _report_precision(posterior: Posterior, stopping: Stopping) -> None:
    if stopping.target_stderr is None:
        return
    worst = np.asarray(posterior._stderr)[np.asarray(posterior.status) == Status.OK].max(initial=0)
    if worst > np.float32(stopping.target_stderr):
        warn(
            f"The draws or the time ran out at a standard error of {worst:.2g}, above the "
            f"target of {stopping.target_stderr:g}. Allow more of them."
        )
