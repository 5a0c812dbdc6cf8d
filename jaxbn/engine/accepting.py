"""What every rejection sampler shares: the test, bounded tries, and slots filled in order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array
from jaxbn.core.devices import gathered, one_each
from jaxbn.core.errors import whole_number
from jaxbn.core.fingerprints import run_detached
from jaxbn.core.pytrees import split_arrays
from jaxbn.engine.cases import Case
from jaxbn.engine.request import MAX_SAMPLES, PATIENCE
from jaxbn.montecarlo.gradients import gradient_only
from jaxbn.montecarlo.random_bits import UNIFORM_BITS, uniform_integers

_TRIES_PER_DRAW = 1000


class Limits(NamedTuple):
    max_tries: AnyArray
    patience: AnyArray  # the most tries before the first acceptance


class Tried(NamedTuple):
    states: Array  # [variables, tries]
    is_kept: Array
    is_sound: Array  # false ends the run


class Accepted(NamedTuple):
    states: Array  # [variables, slots]; only the first `filled` are draws
    filled: Array
    tries: Array  # up to and including the last one accepted, if all slots were filled
    is_sound: Array


def rejection_limits(count: int, max_tries: int | None) -> Limits:
    if max_tries is None:
        most = min(max(_TRIES_PER_DRAW * count, PATIENCE), MAX_SAMPLES)
        return Limits(np.int32(most), np.int32(PATIENCE))
    tries = np.int32(whole_number("max_tries", max_tries, most=MAX_SAMPLES))
    return Limits(tries, tries)


def accepted_weights(
    case: Case, values: Array, log_chances: Array, seed: Array, first: Array
) -> Array:
    """The log weights of forward draws, which pass if they agree with the evidence, by a chance."""
    codes = case.codes.astype(values.dtype)[:, None]
    passes = ((values == codes) | (codes < 0)).all(axis=0)
    if case.log_likelihoods.size:
        uniforms = uniform_integers(seed, len(values), first, len(passes))  # a spare stream
        bounds = jnp.round(jnp.exp(log_chances) * 2.0**UNIFORM_BITS).astype(jnp.uint32)
        passes &= (uniforms.astype(jnp.uint32) < bounds.reshape(uniforms.shape)).reshape(-1)
    passed = lax.stop_gradient(case.log_scale) + gradient_only(log_chances + case.log_scale)
    return jnp.where(jnp.isnan(log_chances), np.nan, jnp.where(passes, passed, -np.inf))


def first_accepted(
    try_block: Callable[..., Tried], count: int, limits: Limits, mesh: Mesh | None, *shared: Any
) -> Accepted:
    """The first `count` that pass. `try_block(first, *shared)` makes tries from that index."""
    arrays, rebuild = split_arrays(shared)
    # Under jit, so that finding its shape does not trace it twice.
    attempt = jax.jit(
        lambda first, arrays: run_detached(lambda: try_block(first, *rebuild(arrays)))
    )
    states = jax.eval_shape(attempt, jnp.int32(0), arrays).states
    block = states.shape[1]

    def add(so_far: Accepted, tried: Tried) -> tuple[Accepted, None]:
        # Once it is finished, what later devices tried in the same round must change nothing.
        goes_on = is_unfinished(so_far, count, limits)
        new = with_accepted(so_far, tried._replace(is_kept=tried.is_kept & goes_on), limits)
        tries = jnp.where(goes_on, new.tries, so_far.tries)
        return new._replace(tries=tries, is_sound=so_far.is_sound & (new.is_sound | ~goes_on)), None

    def add_round(so_far: Accepted) -> Accepted:
        if mesh is None:
            return with_accepted(so_far, attempt(so_far.tries, arrays), limits)
        firsts = so_far.tries + block * lax.iota(jnp.int32, mesh.size)
        return loops.scan(add, so_far, gathered(mesh, one_each(mesh, attempt, firsts, arrays)))[0]

    start = none_accepted(states.shape[0], count + block, states.dtype)
    found = loops.while_loop(lambda so_far: is_unfinished(so_far, count, limits), add_round, start)
    return found._replace(states=found.states[:, :count])


def none_accepted(num_variables: int, slots: int, dtype: np.dtype) -> Accepted:
    """`slots` allows for the draws wanted, and a block of tries to spare."""
    states = jnp.zeros((num_variables, slots), dtype)
    return Accepted(states, jnp.int32(0), jnp.int32(0), jnp.bool_(True))


def is_unfinished(so_far: Accepted, count: int, limits: Limits) -> Array:
    allowed = jnp.where(so_far.filled > 0, limits.max_tries, limits.patience)
    return so_far.is_sound & (so_far.filled < count) & (so_far.tries < allowed)


def with_accepted(so_far: Accepted, tried: Tried, limits: Limits) -> Accepted:
    (kept, filled, tries, _), block = so_far, len(tried.is_kept)
    count = kept.shape[1] - block
    is_kept = tried.is_kept & (lax.iota(jnp.int32, block) < limits.max_tries - tries)
    hits = jnp.nonzero(is_kept, size=block)[0].astype(jnp.int32)
    kept = lax.dynamic_update_slice_in_dim(kept, tried.states[:, hits], filled, 1)
    now_filled = jnp.minimum(filled + is_kept.sum(dtype=jnp.int32), count)
    used = jnp.where(now_filled == count, hits[now_filled - filled - 1] + 1, block)
    tries = jnp.minimum(tries + used, limits.max_tries).astype(jnp.int32)
    return Accepted(kept, now_filled, tries, jnp.asarray(tried.is_sound))
