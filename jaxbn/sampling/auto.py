"""The method "auto": exact where that fits, and otherwise the best proposal that trials find."""

import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxbn.core.status import Status
from jaxbn.exact.plan import DEFAULT_MAX_TABLE_SIZE
from jaxbn.exact.problem import one_case
from jaxbn.model.network import Network
from jaxbn.proposals.elimination import (
    DEFAULT_MINI_BUCKET_SIZE,
    elimination_proposal,
    mini_bucket_plan,
)
from jaxbn.proposals.epis import epis_bn_proposal
from jaxbn.proposals.proposal import Proposal
from jaxbn.sampling.ais_bn import ais_bn_proposal
from jaxbn.sampling.by_elimination import by_elimination, exact_solver
from jaxbn.sampling.by_importance import by_importance
from jaxbn.sampling.posterior import Posterior
from jaxbn.sampling.request import DEFAULT_SAMPLES, Request, no_progress
from jaxbn.sampling.rows import row_by_row

_TABLE_SIZES = (2**16, 2**20, 2**22)  # tried in turn, until one gives a good proposal
_TRIAL_DRAWS = 2**15
_GOOD_ESS_SHARE = 0.2
_WANTED_ESS = 100_000  # a standard error of at most 0.0016 for a probability
_MOST_NODE_DRAWS = 2 * 10**9


def automatic(request: Request) -> Posterior:
    solver = exact_solver(request)
    if solver.plan.fits(request.max_table_size or DEFAULT_MAX_TABLE_SIZE):
        return by_elimination(request, solver)
    if request.evidence.batch_shape:  # a case alone may fit, since its evidence simplifies it
        return row_by_row(request, automatic)
    if not request.eager:  # traced code cannot look at a trial before it chooses
        return by_mini_bucket(request)
    proposal, ess_share = _best_proposal(request)
    if request.num_samples is None and request.target_stderr is None and request.time_limit is None:
        most = _MOST_NODE_DRAWS // len(request.targets.domain) if ess_share > 0 else 0
        wanted = math.ceil(_WANTED_ESS / max(ess_share, 1e-9))
        request = request._replace(num_samples=max(min(wanted, most), DEFAULT_SAMPLES))
    return by_importance(request, proposal.method, proposal)


def by_mini_bucket(request: Request) -> Posterior:
    problem = one_case(request.model, request.evidence)
    plan = mini_bucket_plan(problem, request.max_table_size or DEFAULT_MINI_BUCKET_SIZE)
    return by_importance(
        request,
        "mini_bucket",
        elimination_proposal(request.model, request.evidence, problem, plan, "mini_bucket"),
    )


def _best_proposal(request: Request) -> tuple[Proposal, float]:
    """Trials have keys of their own, so that choosing by them does not bias the answer."""
    trial = request._replace(
        num_samples=_TRIAL_DRAWS, target_stderr=None, time_limit=None, progress=no_progress
    )
    trial_key, learning_key = jax.random.split(request.key)
    best: tuple[float, Proposal] | None = None
    for proposal in _candidates(request._replace(key=learning_key)):
        if proposal.log_upper_bound is not None and np.asarray(proposal.log_upper_bound) == -np.inf:
            return proposal, 0.0
        result = by_importance(trial._replace(key=trial_key), proposal.method, proposal)
        share = float(result.ess) / _TRIAL_DRAWS
        if result.status == Status.OK and share >= _GOOD_ESS_SHARE:
            return proposal, share
        share /= 1 if result.status == Status.OK else 10  # heavy tails make the ESS look too good
        if best is None or share > best[0]:
            best = share, proposal
    assert best is not None
    return best[1], best[0]


def _candidates(request: Request) -> Iterator[Proposal]:
    model, evidence = request.model, request.evidence
    problem, budget = one_case(model, evidence), request.max_table_size or _TABLE_SIZES[-1]
    for size in (*(size for size in _TABLE_SIZES if size < budget), budget):
        plan = mini_bucket_plan(problem, size)
        yield elimination_proposal(model, evidence, problem, plan, "mini_bucket")
        if plan.is_exact:
            return
    if isinstance(model, Network):
        yield epis_bn_proposal(model, evidence)
        yield ais_bn_proposal(request.key, model, evidence)
