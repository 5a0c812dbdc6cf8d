"""Collapsed (Rao-Blackwellised) sampling: draw a cutset c, and sum the rest out exactly.

A draw's weight is P(c, e) / Q(c), and it contributes the exact P(target | c, e). Q is the
mini-bucket proposal that eliminates the cutset last, so that it draws the cutset first.
"""

import collections
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, is_traced, to_host
from jaxbn.core.buckets import Buckets, draw_buckets
from jaxbn.core.gradients import refusing_gradients
from jaxbn.core.random_bits import seed_words
from jaxbn.core.workers import in_parallel
from jaxbn.exact.plan import DEFAULT_MAX_TABLE_SIZE
from jaxbn.exact.problem import Problem, one_case
from jaxbn.exact.solver import Solver, side_by_side
from jaxbn.model.evidence import is_valid
from jaxbn.model.validity import tables_are_valid
from jaxbn.proposals.elimination import (
    DEFAULT_MINI_BUCKET_SIZE,
    elimination_proposal,
    mini_bucket_plan,
)
from jaxbn.sampling.moments import means, moments_of, no_moments
from jaxbn.sampling.posterior import Posterior, sampled_posterior
from jaxbn.sampling.request import DEFAULT_SAMPLES, Request, Stopping
from jaxbn.sampling.tally import HostLoop, Tally, add_round, is_finished

_TABLE_SIZE_PER_DRAW = 2**10  # when the caller sets no budget: every draw pays for these tables
_DEFAULT_WORK = 2 * 10**9  # table entries over all draws
_FEWEST_DRAWS = 1000
_DRAWS_AT_ONCE = 2048


def by_collapsing(request: Request) -> Posterior:
    model, evidence, targets = request.model, request.evidence, request.targets
    if is_traced(model, evidence.likelihoods):
        model, likelihoods = refusing_gradients(
            (model, evidence.likelihoods), "The method 'collapsed' has no gradient. Use any other."
        )
        evidence = type(evidence)(evidence.codes, likelihoods, evidence._domain)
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
    run = _on_host if request.eager else _traced
    sums = run(request, solver, proposal._buckets, stopping)
    status = sums.summary.status(sums.largest, is_valid(evidence) & tables_are_valid(model))
    return sampled_posterior(
        means(sums),
        sums.summary,
        status,
        request,
        "collapsed",
        proposal.log_upper_bound,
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


@functools.partial(jax.jit, static_argnums=(3, 4))
def _draw(
    buckets: Buckets, key: Key, first: Array, num_variables: int, count: int
) -> tuple[Array, Array]:
    return draw_buckets(
        buckets, seed_words(key), first, jnp.zeros((num_variables, count), jnp.int16)
    )


def _on_host(
    request: Request, solver: Solver, buckets: Buckets | None, stopping: Stopping
) -> Tally:
    def draw(first: int) -> tuple[Array, Array]:
        return to_host(
            _draw(
                buckets, request.key, np.int32(first), len(request.targets.domain), _DRAWS_AT_ONCE
            )
        )

    def solve(cutsets: np.ndarray) -> tuple[Array, Array]:
        log_joint, posteriors = solver.solve(
            dict(zip(solver.clamped, cutsets.T.astype(int), strict=True)), {}
        )
        return np.broadcast_to(log_joint, len(cutsets)), side_by_side(posteriors, len(cutsets))

    def part(first: int) -> Tally:
        states, log_weights = (drawn[..., : stopping.num_samples - first] for drawn in draw(first))
        # A concentrated posterior repeats its cutsets, and each needs solving only once.
        cutsets, copies = np.unique(states[list(solver.clamped)].T, axis=0, return_inverse=True)
        size, copies = min(solver.block_size, _DRAWS_AT_ONCE // 2), copies.ravel()
        pieces = np.array_split(cutsets, -(-len(cutsets) // size))
        solved = (in_parallel if size > 1 else map)(solve, pieces)
        log_joint, posteriors = map(np.concatenate, zip(*solved, strict=True))
        return moments_of(log_weights + log_joint[copies], posteriors[copies], len(copies))

    draw(0)  # compiles before the clock starts
    return HostLoop(stopping, request.progress, request.mesh).add(
        to_host(no_moments(sum(request.targets.sizes))),
        ([part(first)] for first in range(0, stopping.num_samples, _DRAWS_AT_ONCE)),
        lambda total: is_finished(total, means, stopping),
    )


def _traced(request: Request, solver: Solver, buckets: Buckets | None, stopping: Stopping) -> Tally:
    size = max(2, min(solver.block_size, stopping.num_samples + 1) // 2 * 2)

    def part(span: tuple[Array, Array], key: Key, buckets: Buckets, tables: list[Array]) -> Tally:
        first, stop = span
        states, log_weights = _draw(buckets, key, first, len(request.targets.domain), size)
        log_joint, posteriors = solver.with_tables(tables).solve(
            {v: states[v].astype(jnp.int32) for v in solver.clamped}, {}
        )
        log_weights = jnp.where(jnp.arange(size) < stop - first, log_weights + log_joint, -np.inf)
        return moments_of(log_weights, jnp.asarray(side_by_side(posteriors, size)), stop - first)

    def end_of(first: Array) -> Array:
        return jnp.minimum(first + size, stopping.num_samples)

    def is_done(total: Tally) -> Array:
        return is_finished(total, means, stopping)

    shared = request.key, buckets, solver.tables
    return loops.while_loop(
        lambda total: ~is_done(total),
        lambda total: add_round(total, part, shared, end_of, is_done, request.mesh),
        no_moments(sum(request.targets.sizes)),
    )
