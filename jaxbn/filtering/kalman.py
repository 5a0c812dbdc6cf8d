"""The exact filter and smoother for linear-Gaussian models."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.core.status import Status
from jaxbn.exact.kalman import Gaussian, look_back, predict, update
from jaxbn.filtering.linear import LinearGaussian
from jaxbn.filtering.result import FilterResult, reported
from jaxbn.filtering.series import as_arrays, num_steps_of


def kalman_filter(
    model: LinearGaussian, observations: Array, *, inputs: Array = None
) -> FilterResult:
    """The exact `log_likelihood`, and each step's `mean` and `cov` given the observations so far.

    Any entry of an observation may be NaN, for missing. Use `jax.vmap` for a batch.

    >>> walk = LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=1,
    ...                       transition_cov=1, observation_matrix=1, observation_cov=1)
    >>> round(float(kalman_filter(walk, [1, None, 2]).log_likelihood), 4)
    -3.3823
    """
    return _checked_run(model, observations, inputs, smooth=False)


def kalman_smoother(
    model: LinearGaussian, observations: Array, *, inputs: Array = None
) -> FilterResult:
    """As `kalman_filter`, but each step's `mean` and `cov` are given the whole series."""
    return _checked_run(model, observations, inputs, smooth=True)


def _checked_run(
    model: LinearGaussian, observations: Array, inputs: Array, *, smooth: bool
) -> FilterResult:
    if not isinstance(model, LinearGaussian):
        raise JaxbnError(
            f"Expected a jaxbn.LinearGaussian first, with no key, not {quoted(model)}."
        )
    observations, inputs = as_arrays(observations, "Observations"), as_arrays(inputs, "Inputs")
    num_steps_of(observations, inputs)
    return reported(_run(model, observations, inputs, smooth))


@functools.partial(jax.jit, static_argnums=3)
def _run(model: LinearGaussian, observations: Array, inputs: Array, smooth: bool) -> FilterResult:
    def observe(belief: Gaussian, observation: Array, inputs: Array) -> tuple[Gaussian, Array]:
        return update(belief, model._map("observation", inputs), model._as_vector(observation))

    def forward(
        belief: Gaussian, data: tuple[Array, Array]
    ) -> tuple[Gaussian, tuple[Gaussian, Array]]:
        belief, increment = observe(predict(belief, model._map("transition", data[1])), *data)
        return belief, (belief, increment)

    def backward(later: Gaussian, data: tuple[Gaussian, Array]) -> tuple[Gaussian, Gaussian]:
        belief = look_back(data[0], model._map("transition", data[1]), later)
        return belief, belief

    first = observe(model._initial(), *jax.tree.map(lambda leaf: leaf[0], (observations, inputs)))
    rest = jax.tree.map(lambda leaf: leaf[1:], (observations, inputs))
    last, later = lax.scan(forward, first[0], rest)
    beliefs, increments = jax.tree.map(
        lambda head, tail: jnp.concatenate([head[None], tail]), first, later
    )
    if smooth:
        _, earlier = lax.scan(
            backward, last, (jax.tree.map(lambda leaf: leaf[:-1], beliefs), rest[1]), reverse=True
        )
        beliefs = jax.tree.map(
            lambda head, tail: jnp.concatenate([head, tail[None]]), earlier, last
        )
    is_bad = ~jnp.isfinite(increments) | ~jnp.isfinite(beliefs.root).all(axis=(1, 2))
    return FilterResult(
        log_likelihood=jnp.where(is_bad.any(), np.nan, increments.sum()),
        status=jnp.where(is_bad.any(), Status.INVALID_INPUT.value, Status.OK.value).astype(
            jnp.int32
        ),
        failed_step=jnp.where(is_bad.any(), jnp.argmax(is_bad), -1).astype(jnp.int32),
        increments=increments,
        mean=beliefs.mean,
        variance=jnp.diagonal(beliefs.cov, axis1=1, axis2=2),
        cov=beliefs.cov,
    )
