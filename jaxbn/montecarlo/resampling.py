"""Resampling: the indices of weighted draws, each copied in proportion to its weight.

A float32 running sum cannot tell neighbours apart among millions of weights, and need not even be
monotone. So the expected numbers of copies are summed exactly, in 32.32 fixed point. A weight of
zero then spans nothing, and is never chosen.
"""

from typing import Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, Key, take
from jaxbn.core.few_launches import Parts, running_sums
from jaxbn.core.schedule import on_accelerator, over_draws
from jaxbn.montecarlo.weights import ratio

Scheme: TypeAlias = Literal["systematic", "stratified", "residual", "multinomial"]
SCHEMES: tuple[Scheme, ...] = get_args(Scheme)

ORDERED_SCHEMES = ("systematic", "stratified")
_FEWEST_IN_ONE_LOOP = 2**15
_MOST_WITHOUT_CORRECTION = 2**20  # past this, rounding in the weights' sum is worth whole copies


class _FixedPoint(NamedTuple):
    whole: Array  # int32
    fraction: Array  # uint32, in units of 2^-32


class Offspring(NamedTuple):
    """Copies that lie in the order of their parents, so that relatives are neighbours."""

    parents: Array
    ends: Array  # for each parent, the copies made of it and of those before it
    expected_ends: _FixedPoint


def resample_indices(key: Key, weights: Array, count: int, scheme: str) -> Array:
    """`count` indices into `weights`, which need not sum to one. The caller checks for none."""
    if scheme in ORDERED_SCHEMES:
        return resample_in_order(key, weights, count, scheme).parents
    copies = _expected_copies(weights, count)
    if scheme == "multinomial":
        return _with_weight(_independent(key, _running_sum(copies), count, count), weights)
    certain = jnp.cumsum(copies.whole)
    remainders = _running_sum(copies._replace(whole=jnp.zeros_like(copies.whole)))
    by_chance = _independent(key, remainders, count, count - certain[-1])
    indices = jnp.where(jnp.arange(count) < certain[-1], _repeat(certain, count), by_chance)
    return _with_weight(indices, weights)


def resample_in_order(
    key: Key, weights: Array, count: int, scheme: str, total: float | None = None
) -> Offspring:
    """`total` is the sum of the weights, if it is known to within their rounding."""
    expected = _running_sum(_expected_copies(weights, count, total))
    if scheme not in ORDERED_SCHEMES:
        indices = resample_indices(key, weights, count, scheme)
        ends = jnp.cumsum(jnp.zeros(len(weights), jnp.int32).at[indices].add(1), dtype=jnp.int32)
        return Offspring(_repeat(ends, count), ends, expected)
    # One point falls in each unit interval; count those below each running sum.
    if scheme == "systematic":
        offsets = jax.random.bits(key, (), jnp.uint32)
    else:
        offsets = take(
            jax.random.bits(key, (count,), jnp.uint32), jnp.minimum(expected.whole, count - 1)
        )
    ends = jnp.minimum(expected.whole + (offsets < expected.fraction), count)
    # Rounding can leave the sum a hair short. Such a point goes to the last real draw.
    is_full = (expected.whole == expected.whole[-1]) & (expected.fraction == expected.fraction[-1])
    ends = jnp.where(is_full, count, ends)
    return Offspring(_repeat(ends, count), ends, expected)


def _expected_copies(weights: Array, count: int, total: AnyArray = None) -> _FixedPoint:
    total = over_draws("add", jnp.asarray, weights) if total is None else total
    expected = weights * ratio(float(count), jnp.asarray(total, weights.dtype), otherwise=0.0)
    whole = jnp.floor(expected)
    copies = _fixed_point(whole, expected - whole)
    if count <= _MOST_WITHOUT_CORRECTION:
        return copies
    ends = _running_sum(copies)
    short = (count - ends.whole[-1]) - ends.fraction[-1].astype(whole.dtype) * 2.0**-32
    rest = (expected - whole) + short * (expected / count)
    return _fixed_point(whole + jnp.floor(rest), rest - jnp.floor(rest))


def _with_weight(indices: Array, weights: Array) -> Array:
    """A point past a sum that rounding left short goes to the last real draw."""
    last = jnp.max(jnp.where(weights > 0, lax.iota(jnp.int32, len(weights)), 0))
    return jnp.minimum(indices, last)


def _fixed_point(whole: Array, fraction: Array) -> _FixedPoint:
    return _FixedPoint(whole.astype(jnp.int32), (fraction * 2.0**32).astype(jnp.uint32))


def _with_carry(first: Parts, second: Parts) -> Parts:
    fraction = first[1] + second[1]
    return first[0] + second[0] + (fraction < first[1]), fraction


def _running_sum(values: _FixedPoint) -> _FixedPoint:
    if on_accelerator():
        return _FixedPoint(*running_sums(_with_carry, tuple(values)))
    fraction = _cumsum(values.fraction)
    wrapped = fraction < values.fraction
    return _FixedPoint(_cumsum(values.whole + wrapped), fraction)


def _cumsum(values: Array) -> Array:
    if on_accelerator():
        return running_sums(lambda first, second: (first[0] + second[0],), (values,))[0]
    if len(values) < _FEWEST_IN_ONE_LOOP:
        return jnp.cumsum(values, dtype=values.dtype)
    # XLA makes one kernel of so small a loop. Its own running sum adds each value 16 times.
    zero = jnp.zeros((), values.dtype)
    return loops.scan(lambda total, value: (total + value,) * 2, zero, values, unroll=4)[1]


def _repeat(ends: Array, count: int) -> Array:
    """For each slot, how many draws end at or before it: the index of the draw that fills it."""
    ending_here = jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    return _cumsum(ending_here)


def _independent(key: Key, ends: _FixedPoint, count: int, span: AnyArray) -> Array:
    """Binary search for `count` independent points, uniform on [0, span)."""
    whole_key, fraction_key = jax.random.split(key)
    whole = jax.random.randint(whole_key, (count,), 0, span, jnp.int32)
    fraction = jax.random.bits(fraction_key, (count,), jnp.uint32)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, low = carry
        half = remaining // 2
        end = _FixedPoint(*(take(part, low + (half - 1)) for part in ends))
        is_past = (whole > end.whole) | ((whole == end.whole) & (fraction >= end.fraction))
        return remaining - half, low + jnp.where(is_past, half, 0)

    start = jnp.int32(len(ends.whole)), jnp.zeros(count, jnp.int32)
    return loops.while_loop(lambda carry: carry[0] > 1, halve, start)[1]
