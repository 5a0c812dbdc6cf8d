"""Compiled loops that keep their draws."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.program import Program
from jaxbn.sampling.sampler import Case, Sampler, for_each_case


class Accepted(NamedTuple):
    states: Array  # [variables, count]; only the first `filled` are draws
    filled: Array
    tries: Array  # up to and including the last one accepted, if all slots were filled


@functools.partial(jax.jit, static_argnames="count")
def weighted_draws(
    program: Program, cases: Case, key: Key, first: Array, *, count: int
) -> tuple[Array, Array]:
    """States [variables, count] and log weights of the draws from index `first`, which is even."""
    chunk = chunk_size(len(program.wanted), count)
    num_chunks = -(-count // chunk)

    def run(program: Program, case: Case, key: Key, first: Array) -> tuple[Array, Array]:
        sampler = Sampler(program, case, key, chunk)

        def add_chunk(
            carry: tuple[Array, Array], start: Array
        ) -> tuple[tuple[Array, Array], Array]:
            states, log_weights = sampler.draw(carry[0], first + start, first + count)
            return (
                states,
                lax.dynamic_update_slice_in_dim(carry[1], states, start, 1),
            ), log_weights

        blank = sampler.blank_states()
        kept = jnp.zeros((len(blank), num_chunks * chunk), blank.dtype)
        (_, kept), log_weights = lax.scan(
            add_chunk, (blank, kept), lax.iota(jnp.int32, num_chunks) * chunk
        )
        return kept[:, :count], jnp.where(case.valid, log_weights.reshape(-1)[:count], np.nan)

    return for_each_case(run, program, cases, key, first)


@functools.partial(jax.jit, static_argnames="count")
def accepted_draws(
    program: Program, cases: Case, key: Key, max_tries: Array, patience: Array, *, count: int
) -> Accepted:
    """The first `count` accepted draws. Gives up after `patience` tries if none was accepted."""
    chunk = chunk_size(len(program.wanted), 16 * count)

    def run(program: Program, case: Case, key: Key, max_tries: Array, patience: Array) -> Accepted:
        sampler = Sampler(program, case, key, chunk)

        def is_unfinished(carry: tuple[Array, Accepted]) -> Array:
            _, (_, filled, tries) = carry
            return (
                case.valid & (filled < count) & (tries < jnp.where(filled > 0, max_tries, patience))
            )

        def add_chunk(carry: tuple[Array, Accepted]) -> tuple[Array, Accepted]:
            states, log_weights = sampler.draw(carry[0], carry[1].tries, max_tries)
            return states, with_accepted(carry[1], states, log_weights > -np.inf, max_tries)

        blank = sampler.blank_states()
        start = Accepted(
            jnp.zeros((len(blank), count + chunk), blank.dtype), jnp.int32(0), jnp.int32(0)
        )
        _, (kept, filled, tries) = lax.while_loop(is_unfinished, add_chunk, (blank, start))
        return Accepted(kept[:, :count], filled, tries)

    return for_each_case(run, program, cases, key, max_tries, patience)


def with_accepted(so_far: Accepted, tried: Array, is_kept: Array, max_tries: Array) -> Accepted:
    """Append the kept columns of `tried`. `so_far.states` has that many spare columns at
    its end.
    """
    (kept, filled, tries), block = so_far, len(is_kept)
    count, is_kept = (
        kept.shape[1] - block,
        is_kept & (lax.iota(jnp.int32, block) < max_tries - tries),
    )
    hits = jnp.nonzero(is_kept, size=block)[0].astype(jnp.int32)
    kept = lax.dynamic_update_slice_in_dim(kept, tried[:, hits], filled, 1)
    now_filled = jnp.minimum(filled + is_kept.sum(dtype=jnp.int32), count)
    used = jnp.where(now_filled == count, hits[now_filled - filled - 1] + 1, block)
    return Accepted(kept, now_filled, jnp.minimum(tries + used, max_tries).astype(jnp.int32))
