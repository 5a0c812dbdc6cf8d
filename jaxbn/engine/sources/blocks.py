"""The source for a long run on a network of tables, which draws blocks of variables at once.

Its tables cost about as much to build as some thousands of draws, and have to be compiled. So a
short run does without, and the longer the run, the larger the blocks.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, Key, is_eager
from jaxbn.core.lookup import Addresses, Scope
from jaxbn.core.packing import Packed
from jaxbn.core.schedule import on_accelerator
from jaxbn.core.workers import outermost_jit
from jaxbn.engine.cases import Case
from jaxbn.engine.source import Chunk
from jaxbn.engine.sources import block_kernel as kernel
from jaxbn.engine.sources.block_kernel import BlockTables
from jaxbn.engine.sources.block_plan import BlockPlan, block_plan
from jaxbn.engine.sources.table_program import TableProgram
from jaxbn.engine.sources.tables import TableSource, work_of
from jaxbn.montecarlo.random_bits import seed_words

_LEAST_NODE_DRAWS = 2**25
_ENTRIES_FROM_DRAWS = {2**15: 2**10, 2**17: 2**12, 2**20: 2**13}  # a block's, for so long a run
_NODE_DRAWS_PER_ENTRY, _MOST_ENTRIES = 32, 2**24


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockSource(TableSource):
    plan: BlockPlan
    tables: BlockTables | None = None  # one case's, once it is `prepared`

    def drawer(self, case: Case, key: Key, size: int) -> Any:
        return BlockDrawer(self, case, key, size)


class BlockDrawer:
    """Its chunks' values are `Packed`."""

    def __init__(self, source: BlockSource, case: Case, key: Key, size: int) -> None:
        self._plan, self._case, self._size = source.plan, case, size
        self._seed, self._work = seed_words(key, case.stream), work_of(source.program, case)
        self._tables = source.tables or _tables(source.program, source.plan, case)

    def blank(self) -> Packed:
        packing, rows = self._plan.packing, len(self._plan.bits)
        terms = (jnp.maximum(self._case.codes, 0) * packing.stride).astype(np.uint8)
        joint = jnp.zeros(rows, np.uint8).at[packing.row].add(terms)
        return Packed(jnp.broadcast_to(joint[:, None], (rows, self._size)), packing)

    def draw(self, room: Packed, first: AnyArray) -> Chunk:
        states = kernel.draw(self._plan, self._tables, self._seed, first, room)
        log_weights = kernel.log_weights(self._plan, self._tables, self._work, states)
        return Chunk(cast(Array, states), log_weights + self._case.log_scale)


def in_blocks(source: TableSource, sizes: tuple[int, ...], count: int) -> TableSource:
    """`source` in blocks, if they pay for themselves in `count` draws of each case."""
    program, work = source.program, count * len(sizes)
    budgets = [entries for least, entries in _ENTRIES_FROM_DRAWS.items() if count >= least]
    if work < _LEAST_NODE_DRAWS or not budgets or program.buckets or program.rejects:
        return source
    drawn = _scopes(program.draws.rows._replace(arity=program.draws.rows.arity + 1))
    owners = np.asarray(program.factor_owner).tolist()
    factors = tuple(zip(owners, _scopes(program.factors.entries), strict=True))
    for budget in reversed(budgets):
        plan = block_plan(drawn, factors, sizes, budget, on_accelerator())
        if plan and plan.num_entries <= min(work // _NODE_DRAWS_PER_ENTRY, _MOST_ENTRIES):
            return BlockSource(source.cases, program, plan)
    return source


def prepared(source: Any, case: Case) -> Any:
    """With what it needs for this case built now, and not by each drawer."""
    if not isinstance(source, BlockSource) or source.tables is not None:
        return source
    build = outermost_jit(_tables) if is_eager() else _tables
    return dataclasses.replace(source, tables=build(source.program, source.plan, case))


def _tables(program: TableProgram, plan: BlockPlan, case: Case) -> BlockTables:
    return kernel.block_tables(plan, work_of(program, case), jnp.maximum(case.codes, 0))


def _scopes(where: Addresses) -> tuple[Scope, ...]:
    variables, arities = where.variable.tolist(), where.arity.tolist()
    return tuple(tuple(its[:arity]) for its, arity in zip(variables, arities, strict=True))
