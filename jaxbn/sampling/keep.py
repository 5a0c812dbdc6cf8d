"""Compiled loops that keep their draws. Across a mesh, each device keeps its own."""

import collections
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, empty_for_device, float_dtype
from jaxbn.core.devices import split_draws
from jaxbn.core.workers import in_parallel, num_workers, outermost_jit
from jaxbn.sampling.job import Job
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.program import Program
from jaxbn.sampling.rejection import Accepted, Limits, Tried, first_accepted
from jaxbn.sampling.sampler import Case, Sampler, for_each_case

_STATES_PER_PIECE, _MOST_CHUNKS_PER_PIECE = 2**22, 16
_NEVER = np.iinfo(np.int32).max


def kept_draws(job: Job, count: int, mesh: Mesh | None) -> tuple[Array, Array]:
    """`weighted_draws` from the first. A long eager run of one case is shared among the cores."""
    program, num_variables = job.program, len(job.program.wanted)
    chunk = chunk_size(num_variables, count)
    piece = chunk * min(
        max(_STATES_PER_PIECE // (chunk * num_variables), 1), _MOST_CHUNKS_PER_PIECE
    )
    is_plain = job.eager and mesh is None and not job.evidence.batch_shape
    if not is_plain or num_workers() == 1 or count <= piece:
        return weighted_draws(program, job.cases, job.key, np.int32(0), count=count, mesh=mesh)
    states = empty_for_device((num_variables, count), program.state_dtype)
    log_weights = empty_for_device((count,), float_dtype())
    compiled = outermost_jit(_run_of_draws, "count")

    def fill(first: int) -> None:
        drawn = compiled(np.int32(first), piece, program, job.cases, job.key)
        for whole, part in zip((states, log_weights), drawn, strict=True):
            whole[..., first : first + piece] = np.asarray(part)[..., : count - first]

    fill(0)  # compiles once, before the threads start
    collections.deque(in_parallel(fill, range(piece, count, piece)), maxlen=0)
    return jax.device_put((states, log_weights), may_alias=True)


@functools.partial(jax.jit, static_argnames=("count", "mesh"))
def weighted_draws(
    program: Program, cases: Case, key: Key, first: Array, *, count: int, mesh: Mesh | None = None
) -> tuple[Array, Array]:
    """States [variables, count] and log weights of the draws from index `first`, which is even."""

    def own_run(offset: Array, count: int, first: Array, *job: Any) -> tuple[Array, Array]:
        return _run_of_draws(first + offset, count, *job)

    return split_draws(mesh, own_run, count, first, program, cases, key)


def _run_of_draws(
    first: Array, count: int, program: Program, cases: Case, key: Key
) -> tuple[Array, Array]:
    chunk = chunk_size(len(program.wanted), count)

    def run(program: Program, case: Case, key: Key, first: Array) -> tuple[Array, Array]:
        firsts = first + chunk * lax.iota(jnp.int32, -(-count // chunk))
        states, log_weights = _in_chunks(Sampler(program, case, key, chunk), firsts, count)
        return states, jnp.where(case.valid, log_weights, np.nan)

    return for_each_case(run, chunk, program, cases, key, first)


def _in_chunks(sampler: Sampler, firsts: Array, count: int) -> tuple[Array, Array]:
    """The first `count` draws of the chunks, each given as `Sampler.draw` takes its `first`."""
    blank = sampler.blank_states()
    chunk = blank.shape[1]

    def add_chunk(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        states, log_weights = sampler.draw(carry[0], firsts[index], _NEVER)
        kept = lax.dynamic_update_slice_in_dim(carry[1], states, index * chunk, 1)
        return (states, kept), log_weights

    kept = jnp.zeros((len(blank), len(firsts) * chunk), blank.dtype)
    (_, kept), log_weights = loops.scan(add_chunk, (blank, kept), lax.iota(jnp.int32, len(firsts)))
    return kept[:, :count], log_weights.reshape(-1)[:count]


@functools.partial(jax.jit, static_argnames=("count", "mesh"))
def accepted_draws(
    program: Program,
    cases: Case,
    key: Key,
    limits: Limits,
    *,
    count: int,
    mesh: Mesh | None = None,
) -> Accepted:
    """The first `count` accepted draws, or as many as the limits allow."""
    chunk = chunk_size(len(program.wanted), 16 * count)

    def try_chunk(first: Array, sampler: Sampler) -> Tried:
        states, log_weights = sampler.draw(sampler.blank_states(), first, _NEVER)
        return Tried(states, log_weights > -np.inf, np.True_)

    def try_indices(first: Array, program: Program, case: Case, key: Key) -> Tried:
        tried = try_chunk(first, Sampler(program, case, key, chunk))
        return tried._replace(states=first + lax.iota(jnp.int32, chunk)[None])

    def draw_again(
        offset: Array, share: int, indices: Array, program: Program, case: Case, key: Key
    ) -> Array:
        slots = offset + lax.iota(jnp.int32, share + -share % chunk).reshape(-1, chunk)
        sampler = Sampler(program, case, key, chunk)
        return _in_chunks(sampler, indices.at[slots].get(mode="clip"), share)[0]

    def run(program: Program, case: Case, key: Key, limits: Limits) -> Accepted:
        limits = Limits(*(jnp.where(case.valid, limit, 0) for limit in limits))
        if mesh is None:
            sampler = Sampler(program, case, key, chunk)
            found = first_accepted(lambda first: try_chunk(first, sampler), count, limits, None)
        else:  # devices tell each other only which tries passed, then make their own share again
            found = first_accepted(try_indices, count, limits, mesh, program, case, key)
            states = split_draws(mesh, draw_again, count, found.states[0], program, case, key)
            found = found._replace(states=states)
        return found._replace(is_sound=case.valid)

    return for_each_case(run, chunk, program, cases, key, limits)
