"""A program and one case of evidence, joined on the device into a source of weighted chunks."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, as_batch, as_rows, over_cases, take
from jaxbn.core.buckets import draw_buckets
from jaxbn.core.categorical import thresholds
from jaxbn.core.random_bits import UNIFORM_BITS, seed_words, uniform_integers
from jaxbn.core.schedule import on_accelerator
from jaxbn.sampling import kernel
from jaxbn.sampling.program import Program


class Case(NamedTuple):
    """Evidence as the kernel takes it. In a batch, every field has the batch's leading axes."""

    codes: Array  # negative for unobserved, and always safe to index with
    log_likelihoods: Array  # of the soft variables end to end, each scaled to a largest of one
    log_scale: Array  # what that scaling took out
    log_bound: Array  # no log weight can exceed this; infinite where no bound is known
    valid: Array
    stream: Array  # see `random_bits.stream_key`


class Sampler:
    """Made inside traced code. Draws only what the targets and the evidence depend on."""

    def __init__(self, program: Program, case: Case, key: Key, chunk: int) -> None:
        self._program, self._case, self._chunk = program, case, chunk
        self._seed = seed_words(key, case.stream)
        self._observed = case.codes >= 0
        needed = _with_ancestors(program, program.wanted | self._observed)
        drawn = needed if program.rejects else needed & ~self._observed & ~program.in_buckets
        self._draw_steps = kernel.steps_where(take(drawn, program.draws.variable))
        owner = program.factor_owner
        counts = jnp.where(
            take(self._observed, owner), program.counts_if_observed, program.counts_if_drawn
        )
        self._factor_steps = kernel.steps_where(take(needed, owner) & counts)
        self._draws, self._factors = _with_likelihoods(program, case.log_likelihoods)

    def blank_states(self) -> Array:
        """A chunk with the observed variables filled in. `draw` reuses it for every chunk."""
        codes = jnp.maximum(self._case.codes, 0).astype(self._program.state_dtype)
        return jnp.broadcast_to(codes[:, None], (len(codes), self._chunk))

    def draw(self, states: Array, first: Array, stop: Array) -> tuple[Array, Array]:
        """The chunk that starts at draw `first`, and its log weights: -inf from draw `stop` on.

        `first` may also list the index of every draw.
        """
        log_weights = jnp.zeros(self._chunk, self._factors.log_values.dtype)
        if self._program.buckets is not None:
            states, log_weights = draw_buckets(self._program.buckets, self._seed, first, states)
        states = kernel.draw(self._draws, self._draw_steps, self._seed, first, states)
        log_weights = kernel.weigh(self._factors, self._factor_steps, states, log_weights)
        if self._program.rejects:
            log_weights = jnp.where(
                self._accepts(states, log_weights, first), jnp.zeros_like(log_weights), -np.inf
            )
        in_range = (0 if np.ndim(first) else lax.iota(jnp.int32, self._chunk)) < stop - first
        return states, jnp.where(in_range, log_weights + self._case.log_scale, -np.inf)

    def softened_weights(self, states: Array, log_zero: float) -> Array:
        """The log weights of draws from tables, with `log_zero` in place of each factor of zero."""
        logs = self._factors.log_values
        factors = self._factors._replace(log_values=jnp.where(logs == -np.inf, log_zero, logs))
        return kernel.weigh(
            factors, self._factor_steps, states, jnp.full(self._chunk, self._case.log_scale)
        )

    def _accepts(self, states: Array, log_likelihoods: Array, first: Array) -> Array:
        codes = self._case.codes.astype(states.dtype)[:, None]
        agrees = ((states == codes) | (codes < 0)).all(axis=0)
        if self._case.log_likelihoods.size == 0:
            return agrees
        uniforms = uniform_integers(self._seed, len(states), first, self._chunk)  # a spare stream
        bounds = jnp.round(jnp.exp(log_likelihoods) * 2.0**UNIFORM_BITS).astype(jnp.uint32)
        return agrees & (uniforms.astype(jnp.uint32) < bounds.reshape(uniforms.shape)).reshape(-1)


def for_each_case(
    run: Callable[..., Any], chunk: int, program: Program, cases: Case, key: Key, *shared: Any
) -> Any:
    """`run(program, case, key, *shared)` for each case of a batch.

    A CPU takes them one after another, under a user's `vmap` too. One case already fills its vector
    units, and loops whose lengths differ between cases would copy the whole chunk at every step.
    """
    shape = cases.valid.shape
    if not on_accelerator():
        in_axes = (None, 0, None, *[None] * len(shared))
        looped = jax.custom_batching.sequential_vmap(run)
        return over_cases(looped, len(shape), in_axes)(program, cases, key, *shared)
    if not shape:
        return run(program, cases, key, *shared)
    results = lax.map(
        lambda case: run(program, case, key, *shared),
        as_rows(cases, shape),
        batch_size=kernel.cases_at_once(len(program.wanted), chunk),
    )
    return as_batch(results, shape)


def _with_ancestors(program: Program, needed: Array) -> Array:
    def mark_parents(needed: Array, variable: Array) -> tuple[Array, None]:
        return needed.at[take(program.parents, variable)].max(take(needed, variable)), None

    return loops.scan(mark_parents, needed, program.children_first)[0]


def _with_likelihoods(
    program: Program, log_likelihoods: Array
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
