"""Binomial, Poisson and gamma draws at a fixed cost.

JAX draws these by rejection, where under `vmap` every particle waits for the unluckiest. These
invert the distribution function instead: term by term for a small mean, and else by Cornish and
Fisher's series. `experiments.studies.quantile_series` derives its coefficients.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import AnyArray, Array, Key, float_dtype
from jaxbn.core.errors import JaxbnError
from jaxbn.core.modes import in_standard_modes
from jaxbn.montecarlo.random_bits import checked_key, threefry

_LARGEST_SMALL_MEAN, _TERMS = 16, 42
_GAMMA_BOOST = 8

# By the powers of 1 / std and of 1 - 2p: a polynomial in the normal w, of odd or even powers only.
_COUNT_SERIES = {
    (0, 0): (1,),
    (1, 1): (-0.166666667, 0.166666667),
    (2, 0): (0.0208333333, -0.0208333333),
    (2, 2): (-0.0486111111, 0.00694444444),
    (3, 1): (-0.0222222222, 0.00972222222, 0.00416666667),
    (3, 3): (0.0024691358, -0.00108024691, -0.000462962963),
    (4, 0): (0.00785590278, -0.000520833333, -0.000564236111),
    (4, 2): (0.0100983796, -0.00341435185, -0.00078125),
    (4, 4): (-0.000696051955, 0.000411522634, 1.44675926e-05),
    (5, 1): (0.00132275132, -0.0101893188, 0.000888723545, 0.000413359788),
    (5, 3): (-0.00217519106, -0.0023800338, 0.000801917989, 0.00014329806),
    (5, 5): (0.000225357633, -0.000141307809, -3.7202381e-05, 1.83715461e-06),
}
_LOG_GAMMA_SERIES = {
    (1, 0): (1,),
    (2, 0): (-0.333333333, -0.166666667),
    (3, 0): (0.138888889, 0.0277777778),
    (4, 0): (-0.0358024691, -0.0364197531, -0.0037037037),
    (5, 0): (0.0154063786, 0.00596707819, 0.000231481481),
    (6, 0): (0.00145012738, -0.00200127376, -0.000110229277, 5.87889477e-05),
    (7, 0): (-0.00284815441, -0.0010184845, -0.000305192207, -2.55364491e-05),
}


@in_standard_modes
def draw_binomial(key: Key, n: AnyArray, p: AnyArray, shape: Sequence[int] | None = None) -> Array:
    """The successes in `n` trials, as floats. NaN unless n is whole and 0 <= p <= 1.

    Like `draw_poisson` and `draw_gamma`, it stands in for JAX's own in a filter's model. Their
    distribution functions are right to 3e-6, which is about what float32 allows.

    >>> import jax, jaxbn
    >>> draws = jaxbn.draw_binomial(jax.random.key(0), 20, 0.25, (10_000,))
    >>> round(float(draws.mean()))
    5
    """
    n, p = _broadcast(shape, n, p)
    return binomial_quantile(_uniform(jax.random.bits(checked_key(key), n.shape, np.uint32)), n, p)


@in_standard_modes
def draw_poisson(key: Key, rate: AnyArray, shape: Sequence[int] | None = None) -> Array:
    """Counts, as floats. NaN for a negative rate.

    >>> import jax, jaxbn
    >>> round(float(jaxbn.draw_poisson(jax.random.key(0), 7.0, (10_000,)).mean()))
    7
    """
    (rate,) = _broadcast(shape, rate)
    bits = jax.random.bits(checked_key(key), rate.shape, np.uint32)
    return poisson_quantile(_uniform(bits), rate)


@in_standard_modes
def draw_gamma(key: Key, a: AnyArray, shape: Sequence[int] | None = None) -> Array:
    """With shape parameter `a` and scale one, and differentiable in `a`. NaN unless a >= 0.

    >>> import jax, jaxbn
    >>> round(float(jaxbn.draw_gamma(jax.random.key(0), 3.0, (10_000,)).mean()))
    3
    """
    return _gamma(jax.random.bits(checked_key(key), (2,), np.uint32), *_broadcast(shape, a))


@jax.jit
def binomial_quantile(tail: Array, n: Array, p: Array) -> Array:
    """The count that is passed with probability `tail`, of the rarer of success and failure."""
    rarer = jnp.minimum(p, 1 - p)
    mean, odds = n * rarer, rarer / (1 - rarer)
    count = jnp.where(
        mean < _LARGEST_SMALL_MEAN,
        _by_terms(tail, mean, n * jnp.log1p(-rarer), (n + 1) * odds, odds),
        _by_series(tail, mean, mean * (1 - rarer), 1 - 2 * rarer),
    ).clip(0, n)
    is_valid = (n >= 0) & (n == jnp.floor(n)) & (n < np.inf) & (rarer >= 0)
    return _unless_invalid(jnp.where(p > 0.5, n - count, count), is_valid)


@jax.jit
def poisson_quantile(tail: Array, rate: Array) -> Array:
    count = jnp.where(
        rate < _LARGEST_SMALL_MEAN,
        _by_terms(tail, rate, -rate, rate, 0.0),
        _by_series(tail, rate, rate, 1.0),
    )
    return _unless_invalid(count, rate >= 0)


def boosted_gamma_quantile(tail: Array, a: Array) -> Array:
    """For a shape of at least `_GAMMA_BOOST`."""
    return a * jnp.exp(_series(_LOG_GAMMA_SERIES, _normal(tail), lax.rsqrt(a), 1.0, odd=1))


@jax.custom_jvp
@jax.jit
def _gamma(seed: Array, a: Array) -> Array:
    """Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a."""
    places = lax.iota(np.uint32, a.size).reshape(a.shape)
    pairs = (threefry(seed, np.uint32(pair), places) for pair in range(_GAMMA_BOOST // 2 + 1))
    tail, *others = (_uniform(bits) for pair in pairs for bits in pair)
    safe = jnp.where(a > 0, a, 1)
    log_factor = sum(jnp.log(others[k]) / (safe + k) for k in range(_GAMMA_BOOST))
    drawn = boosted_gamma_quantile(tail, safe + _GAMMA_BOOST) * jnp.exp(log_factor)
    return _unless_invalid(jnp.where(a > 0, drawn, 0), a >= 0)


@_gamma.defjvp
@in_standard_modes
def _gamma_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Autodiff's own. As a rule, it tells the search for jumps that the draw is continuous."""
    return jax.jvp(functools.partial(_gamma.fun, primals[0]), primals[1:], tangents[1:])


