"""Estimates and standard errors from kept, weighted draws. Leading axes are a batch."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, Key, over_cases
from jaxbn.core.precision import spacing
from jaxbn.montecarlo.gradients import gradient_only
from jaxbn.montecarlo.resampling import resample_indices
from jaxbn.montecarlo.weights import UNSEEN_DRAWS, Estimate, proportion, ratio, summarise

_SHORTEST_RUN = 256
_MADE_UP_DRAWS = 1024
_EDGE_OF_A_TAIL = 2.5  # standard deviations. So many draws that end sooner seem to have a bound.


class Weighting(NamedTuple):
    weights: Array  # they sum to one, or are NaN if no draw has weight
    squares: Array  # each draw's part in the variance
    ess: Array
    largest: Array  # the most that any one draw counts for


class Unseen(NamedTuple):
    """A function's values at made-up draws, which have other states, or lie far out."""

    at_other_states: Array
    in_the_tails: Array
    tail_chances: Array  # of lying so far out, were the variables normal
    reads_reals: AnyArray  # whether the function looked at a continuous variable


@functools.partial(jax.jit, static_argnames="sizes")
def made_up_draws(states: Array, sizes: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Changed copies of `states[..., variables, draws]`, as `Unseen` has them, and the tails'
    chances. A size of zero marks a real variable."""
    count, size = _MADE_UP_DRAWS, np.array(sizes)[:, None]
    states = jax.lax.stop_gradient(states[..., np.arange(count) % states.shape[-1]])
    chance, place = jax.random.uniform(jax.random.key(0), (2, len(sizes), count))
    is_changed = chance < np.geomspace(0.5 / len(sizes), 1, count)
    others = jnp.where(is_changed & (size > 0), (place * size).astype(states.dtype), states)
    spread = jnp.ptp(states, axis=-1, keepdims=True)
    steps = jnp.where(spread > 0, spread, 1 + abs(states)) * jnp.sinh(10 * place - 5)
    tails = jnp.where(is_changed & (size == 0), states + steps, states).astype(states.dtype)
    centre, std = states.mean(axis=-1, keepdims=True), states.std(axis=-1, keepdims=True)
    own, far = (ratio(its - centre, std, otherwise=0.0) for its in (states, tails))
    edge = jnp.where(far > 0, own.max(axis=-1, keepdims=True), -own.min(axis=-1, keepdims=True))
    is_beyond = abs(far) > edge
    chances = jnp.where(is_beyond, (edge > _EDGE_OF_A_TAIL) * jax.scipy.special.ndtr(-abs(far)), 1)
    return others, tails, chances.prod(axis=-2) * is_beyond.any(axis=-2)


@jax.jit
def weighting(log_weights: Array, inherited: Array | None) -> Weighting:
    """A draw's part in the variance is its squared weight w^2.

    A resampled draw also carries the error of its source. That source's variance sum v^2 (f - m)^2
    is a mean of v (f - m)^2 over the copies, so a copy's part is w (w + v). `inherited` holds v, as
    a share of all the source's weight. A condition that keeps fewer copies raises that share.
    """
    summary, relative = summarise(log_weights)
    weights = ratio(relative, summary.total[..., None])
    if inherited is None:
        return Weighting(weights, weights**2, summary.ess, weights.max(axis=-1))
    inherited = inherited * ratio(1.0 * summary.count, summary.total, otherwise=0.0)[..., None]
    squares = weights * (weights + inherited)
    ess = jnp.where(summary.total > 0, 1 / squares.sum(axis=-1), summary.ess)
    return Weighting(
        weights, squares, ess, jnp.where(weights > 0, weights + inherited, weights).max(axis=-1)
    )


@functools.partial(jax.jit, static_argnames="size")
def shares_of(cells: Array, source: Weighting, size: int) -> Estimate:
    """The weighted share of draws in each of `size` cells."""

    def one_case(cells: Array, source: Weighting) -> Estimate:
        # Summed in short runs, since a scatter adds one by one and float32 would drift.
        run = max(_SHORTEST_RUN, size)
        runs = jnp.zeros((-(-len(cells) // run), size, 2), source.weights.dtype)
        powers = jnp.stack([source.weights, source.squares], axis=-1)
        inside = runs.at[jnp.arange(len(cells)) // run, cells].add(powers).sum(axis=0)
        total, total_square = inside.sum(axis=0)
        return proportion(inside[:, 0], inside[:, 1], total, total_square, source.largest)

    return over_cases(one_case, source.ess.ndim)(cells, source)


@jax.jit
def mean_of(
    values: Array,
    source: Weighting,
    unseen: Unseen | None = None,
    log_scale: Estimate | None = None,
) -> Estimate:
    """The weighted mean of `values`, times exp(`log_scale`), the mean weight, if that is given."""

    def one_case(
        values: Array, source: Weighting, unseen: Unseen | None, log_scale: Estimate | None
    ) -> Estimate:
        weights, squares = (part.reshape(-1, *[1] * (values.ndim - 1)) for part in source[:2])
        # A draw with no weight lies outside the support, where the function may be undefined.
        is_event, values = (
            values.dtype == bool,
            jnp.where(weights == 0, 0, values.astype(weights.dtype)),
        )
        pivot = jax.lax.stop_gradient(values[jnp.argmax(source.weights)])
        pivot = jnp.where(jnp.isfinite(pivot), pivot, 0)
        mean = pivot + (weights * (values - pivot)).sum(axis=0)
        errors = jnp.where(weights == 0, 0, values - mean)
        reach, is_unknown = jnp.maximum(abs(errors).max(axis=0), is_event), jnp.bool_(False)
        if unseen is not None:
            states, tails = (jnp.where(jnp.isfinite(its), abs(its - mean), 0) for its in unseen[:2])
            is_unknown = (jnp.maximum(reach, states.max(axis=0)) == 0) & unseen.reads_reals
            # As the reach of a draw that is as likely as any that was not seen.
            odds = jnp.minimum(unseen.tail_chances / source.largest, 1).reshape(
                -1, *weights.shape[1:]
            )
            reach = jnp.maximum(reach, jnp.maximum(states, odds * tails).max(axis=0))
        # In units of the reach, since squares may be out of range.
        unit = jax.lax.stop_gradient(jnp.where(reach > 0, reach, 1))
        variance = (squares * (errors / unit) ** 2).sum(axis=0)
        variance += (UNSEEN_DRAWS * reach / unit * source.largest) ** 2
        stderr = jnp.hypot(unit * jnp.sqrt(variance), jnp.where(reach > 0, spacing(mean) / 2, 0))
        stderr = jnp.where(is_unknown, np.inf, stderr)
        if log_scale is None:
            return Estimate(mean, stderr)
        covariance = (squares * errors).sum(axis=0)
        variance = stderr**2 + 2 * mean * covariance + (mean * log_scale.stderr) ** 2
        scale = jnp.exp(log_scale.value)
        # With no weight at all, mean(w f) is zero: dropping such runs would bias it.
        return Estimate(
            jnp.where(source.ess == 0, 0, scale * mean), scale * jnp.sqrt(jnp.maximum(variance, 0))
        )

    return over_cases(one_case, source.ess.ndim)(values, source, unseen, log_scale)


@jax.jit
def quantiles_of(values: Array, source: Weighting, levels: Array) -> Array:
    """The least value with weight whose running share of the weight reaches each level."""

    def one_case(values: Array, source: Weighting) -> Array:
        order = jnp.argsort(jnp.where(source.weights > 0, values, jnp.inf))
        running, last = jnp.cumsum(source.weights[order]), (source.weights > 0).sum() - 1
        found = values[order[jnp.minimum(jnp.searchsorted(running, levels * running[-1]), last)]]
        return jnp.where(source.ess > 0, found, jnp.nan)

    return over_cases(one_case, source.ess.ndim)(values, source)


@functools.partial(jax.jit, static_argnames=("count", "scheme"))
def resampled(
    key: Key, states: Array, source: Weighting, count: int, scheme: str
) -> tuple[Array, Array, Array]:
    """The copies, their log weights, and what each inherits: see `weighting`."""

    def one_case(key: Key, states: Array, source: Weighting) -> tuple[Array, Array, Array]:
        indices = resample_indices(key, jax.lax.stop_gradient(source.weights), count, scheme)
        # Where no draw had weight, neither does any copy.
        log_weight = jnp.where(source.ess > 0, 0, jnp.log(source.ess))
        return (
            states[:, indices],
            jax.lax.stop_gradient(log_weight) + gradient_only(jnp.log(source.weights[indices])),
            jax.lax.stop_gradient(source.squares / source.weights)[indices],
        )

    batch_shape = source.ess.shape
    return over_cases(one_case, len(batch_shape))(
        jax.random.split(key, batch_shape), states, source
    )
