"""A faster `jax.random.normal` for the draws of a large filter, with no change to the user's model.

JAX inverts the error function, which is half of such a filter's time on a CPU, and more in 64 bits.
Box and Muller's transform needs two random words, but a particle's key gives two anyway.
"""

import functools
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key
from jaxbn.montecarlo.particle_keys import is_particle_key, word_pairs

_SINE_TERMS = {4: 6, 8: 11}  # by the bytes in a float
_LOG_TERMS, _LONGEST_CHAIN = 10, 6
_MAKING_KEYS = ("random_split", "random_fold_in", "random_clone")


def with_quick_normals(draw: Callable[..., Any]) -> Callable[..., Any]:
    """`draw`, with its calls of `jax.random.normal` replaced, if those are its only random draws.

    Draws that share a key are related, and would not be if only some were replaced. If JAX gave
    that call another name, none would be.
    """

    def replaced(*given: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda *its: draw(*its), return_shape=True)(*given)
        jaxpr = traced.jaxpr
        if not any(_draws(its) and not _is_one_normal(its) for its in jaxpr.eqns):
            eqns = [_quickened(its) if _is_one_normal(its) else its for its in jaxpr.eqns]
            jaxpr = jaxpr.replace(eqns=eqns)
        results = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(given))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return replaced


def _draws(equation: Any) -> bool:
    """Whether it or anything in it does more with a key than make other keys."""
    name = equation.primitive.name
    inner = (
        its.eqns for its in jax.tree.leaves(list(equation.params.values())) if hasattr(its, "eqns")
    )
    is_random = name.startswith("random_") and name not in _MAKING_KEYS
    return is_random or any(map(_draws, itertools.chain(*inner)))


def _is_one_normal(equation: Any) -> bool:
    """From one key. Under a user's `vmap` the same call takes several."""
    if equation.params.get("name") != "_normal" or len(equation.invars) != 1:
        return False
    source = Path(equation.params["jaxpr"].jaxpr.debug_info.func_filename or "")
    key, result = equation.invars[0].aval, equation.outvars[0].aval
    is_plain = is_particle_key(key) and key.shape == () and result.dtype in (np.float32, np.float64)
    return is_plain and source.is_relative_to(Path(jax.__file__).parent)


def _quickened(equation: Any) -> Any:
    key, result = equation.invars[0].aval, equation.outvars[0].aval
    quick = jax.make_jaxpr(lambda key: normals(key, result.shape, result.dtype))(key)
    return equation.replace(params={**equation.params, "jaxpr": quick})


def normals(key: Key, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """They reach 6.6 in 32 bits, and 7.5 in 64."""
    high, low = word_pairs(jax.random.key_data(key), shape)
    steps, angle = (
        lax.bitcast_convert_type(its, jnp.int32).astype(dtype) for its in (high >> 1, low)
    )
    if dtype.itemsize == 4:
        log_uniform = jnp.log((steps + 0.5) * 2.0**-31)
    else:  # with nine more bits, which mean next to nothing to the angle
        part = ((low & 511).astype(jnp.int32).astype(dtype) + 0.5) / 512
        log_uniform = _log((steps + part) * 2.0**-31)
    angle = (angle + 0.5) * (math.pi * 2.0**-32)  # within a quarter turn of zero
    series = [(-1) ** k / math.factorial(2 * k + 1) for k in range(_SINE_TERMS[dtype.itemsize])]
    return jnp.sqrt(-2 * log_uniform) * _odd_series(series, angle)


def _log(value: Array) -> Array:
    """In 64 bits, of values within float32's range. XLA's own takes one value at a time."""
    exponent = lax.bitcast_convert_type((value * 2**0.5).astype(np.float32), jnp.int32) >> 23
    near_one = value * lax.bitcast_convert_type(254 - exponent << 23, np.float32)
    series = [2 / (2 * k + 1) for k in range(_LOG_TERMS)]
    whole = (exponent - 127).astype(value.dtype) * math.log(2)
    return whole + _odd_series(series, (near_one - 1) * _reciprocal(near_one + 1))


def _reciprocal(value: Array) -> Array:
    """Of values near 2, by Goldschmidt's method. At a division, XLA would cut the kernel in two."""
    guess = 0.9853 - 0.2391 * value
    error = 1 - value * guess
    for _ in range(4):
        guess, error = guess + guess * error, error * error
    return guess


def _odd_series(coefficients: list[Any], value: Array) -> Array:
    power = value * value
    if len(coefficients) > _LONGEST_CHAIN:  # pairs of terms need not wait for each other
        pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2], fillvalue=0)
        coefficients, power = [low + high * power for low, high in pairs], power * power
    return value * functools.reduce(lambda total, term: total * power + term, coefficients[::-1])
