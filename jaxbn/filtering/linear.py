"""Linear-Gaussian models, plain and switching."""

from dataclasses import InitVar, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, Key, over_cases
from jaxbn.core.errors import JaxbnError
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.core.pytrees import pytree_of_fields
from jaxbn.exact.kalman import GaussianMap, Normal
from jaxbn.exact.roots import cov_root
from jaxbn.filtering.checks import Checker
from jaxbn.montecarlo.categorical import draw_state, log_chance


@dataclass(frozen=True, eq=False, kw_only=True)
class _Linear:
    initial_mean: Array
    initial_cov: Array
    transition_matrix: Array
    transition_cov: Array
    observation_matrix: Array
    observation_cov: Array
    transition_offset: Array | None = None
    observation_offset: Array | None = None
    transition_input_matrix: Array | None = None
    observation_input_matrix: Array | None = None

    def _check(self, check: Checker, regimes: str) -> None:
        check.field("initial_mean", "D")
        check.field("initial_cov", "DD", "cov")
        for part, size in (("transition", "D"), ("observation", "E")):
            check.field(f"{part}_matrix", f"{regimes}{size}D")
            check.field(f"{part}_cov", regimes + 2 * size, "cov")
            check.field(f"{part}_offset", regimes + size, optional=True)
            check.field(f"{part}_input_matrix", f"{regimes}{size}U", optional=True)

    def _initial(self) -> Normal:
        return Normal(self.initial_mean, cov_root(self.initial_cov))


@methods_in_standard_modes
@pytree_of_fields
@dataclass(frozen=True, eq=False, kw_only=True)
class LinearGaussian(_Linear):
    """x' = A x + b + B u + N(0, Q), observed as y = H x + c + C u + N(0, R).

    With state size D, observation size E and input size U: `initial_mean` (D,), `initial_cov`,
    `transition_matrix` A and `transition_cov` Q (D, D), `observation_matrix` H (E, D) and
    `observation_cov` R (E, E). Optional: `transition_offset` b, `observation_offset` c,
    `transition_input_matrix` B (D, U) and `observation_input_matrix` C (E, U).
    """

    # Known fields in float64, for the Kalman filter. It is no leaf, but `replace` passes it on.
    _given: InitVar[dict[str, np.ndarray] | None] = None

    def __post_init__(self, _given: dict[str, np.ndarray] | None) -> None:
        self._check(check := Checker(self), "")
        unchanged = {
            name: precise
            for name, precise in (_given or {}).items()
            if np.array_equal(check.given.get(name), precise.astype(np.float32))  # type: ignore[arg-type]
        }
        self.__dict__["_given"] = check.given | unchanged

    def sample_initial(self, key: Key) -> Array:
        return self._initial().sample(key)

    def initial_log_prob(self, state: Array) -> Array:
        return self._initial().log_density(state)

    def sample_transition(self, key: Key, state: Array, inputs: Array) -> Array:
        return step_map(self, "transition", inputs).at(state).sample(key)

    def transition_log_prob(self, new_state: Array, state: Array, inputs: Array) -> Array:
        return step_map(self, "transition", inputs).at(state).log_density(new_state)

    def sample_observation(self, key: Key, state: Array, inputs: Array) -> Array:
        return step_map(self, "observation", inputs).at(state).sample(key)

    def observation_log_prob(self, observation: AnyArray, state: AnyArray, inputs: Array) -> Array:
        return (
            step_map(self, "observation", inputs)
            .at(state)
            .log_density(as_vector(self, observation))
        )


class SwitchingState(NamedTuple):
    regime: Array
    state: Array


