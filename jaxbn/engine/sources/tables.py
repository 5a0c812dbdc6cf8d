"""The source for a network of tables. It draws from a proposal's buckets, and then from tables."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, Key, namespace, safe_log, take
from jaxbn.core.lookup import flattened, segment_maxima
from jaxbn.core.schedule import chunk_size, steps_where
from jaxbn.engine.accepting import accepted_weights
from jaxbn.engine.cases import Case, soft_variables
from jaxbn.engine.request import Request
from jaxbn.engine.source import Chunk, Traits
from jaxbn.engine.sources import table_kernel as kernel
from jaxbn.engine.sources.table_program import TableProgram, negated, table_program
from jaxbn.model.base import structure_of, tables_of
from jaxbn.model.evidence import UNOBSERVED
from jaxbn.montecarlo.buckets import draw_buckets
from jaxbn.montecarlo.categorical import thresholds
from jaxbn.montecarlo.random_bits import seed_words
from jaxbn.proposals.resolving import Proposed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableSource:
    """Autodiff cannot see its draws, so `engine.scores` gives their gradients."""

    cases: Case
    program: TableProgram

    traits = Traits(is_cheap=True)
    scout = None

    def chunk_size(self, num_samples: int) -> int:
        return chunk_size(len(self.program.wanted), num_samples)

    def drawer(self, case: Case, key: Key, size: int) -> "TableDrawer":
        return TableDrawer(self.program, case, key, size)

    def with_proposal(self, stacks: Sequence[Array]) -> "TableSource":
        """With new values for the proposal's tables, which are the tail of the flat arrays."""
        draws, factors = self.program.draws, self.program.factors
        own = len(draws.thresholds) - sum(stack.size for stack in stacks)
        cuts = flattened([draws.thresholds[:own], *map(thresholds, stacks)])
        logs = flattened([factors.log_values[:own], *(negated(safe_log(s)) for s in stacks)])
        draws, factors = (
            dataclasses.replace(draws, thresholds=cuts),
            factors._replace(log_values=logs),
        )
        return TableSource(
            self.cases, dataclasses.replace(self.program, draws=draws, factors=factors)
        )


def table_source(request: Request, cases: Case, proposed: Proposed, rejects: bool) -> TableSource:
    structure, tables = structure_of(request.model), tables_of(request.model)
    soft, wanted = soft_variables(request.evidence), request.targets.variables or structure.order
    program = table_program(structure, tables, proposed, soft, wanted, rejects=rejects)
    cases = cases._replace(valid=cases.valid & program.valid)
    if not proposed.scopes and proposed.eliminated is None and not rejects:
        cases = cases._replace(log_bound=cases.log_scale + _log_peak_weight(tables, cases.codes))
    return TableSource(cases, program)


def _log_peak_weight(tables: Sequence[Array], codes: Array) -> Array:
    """The most that the observed states can give a likelihood weight."""
    starts = np.cumsum([0, *(table.shape[-1] for table in tables)])
    states = [at + np.arange(t.size) % t.shape[-1] for at, t in zip(starts, tables, strict=False)]
    peaks = segment_maxima(flattened(tables), flattened(states), int(starts[-1]))
    xp = namespace(peaks, codes)
    observed = xp.asarray(peaks)[starts[:-1] + codes.clip(min=0)]
    return safe_log(xp.where(codes == UNOBSERVED, 1.0, observed)).sum(axis=-1)


def work_of(program: TableProgram, case: Case) -> kernel.Work:
    """Picks, on the device, the steps that the targets and this case's evidence depend on."""
    observed, owner = case.codes >= 0, program.factor_owner
    needed = _with_ancestors(program, program.wanted | observed)
    drawn = needed if program.rejects else needed & ~observed & ~program.in_buckets
    counts = jnp.where(take(observed, owner), program.counts_if_observed, program.counts_if_drawn)
    draws, factors = _with_likelihoods(program, case.log_likelihoods)
    draw_steps = steps_where(take(drawn, program.draws.variable))
    return kernel.Work(draws, draw_steps, factors, steps_where(take(needed, owner) & counts))


class TableDrawer:
    def __init__(self, program: TableProgram, case: Case, key: Key, size: int) -> None:
        self._program, self._case, self._size = program, case, size
        self._seed, self._work = seed_words(key, case.stream), work_of(program, case)

    def blank(self) -> Array:
        codes = jnp.maximum(self._case.codes, 0).astype(self._program.state_dtype)
        return jnp.broadcast_to(codes[:, None], (len(codes), self._size))

    def draw(self, room: Array, first: AnyArray) -> Chunk:
        draws, draw_steps, factors, factor_steps = self._work
        log_weights: Array = jnp.zeros(self._size, factors.log_values.dtype)
        if self._program.buckets is not None:
            room, log_weights = draw_buckets(self._program.buckets, self._seed, first, room)
        states = kernel.draw(draws, draw_steps, self._seed, first, room)
        log_weights = kernel.weigh(factors, factor_steps, states, log_weights)
        if self._program.rejects:
            return Chunk(
                states, accepted_weights(self._case, states, log_weights, self._seed, first)
            )
        return Chunk(states, log_weights + self._case.log_scale)

    def softened_weights(self, chunk: Chunk, log_zero: float) -> Array:
        """The log weights of draws from tables, with `log_zero` in place of each factor of zero."""
        logs, start = self._work.factors.log_values, jnp.full(self._size, self._case.log_scale)
        factors = self._work.factors._replace(log_values=jnp.where(logs == -np.inf, log_zero, logs))
        return kernel.weigh(factors, self._work.factor_steps, chunk.values, start)


def _with_ancestors(program: TableProgram, needed: Array) -> Array:
    def mark_parents(needed: Array, children: Array) -> tuple[Array, None]:
        marks = take(needed, children)[..., None]
        return needed.at[take(program.parents, children)].max(marks), None

    return loops.scan(mark_parents, needed, program.children_first)[0]


def _with_likelihoods(
    program: TableProgram, log_likelihoods: Array
) -> tuple[kernel.Draws, kernel.Factors]:
    """Draw each soft variable from P(x | parents) L(x), rescaled; the row's sum is its weight."""
    cuts, log_sums = [program.draws.thresholds], []
    for log_rows, likelihood_start in program.tilts:
        tilted = log_rows + take(
            log_likelihoods, likelihood_start[:, None] + jnp.arange(log_rows.shape[1])
        )
        log_sums.append(jax.nn.logsumexp(tilted, axis=1))
        is_empty = (log_sums[-1] == -np.inf)[:, None]
        cuts.append(thresholds(jax.nn.softmax(jnp.where(is_empty, log_rows, tilted))))
    log_values = jnp.concatenate([program.factors.log_values, log_likelihoods, *log_sums])
    all_cuts = jnp.concatenate([part.ravel() for part in cuts])
    draws = dataclasses.replace(program.draws, thresholds=all_cuts)
    return draws, program.factors._replace(log_values=log_values)
