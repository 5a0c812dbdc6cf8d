"""The source that draws a cutset c from buckets alone, and sums the other variables out.

A draw's weight is P(c, e) / Q(c), and it contributes the exact P(target | c, e).
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, Key, to_host
from jaxbn.core.workers import in_parallel
from jaxbn.engine.cases import Case
from jaxbn.engine.source import Chunk, Traits
from jaxbn.exact.solver import Solver, side_by_side
from jaxbn.montecarlo.buckets import Buckets, draw_buckets
from jaxbn.montecarlo.random_bits import seed_words

_DRAWS_AT_ONCE = 2048


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CutsetSource:
    cases: Case
    buckets: Buckets
    tables: list[Array]
    solver: Solver = field(metadata={"static": True})  # without its tables
    traits: Traits = field(metadata={"static": True})

    scout = None

    def chunk_size(self, num_samples: int) -> int:
        most = self.solver.block_size if self.traits.is_compiled else _DRAWS_AT_ONCE
        return max(2, min(most, num_samples + 1) // 2 * 2)

    def drawer(self, case: Case, key: Key, size: int) -> "CutsetDrawer":
        return CutsetDrawer(self, case, key, size)


class CutsetDrawer:
    def __init__(self, source: CutsetSource, case: Case, key: Key, size: int) -> None:
        self._source, self._seed = source, seed_words(key, case.stream)
        self._solver, self._shape = (
            source.solver.with_tables(source.tables),
            (len(case.codes), size),
        )

    def blank(self) -> AnyArray:
        return np.zeros(self._shape, np.int16)

    def draw(self, room: Array, first: AnyArray) -> Chunk:
        states, log_weights = _draw(self._source.buckets, self._seed, first, room)
        rows = np.array(self._solver.clamped, int)
        if self._source.traits.is_compiled:
            log_joint, probs = self._solved(states[rows].T)
            return Chunk(states, log_weights + log_joint, probs=jnp.asarray(probs))
        # A concentrated posterior repeats its cutsets, and each needs solving only once.
        cutsets, copies = np.unique(np.asarray(states)[rows].T, axis=0, return_inverse=True)
        size, copies = min(self._solver.block_size, _DRAWS_AT_ONCE // 2), copies.ravel()
        pieces = np.array_split(cutsets, -(-len(cutsets) // size))
        solved = (in_parallel if size > 1 else map)(self._solved, pieces)
        log_joint, probs = map(np.concatenate, zip(*solved, strict=True))
        return Chunk(states, to_host(log_weights) + log_joint[copies], probs=probs[copies])

    def _solved(self, cutsets: AnyArray) -> tuple[AnyArray, AnyArray]:
        states = dict(zip(self._solver.clamped, cutsets.T.astype(np.int32), strict=True))
        log_joint, posteriors = self._solver.solve(states, {})
        return log_joint + np.zeros(len(cutsets)), side_by_side(posteriors, len(cutsets))


_draw = jax.jit(draw_buckets)
