"""Streamed weighted means of any features of the draws, with what their error bars need."""

from typing import NamedTuple

import numpy as np

from jaxbn.core import tail, weights
from jaxbn.core.arrays import Array, float_dtype, namespace
from jaxbn.core.weights import Estimate, WeightSummary


class Sums(NamedTuple):
    summary: WeightSummary
    largest: Array
    moments: Array  # [3, features]: sums of w f, w^2 f and w^2 f^2


def no_sums(num_features: int) -> Sums:
    dtype = float_dtype()
    return Sums(
        weights.no_weights(dtype),
        np.full(tail.TAIL_SIZE, -np.inf, dtype),
        np.zeros((3, num_features), dtype),
    )


def sums_of(log_weights: Array, features: Array, count: Array) -> Sums:
    """Of `features[draws, features]`. `count` leaves out any padding."""
    xp, (summary, relative) = namespace(log_weights), weights.summarise(log_weights, count)
    weighted = relative[:, None] * xp.where(relative[:, None] > 0, features, 0)
    moments = xp.stack(
        [
            weighted.sum(axis=0),
            (relative[:, None] * weighted).sum(axis=0),
            (weighted**2).sum(axis=0),
        ]
    )
    return Sums(
        summary,
        tail.largest(xp.full(tail.TAIL_SIZE, -np.inf, log_weights.dtype), log_weights),
        moments,
    )


def merged(first: Sums, second: Sums) -> Sums:
    summary, *scales = weights.merge(first.summary, second.summary)
    xp = namespace(scales)
    moments = (
        part.moments * xp.stack([scale, scale**2, scale**2])[:, None]
        for part, scale in zip((first, second), scales, strict=True)
    )
    return Sums(summary, tail.largest(first.largest, second.largest), sum(moments))


def means(sums: Sums, is_probability: Array = True) -> Estimate:
    summary, (first, second, third) = sums.summary, sums.moments
    mean, xp = weights.ratio(first, summary.total), namespace(sums)
    spread = (third - 2 * mean * second + mean**2 * summary.total_square).clip(min=0)
    with_allowance = weights.with_error(mean, spread, summary.total, summary.total_square).stderr
    return Estimate(
        mean,
        xp.where(is_probability, with_allowance, xp.sqrt(weights.ratio(spread, summary.total**2))),
    )
