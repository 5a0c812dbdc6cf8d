"""Answering a query exactly."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import AnyArray, Array, as_rows, float_dtype, is_traced, namespace
from jaxbn.core.devices import gathered, split_rows
from jaxbn.core.status import Status
from jaxbn.core.workers import in_parallel
from jaxbn.engine.request import Request
from jaxbn.exact.plan import DEFAULT_MAX_TABLE_SIZE
from jaxbn.exact.problem import mentioned, one_case
from jaxbn.exact.solver import Solver, side_by_side
from jaxbn.model.evidence import UNOBSERVED, Evidence, case_at, domain_of, is_valid, state_weights
from jaxbn.model.validity import tables_are_valid
from jaxbn.results.posterior import Posterior


def exact_solver(request: Request) -> Solver:
    """One case is simplified by its evidence. A batch shares a plan, and brings evidence to it."""
    model, evidence, targets = request.model, request.evidence, request.targets
    if not evidence.batch_shape:
        return Solver(one_case(model, _made_safe(evidence), targets.variables), targets.scopes)
    evidenced, clamped = mentioned(_made_safe(evidence)), []
    if not is_traced(evidence):
        rows = evidence.codes[is_valid(evidence)]
        soft = targets.domain.indices(evidence.likelihoods)
        clamped = [
            index
            for index in evidenced
            if index not in soft and (rows[:, index] != UNOBSERVED).all()
        ]
    problem = one_case(model, model.evidence(), [*targets.variables, *evidenced])
    weighted = sorted(set(evidenced) - set(clamped))
    return Solver(
        problem,
        targets.scopes,
        clamped=clamped,
        weighted=weighted,
        num_cases=math.prod(evidence.batch_shape),
    )


def by_elimination(request: Request, solver: Solver | None = None) -> Posterior:
    solver, evidence = solver or exact_solver(request), request.evidence
    solver.plan.check_fits(request.max_table_size or DEFAULT_MAX_TABLE_SIZE)
    shape, valid = evidence.batch_shape, is_valid(evidence) & tables_are_valid(request.model)
    rows = as_rows(_made_safe(evidence), shape)

    in_blocks = _traced_blocks if is_traced(request.model, evidence) else _host_blocks
    log_evidence, probs = in_blocks(solver, rows, request)
    xp = namespace(log_evidence, probs, valid)
    valid = valid & (log_evidence.reshape(shape) < np.inf)
    log_evidence, probs = (
        xp.where(valid, log_evidence.reshape(shape), np.nan),
        probs.reshape(*shape, -1),
    )
    status = xp.where(log_evidence == -np.inf, Status.NO_WEIGHT.value, Status.OK.value)
    status = xp.where(valid, status, Status.INVALID_INPUT.value).astype(np.int32)
    blank = xp.where(status == Status.OK.value, 0.0, np.nan).astype(probs.dtype)
    return Posterior(
        log_evidence=log_evidence,
        log_evidence_stderr=blank,
        ess=xp.where(status == Status.NO_WEIGHT.value, 0, blank + np.inf),
        num_samples=xp.zeros(shape, np.int32),
        status=status,
        log_upper_bound=None,
        _probs=probs + blank[..., None],
        _stderr=xp.broadcast_to(blank[..., None], probs.shape),
        _layout=request.targets,
        method="exact",
    )


def _made_safe(evidence: Evidence) -> Evidence:
    """Invalid cases emptied, so that they spoil neither the plan nor the arithmetic."""
    valid = is_valid(evidence)[..., None]
    likelihoods = {
        name: namespace(valid).where(valid, weights, 1.0)
        for name, weights in evidence.likelihoods.items()
    }
    # Known codes stay known when only likelihoods are traced, since they shrink the plan.
    in_range = is_valid(Evidence(evidence.codes, {}, domain_of(evidence)))[..., None]
    return Evidence(
        namespace(in_range).where(in_range, evidence.codes, UNOBSERVED),
        likelihoods,
        domain_of(evidence),
    )


def _solve(solver: Solver, block: Evidence) -> tuple[Array, Array]:
    states = {index: block.codes[:, index].clip(min=0) for index in solver.clamped}
    weights = {index: state_weights(block, index).T for index in solver.weighted}
    with np.errstate(invalid="ignore"):  # bad tables are reported through the status
        log_evidence, posteriors = solver.solve(states, weights)
    count, xp = len(block.codes), namespace(log_evidence)
    return xp.broadcast_to(log_evidence, (count,)), side_by_side(posteriors, count)


def _host_blocks(solver: Solver, rows: Evidence, request: Request) -> tuple[AnyArray, AnyArray]:
    count, size = len(rows.codes), solver.block_size
    log_evidence, probs = (
        np.empty(count),
        np.empty((count, sum(request.targets.sizes)), float_dtype()),
    )

    def fill(start: int) -> int:
        block = slice(start, start + size)
        log_evidence[block], probs[block] = _solve(solver, case_at(rows, block))
        return min(start + size, count)

    # Two huge cases at once would double the memory that the budget allows.
    for done in (in_parallel if size > 1 and count > size else map)(fill, range(0, count, size)):
        request.progress(done / count)
    return log_evidence, probs


def _traced_blocks(solver: Solver, rows: Evidence, request: Request) -> tuple[Array, Array]:
    def own_rows(rows: Evidence, tables: list[Array]) -> tuple[Array, Array]:
        solve = functools.partial(_solve, solver.with_tables(tables))
        count, size = len(rows.codes), solver.block_size
        if count <= size:
            return solve(rows)
        blocks = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
        results = lax.map(solve, jax.tree.map(lambda leaf: jnp.asarray(leaf)[blocks], rows))
        return jax.tree.map(lambda leaf: leaf[:count], as_rows(results, blocks.shape))

    mesh = request.mesh if request.evidence.batch_shape else None
    return gathered(mesh, split_rows(mesh, own_rows, rows, solver.tables))
