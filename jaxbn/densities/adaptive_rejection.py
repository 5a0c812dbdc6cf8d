"""Adaptive rejection sampling (Gilks and Wild, 1992), a block of tries at a time.

Tangents of a concave log density lie above it, so their minimum is an envelope whose pieces are
exponential. After each block, the worst rejected tries become new tangents.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, is_traced, known_on_host, take
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.errors import JaxbnError, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.precision import FLOATS_PER_DRAWN_NOISE, is_coarse_log, spacing
from jaxbn.core.schedule import on_accelerator
from jaxbn.densities.envelopes import LogDensity, exact_samples, log_uniforms, rounding
from jaxbn.engine.accepting import (
    Accepted,
    Limits,
    Tried,
    is_unfinished,
    none_accepted,
    rejection_limits,
    with_accepted,
)
from jaxbn.engine.request import MAX_SAMPLES
from jaxbn.montecarlo.categorical import search, thresholds
from jaxbn.montecarlo.gradients import refusing_gradients
from jaxbn.montecarlo.particle_keys import for_each_particle
from jaxbn.montecarlo.random_bits import checked_key, seed_words, uniform_integers
from jaxbn.results.samples import Samples

_MOST_TANGENTS, _ADDED_AT_ONCE = 64, 4
_FIRST_TANGENTS = np.array([0.05, 0.25, 0.5, 0.75, 0.97])  # shares of the way out from the mode
_DROP = 3.0  # nats below the mode, which is as far as the first tangents go
_BLOCK = 8192
_FAR_STEPS = np.geomspace(0.01, 1e5, 512)  # in widths of the density


class _Envelope(NamedTuple):
    points: Array  # in order. Places not yet used repeat a point, and so span nothing.
    heights: Array
    slopes: Array
    edges: Array
    log_masses: Array


@in_standard_modes
def adaptive_rejection_sample(
    key: Key,
    log_density: LogDensity,
    *,
    num_samples: int,
    lower: float = -np.inf,
    upper: float = np.inf,
    max_tries: int | None = None,
) -> Samples:
    """Exact draws `"x"` from a log-concave density on (`lower`, `upper`), where it must be finite.

    Derivatives come from autodiff. A density found not to be log-concave, or not to fall away on an
    unbounded side, makes the status INVALID_INPUT. `log_evidence` estimates its log integral.

    >>> import jax, jaxbn
    >>> key = jax.random.key(0)
    >>> draws = jaxbn.adaptive_rejection_sample(key, lambda x: -x, lower=0, num_samples=9999)
    >>> round(float(draws["x"].mean()), 1)
    1.0
    """
    count = whole_number("num_samples", num_samples, most=MAX_SAMPLES)
    lower, upper = known_on_host((lower, upper))
    if not is_traced(lower, upper) and not lower < upper:
        raise JaxbnError(f"lower must be below upper, but they are {lower} and {upper}.")
    if is_traced(lower, upper):
        lower, upper = refusing_gradients(
            (lower, upper), "The draws have no gradient in their bounds."
        )
    result, log_envelope, is_coarse = _sample(
        checked_key(key),
        log_density,
        lower * 1.0,
        upper * 1.0,
        count,
        rejection_limits(count, max_tries),
    )
    fault = "The density is not log-concave, or not finite and integrable between lower and upper."
    return exact_samples(result, log_density, log_envelope, is_coarse, (), fault)


def _first_points(log_density: LogDensity, lower: Array, upper: Array) -> Array:
    """Around the mode, on the density's own scale."""

    def bisect(is_low: LogDensity, low: Array, high: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            return jnp.where(
                is_low(ends.mean()), ends.at[0].set(ends.mean()), ends.at[1].set(ends.mean())
            )

        return loops.fori_loop(0, 60, halve, jnp.stack([low, high])).mean()

    def is_below_mode(at: Array) -> Array:
        slope = jax.grad(log_density)(jnp.sinh(at))
        return jnp.where(jnp.isnan(slope), at < 0, slope > 0)  # far out, a formula may overflow

    # Searching in asinh(x) reaches any magnitude in a few steps.
    ends = jnp.arcsinh(jnp.stack([lower, upper])).clip(-40, 40)
    mode = jnp.sinh(bisect(is_below_mode, *ends)).clip(lower, upper)
    inside = mode.clip(jnp.nextafter(lower, upper) + 1e-30, jnp.nextafter(upper, lower) - 1e-30)

    def side(direction: Array, room: Array) -> Array:
        def is_near(log_distance: Array) -> Array:
            distance = jnp.exp(log_distance)
            return (distance < room) & (
                log_density(mode + direction * distance) > log_density(inside) - _DROP
            )

        return (
            mode
            + direction
            * jnp.exp(bisect(is_near, jnp.asarray(-60.0), jnp.asarray(40.0)))
            * _FIRST_TANGENTS
        )

    points = jax.vmap(side)(jnp.array([-1.0, 1.0]), jnp.stack([mode - lower, upper - mode])).ravel()
    is_usable = (
        (points > lower) & (points < upper) & (jnp.abs(points - mode) > 1e-3 * jnp.ptp(points))
    )
    return jnp.where(is_usable, points, points[jnp.argmax(is_usable)])


def _envelope(
    log_density: LogDensity, points: Array, lower: Array, upper: Array
) -> tuple[_Envelope, Array]:
    """Also whether the tangents fit a concave function."""
    points = jnp.sort(points)
    heights, slopes = jax.vmap(jax.value_and_grad(log_density))(points)
    gaps, turns = jnp.diff(points), -jnp.diff(slopes)
    # Any edges give a valid envelope. Where neighbouring tangents cross gives the tightest.
    above = heights[1:] - slopes[1:] * gaps - heights[:-1]
    crossings = points[:-1] + jnp.where(
        turns > 0, above / jnp.where(turns > 0, turns, 1), gaps / 2
    ).clip(0, gaps)
    edges = jnp.hstack([lower, crossings, upper])
    widths, peaks = jnp.diff(edges), jnp.where(slopes > 0, edges[1:], edges[:-1])
    spans = jnp.where(
        slopes == 0,
        widths,
        -jnp.expm1(-jnp.abs(slopes) * widths) / jnp.where(slopes == 0, 1, jnp.abs(slopes)),
    )
    log_masses = heights + slopes * (peaks - points) + jnp.log(spans)
    is_concave = (above >= -rounding(jnp.abs(heights[1:]) + jnp.abs(heights[:-1]))).all()
    return _Envelope(points, heights, slopes, edges, log_masses), is_concave & (
        log_masses < np.inf
    ).all()


def _stays_below_tangents(
    log_density: LogDensity, points: Array, lower: Array, upper: Array
) -> Array:
    """Far from the mode, where no try would ever find another one."""

    def on_one_side(point: Array, direction: Array) -> Array:
        height, slope = jax.value_and_grad(log_density)(point)
        steps = direction * jnp.ptp(points) * _FAR_STEPS
        is_inside = (point + steps > lower) & (point + steps < upper)
        found = jax.vmap(log_density)(jnp.where(is_inside, point + steps, point))
        ceiling = height + slope * steps
        is_above = found > ceiling + 1 + 1e-3 * (abs(height) + abs(slope * steps))
        return ~(is_inside & is_above & (found < np.inf)).any()

    ends = jnp.stack([points.min(), points.max()])
    return jax.vmap(on_one_side)(ends, jnp.array([-1.0, 1.0])).all()


def _tries(key: Key, envelope: _Envelope, count: int) -> tuple[Array, Array, Array]:
    """Draws from the envelope, its log height at each, and a log uniform to accept each by."""
    piece_key, key = jax.random.split(key)
    cuts, uniforms = (
        thresholds(jax.nn.softmax(envelope.log_masses)),
        uniform_integers(seed_words(piece_key), 0, 0, count),
    )
    piece = search(
        cuts,
        jnp.zeros(count, jnp.int32),
        jnp.int32(len(cuts)),
        uniforms,
        len(cuts) if on_accelerator() else None,
    )
    place_key, accept_key = jax.random.split(key)
    place = for_each_particle(jax.random.uniform, place_key, count)
    point, height, slope, left, right = (
        take(part, piece) for part in (*envelope[:3], envelope.edges[:-1], envelope.edges[1:])
    )
    # Measured from the piece's higher end, which is finite.
    place, steepness = (
        place + jnp.finfo(place.dtype).eps / 2,
        jnp.where(slope == 0, 1, jnp.abs(slope)),
    )
    distance = jnp.where(
        slope == 0,
        place * (right - left),
        -jnp.log1p(place * jnp.expm1(-steepness * (right - left))) / steepness,
    )
    draws = jnp.where(slope > 0, right - distance, left + distance).clip(left, right)
    return draws, height + slope * (draws - point), log_uniforms(accept_key, count)


class _Progress(NamedTuple):
    accepted: Accepted
    points: Array
    points_used: Array
    log_total: Array  # over accepted draws, of the integral of the envelope that each came from


@jit_arrays(lambda key, log_density, *_: log_density(jnp.zeros(())))
def _sample(
    key: Key, log_density: LogDensity, lower: Array, upper: Array, count: int, limits: Limits
) -> tuple[Accepted, Array, Array]:
    lower, upper = jnp.asarray(lower, float), jnp.asarray(upper, float)
    block = min(_BLOCK, 2 * count + 62)

    def add_block(so_far: _Progress) -> _Progress:
        before, points, used, log_total = so_far
        envelope, is_sound = _envelope(log_density, points, lower, upper)
        draws, ceiling, log_chance = _tries(jax.random.fold_in(key, before.tries), envelope, block)
        gaps = jax.vmap(log_density)(draws) - ceiling
        is_sound &= (gaps <= rounding(ceiling) + rounding(jnp.abs(envelope.heights).max())).all()
        after = with_accepted(before, Tried(draws[None], log_chance < gaps, is_sound), limits)
        gained = jnp.log((after.filled - before.filled) * 1.0)
        log_total = jnp.logaddexp(log_total, gained + jax.nn.logsumexp(envelope.log_masses))
        finite_gaps = jnp.where(jnp.isfinite(gaps), gaps, 0)
        groups = finite_gaps[: block - block % _ADDED_AT_ONCE].reshape(_ADDED_AT_ONCE, -1)
        worst = draws[jnp.argmin(groups, axis=1) + np.arange(_ADDED_AT_ONCE) * groups.shape[1]]
        worst = jnp.where(groups.min(axis=1) < 0, worst, points[0])
        points = points.at[used + np.arange(_ADDED_AT_ONCE)].set(worst, mode="drop")
        return _Progress(
            after, points, jnp.minimum(used + _ADDED_AT_ONCE, _MOST_TANGENTS), log_total
        )

    first = _first_points(log_density, lower, upper)
    heights = jax.vmap(log_density)(first)
    is_coarse = is_coarse_log(heights).any() | (
        FLOATS_PER_DRAWN_NOISE * spacing(first).max() > jnp.ptp(first) / 4
    )
    is_sound = _stays_below_tangents(log_density, first, lower, upper) | is_coarse
    start = _Progress(
        none_accepted(1, count + block, first.dtype)._replace(is_sound=is_sound),
        jnp.pad(first, (0, _MOST_TANGENTS - len(first)), mode="edge"),
        jnp.int32(len(first)),
        jnp.asarray(-np.inf, float),
    )
    accepted, _, _, log_total = loops.while_loop(
        lambda so_far: is_unfinished(so_far.accepted, count, limits), add_block, start
    )
    log_envelope = log_total - jnp.log(accepted.filled * 1.0)
    return accepted._replace(states=accepted.states[:, :count]), log_envelope, is_coarse
