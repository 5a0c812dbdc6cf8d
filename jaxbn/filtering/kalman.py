"""The exact filter and smoother for linear-Gaussian models."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, float_dtype, is_eager, namespace, to_device, to_host
from jaxbn.core.errors import JaxbnError, NoWeightError, quoted
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.precision import spacing
from jaxbn.core.status import Cause, Status, plain_status
from jaxbn.core.workers import outermost_jit
from jaxbn.exact.kalman import Belief, GaussianMap, Update, predict, update
from jaxbn.exact.kalman_smoothing import smoothed
from jaxbn.exact.roots import norms, times
from jaxbn.filtering.checks import check_values
from jaxbn.filtering.linear import (
    PARTS,
    LinearGaussian,
    as_given,
    as_vector,
    initial_map,
    kind_of,
    step_map,
    varies_by_step,
    varying_fields,
    without_functions,
)
from jaxbn.filtering.reports import blanked
from jaxbn.filtering.result import FilterResult, reported
from jaxbn.filtering.rounding import has_coarse_inputs
from jaxbn.filtering.series import as_arrays, check_whole_numbers, num_steps_of

_HARMLESS_ROUNDING = 1e-3  # of a result, in nats or standard deviations
_SHARE_OF_MOVEMENT = 0.01


class _Step(NamedTuple):
    update: Update
    spreads: Array  # of the state, before the observation
    terms: Array  # the size of the sum that predicts the observation


@in_standard_modes
def kalman_filter(
    model: LinearGaussian, observations: Array, *, inputs: Array | None = None
) -> FilterResult:
    """The exact `log_likelihood`, and each step's `mean` and `cov` given the observations so far.

    Any entry of an observation may be NaN, for missing. Use `jax.vmap` for a batch. An eager call
    works in float64, and gives NumPy arrays of float64 if JAX's own floats cannot hold the result.

    >>> import jaxbn
    >>> walk = jaxbn.LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=1,
    ...                       transition_cov=1, observation_matrix=1, observation_cov=1)
    >>> round(float(jaxbn.kalman_filter(walk, [1, None, 2]).log_likelihood), 4)
    -3.3823
    """
    return _checked_run(model, observations, inputs, smooth=False)


@in_standard_modes
def kalman_smoother(
    model: LinearGaussian, observations: Array, *, inputs: Array | None = None
) -> FilterResult:
    """As `kalman_filter`, but each step's `mean` and `cov` are given the whole series.

    >>> import jaxbn
    >>> walk = jaxbn.LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=1,
    ...     transition_cov=1, observation_matrix=1, observation_cov=1)
    >>> round(float(jaxbn.kalman_smoother(walk, [1.0, 2.0]).mean[0, 0]), 4)
    0.8
    """
    return _checked_run(model, observations, inputs, smooth=True)


def _checked_run(
    model: LinearGaussian, observations: Array, inputs: AnyArray, *, smooth: bool
) -> FilterResult:
    if not isinstance(model, LinearGaussian):
        raise JaxbnError(
            f"Expected a jaxbn.LinearGaussian first, with no key, not {quoted(model)}."
        )
    data = as_arrays(observations, "Observations"), as_arrays(inputs, "Inputs")
    num_steps_of(*data)
    if not is_eager(model, data):
        check_whole_numbers(data)
        return reported(traced_kalman(model, *data, smooth=smooth))
    precise, (observations, inputs) = to_host((as_given(model), data))
    with jax.enable_x64(True):
        arguments = without_functions(precise), observations, _by_step(precise, inputs)
        compiled = outermost_jit(_kalman, "smooth", one_core=False, guard_reductions=True)
        result, spreads = to_host(compiled(*arguments, smooth=smooth))
        if result.status == Status.NO_WEIGHT:
            raise NoWeightError(
                f"The observation at step {result.failed_step} is impossible: the model leaves it "
                "no variance, and predicts another value. Check it, or give the model some noise."
            )
        result = reported(result)
    return to_device(result) if _fits_working_floats(result, spreads) else result


def traced_kalman(
    model: LinearGaussian, observations: Array, inputs: Any, *, smooth: bool = False
) -> FilterResult:
    """Its status may be a `Cause`."""
    return _run(without_functions(model), observations, _by_step(model, inputs), smooth)[0]


def _by_step(model: LinearGaussian, inputs: Any) -> dict[str, tuple[Any, Any]]:
    """Each part's inputs and varying fields. Users' functions are called here, outside our `jit`,
    which would not notice a change in what they close over."""

    def from_the_second(leaf: Array) -> Array:
        """No move takes the first inputs, which may therefore be NaN."""
        xp = namespace(leaf)
        return xp.concatenate([leaf[-1:] if len(leaf) > 1 else xp.ones_like(leaf), leaf[1:]])

    def varying(part: str, given: Any) -> dict[str, Array] | None:
        if not varies_by_step(model):
            return None
        at_step = functools.partial(varying_fields, model, part)
        found = at_step(None) if given is None else jax.vmap(at_step)(given)
        for name, values in found.items() if is_eager(found) else ():
            check_values(f"At each step, {name}", to_host(values), kind_of(name))
        return found

    given = jax.tree.map(from_the_second, inputs), inputs
    return {part: (its, varying(part, its)) for part, its in zip(PARTS, given, strict=True)}


def _fits_working_floats(result: FilterResult, spreads: np.ndarray) -> bool:
    """A state that is all but known matters on the scale of its `spreads` before it was seen."""
    with np.errstate(over="ignore", invalid="ignore"):
        errors = jax.tree.map(lambda leaf: abs(leaf.astype(float_dtype()) - leaf), result)
    scales = np.sqrt(result.variance) + _HARMLESS_ROUNDING * spreads
    return bool(
        errors.log_likelihood <= _HARMLESS_ROUNDING
        and (errors.mean <= _HARMLESS_ROUNDING * np.where(scales > 0, scales, 1)).all()
        and (errors.variance <= _HARMLESS_ROUNDING * scales**2).all()
    )


def _kalman(
    model: LinearGaussian, observations: Array, by_step: dict[str, tuple[Any, Any]], smooth: bool
) -> tuple[FilterResult, Array]:
    """Also the state's spreads before each observation."""
    moves, sensors = (
        jax.vmap(functools.partial(step_map, model, part), axis_size=len(observations))(
            *by_step[part]
        )
        for part in PARTS
    )
    observations = jax.vmap(as_vector)(sensors, observations)

    def observe(belief: Belief, sensor: GaussianMap, observation: Array) -> tuple[Belief, _Step]:
        found = update(belief, sensor, observation, len(belief.mean) * smooth)
        spreads = norms(belief.root)
        return found.belief, _Step(found, spreads, sensor.size_of_terms(belief.mean))

    def forward(belief: Belief, data: tuple[Any, ...]) -> tuple[Belief, _Step]:
        return observe(predict(belief, data[0]), *data[1:])

    # The start is a move from nothing, so that the first step is like any other.
    start = initial_map(model)
    moves = jax.tree.map(lambda steps, first: steps.at[0].set(first), moves, start)
    nothing = Belief(*map(jnp.zeros_like, (start.offset, start.matrix, start.matrix)))
    steps = loops.scan(forward, nothing, (moves, sensors, observations))[1]
    beliefs, increments = steps.update.belief, steps.update.log_density
    means, covs = beliefs.mean, beliefs.cov
    if smooth:
        means, covs = smoothed(steps.update, moves, sensors.matrix)
    variances = jnp.diagonal(covs, axis1=1, axis2=2)

    # A state that is all but known matters on the scale of its usual movement.
    movement = abs(jnp.diff(means, axis=0, prepend=means[:1]))
    floor = _SHARE_OF_MOVEMENT * jnp.median(lax.stop_gradient(movement), axis=0)
    is_broken = ~(increments < np.inf) | ~jnp.isfinite(jnp.hstack([means, variances])).all(axis=1)
    is_coarse = _is_coarse(lax.stop_gradient(steps), abs(sensors.matrix), floor)
    is_coarse |= has_coarse_inputs(by_step["observation"][0], len(means))
    status, failed_step = jnp.int32(Status.OK), jnp.int32(-1)
    for applies, code in (
        (is_coarse, Cause.ROUNDING.value),
        (increments == -np.inf, Status.NO_WEIGHT.value),
        (is_broken | jnp.isinf(observations).any(axis=1), Status.INVALID_INPUT.value),
    ):
        status = jnp.where(applies.any(), code, status).astype(jnp.int32)
        failed_step = jnp.where(applies.any(), jnp.argmax(applies), failed_step).astype(jnp.int32)
    has_failed = (plain_status(status) > Status.UNRELIABLE.value) & (
        smooth | (jnp.arange(len(means)) >= failed_step)
    )
    result = FilterResult(
        log_likelihood=jnp.where(status == Status.INVALID_INPUT.value, np.nan, increments.sum()),
        status=status,
        failed_step=failed_step,
        increments=increments,
        **jax.vmap(blanked)({"mean": means, "variance": variances, "cov": covs}, ~has_failed),
    )
    return result, steps.spreads


_run = jax.jit(_kalman, static_argnums=3)


def _is_coarse(steps: _Step, sensor_sizes: Array, floor: Array) -> Array:
    """For each step, whether rounding may be a fair share of a surprise or of the state's error."""
    found, spreads, terms = steps
    scales = jnp.diagonal(found.parts.given_root, axis1=1, axis2=2)
    # What is left of a wide belief keeps the rounding of its width.
    widths = jax.vmap(times)(sensor_sizes, jnp.vstack([spreads[:1], spreads[:-1]]))
    blurs_surprise = found.parts.is_free & (spacing(64 * terms + 16 * widths) > scales)
    # The mean's rounding adds up for as many steps as the filter remembers.
    so_far = jnp.arange(1, len(spreads) + 1)[:, None]
    memory = jnp.fmin(so_far, (spreads / norms(found.parts.gain)) ** 2)
    drift = spacing(found.belief.mean) * jnp.sqrt(memory)
    blurs_state = (spreads > 0) & (16 * drift > jnp.hypot(spreads, floor))
    # In float32, a variance that seems to be none may only be small.
    is_unsure = found.has_fixed_entry & (scales.dtype != np.float64)
    return blurs_surprise.any(axis=1) | blurs_state.any(axis=1) | is_unsure