def _unless_invalid(drawn: Array, is_valid: Array) -> Array:
    """By a division, which XLA takes for costly. It would else repeat the draw for each use."""
    return drawn / jnp.where(is_valid & ~jnp.isnan(drawn), 1, np.nan)


@jax.custom_jvp
@jax.jit
def _by_terms(tail: Array, mean: Array, log_first: Array, rise: Array, fall: AnyArray) -> Array:
    """Term k is the one before it times rise / k - fall."""
    left, term, count = -jnp.expm1(log_first) - tail, jnp.exp(log_first), jnp.zeros_like(mean)
    for k in range(1, _TERMS + 1):
        count = jnp.where(left > 0, k, count)
        term *= rise * (1 / k) - fall
        left -= term
    # Beyond this, what is left is rounding.
    return jnp.minimum(count, jnp.floor(mean + 6 * jnp.sqrt(mean) + 4))


@_by_terms.defjvp
def _no_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """It spares the search for jumps each comparison. That finds the floor in `_by_series`."""
    return (count := _by_terms(*primals)), jnp.zeros_like(count)


def _by_series(tail: Array, mean: Array, variance: Array, skew: AnyArray) -> Array:
    std, whole = jnp.sqrt(jnp.maximum(variance, 1)), jnp.floor(mean)
    apart = std * _series(_COUNT_SERIES, _normal(tail), 1 / std, skew, odd=0)
    return whole + jnp.floor(mean - whole + apart + 0.5)


def _series(table: dict[Any, Any], w: Array, small: Array, skew: AnyArray, odd: int) -> Array:
    """The powers of w are odd where that of `small` has the parity `odd`."""

    def term(powers: tuple[int, int]) -> Array:
        even = functools.reduce(lambda total, c: total * w**2 + c, table[powers][::-1])
        return small ** powers[0] * skew ** powers[1] * even * (w if powers[0] % 2 == odd else 1)

    return functools.reduce(jnp.add, map(term, reversed(table)))


def two_uniforms(key: Key) -> tuple[Array, Array]:
    """For the price of one."""
    first, second = threefry(jax.random.key_data(key), np.uint32(3), jnp.uint32(0))
    return _uniform(first), _uniform(second)


def _uniform(bits: Array) -> Array:
    """Never zero, and finest near it."""
    return (bits.astype(float_dtype()) + 0.5) * 2.0**-32


def _normal(tail: Array) -> Array:
    return math.sqrt(2) * lax.erf_inv((1 - 2 * tail).clip(-1 + 2.0**-24, 1 - 2.0**-24))


def _broadcast(shape: Sequence[int] | None, *parameters: AnyArray) -> list[Array]:
    arrays = [jnp.asarray(one, float_dtype()) for one in parameters]
    shapes = [one.shape for one in arrays]
    try:
        shape = np.broadcast_shapes(*shapes) if shape is None else shape
        return [jnp.broadcast_to(one, shape) for one in arrays]
    except ValueError:
        raise JaxbnError(
            f"Parameters of shapes {shapes} do not fit each other or the shape."
        ) from None
