"""Finding the steps at which a filter has lost track, although its weights may look even.

The limits come from runs against the Kalman filter: see `experiments.studies.filter_calibration`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import Array
from jaxbn.core.schedule import on_accelerator
from jaxbn.filtering.averages import FEWEST_BLOCKS, NUM_COSINES
from jaxbn.filtering.forward import forward_algorithm
from jaxbn.filtering.models import HiddenMarkov
from jaxbn.filtering.reports import StepReport

_FEWEST_INDEPENDENT = 1.5 * NUM_COSINES  # the estimate cannot fall far below the cosines' number
_AMPLE_ESS = 96
# A takeover is allowed more as the error bar grows, since a long series has some by chance.
_LEAST_TAKEOVER, _TAKEOVER_PER_VARIANCE, _MOST_TAKEOVER = 0.15, 0.25, 0.7
_TAKEOVER_IN_A_SLUMP = 0.08
_DEEPEST_SLUMP, _DEEPEST_IF_STUCK = 15.0, 10.0  # nats
_TAKEOVER_AT_ONCE = 0.009
_STEPS_TO_SETTLE, _ROUNDING = 5, 1e-5
_HARMLESS_MISS, _STDERRS_ALLOWED = 0.1, 8


def has_few_ancestors(reports: StepReport, count: int) -> Array:
    """Where a mean rests on a few families. Uneven weights do that too, and are judged apart."""
    if count < FEWEST_BLOCKS:  # the step has judged their weights, unless there is only one
        return (reports.ess > 0) & (count == 1)
    evenness = jnp.minimum(reports.ess / min(count, _AMPLE_ESS), 1)
    return reports.moments.independent < _FEWEST_INDEPENDENT * evenness


def has_lost_track(reports: StepReport, *, is_online: bool) -> Array:
    """Where the observations pull the particles further than they can follow.

    The few that lie furthest out then take over. If none lies further than another, nothing shows
    but a slump in the likelihood. Online, only the last resampling is known.
    """
    if is_online:
        return reports.takeover > _TAKEOVER_AT_ONCE
    allowed = _LEAST_TAKEOVER + _TAKEOVER_PER_VARIANCE * reports.settled.clip(0)
    # All particles fared alike if the observation left their effective number as it was.
    are_alike = jnp.isclose(reports.ess, jnp.roll(reports.ess, 1), rtol=1e-5)
    steps = reports.increment, are_alike, reports.takeover > _TAKEOVER_IN_A_SLUMP
    start = (jnp.zeros((), reports.increment.dtype),) * 6
    slumps = loops.scan(_slump_after, start, steps, unroll=8 if on_accelerator() else 1)[1]
    return (reports.takeover > jnp.minimum(allowed, _MOST_TAKEOVER)) | (slumps & (reports.ess > 0))


def misses_exact_states(model: HiddenMarkov, reports: StepReport, observations: Any) -> Array:
    """The forward algorithm costs less than the particles do, and sees the states they miss."""
    found, errors = reports.moments.regime_probs, reports.moments.errors.regime_probs
    if found is None or errors is None or jax.tree.leaves(observations)[0].size != len(found):
        return jnp.zeros(len(reports.ess), bool)
    exact = forward_algorithm(lax.stop_gradient(model), jnp.ravel(observations))[1]
    return (abs(found - exact) > _HARMLESS_MISS + _STDERRS_ALLOWED * errors).any(axis=1)


def _slump_after(carry: tuple[Array, ...], step: tuple[Array, Array, Array]) -> tuple[Any, Array]:
    """Running sums of shortfalls from the mean increment so far, beyond the usual (Page, 1954).
    One counts if it holds a takeover. The other runs only for as long as all fare alike."""
    (count, mean, usual, depth, is_suspect, stuck), (increment, are_alike, has_takeover) = (
        carry,
        step,
    )
    apart, count = mean - increment, count + 1
    is_settled = count > _STEPS_TO_SETTLE
    is_suspect = has_takeover | ((is_suspect > 0) & (depth > 0))
    depth = is_settled * jnp.maximum(depth + apart - 1.4 * usual, 0)
    stuck = (is_settled & are_alike) * jnp.maximum(stuck + apart - 0.5 * usual, 0)
    usual += (abs(apart) * (count > 1) - usual) / count
    after = count, mean - apart / count, usual, depth, is_suspect, stuck
    is_seen = abs(increment) > _ROUNDING  # a step with no observation adds nothing
    is_slump = (is_suspect & (depth > _DEEPEST_SLUMP)) | (stuck > _DEEPEST_IF_STUCK)
    return jax.tree.map(functools.partial(jnp.where, is_seen), after, carry), is_seen & is_slump
