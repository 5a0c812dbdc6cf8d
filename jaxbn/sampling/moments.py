"""Streamed weighted means of any features of the draws, with what their error bars need."""

import numpy as np

from jaxbn.core import tail, weights
from jaxbn.core.arrays import Array, namespace
from jaxbn.core.weights import Estimate
from jaxbn.sampling.tally import Tally, empty


def no_moments(num_features: int) -> Tally:
    return empty(num_features, 3)


def moments_of(log_weights: Array, features: Array, count: Array) -> Tally:
    """Sums of w f, w^2 f and w^2 f^2 over `features[draws, features]`. `count` omits padding."""
    xp, (summary, relative) = namespace(log_weights), weights.summarise(log_weights, count)
    weighted = relative[:, None] * xp.where(relative[:, None] > 0, features, 0)
    sums = [part.sum(axis=0) for part in (weighted, relative[:, None] * weighted, weighted**2)]
    none = xp.full(tail.TAIL_SIZE, -np.inf, log_weights.dtype)
    return Tally(summary, tail.largest(none, log_weights), xp.stack(sums, axis=-1))


def means(total: Tally, is_probability: Array = True) -> Estimate:
    summary, (first, second, third) = total.summary, total.sums.T
    mean, xp = weights.ratio(first, summary.total), namespace(total)
    spread = (third - 2 * mean * second + mean**2 * summary.total_square).clip(min=0)
    with_allowance = weights.with_error(mean, spread, summary.total, summary.total_square).stderr
    return Estimate(
        mean,
        xp.where(is_probability, with_allowance, xp.sqrt(weights.ratio(spread, summary.total**2))),
    )
