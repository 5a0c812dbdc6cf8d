"""Covariances as square roots, which may be singular, and their derivatives.

A root S stands for S S'. That stays symmetric and positive semi-definite whatever the rounding, and
float32 spans twice the orders of magnitude. But a root has no derivative where its rank changes. So
it comes with a `slack`: a matrix of zeros, added to S S', that carries what the root cannot.

The small factorisations are written out, since a LAPACK call for each particle would cost far more
than its arithmetic.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import Array, folded
from jaxbn.core.modes import in_standard_modes
from jaxbn.montecarlo.gradients import batch_first, gradient_only, with_no_gradient_where

_MOST_UNROLLED = 8
_SMALLEST_PIVOT_SHARE = 0.1  # of the largest that is left
_NEGATIVE_ROUNDING = 2e-5  # what float32 input may leave, as a share of the variances


def total(values: Array, axis: int = -1) -> Array:
    return folded(jnp.add, values, [axis])


def norms(rows: Array) -> Array:
    return jnp.sqrt(total(lax.stop_gradient(rows) ** 2))


def times(matrix: Array, other: Array) -> Array:
    """A matrix product with no `dot`, which accelerators may round to fewer bits."""
    if other.ndim == 1:
        return total(matrix * other)
    return total(matrix[:, :, None] * other, 1)


def squared(root: Array) -> Array:
    return total(root[..., :, None, :] * root[..., None, :, :])


def sandwich(matrix: Array, cov: Array) -> Array:
    return times(times(matrix, cov), matrix.T)


def cov_root(cov: Array) -> Array:
    """A Cholesky factor that allows singular matrices. It is NaN for one that is indefinite.

    Pivots go in order, unless a later one is much larger: a small one would magnify rounding.
    """
    cov = (cov + cov.T) / 2
    cov = with_no_gradient_where((cov == 0).all(), cov)  # as for the square root of zero
    variances = lax.stop_gradient(jnp.diagonal(cov))
    rounding = 4 * len(cov) * jnp.finfo(cov.dtype).eps

    def column(rest: Array, _: None) -> tuple[Array, Array]:
        shares = jnp.where(variances > 0, lax.stop_gradient(jnp.diagonal(rest)) / variances, 0)
        index = jnp.argmax((shares > rounding) & (shares >= _SMALLEST_PIVOT_SHARE * shares.max()))
        is_positive = shares[index] > rounding
        scale = lax.rsqrt(jnp.where(is_positive, rest[index, index], 1))
        found = jnp.where(is_positive, rest[:, index] * scale, 0)
        return rest - found[:, None] * found, found

    rest, columns = loops.scan(column, cov, length=len(cov), unroll=len(cov) <= _MOST_UNROLLED)
    spreads = jnp.sqrt(variances)
    is_valid = (abs(rest) <= len(cov) * _NEGATIVE_ROUNDING * spreads[:, None] * spreads).all()
    return columns.T + jnp.where(is_valid, 0, np.nan)


def triangular(rows: Array, floors: Array) -> tuple[Array, Array]:
    """Modified Gram-Schmidt on the first `len(floors)` rows: a lower triangular root, and what is
    left of every row. One with no more than its floor left adds no column."""

    def column(rest: Array, index_and_floor: tuple[Array, Array]) -> tuple[Array, Array]:
        index, floor = index_and_floor
        square = total(rest[index] ** 2)
        is_spent = square <= floor**2
        unit = rest[index] * jnp.where(is_spent, 0, lax.rsqrt(jnp.where(is_spent, 1, square)))
        found = jnp.where(jnp.arange(len(rows)) >= index, times(rest, unit), 0)
        return rest - found[:, None] * unit, found

    # Not unrolled: XLA would compute a row again in each use, with other rounding. Of a row that is
    # little but rounding, that gives a `unit` whose length is far from one.
    rest, columns = loops.scan(column, rows, (jnp.arange(len(floors)), floors))
    return columns.T, rest


def solved(lower: Array, values: Array) -> Array:
    """Forward substitution, of a vector or of each column of a matrix."""
    if values.ndim == 2:
        return jax.vmap(solved, (None, 1), 1)(lower, values)

    def entry(rest: Array, column_and_index: tuple[Array, Array]) -> tuple[Array, Array]:
        column, index = column_and_index
        found = rest[index] / column[index]
        return rest - found * column, found

    steps = lower.T, jnp.arange(len(lower))
    return loops.scan(entry, values, steps, unroll=len(lower) <= _MOST_UNROLLED)[1]


def invertible(lower: Array) -> Array:
    """With a one in place of each zero on the diagonal."""
    return lower + jnp.diag((jnp.diagonal(lower) == 0).astype(lower.dtype))


class Conditional(NamedTuple):
    """y = `given_root` e and x = `gain` e + `root` z, for independent standard normal e and z."""

    given_root: Array  # lower triangular, and `invertible`
    is_free: Array  # for each entry of y, whether those before it leave it any variance
    gain: Array
    root: Array
    slack: Array
    earlier: Array  # the first few normals that the rows were over, in terms of e, z and others


def conditional(
    rows: Array, slack: Array, floors: Array, size: int, num_earlier: int
) -> Conditional:
    """From the joint root and slack of y, which has `size` entries, and then x."""
    # A zero, so that `vmap` maps all results or none, in the function and in its rule alike.
    tie = gradient_only(lax.stop_gradient(rows[0, 0] + slack[0, 0] + floors[0]))
    return _conditional(rows + tie, slack, floors, size, num_earlier)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _conditional(
    rows: Array, slack: Array, floors: Array, size: int, num_earlier: int
) -> Conditional:
    return batch_first(_factored(rows, floors, size, num_earlier))


@_conditional.defjvp
@in_standard_modes
def _conditional_jvp(size: int, num_earlier: int, primals: Any, tangents: Any) -> Any:
    smooth = functools.partial(_differentiable, size=size, num_earlier=num_earlier)
    return jax.jvp(lambda *given: batch_first(smooth(*given)), primals, tangents)


def _factored(rows: Array, floors: Array, size: int, num_earlier: int) -> Conditional:
    count, normals = len(rows), jnp.eye(num_earlier, rows.shape[1], dtype=rows.dtype)
    joint, rest = triangular(jnp.vstack([rows, normals]), floors)
    root = joint[size:count, size:]
    return Conditional(
        invertible(joint[:size, :size]),
        jnp.diagonal(joint)[:size] != 0,
        joint[size:count, :size],
        root,
        gradient_only(lax.stop_gradient(root)),  # zeros that `vmap` maps
        jnp.hstack([joint[count:], rest[count:]]),
    )


def _differentiable(
    rows: Array, slack: Array, floors: Array, size: int, num_earlier: int
) -> Conditional:
    """The same values. The rotation that makes them is held constant, since it need not be smooth.

    A change in the rows then spoils the triangle. That is put right in coordinates in which y is
    standard normal and x is independent of it, so that nothing large cancels.
    """
    count = len(rows)
    held = _factored(*lax.stop_gradient((rows, floors)), size, rows.shape[1])
    rotation = held.earlier[:, :count]
    identity = jnp.eye(count, dtype=rows.dtype)
    whiten = solved(held.given_root, identity[:size] * held.is_free[:, None])
    basis = jnp.vstack([whiten, identity[size:] - times(held.gain, whiten)])

    change = times(basis, gradient_only(rows))
    turned = times(change, rotation)
    slack = sandwich(basis, slack) + squared(change - times(turned, rotation.T))
    given, wanted = identity[:size] + turned[:size], turned[size:].at[:, size:].add(held.root)
    stretch = cov_root(squared(given) + slack[:size, :size])
    shared = solved(stretch, times(given, wanted.T) + slack[:size, size:]).T
    return held._replace(
        given_root=times(held.given_root, stretch),
        gain=times(held.gain, stretch) + shared,
        root=wanted[:, size:],
        slack=slack[size:, size:] + squared(wanted[:, :size]) - squared(shared),
        earlier=held.earlier[:num_earlier],
    )
