"""How a computation ended, as a code that can pass through `jit`."""

import enum

import numpy as np

from jaxbn.core.arrays import AnyArray, Array, namespace


class Status(enum.IntEnum):
    """Compare a result's `status` array with these. Larger codes are worse.

    Called eagerly on one case, `UNRELIABLE` warns and the two worse codes raise. Under `jit` or
    `vmap`, and in a batch, they are only reported, and the failed case's estimates are NaN.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> jaxbn.Status(int(jaxbn.query(key, net, {"smoke": "yes"}).status)).name
    'OK'
    """

    OK = 0
    UNRELIABLE = 1  # too few effective draws, a heavy tail, or floats too coarse for the model
    NO_WEIGHT = 2  # the evidence is impossible, or no draw agreed with it
    INVALID_INPUT = 3  # a code out of range, a row that is no distribution, a bad proposal


class Cause(enum.IntEnum):
    """A status with its reason, for a message to give. Users get only `plain_status` of these."""

    ROUNDING = Status.UNRELIABLE + 4  # floats are too coarse, or their range too short
    UNVARIED = Status.UNRELIABLE + 8  # a number that can vary was the same in every draw
    OUTWEIGHED = Status.UNRELIABLE + 12  # scouts found far more of P(e) than the run did
    UNCHECKED = Status.UNRELIABLE + 16  # the proposal has gaps, and scouts cannot weigh them
    SCATTERED = Status.UNRELIABLE + 20  # independent populations disagree about P(e)
    UNMIXED = Status.UNRELIABLE + 24  # Markov chains disagree with each other
    REFUTED = Status.UNRELIABLE + 28  # another estimator gave another answer
    UNCONFIRMED = Status.UNRELIABLE + 32  # no bound and no other estimator bore it out
    FEW_ANCESTORS = Status.UNRELIABLE + 36  # a filter's particles are copies of a few
    LOST_TRACK = Status.UNRELIABLE + 40  # they cannot follow the observations
    UNCOVERED = Status.INVALID_INPUT + 4  # the proposal misses part of the target


def plain_status(status: AnyArray) -> Array:
    return status % len(Status)


def status_names(status: AnyArray) -> np.ndarray:
    return np.array([code.name for code in Status], object)[np.ravel(np.asarray(status))]


def with_cause(status: Array, applies: Array, cause: Cause) -> Array:
    """`cause` where it applies, unless the status is worse."""
    is_news = applies & (plain_status(status) <= plain_status(cause.value))
    return namespace(status, applies).where(is_news, cause.value, status).astype(np.int32)
