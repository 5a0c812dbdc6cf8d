"""Running a model forward with no observations: simulated data, and forecasts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Key, float_dtype
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.errors import JaxbnError, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.precision import advice
from jaxbn.filtering.data import naming_absent_inputs
from jaxbn.filtering.dynamics import method_of
from jaxbn.filtering.linear import LinearGaussian, SwitchingState
from jaxbn.filtering.rehearsal import is_ready_made, rehearse_model
from jaxbn.filtering.reports import blanked
from jaxbn.filtering.result import FilterResult
from jaxbn.filtering.series import as_arrays
from jaxbn.filtering.slices import SliceParticles
from jaxbn.filtering.step import FilterState
from jaxbn.filtering.switching import KalmanParticle
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.montecarlo.gradients import refusing_gradients, refusing_gradients_in, without_gradients
from jaxbn.montecarlo.jumps import jump_causes
from jaxbn.montecarlo.particle_keys import for_each_particle
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.montecarlo.resampling import resample_indices
from jaxbn.montecarlo.weights import summarise

_MAY_JUMP = (
    "These paths are discrete, or may jump as the parameters change, so autodiff through them "
    "would be wrong. Differentiate a filter's log_likelihood, or hold such parameters fixed."
)


class Simulation(NamedTuple):
    """`observations` is None unless the model has `sample_observation(key, state, inputs)`.

    A dynamic network's `states` are positions by name.
    """

    states: Any
    observations: Any


@in_standard_modes
def simulate(key: Key, model: Any, *, num_steps: int, inputs: Any = None) -> Simulation:
    """One path from the model's start, with a leading axis of steps. Use `jax.vmap` for many.

    >>> import jax, jaxbn
    >>> key, model = jax.random.key(0), jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    >>> path = jaxbn.simulate(key, model, num_steps=50)
    >>> path.states.shape, path.observations.shape
    ((50,), (50,))
    """
    with naming_absent_inputs(inputs):
        paths = _paths(checked_key(key), model, None, 1, *_steps(num_steps, inputs))
    return jax.tree.map(lambda leaf: leaf[0], paths)


@in_standard_modes
def forecast(
    key: Key,
    model: Any,
    state: FilterState | FilterResult,
    *,
    num_steps: int,
    num_paths: int,
    inputs: Any = None,
) -> Simulation:
    """Equally weighted futures from a filter's `state`, with leading axes (paths, steps).

    Step 0 is the one after the last observation, and takes `inputs[0]`. The filter's whole result
    will do too, and from a Kalman filter it is needed.

    >>> import jax, jaxbn
    >>> key, model = jax.random.key(0), jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    >>> out = jaxbn.particle_filter(key, model, [0.5, -1.0, 0.2], num_particles=1000)
    >>> jaxbn.forecast(key, model, out.state, num_steps=5, num_paths=100).observations.shape
    (100, 5)
    """
    if isinstance(state, FilterResult) and state.state is None:
        count = whole_number("num_paths", num_paths)
        return _after_kalman(checked_key(key), model, state, count, *_steps(num_steps, inputs))
    start = state.state if isinstance(state, FilterResult) else state
    if not isinstance(start, FilterState) or start.log_weights.ndim != 1:
        raise JaxbnError(
            "forecast needs the state of one particle filter, such as result.state, or the whole "
            "result of a Kalman filter."
        )
    start = refusing_gradients(
        start, "A forecast starts from discrete draws, and cannot be differentiated."
    )
    count = whole_number("num_paths", num_paths)
    with naming_absent_inputs(inputs):
        return _paths(checked_key(key), model, start, count, *_steps(num_steps, inputs))


def _after_kalman(
    key: Key, model: Any, result: Any, count: int, num_steps: int, inputs: Any
) -> Simulation:
    if not isinstance(model, LinearGaussian) or np.ndim(result.cov) != 3:
        raise JaxbnError("A Kalman forecast needs a LinearGaussian, and its result for one series.")
    if result.mean.dtype.itemsize > float_dtype().itemsize:
        raise JaxbnError(f"This result cannot be forecast from. {advice()}")
    # The model starts again at the last step, whose own draws are then dropped.
    model = dataclasses.replace(model, initial_mean=result.mean[-1], initial_cov=result.cov[-1])
    inputs = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf]), inputs)
    return jax.tree.map(
        lambda leaf: leaf[:, 1:], _paths(key, model, None, count, num_steps + 1, inputs)
    )


def _steps(num_steps: int, inputs: Any) -> tuple[int, Any]:
    num_steps, inputs = whole_number("num_steps", num_steps), as_arrays(inputs, "Inputs")
    if any(leaf.shape[:1] != (num_steps,) for leaf in jax.tree.leaves(inputs)):
        raise JaxbnError(f"inputs need a leading axis of {num_steps}, one for each step.")
    return num_steps, inputs


def _rehearse(key: Key, model: Any, *rest: Any) -> Any:
    return rehearse_model(key, model, jax.tree.map(lambda leaf: leaf[0], rest[-1]))


def _drawn(draw: Callable[..., Any], key: Key, count: int, *states: Any) -> Any:
    """Draws that autodiff passes through, unless it would miss a jump."""
    first = jax.tree.map(lambda leaf: leaf[0], states)
    causes = jump_causes(lambda key, states: draw(key, *states), key, first)
    return refusing_gradients_in(causes, for_each_particle(draw, key, count, *states), _MAY_JUMP)


@jit_arrays(_rehearse, lambda key, model, *_: is_ready_made(model))
def _paths(
    key: Key, model: Any, start: FilterState | None, count: int, num_steps: int, inputs: Any
) -> Simulation:
    start_key, state_key, key = jax.random.split(key, 3)
    slices = SliceParticles(model) if isinstance(model, DynamicNetwork) else None

    def step(old: Any, data: tuple[Key, Any]) -> tuple[Any, Simulation]:
        (move_key, observe_key), inputs = jax.random.split(data[0]), data[1]
        if slices is not None:
            nothing = model.initial.evidence()
            new = without_gradients(
                lambda: slices.move(move_key, count, old, nothing, None), _MAY_JUMP
            )[0]
            return new, Simulation(slices.by_name(new), None)
        if old is None:
            new = _drawn(method_of(model, "sample_initial", "Simulating"), move_key, count)
        else:
            move = method_of(model, "sample_transition", "Simulating")
            new = _drawn(lambda key, state: move(key, state, inputs), move_key, count, old)
        if not hasattr(model, "sample_observation"):
            return new, Simulation(new, None)
        return new, Simulation(
            new,
            _drawn(
                lambda key, state: model.sample_observation(key, state, inputs),
                observe_key,
                count,
                new,
            ),
        )

    particles: Any = None
    is_alive: AnyArray = True
    if start is not None:
        summary, weights = summarise(start.log_weights)
        chosen, is_alive = (
            resample_indices(start_key, weights, count, "systematic"),
            summary.total > 0,
        )
        particles = jax.tree.map(lambda leaf: leaf[chosen], start.particles)
    if isinstance(particles, KalmanParticle):
        states = for_each_particle(
            lambda key, belief: belief.sample(key), state_key, count, particles.belief
        )
        particles = SwitchingState(particles.regime, states)
    data = jax.random.split(key, num_steps), inputs
    particles, first = step(particles, jax.tree.map(lambda leaf: leaf[0], data))
    _, later = loops.scan(step, particles, jax.tree.map(lambda leaf: leaf[1:], data))
    paths = jax.tree.map(
        lambda head, tail: jnp.concatenate([head[None], tail]).swapaxes(0, 1), first, later
    )
    return blanked(paths, is_alive)
