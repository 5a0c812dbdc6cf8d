"""Linear-Gaussian models, plain and switching."""

import contextlib
from collections.abc import Callable
from dataclasses import InitVar, dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxbn.core.arrays import AnyArray, Array, Key, over_cases
from jaxbn.core.errors import JaxbnError
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.core.pytrees import pytree_of_fields
from jaxbn.exact.kalman import GaussianMap, Normal
from jaxbn.exact.roots import cov_root
from jaxbn.filtering.checks import Checker, Kind
from jaxbn.model.table import float_array
from jaxbn.montecarlo.categorical import draw_state, log_chance

PARTS = "transition", "observation"

_BY_STEP = (
    " To vary a matrix by step, give a function of that step's inputs, such as "
    "`lambda matrix: matrix` with the stack of matrices as the inputs."
)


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

    def _check(self, check: Checker) -> None:
        check.field("initial_mean", "D")
        check.field("initial_cov", "DD", "cov")
        for name, axes in _fields_of(self, *PARTS).items():
            if not callable(value := getattr(self, name)):
                _check_field(check, name, axes)
            elif not isinstance(value, Partial):  # a function is no valid leaf
                object.__setattr__(self, name, Partial(value))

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

    Any of these but the initial two may be a function, which gives it from a step's `inputs`.

    >>> import jaxbn
    >>> walk = jaxbn.LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=1,
    ...     transition_cov=1, observation_matrix=1, observation_cov=1)
    >>> jaxbn.kalman_filter(walk, [1.0]).mean.round(4).tolist()
    [[0.5]]
    """

    # Known fields in float64, for the Kalman filter. It is no leaf, but `replace` passes it on.
    _given: InitVar[dict[str, np.ndarray] | None] = None

    def __post_init__(self, _given: dict[str, np.ndarray] | None) -> None:
        self._check(check := Checker(self, _BY_STEP))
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
        sensor = step_map(self, "observation", inputs)
        return sensor.at(state).log_density(as_vector(sensor, observation))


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

    >>> import jax, jaxbn
    >>> model = jaxbn.SwitchingLinearGaussian(
    ...     initial_probs=[0.6, 0.4], switch_probs=[[0.7, 0.3], [0.2, 0.8]],
    ...     initial_mean=0, initial_cov=1, transition_matrix=[1, 1], transition_cov=[0.1, 4],
    ...     observation_matrix=[1, 1], observation_cov=[1, 1])
    >>> jaxbn.simulate(jax.random.key(0), model, num_steps=5).states.regime.shape
    (5,)
    """

    initial_probs: Array
    switch_probs: Array

    def __post_init__(self) -> None:
        check = Checker(self, _BY_STEP)
        check.field("initial_probs", "K", "probs")
        check.field("switch_probs", "KK", "probs")
        self._check(check)

    def _log_density(
        self, part: str, regime: Array, state: Array, inputs: Array, value: Array
    ) -> Array:
        # All regimes and then a choice, so that particles share each regime's factorisation.
        return jax.vmap(lambda step: step.at(state).log_density(as_vector(step, value)))(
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
        return self._log_density("observation", state.regime, state.state, inputs, observation)


def initial_map(model: _Linear) -> GaussianMap:
    """The start, as a move that forgets the state before it."""
    mean, root = model._initial()
    return GaussianMap(jnp.zeros_like(root), mean, model.initial_cov, root)


def step_map(
    model: _Linear, part: str, inputs: Any, varying: dict[str, Array] | None = None
) -> GaussianMap:
    """The "transition" or the "observation", with a leading axis for any regimes. `varying` is
    from `varying_fields`, if the caller has those already."""
    if inputs is not None and varying is None and not uses_inputs(model):
        raise JaxbnError("There are inputs, but the model has no input matrix to use them.")
    fields = vars(model) | (varying_fields(model, part, inputs) if varying is None else varying)
    matrix, cov, offset, control = (fields[name] for name in _fields_of(model, part))
    offset = jnp.zeros(matrix.shape[:-1], matrix.dtype) if offset is None else offset
    if control is not None:
        if inputs is None or jnp.size(inputs) != control.shape[-1]:
            raise JaxbnError(
                f"{part}_input_matrix needs inputs of size {control.shape[-1]} at each step."
            )
        offset = offset + (control * jnp.ravel(inputs)).sum(axis=-1)
    if (
        callable(getattr(model, f"{part}_cov")) or varying
    ):  # its values may be traced, and unchecked
        sizes = jnp.sqrt(abs(jnp.diagonal(cov, axis1=-2, axis2=-1)))
        is_lopsided = abs(cov - cov.mT) > 1e-4 * sizes[..., None] * sizes[..., None, :]
        offset = offset + jnp.where(is_lopsided.any(), np.nan, 0)
    return GaussianMap(matrix, offset, cov, over_cases(cov_root, cov.ndim - 2)(cov))


def varying_fields(model: _Linear, part: str, inputs: Any) -> dict[str, Array]:
    """What the part's functions give at one step."""
    fields, found = _fields_of(model, part), SimpleNamespace()
    check = Checker(found)
    for name, axes in {"initial_mean": "D", "initial_probs": "K", **fields}.items():
        if (value := getattr(model, name, None)) is not None and not callable(value):
            check.lengths.update(zip(axes, value.shape, strict=True))
    for name, axes in fields.items():
        if callable(function := getattr(model, name)):
            if inputs is None:
                raise JaxbnError(f"{name} is a function of each step's inputs. Pass inputs=...")
            setattr(found, name, _without_overflow(function, inputs, name))
            _check_field(check, name, axes)
    return vars(found)


def _without_overflow(function: Callable[[Any], Any], inputs: Any, name: str) -> Array:
    """The cube of a gap in whole seconds overflows int32, so small ones are taken as floats."""
    found = float_array(function(inputs), name)
    if getattr(inputs, "dtype", None) == np.int32:
        with contextlib.suppress(TypeError, IndexError, ValueError):  # it needs whole numbers
            real = float_array(function(inputs * 1.0), name)
            found = jnp.where((abs(inputs) < 2**24).all(), real, found)
    return found


def kind_of(name: str) -> Kind:
    return "cov" if name.endswith("cov") else "real"


def varies_by_step(model: Any) -> bool:
    return any(isinstance(value, Partial) for value in vars(model).values())


def uses_inputs(model: _Linear) -> bool:
    controls = model.transition_input_matrix, model.observation_input_matrix
    return varies_by_step(model) or any(one is not None for one in controls)


def without_functions(model: LinearGaussian) -> LinearGaussian:
    bare = object.__new__(type(model))
    bare.__dict__.update(
        {name: None if callable(its) else its for name, its in vars(model).items()}
    )
    return bare


def _fields_of(model: _Linear, *parts: str) -> dict[str, str]:
    """With the letters of their axes."""
    regimes, sizes = (
        "K" * isinstance(model, SwitchingLinearGaussian),
        dict(zip(PARTS, "DE", strict=True)),
    )
    return {
        f"{part}_{name}": regimes + sizes[part] + last
        for part in parts
        for name, last in {
            "matrix": "D",
            "cov": sizes[part],
            "offset": "",
            "input_matrix": "U",
        }.items()
    }


def _check_field(check: Checker, name: str, axes: str) -> None:
    is_optional = name.endswith(("offset", "input_matrix"))
    check.field(name, axes, kind_of(name), optional=is_optional)


def as_vector(sensor: GaussianMap, observation: Array) -> Array:
    size = sensor.matrix.shape[-2]
    if jnp.size(observation) != size:
        raise JaxbnError(
            f"The model observes {size} value(s) a step, but got {jnp.shape(observation)}. A batch "
            "of series needs a particle filter's `lengths`, or jax.vmap."
        )
    return jnp.ravel(observation).astype(sensor.matrix.dtype)


def as_given(model: LinearGaussian) -> "LinearGaussian":
    """With all the digits that the fields were given."""
    precise, given = object.__new__(type(model)), vars(model).get("_given", {})
    precise.__dict__.update(vars(model), **given)
    return precise


def regime_map(
    model: SwitchingLinearGaussian, part: str, regime: Array, inputs: Array
) -> GaussianMap:
    return GaussianMap(*(array[regime] for array in step_map(model, part, inputs)))
