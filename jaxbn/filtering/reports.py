"""What a filter says of each step. No later step needs it, so it can be worked out afterwards."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array
from jaxbn.filtering.dynamics import Dynamics, Moments


class Weighed(NamedTuple):
    """What a step leaves for its report."""

    particles: Any
    weights: Array
    summary: Any
    numbers: Array  # in one array, since each store costs an accelerator a launch


class StepReport(NamedTuple):
    increment: Array
    ess: Array
    resampled: Array
    moments: Moments
    summary: Any
    witness: Any  # one particle, at which to check the rounding
    takeover: Array  # these two are of the `Ancestry`, by the weights of the step before
    settled: Array


def report_of(dynamics: Dynamics, weighed: Weighed) -> StepReport:
    particles, weights, own, (increment, ess, resampled, takeover, settled) = weighed
    moments, own = blanked((dynamics.moments(particles, weights), own), ess > 0)
    witness = jax.tree.map(lambda leaf: lax.stop_gradient(leaf[0]), particles)
    return StepReport(increment, ess, resampled > 0, moments, own, witness, takeover, settled)


def blanked(tree: Any, keep: Array) -> Any:
    """NaN in every float leaf, unless `keep`."""
    return jax.tree.map(
        lambda leaf: (
            jnp.where(keep, leaf, np.nan)
            if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            else leaf
        ),
        tree,
    )
