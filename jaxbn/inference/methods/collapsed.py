"""Collapsed (Rao-Blackwellised) sampling: draw a cutset c, and sum the rest out exactly.

The cutset comes from the mini-bucket proposal that eliminates it last, and so draws it first.
"""

import collections
import dataclasses
import math
from typing import cast

from jaxbn.core.arrays import is_eager, is_traced
from jaxbn.engine.cases import as_cases
from jaxbn.engine.request import DEFAULT_SAMPLES, Request
from jaxbn.engine.source import Traits
from jaxbn.engine.sources.cutsets import CutsetSource
from jaxbn.engine.streaming import tallied
from jaxbn.exact.plan import DEFAULT_MAX_TABLE_SIZE
from jaxbn.exact.problem import Problem, one_case
from jaxbn.exact.solver import Solver
from jaxbn.model.evidence import is_valid
from jaxbn.model.validity import tables_are_valid
from jaxbn.montecarlo.gradients import refusing_gradients
from jaxbn.proposals.elimination import (
    DEFAULT_MINI_BUCKET_SIZE,
    elimination_proposal,
    mini_bucket_plan,
)
from jaxbn.proposals.proposal import Eliminated, eliminated_part
from jaxbn.results.posterior import Posterior

_TABLE_SIZE_PER_DRAW = 2**10  # when the caller sets no budget: every draw pays for these tables
_DEFAULT_WORK = 2 * 10**9  # table entries over all draws
_FEWEST_DRAWS = 1000


def by_collapsing(request: Request) -> Posterior:
    model, evidence, targets = request.model, request.evidence, request.targets
    if is_traced(model, evidence.likelihoods):
        model, likelihoods = refusing_gradients(
            (model, evidence.likelihoods), "The method 'collapsed' has no gradient. Use any other."
        )
        evidence = dataclasses.replace(evidence, likelihoods=likelihoods)
    solver = _solver(
        one_case(model, evidence, [*targets.variables, *(request.cutset or ())]), request
    )
    upstream = one_case(model, evidence, solver.clamped)
    plan = mini_bucket_plan(
        upstream, request.max_table_size or DEFAULT_MINI_BUCKET_SIZE, solver.clamped
    )
    proposal = elimination_proposal(
        model, evidence, upstream, plan, "collapsed", set(solver.clamped)
    )
    work = max(solver.plan.total, 1) + sum(targets.sizes)
    stopping = request.stopping(
        min(max(_DEFAULT_WORK // work, _FEWEST_DRAWS), DEFAULT_SAMPLES), 4 * work
    )
    source = CutsetSource(
        cases=as_cases(
            dataclasses.replace(evidence, likelihoods={}),
            is_valid(evidence) & tables_are_valid(model),
        ),
        buckets=cast(Eliminated, eliminated_part(proposal)).buckets,
        tables=solver.tables,
        solver=solver.with_tables([None] * len(solver.tables)),
        traits=Traits(is_compiled=not is_eager(), gives_probs=True),
    )
    return tallied(
        request, source, "collapsed", log_upper_bound=proposal.log_upper_bound, rule=stopping
    )


def _solver(problem: Problem, request: Request) -> Solver:
    """With the user's cutset, or with one grown until every table fits."""
    scopes = request.targets.scopes
    if request.cutset is not None:
        solver = Solver(problem, scopes, clamped=request.cutset, num_cases=_FEWEST_DRAWS)
        solver.plan.check_fits(request.max_table_size or DEFAULT_MAX_TABLE_SIZE)
        return solver
    budget = request.max_table_size or _TABLE_SIZE_PER_DRAW
    cutset: list[int] = []
    while not (solver := Solver(problem, scopes, clamped=cutset, num_cases=0)).plan.fits(budget):
        # The variable that is in most of what is too large.
        excess: dict[int, float] = collections.defaultdict(float)
        for cluster in solver.plan.clusters:
            over = max(math.log(solver.plan.entries(cluster.scope)) - math.log(budget), 1e-6)
            for variable in cluster.scope:
                excess[variable] += over * math.log(problem.sizes[variable]) ** 0.5
        cutset.append(max(excess, key=excess.__getitem__))
    return solver
