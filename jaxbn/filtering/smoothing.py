"""Drawing whole paths given the whole series, from a filter's history."""

from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key, is_eager
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.errors import JaxbnError, check_choice, warn, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.exact.kalman_smoothing import drawn_before
from jaxbn.filtering.dynamics import method_of
from jaxbn.filtering.linear import SwitchingState, regime_map
from jaxbn.filtering.rehearsal import is_ready_made, rehearse_model
from jaxbn.filtering.reports import blanked
from jaxbn.filtering.result import FilterResult, History
from jaxbn.filtering.slices import SliceParticles
from jaxbn.filtering.switching import KalmanParticle
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.montecarlo.categorical import draw_state
from jaxbn.montecarlo.gradients import refusing_gradients, without_gradients
from jaxbn.montecarlo.particle_keys import for_each_particle
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.montecarlo.resampling import resample_indices
from jaxbn.montecarlo.weights import summarise

_PAIRS_AT_ONCE = 2**20  # of paths and particles
_FEWEST_DISTINCT = 10
_NO_GRADIENT = "Smoothed paths are chosen by discrete draws, and cannot be differentiated."


@in_standard_modes
def smooth(
    key: Key,
    model: Any,
    result: FilterResult,
    *,
    num_paths: int,
    method: Literal["backward", "ancestors"] = "backward",
) -> Any:
    """Equally weighted paths: the model's state with leading axes (paths, steps).

    `result` is of one series, filtered with `keep_history=True`. "ancestors" traces the last
    particles back, which is cheap, but long ago they all share a few ancestors. "backward" draws
    each step afresh, in O(paths x particles), and needs the model's `transition_log_prob`.
    A dynamic network's paths are state positions by name. An eager call warns if the paths merge.

    >>> import jax, jaxbn
    >>> key, model = jax.random.key(0), jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    >>> out = jaxbn.particle_filter(key, model, [0.5, -1.0], num_particles=1000, keep_history=True)
    >>> jaxbn.smooth(key, model, out, num_paths=100).shape
    (100, 2)
    """
    check_choice("smoothing method", method, ("backward", "ancestors"))
    history = result.history if isinstance(result, FilterResult) else None
    if history is None or history.log_weights.ndim != 2:
        raise JaxbnError("smooth needs the result of one series, filtered with keep_history=True.")
    is_switching = isinstance(history.particles, KalmanParticle)
    if method == "backward" and is_switching:
        raise JaxbnError(
            "A switching filter's particles depend on their whole past, so smooth them with "
            "method='ancestors', or use particle_filter on the same model."
        )
    history = refusing_gradients(history, _NO_GRADIENT)
    paths, succeeded, merged = _paths(
        checked_key(key),
        model,
        history,
        ~jnp.isnan(cast(Array, result.ess)),
        whole_number("num_paths", num_paths),
        method,
    )
    if is_eager(succeeded) and not succeeded:
        raise JaxbnError(
            "Some step has no particle that could lead to the next: the filter collapsed, or the "
            "transition has no density. For the latter, use method='ancestors'."
        )
    if is_eager(merged) and len(steps := np.flatnonzero(np.asarray(merged))):
        remedy = "method='backward', or " * (method == "ancestors" and not is_switching)
        warn(
            f"The paths have merged: at {len(steps):,} steps, up to step {steps[-1]:,}, they pass "
            f"through under {_FEWEST_DISTINCT} effective particles. Use {remedy}more particles."
        )
    return paths


def _rehearse(key: Key, model: Any, history: History, *_: Any) -> Any:
    return rehearse_model(key, model, jax.tree.map(lambda leaf: leaf[0], history.inputs))


@jit_arrays(_rehearse, lambda key, model, *_: is_ready_made(model))
def _paths(key: Key, model: Any, history: History, *settings: Any) -> tuple[Any, Array, Array]:
    def drawn() -> tuple[Any, Array, Array]:
        return _drawn_paths(key, model, history, *settings)

    return without_gradients(drawn, _NO_GRADIENT)


