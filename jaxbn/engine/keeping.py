"""Keeping the draws of any source. Across a mesh, each device keeps its own."""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, empty_for_device, is_eager
from jaxbn.core.devices import gathered, split_draws
from jaxbn.core.packing import unpacked
from jaxbn.core.workers import in_parallel, num_workers, outermost_jit
from jaxbn.engine.accepting import Accepted, Limits, Tried, first_accepted
from jaxbn.engine.batches import for_each_case
from jaxbn.engine.cases import Case
from jaxbn.engine.source import Chunk, Drawer, Source, without_cases
from jaxbn.engine.sources.blocks import prepared
from jaxbn.montecarlo.gradients import gradient_only

_BYTES_PER_PIECE, _MOST_CHUNKS, _BYTES_PER_FLOAT = 2**22, 16, 4


def kept_draws(source: Source, key: Key, count: int, mesh: Mesh | None) -> Chunk:
    """`weighted_draws` from the first. A long eager run of one case is shared among the cores."""
    chunk, (*batch, num_variables) = source.chunk_size(count), source.cases.codes.shape
    size = chunk * num_variables * (_BYTES_PER_FLOAT if source.traits.is_differentiable else 1)
    piece = chunk * max(min(_BYTES_PER_PIECE // size, _MOST_CHUNKS), 1)
    if batch or mesh is not None or not is_eager() or num_workers() == 1 or count <= piece:
        return weighted_draws(source, key, np.int32(0), count=count, mesh=mesh)
    source, guard = prepared(source, source.cases), source.traits.is_differentiable
    # Wider vectors could round real values otherwise, and stored experiments hold their digest.
    compiled = outermost_jit(_run_of_draws, "count", guard_reductions=guard, wide=not guard)
    start = compiled(np.int32(0), piece, source, key)  # compiles once, before the threads start
    whole = jax.tree.map(lambda x: empty_for_device((*x.shape[:-1], count), x.dtype), start)

    def fill(first: int) -> None:
        drawn = compiled(np.int32(first), piece, source, key) if first else start
        for room, part in zip(jax.tree.leaves(whole), jax.tree.leaves(drawn), strict=True):
            room[..., first : first + piece] = np.asarray(part)[..., : count - first]

    collections.deque(in_parallel(fill, range(0, count, piece)), maxlen=0)
    return jax.device_put(_with_one_flag(whole, None), may_alias=True)


@functools.partial(jax.jit, static_argnames=("count", "mesh"))
def weighted_draws(
    source: Source, key: Key, first: Array, *, count: int, mesh: Mesh | None = None
) -> Chunk:
    """The draws from index `first`, which is even, after any batch axes."""

    def own_run(offset: Array, count: int, first: Array, source: Source, key: Key) -> Chunk:
        return _run_of_draws(first + offset, count, source, key)

    return _with_one_flag(split_draws(mesh, own_run, count, first, source, key), mesh)


def _run_of_draws(first: Array, count: int, source: Source, key: Key) -> Chunk:
    chunk = source.chunk_size(count)

    def run(shared: tuple[Source, Key, Array], case: Case) -> Chunk:
        source, key, first = shared
        firsts = first + chunk * lax.iota(jnp.int32, -(-count // chunk))
        drawn = _in_chunks(source.drawer(case, key, chunk), firsts, count)
        return drawn._replace(log_weights=jnp.where(case.valid, drawn.log_weights, np.nan))

    shared = without_cases(source), key, first
    return for_each_case(run, shared, source.cases, source.traits, chunk)


def _in_chunks(drawer: Drawer, firsts: Array, count: int) -> Chunk:
    """The first `count` draws of the chunks. Each has the flag, so that all parts split alike."""
    blank = drawer.blank()
    size = blank.shape[1]
    if len(firsts) == 1:
        values, logs, flag, *_ = drawer.draw(blank, firsts[0])
        return Chunk(
            unpacked(values)[:, :count],
            logs[:count],
            flag if flag is None else jnp.full(count, flag),
        )

    def add_chunk(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Any]:
        values, log_weights, is_coarse, *_ = drawer.draw(carry[0], firsts[index])
        kept = lax.dynamic_update_slice_in_dim(carry[1], unpacked(values), index * size, 1)
        return (values, kept), (log_weights, is_coarse)

    start = blank, jnp.zeros((blank.shape[0], len(firsts) * size), blank.dtype)
    (_, kept), (logs, flags) = loops.scan(add_chunk, start, lax.iota(jnp.int32, len(firsts)))
    flags = None if flags is None else jnp.full(count, flags.any())
    return Chunk(kept[:, :count], logs.ravel()[:count], flags)


def _with_one_flag(drawn: Chunk, mesh: Mesh | None) -> Chunk:
    flags = drawn.is_coarse
    return drawn if flags is None else drawn._replace(is_coarse=gathered(mesh, flags.any(axis=-1)))


@functools.partial(jax.jit, static_argnames=("count", "mesh"))
def accepted_draws(
    source: Source, key: Key, limits: Limits, *, count: int, mesh: Mesh | None = None
) -> tuple[Accepted, Chunk | None]:
    """The first `count` that have weight, or as many as the limits allow. From a differentiable
    source, also those draws with log weights of zero that carry their gradient."""
    size, traits = source.chunk_size(16 * count), source.traits

    def tried(first: Array, drawer: Drawer) -> Tried:
        values, log_weights, *_ = drawer.draw(drawer.blank(), first)
        return Tried(values, log_weights > -np.inf, ~jnp.isnan(log_weights).any())

    def tried_indices(first: Array, source: Source, case: Case, key: Key) -> Tried:
        found = tried(first, source.drawer(case, key, size))
        return found._replace(states=first + lax.iota(jnp.int32, size)[None])

    def draw_again(
        offset: Array, share: int, indices: Array, source: Source, case: Case, key: Key
    ) -> Chunk:
        slots = offset + lax.iota(jnp.int32, share + -share % size).reshape(-1, size)
        return _in_chunks(source.drawer(case, key, size), indices.at[slots].get(mode="clip"), share)

    def run(shared: tuple[Source, Key, Limits], case: Case) -> tuple[Accepted, Chunk | None]:
        source, key, limits = shared
        limits, scored = Limits(*(jnp.where(case.valid, limit, 0) for limit in limits)), None
        if mesh is None and not traits.is_differentiable:
            drawer = source.drawer(case, key, size)
            found = first_accepted(lambda first: tried(first, drawer), count, limits, None)
        else:  # Only which tries passed leaves the loop. Each device then makes its share again.
            fixed = lax.stop_gradient((source, case))
            found = first_accepted(tried_indices, count, limits, mesh, *fixed, key)
            again = split_draws(mesh, draw_again, count, found.states[0], source, case, key)
            found = found._replace(states=again.values)
            if traits.is_differentiable:
                scores = gradient_only(again.log_weights)
                scored = _with_one_flag(again._replace(log_weights=scores), mesh)
        return found._replace(is_sound=found.is_sound & case.valid), scored

    return for_each_case(run, (without_cases(source), key, limits), source.cases, traits, size)
