"""Gaussian beliefs in square-root form, and the Kalman step. Any covariance may be singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import AnyArray, Array, Key
from jaxbn.exact.roots import (
    Conditional,
    conditional,
    cov_root,
    invertible,
    norms,
    sandwich,
    solved,
    squared,
    times,
    total,
    triangular,
)
from jaxbn.montecarlo.gradients import gradient_only

_LOG_TWO_PI = float(np.log(2 * np.pi))
_DATA_ROUNDING = 4e-6  # by which an entry may differ from the value that others fix for it


class Normal(NamedTuple):
    """A distribution to draw from or to weigh by."""

    mean: Array
    root: Array  # [size, any number of columns]

    def sample(self, key: Key) -> Array:
        noise = jax.random.normal(key, self.root.shape[1:], self.mean.dtype)
        return self.mean + times(self.root, noise)

    def log_density(self, value: Array) -> Array:
        """Of the entries that are not NaN. It is NaN itself where the covariance is singular."""
        is_seen = ~jnp.isnan(value)
        root = _seen_root(self.root, is_seen)
        whitened = solved(invertible(root), _surprise(value, self.mean))
        has_density = ((jnp.diagonal(root) > 0) | ~is_seen).all()
        return _log_density(invertible(root), whitened, is_seen) + jnp.where(has_density, 0, np.nan)


class Belief(NamedTuple):
    """A distribution to condition. See `exact.roots` for the slack."""

    mean: Array
    root: Array
    slack: Array

    @classmethod
    def of(cls, mean: Array, cov: Array) -> "Belief":
        return cls(mean, cov_root(lax.stop_gradient(cov)), gradient_only((cov + cov.T) / 2))

    @property
    def cov(self) -> Array:
        return squared(self.root) + self.slack

    def stored(self) -> "Gaussian":
        return Gaussian(self.mean, lax.stop_gradient(self.root) + gradient_only(self.cov))


class Gaussian(NamedTuple):
    """A belief as a particle stores it, with no slack: `root` has the covariance's derivative."""

    mean: AnyArray
    root: AnyArray

    @property
    def cov(self) -> Array:
        return self.restored().cov

    def restored(self) -> Belief:
        change = gradient_only(self.root + self.root.swapaxes(-1, -2)) / 2
        return Belief(self.mean, lax.stop_gradient(self.root), change)

    def sample(self, key: Key) -> Array:
        return Normal(*self).sample(key)


class GaussianMap(NamedTuple):
    """y = matrix x + offset + noise. The noise's covariance comes with its root."""

    matrix: Array
    offset: Array
    noise_cov: Array
    noise_root: Array

    def at(self, x: Array) -> Normal:
        return Normal(times(self.matrix, x) + self.offset, self.noise_root)

    def size_of_terms(self, sizes: Array) -> Array:
        """Of the sum that gives each entry of y, which sets its rounding."""
        return lax.stop_gradient(times(abs(self.matrix), abs(sizes)) + abs(self.offset))


class Update(NamedTuple):
    """An entry that has no variance, given those before it, is left out of the density."""

    belief: Belief
    log_density: Array  # -inf if such an entry differs from the value that they fix for it
    has_fixed_entry: AnyArray
    whitened: Array  # the surprise, as the `e` of `parts`
    parts: Conditional


def predict(belief: Belief, step: GaussianMap) -> Belief:
    """The time update. The root grows wider, until `update` makes it square again."""
    return Belief(
        step.at(belief.mean).mean,
        jnp.hstack([times(step.matrix, belief.root), lax.stop_gradient(step.noise_root)]),
        sandwich(step.matrix, belief.slack) + _noise_slack(step),
    )


def update(belief: Belief, sensor: GaussianMap, observation: Array, num_earlier: int = 0) -> Update:
    """The measurement update, on the observation's entries that are not NaN."""
    size, is_seen = len(observation), ~jnp.isnan(observation)
    eps, spreads = float(jnp.finfo(belief.mean.dtype).eps), norms(belief.root)
    noise_root = jnp.where(is_seen[:, None], lax.stop_gradient(sensor.noise_root), 0)
    stacked = jnp.vstack([is_seen[:, None] * sensor.matrix, jnp.eye(len(spreads))])
    rows = jnp.hstack(
        [times(stacked, belief.root), jnp.pad(noise_root, [(0, len(spreads)), (0, 0)])]
    )
    noise_slack = jnp.where(is_seen[:, None] & is_seen, _noise_slack(sensor), 0)
    slack = sandwich(stacked, belief.slack) + jnp.pad(noise_slack, (0, len(spreads)))

    # Only a sensor with no noise can take away all of a variance, and leave rounding in its place.
    is_exact = is_seen & (jnp.diagonal(_seen_root(noise_root, is_seen)) == 0)
    reach = lax.stop_gradient(times(abs(sensor.matrix), spreads) + norms(noise_root))
    terms = sensor.size_of_terms(belief.mean)
    floors = jnp.concatenate(
        [
            jnp.where(is_exact, eps**0.7 * reach + 8 * eps * terms, 0),
            jnp.where(is_exact.any(), 16 * eps * spreads, 0),
        ]
    )
    parts = conditional(rows, slack, floors, size, num_earlier)

    whitened = solved(parts.given_root, _surprise(observation, sensor.at(belief.mean).mean))
    is_fixed = is_seen & ~parts.is_free
    differs = is_fixed & (abs(whitened) > max(_DATA_ROUNDING, 1000 * eps) * (reach + terms))
    whitened = jnp.where(parts.is_free, whitened, 0)
    return Update(
        Belief(belief.mean + times(parts.gain, whitened), parts.root, parts.slack),
        jnp.where(differs.any(), -np.inf, _log_density(parts.given_root, whitened, parts.is_free)),
        is_fixed.any(),
        whitened,
        parts,
    )


def _noise_slack(step: GaussianMap) -> Array:
    return gradient_only(step.noise_cov + step.noise_cov.T) / 2


def _seen_root(root: Array, is_seen: Array) -> Array:
    rows = jnp.where(is_seen[:, None], root, 0)
    return triangular(rows, float(jnp.finfo(root.dtype).eps) ** 0.7 * norms(rows))[0]


def _surprise(value: Array, mean: Array) -> Array:
    is_seen = ~jnp.isnan(value)
    return jnp.where(is_seen, jnp.where(is_seen, value, 0) - mean, 0)


def _log_density(root: Array, whitened: Array, counted: Array) -> Array:
    scales = jnp.where(counted, jnp.diagonal(root), 1)
    return -0.5 * (total(whitened**2) + counted.sum() * _LOG_TWO_PI) - total(jnp.log(scales))