def _drawn_paths(
    key: Key, model: Any, history: History, is_on: Array, count: int, method: str
) -> tuple[Any, Array, Array]:
    """Also whether that succeeded, and the steps at which the paths have merged."""
    last_key, key, state_key = jax.random.split(key, 3)
    num_steps, num_particles = history.log_weights.shape
    slices = SliceParticles(model) if isinstance(model, DynamicNetwork) else None

    def at(step: Array, indices: Any = slice(None)) -> Any:
        return jax.tree.map(lambda leaf: leaf[step][indices], history.particles)

    def log_transitions(new: Any, step: Array) -> Array:
        if slices is not None:
            return slices.transition_log_probs(new, at(step - 1))
        log_prob, inputs = (
            method_of(model, "transition_log_prob", "Backward sampling"),
            jax.tree.map(lambda leaf: leaf[step], history.inputs),
        )
        return jax.vmap(lambda old: jnp.sum(log_prob(new, old, inputs)))(at(step - 1))

    def step_back(indices: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
        def one_path(pair: tuple[Key, Any]) -> tuple[Array, Array]:
            summary, weights = summarise(
                history.log_weights[step - 1] + log_transitions(pair[1], step)
            )
            return draw_state(pair[0], weights / summary.total), summary.total > 0

        earlier, succeeded = history.ancestors[step][indices], jnp.ones(count, bool)
        if method == "backward":
            keys = jax.random.split(jax.random.fold_in(key, step), count)
            drawn, found = lax.map(
                one_path,
                (keys, at(step, indices)),
                batch_size=min(max(_PAIRS_AT_ONCE // num_particles, 1), count),
            )
            earlier, succeeded = jnp.where(is_on[step], drawn, earlier), found | ~is_on[step]
        return earlier, (indices, succeeded.all())

    summary, weights = summarise(history.log_weights[-1])
    last = resample_indices(last_key, weights, count, "multinomial")
    first, (later, succeeded) = loops.scan(step_back, last, jnp.arange(1, num_steps), reverse=True)
    chosen = jnp.vstack([first, later])
    paths = jax.vmap(at, out_axes=1)(jnp.arange(num_steps), chosen)
    merged = is_on & jax.vmap(_have_merged, (0, None))(chosen, num_particles)
    if isinstance(paths, KalmanParticle):
        merged &= len(model.initial_probs) > 1  # only the regimes come from the particles
        paths = for_each_particle(
            lambda key, path: _with_states(key, model, path, history.inputs, is_on),
            state_key,
            count,
            paths,
        )
    succeeded = succeeded.all() & (summary.total > 0)
    paths = paths if slices is None else slices.by_name(paths)
    return jax.vmap(blanked, (1, 0), 1)(paths, is_on & succeeded), succeeded, merged


def _have_merged(chosen: Array, num_particles: int) -> Array:
    """By the pairs of paths that share a particle. One pair may do so by chance."""
    copies = jnp.zeros(num_particles).at[chosen].add(1)
    pairs = len(chosen) * (len(chosen) - 1) / 2
    return (copies * (copies - 1) / 2).sum() > max(pairs / _FEWEST_DISTINCT, 1)


def _with_states(
    key: Key, model: Any, path: KalmanParticle, inputs: Any, is_on: Array
) -> SwitchingState:
    """Given its regimes a path is linear-Gaussian, so its states are drawn exactly, last first."""

    def step_back(state: Array, step: Array) -> tuple[Array, Array]:
        filtered = jax.tree.map(lambda leaf: leaf[step - 1], path.belief)
        move = regime_map(
            model, "transition", path.regime[step], jax.tree.map(lambda leaf: leaf[step], inputs)
        )
        earlier = drawn_before(jax.random.fold_in(key, step), filtered, move, state)
        return jnp.where(is_on[step], earlier, state), state

    last = jax.tree.map(lambda leaf: leaf[-1], path.belief).sample(jax.random.fold_in(key, 0))
    first, later = loops.scan(step_back, last, jnp.arange(1, len(is_on)), reverse=True)
    return SwitchingState(path.regime, jnp.vstack([first, later]))