@methods_in_standard_modes
@pytree_of_fields
@dataclass(frozen=True, eq=False, kw_only=True)
class SwitchingLinearGaussian(_Linear):
    """A `LinearGaussian` for each of K regimes, which follow a Markov chain.

    `initial_probs` is (K,), and `switch_probs` (K, K) from row to column. All other fields but the
    initial mean and covariance have a leading axis of K. Regime t governs the move into step t
    and observation t. Its state is a pair (`regime`, `state`).
    """

    initial_probs: Array
    switch_probs: Array

    def __post_init__(self) -> None:
        check = Checker(self)
        check.field("initial_probs", "K", "probs")
        check.field("switch_probs", "KK", "probs")
        self._check(check, "K")

    def _log_density(
        self, part: str, regime: Array, state: Array, inputs: Array, value: Array
    ) -> Array:
        # All regimes and then a choice, so that particles share each regime's factorisation.
        return jax.vmap(lambda step: step.at(state).log_density(value))(
            step_map(self, part, inputs)
        )[regime]

    def sample_initial(self, key: Key) -> SwitchingState:
        regime_key, key = jax.random.split(key)
        return SwitchingState(
            draw_state(regime_key, self.initial_probs), self._initial().sample(key)
        )

    def initial_log_prob(self, state: SwitchingState) -> Array:
        return log_chance(self.initial_probs, state.regime) + self._initial().log_density(
            state.state
        )

    def sample_transition(self, key: Key, state: SwitchingState, inputs: Array) -> SwitchingState:
        regime_key, key = jax.random.split(key)
        regime = draw_state(regime_key, self.switch_probs, state.regime)
        return SwitchingState(
            regime, regime_map(self, "transition", regime, inputs).at(state.state).sample(key)
        )

    def transition_log_prob(
        self, new_state: SwitchingState, state: SwitchingState, inputs: Array
    ) -> Array:
        log_switch = log_chance(self.switch_probs, state.regime, new_state.regime)
        return log_switch + self._log_density(
            "transition", new_state.regime, state.state, inputs, new_state.state
        )

    def sample_observation(self, key: Key, state: SwitchingState, inputs: Array) -> Array:
        return regime_map(self, "observation", state.regime, inputs).at(state.state).sample(key)

    def observation_log_prob(
        self, observation: AnyArray, state: SwitchingState, inputs: Array
    ) -> Array:
        return self._log_density(
            "observation", state.regime, state.state, inputs, as_vector(self, observation)
        )


def initial_map(model: _Linear) -> GaussianMap:
    """The start, as a move that forgets the state before it."""
    mean, root = model._initial()
    return GaussianMap(jnp.zeros_like(root), mean, model.initial_cov, root)


def step_map(model: _Linear, part: str, inputs: Array) -> GaussianMap:
    """The "transition" or the "observation", with a leading axis for any regimes."""
    matrix, cov, offset, control = (
        getattr(model, f"{part}_{name}") for name in ("matrix", "cov", "offset", "input_matrix")
    )
    offset = jnp.zeros(matrix.shape[:-1], matrix.dtype) if offset is None else offset
    if control is not None:
        if inputs is None or jnp.size(inputs) != control.shape[-1]:
            raise JaxbnError(
                f"{part}_input_matrix needs inputs of size {control.shape[-1]} at each step."
            )
        offset = offset + (control * jnp.ravel(inputs)).sum(axis=-1)
    elif inputs is not None and model.transition_input_matrix is model.observation_input_matrix:
        raise JaxbnError("There are inputs, but the model has no input matrix to use them.")
    return GaussianMap(matrix, offset, cov, over_cases(cov_root, cov.ndim - 2)(cov))


def as_vector(model: _Linear, observation: Array) -> Array:
    size = model.observation_matrix.shape[-2]
    if jnp.size(observation) != size:
        raise JaxbnError(
            f"The model observes {size} value(s) a step, but got {jnp.shape(observation)}."
        )
    return jnp.ravel(observation).astype(model.observation_matrix.dtype)


def as_given(model: LinearGaussian) -> "LinearGaussian":
    """With all the digits that the fields were given."""
    precise, given = object.__new__(type(model)), vars(model).get("_given", {})
    precise.__dict__.update(vars(model), **given)
    return precise


def regime_map(
    model: SwitchingLinearGaussian, part: str, regime: Array, inputs: Array
) -> GaussianMap:
    return GaussianMap(*(array[regime] for array in step_map(model, part, inputs)))
