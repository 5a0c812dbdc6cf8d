"""Gaussian beliefs in square-root form: the Kalman step, and the step back that smoothing takes.

A covariance is held as a root S with P = S S'. It then stays symmetric and positive semi-definite
whatever the rounding, and float32 spans twice the orders of magnitude. The small factorisations
are written out, since a LAPACK call for each particle would cost far more than its arithmetic.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, folded

_MOST_UNROLLED = 8


class Gaussian(NamedTuple):
    mean: Array
    root: Array  # [size, any number of columns]

    @property
    def cov(self) -> Array:
        return _total(self.root[..., :, None, :] * self.root[..., None, :, :])

    def sample(self, key: Key) -> Array:
        return self.mean + times(
            self.root, jax.random.normal(key, self.root.shape[1:], self.mean.dtype)
        )


class GaussianMap(NamedTuple):
    """y = matrix x + offset + noise_root e, for standard normal e."""

    matrix: Array
    offset: Array
    noise_root: Array

    def at(self, x: Array) -> Gaussian:
        return Gaussian(times(self.matrix, x) + self.offset, self.noise_root)


def _total(values: Array, axis: int = -1) -> Array:
    return folded(jnp.add, values, [axis])


def times(matrix: Array, other: Array) -> Array:
    """A matrix product with no `dot`, which accelerators may round to fewer bits."""
    if other.ndim == 1:
        return _total(matrix * other)
    return _total(matrix[:, :, None] * other, 1)


def cov_root(cov: Array) -> Array:
    """A Cholesky factor that allows singular matrices. It is NaN for one that is indefinite."""
    rounding = 16 * len(cov) * jnp.finfo(cov.dtype).eps * jnp.abs(jnp.diagonal(cov))

    def column(rest: Array, index: Array) -> tuple[Array, Array]:
        pivot = rest[index, index]
        is_positive = pivot > rounding[index]
        found = jnp.where(
            is_positive, rest[:, index] * lax.rsqrt(jnp.where(is_positive, pivot, 1)), 0
        )
        found = jnp.where(pivot >= -rounding[index], found, np.nan)
        return rest - found[:, None] * found, found

    return lax.scan(
        column, (cov + cov.T) / 2, jnp.arange(len(cov)), unroll=len(cov) <= _MOST_UNROLLED
    )[1].T


def _triangular(rows: Array) -> Array:
    """A lower triangular L with L L' = rows rows', by modified Gram-Schmidt."""

    def column(rest: Array, index: Array) -> tuple[Array, Array]:
        square = _total(rest[index] ** 2)
        unit = rest[index] * jnp.where(square == 0, 0, lax.rsqrt(jnp.where(square == 0, 1, square)))
        found = jnp.where(jnp.arange(len(rows)) >= index, times(rest, unit), 0)
        return rest - found[:, None] * unit, found

    return lax.scan(column, rows, jnp.arange(len(rows)), unroll=len(rows) <= _MOST_UNROLLED)[1].T


def _solved(lower: Array, values: Array) -> Array:
    """Forward substitution, giving zero for a direction that has no variance."""

    def entry(rest: Array, column_and_index: tuple[Array, Array]) -> tuple[Array, Array]:
        column, index = column_and_index
        found = jnp.where(
            column[index] == 0, 0, rest[index] / jnp.where(column[index] == 0, 1, column[index])
        )
        return rest - found * column, found

    return lax.scan(
        entry, values, (lower.T, jnp.arange(len(lower))), unroll=len(lower) <= _MOST_UNROLLED
    )[1]


def predict(belief: Gaussian, step: GaussianMap) -> Gaussian:
    """The time update. The root grows wider, until `update` makes it square again."""
    return Gaussian(
        step.at(belief.mean).mean, jnp.hstack([times(step.matrix, belief.root), step.noise_root])
    )


def _joint_root(belief: Gaussian, sensor: GaussianMap, is_seen: Array) -> Array:
    """The triangular root of the joint covariance of the seen entries of y, then x."""
    seen = jnp.where(is_seen[:, None], predict(belief, sensor).root, 0)
    return _triangular(
        jnp.vstack([seen, jnp.pad(belief.root, [(0, 0), (0, sensor.noise_root.shape[1])])])
    )


def update(belief: Gaussian, sensor: GaussianMap, observation: Array) -> tuple[Gaussian, Array]:
    """The measurement update, and the log density of the observation's entries that are not NaN."""
    size, is_seen = len(observation), ~jnp.isnan(observation)
    joint = _joint_root(belief, sensor, is_seen)
    surprise = jnp.where(
        is_seen, jnp.where(is_seen, observation, 0) - sensor.at(belief.mean).mean, 0
    )
    whitened, log_density = _whitened(joint[:size, :size], surprise, is_seen)
    return Gaussian(
        belief.mean + times(joint[size:, :size], whitened), joint[size:, size:]
    ), log_density


def log_density(gaussian: Gaussian, value: Array) -> Array:
    """Of the entries that are not NaN. It is NaN itself where the covariance is singular."""
    is_seen = ~jnp.isnan(value)
    surprise = jnp.where(is_seen, jnp.where(is_seen, value, 0) - gaussian.mean, 0)
    return _whitened(_triangular(jnp.where(is_seen[:, None], gaussian.root, 0)), surprise, is_seen)[
        1
    ]


def _whitened(root: Array, surprise: Array, is_seen: Array) -> tuple[Array, Array]:
    whitened, scales = _solved(root, surprise), jnp.where(is_seen, jnp.diagonal(root), 1)
    log_density = -0.5 * (_total(whitened**2) + is_seen.sum() * float(np.log(2 * np.pi))) - _total(
        jnp.log(scales)
    )
    return whitened, jnp.where((scales > 0).all(), log_density, np.nan)


def look_back(filtered: Gaussian, step: GaussianMap, later: Gaussian) -> Gaussian:
    """The smoothed belief at one step, from the filtered one and the smoothed one a step later."""
    size = len(filtered.mean)
    joint = _joint_root(filtered, step, jnp.ones(size, bool))

    def carried_back(change: Array) -> Array:
        return times(joint[size:, :size], _solved(joint[:size, :size], change))

    spread = jax.vmap(carried_back, 1, 1)(later.root)
    mean = filtered.mean + carried_back(later.mean - step.at(filtered.mean).mean)
    return Gaussian(mean, _triangular(jnp.hstack([joint[size:, size:], spread])))
