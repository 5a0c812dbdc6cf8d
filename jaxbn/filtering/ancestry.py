"""The error of a filter's log likelihood, from how its families of particles grow and shrink.

Cut the particles into equal families at some step. The spread of their later shares of the weight
is the variance that the log likelihood has gained since (Chan and Lai, 2013). One family takes over
in the end, so each cut is followed for a few resamplings only, as in Olsson and Douc (2019).
Relatives are neighbours, so a cut is just a few positions, which move when the filter resamples.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, float_dtype, take
from jaxbn.montecarlo.resampling import Offspring
from jaxbn.montecarlo.weights import UNSEEN_DRAWS, ratio

_CUTS, _FAMILIES = 8, 32
_CHANCE_PER_CUT = 0.7  # over the number of particles: about one resampling at half ESS
_CHANCE_ALLOWED = 3
_LARGEST_SPREAD = 0.9
_STUDENT_EXTRA = 0.15  # the variance is itself an estimate, with about 16 degrees of freedom


class Ancestry(NamedTuple):
    """The newest cut comes first."""

    edges: Array  # [cuts, families + 1] positions
    gains: Array  # [cuts, families] the share that the weights have added to each
    chance: Array  # [cuts] the spread to expect if relatives were no more alike than strangers
    settled: Array  # the variance from before the oldest cut


def first_ancestry(count: int, num_cuts: int = _CUTS) -> Ancestry:
    edges, zero = jnp.tile(_even_edges(count), (num_cuts, 1)), jnp.zeros((), float_dtype())
    return Ancestry(edges, zero * edges[:, 1:], zero * edges[:, 0], zero)


def after_resampling(
    ancestry: Ancestry, offspring: Offspring, ess: Array
) -> tuple[Ancestry, Array]:
    """Also gives the takeover that the weights had brought about."""
    count, dtype = len(offspring.parents), ancestry.gains.dtype
    # By the copies expected and not those drawn, whose own noise leaves the estimate as it is.
    whole, fraction = (_at(its, ancestry.edges) for its in offspring.expected_ends)
    extra = (whole - ancestry.edges).astype(dtype) + fraction.astype(dtype) * 2.0**-32
    edges, gains, chance, settled = ancestry = _weighed(ancestry, extra / count, ess, count)
    edges = _at(offspring.ends, edges).clip(max=count).at[:, -1].set(count)
    is_due = chance[0] * count >= _CHANCE_PER_CUT
    oldest = _variances(gains)[-2:]

    def pushed(rows: Array, new: Array) -> Array:
        return jnp.where(is_due, jnp.roll(rows, 1, axis=0).at[0].set(new), rows)

    after = Ancestry(
        pushed(edges, _even_edges(count)),
        pushed(gains, jnp.zeros_like(gains[0])),
        pushed(chance, jnp.zeros_like(chance[0])),
        settled + is_due * (oldest[-1] - oldest[0]),
    )
    return after, takeover_of(ancestry)


def takeover_of(ancestry: Ancestry) -> Array:
    """The widest spread beyond chance. At 1, one family is left."""
    return (_spreads(ancestry.gains) - _CHANCE_ALLOWED * ancestry.chance).max()


def at_the_end(ancestry: Ancestry, log_weights: Array, ess: Array) -> Ancestry:
    extra = jnp.cumsum(jnp.exp(lax.stop_gradient(log_weights)) - 1 / len(log_weights))
    return _weighed(ancestry, _at(extra, ancestry.edges), ess, len(log_weights))


def log_likelihood_stderr(ancestry: Ancestry, count: int, log_likelihood: Array) -> Array:
    """1.96 of these make a 95% interval, although the log is low by half its variance."""
    spread = jnp.sqrt(ancestry.settled.clip(0) + _variances(ancestry.gains)[-1])
    reach = spread / 2 + 1.645 + 0.315 * jnp.exp(-2 * spread)  # that quantile, to within 0.01
    rounding = 4 * jnp.finfo(spread.dtype).eps * lax.stop_gradient(log_likelihood)
    reach += _STUDENT_EXTRA
    stderr = jnp.sqrt((spread * reach / 1.96) ** 2 + (UNSEEN_DRAWS / count) ** 2 + rounding**2)
    return jnp.where(jnp.isfinite(stderr), stderr, np.nan)


def _weighed(ancestry: Ancestry, extra: Array, ess: Array, count: int) -> Ancestry:
    """`extra` is the share of the weight before each edge, less the share of the particles."""
    dtype = ancestry.gains.dtype
    gains = ancestry.gains + jnp.diff(extra).astype(dtype)
    chance = ancestry.chance + (ratio(1.0, lax.stop_gradient(ess)) - 1 / count).astype(dtype)
    return ancestry._replace(gains=gains, chance=chance)


def _at(ends: Array, edges: Array) -> Array:
    return jnp.where(edges > 0, take(ends, jnp.maximum(edges - 1, 0)), 0)


def _even_edges(count: int) -> Array:
    families = min(_FAMILIES, count)
    return jnp.asarray(np.arange(families + 1) * count // families, jnp.int32)


def _spreads(gains: Array) -> Array:
    families = gains.shape[-1]
    return (gains**2).sum(axis=-1) * (families / max(families - 1, 1))


def _variances(gains: Array) -> Array:
    """A spread levels off as families die out, and the variance does not."""
    return -jnp.log1p(-jnp.minimum(_spreads(gains), _LARGEST_SPREAD))
