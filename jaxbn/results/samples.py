"""`Samples`: kept draws, and the estimates that they give."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxbn.core.arrays import Array, Key, is_eager, is_traced
from jaxbn.core.errors import (
    JaxbnError,
    NoWeightError,
    check_choice,
    optional_module,
    quoted,
    whole_number,
)
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.model.domain import Domain, Label
from jaxbn.model.evidence import UNOBSERVED, Evidence, Interval, state_weights
from jaxbn.model.observations import one_case_of
from jaxbn.model.table import float_array
from jaxbn.montecarlo.estimates import (
    Unseen,
    Weighting,
    made_up_draws,
    mean_of,
    quantiles_of,
    resampled,
    shares_of,
    weighting,
)
from jaxbn.montecarlo.gradients import refusing_gradients_in
from jaxbn.montecarlo.jumps import jump_causes
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.montecarlo.resampling import SCHEMES, Scheme
from jaxbn.montecarlo.weights import Estimate

MAX_KEPT_STATES = 2**32
MAX_JOINT_STATES = 2**24

Event: TypeAlias = Mapping[str, Any] | Callable[["Samples"], Array]


@methods_in_standard_modes
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Samples:
    """Weighted draws of every variable. Every estimate made here uses the weights.

    From a batch of evidence or from `vmap`, every array has the batch's leading axes.

    Attributes:
        log_weights: log P(x, e) - log Q(x) for each draw; 0 for equally weighted draws.
        log_evidence: the log of the estimate of P(e).
        log_evidence_stderr: its standard error.
        status: a `Status` code.
        acceptance_rate: accepted draws over tries, from rejection sampling; otherwise None.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> draws = jaxbn.likelihood_weighting(key, net, {"fire": "yes"}, num_samples=10_000)
    >>> draws["smoke"].shape, round(float(draws.marginal("smoke").value[1]), 1)
    ((10000,), 0.9)
    """

    log_weights: Float[jax.Array, "*batch draws"]
    log_evidence: Float[jax.Array, "*batch"]
    log_evidence_stderr: Float[jax.Array, "*batch"]
    status: Int[jax.Array, "*batch"]
    acceptance_rate: Float[jax.Array, "*batch"] | None
    _states: Shaped[jax.Array, "*batch variables draws"]
    _inherited: jax.Array | None  # see `montecarlo.estimates.weighting`
    _domain: Domain = field(metadata={"static": True})
    _weighted: bool = field(metadata={"static": True})
    _shape: tuple[int, ...] = field(default=(), metadata={"static": True})  # of a density's draw

    @property
    def variables(self) -> tuple[str, ...]:
        """Their names, in declared order."""
        return self._domain.variables

    @property
    def num_samples(self) -> int:
        """How many draws there are of each case, with or without weight."""
        return self.log_weights.shape[-1]

    @property
    def weights(self) -> jax.Array:
        """The weights, scaled to sum to one."""
        return self._weighting().weights

    @property
    def ess(self) -> jax.Array:
        """The effective sample size: how many independent, equal draws these are worth."""
        return self._weighting().ess

    def __getitem__(self, name: str) -> jax.Array:
        """A variable's state position in each draw, or its value if it is continuous."""
        if self._shape:
            self._domain.index(name)
            return jnp.swapaxes(self._states, -1, -2).reshape(*self.log_weights.shape, *self._shape)
        values = self._states[..., self._domain.index(name), :]
        return values if self._is_real(name) else values.astype(jnp.int32)

    def __contains__(self, name: object) -> bool:
        return name in self._domain

    __iter__ = None

    def states(self, name: str) -> tuple[Label, ...]:
        """A variable's labels, in the order of its states."""
        return self._domain.states[self._domain.index(name)]

    def labels(self, name: str) -> Array:
        """A variable's state label in each draw. Labels that are text cannot be traced."""
        states, positions = self.states(name), self[name]
        if self._is_real(name):
            return positions
        if all(isinstance(state, int | float) for state in states):
            return jnp.asarray(states)[positions]
        if is_traced(positions):
            raise JaxbnError(f"The labels of {quoted(name)} are text, which cannot be traced.")
        return np.fromiter(states, object)[np.asarray(positions)]

    def as_evidence(self) -> Evidence:
        """The draws as a batch of full assignments, as `Network.log_prob` takes them."""
        values, real = jnp.swapaxes(self._states, -1, -2), np.array(self._domain.continuous, int)
        codes = values.astype(jnp.int32).at[..., real].set(UNOBSERVED)
        return Evidence(codes, {}, self._domain, values[..., real] if len(real) else None)

    def marginal(self, name: str, *others: str) -> Estimate:
        """The distribution of one variable, or the joint one of several, with an axis for each.

        For one continuous variable, it is the mean and then the variance.
        """
        names = (name, *others)
        if any(map(self._is_real, names)):
            if others:
                raise JaxbnError("A joint distribution needs discrete variables. Use expectation.")
            mean, axis = self.expectation(lambda draws: draws[name]), self.log_weights.ndim - 1
            variance = self.expectation(
                lambda draws: (draws[name] - jnp.expand_dims(mean.value, axis)) ** 2
            )
            return Estimate(*(jnp.stack(pair, axis) for pair in zip(mean, variance, strict=True)))
        shape = tuple(len(self.states(name)) for name in names)
        size = whole_number("The number of joint states", math.prod(shape), most=MAX_JOINT_STATES)
        cells = self[name]
        for other, other_size in zip(others, shape[1:], strict=True):
            cells = cells * other_size + self[other]
        flat = shares_of(cells, self._weighting(), size)
        return Estimate(*(part.reshape((*part.shape[:-1], *shape)) for part in flat))

    def quantile(self, name: str, levels: Array) -> jax.Array:
        """The weighted quantiles of a continuous variable, at a level or an array of them."""
        levels = float_array(levels, "levels")
        if (
            not self._is_real(name)
            or self._shape
            or not (is_traced(levels) or ((levels >= 0) & (levels <= 1)).all())
        ):
            raise JaxbnError(
                "quantile needs a continuous variable of one number, and levels from 0 to 1."
            )
        found = quantiles_of(self[name], self._weighting(), levels)
        reason = "A quantile picks one draw, and cannot be differentiated. Use expectation."
        return refusing_gradients_in((self.log_weights, self._states), found, reason)

    def probability(self, event: Event, *, given: Event | None = None) -> Estimate:
        """P(event | given, evidence).

        An event maps names to a state, a set of states or an `Interval`, all of which must hold.
        Or it is a function of these draws that gives a bool for each.
        """
        draws = self
        if given is not None:
            kept = jnp.where(self._holds(given), self.log_weights, -np.inf)
            if kept.ndim == 1 and not is_traced(kept) and kept.max() == -np.inf:
                raise NoWeightError(
                    f"No draw with any weight satisfies the condition {quoted(given)}. "
                    "Draw more, or sample with the condition as evidence."
                )
            draws = dataclasses.replace(self, log_weights=kept)
        both = shares_of(self._holds(event).astype(jnp.int32), draws._weighting(), 2)
        return Estimate(both.value[..., 1], both.stderr[..., 1])

    def expectation(
        self, function: Callable[["Samples"], Array], *, normalized: bool = True
    ) -> Estimate:
        """The posterior mean of `function`, which takes these draws and gives a value for each.

        The normalised estimate is sum w f / sum w: consistent, with a bias of order 1 / draws.
        The unnormalised one is mean(w f): unbiased for P(e) E[f | e], so for E[f] with no evidence.
        Values may be arrays, with the draws' axis first.

        For its error bar, the function is also tried on made-up draws. If the real ones all give
        one value, and the function reads a continuous variable, the error is infinite.
        """
        values = self._refusing_jumps(function, self._evaluate(function))
        log_scale = None if normalized else Estimate(self.log_evidence, self.log_evidence_stderr)
        return mean_of(values, self._weighting(), self._unseen(function, values), log_scale)

    def resample(
        self, key: Key, *, num_samples: int | None = None, resampling: Scheme = "multinomial"
    ) -> "Samples":
        """Sampling-importance-resampling: equally weighted draws, copied in proportion to weight.

        `resampling` is "multinomial", "stratified", "systematic" or "residual". Copies add no
        information, so the result's `ess` and error bars include the error of these draws.
        """
        check_choice("resampling scheme", resampling, SCHEMES)
        count = self.num_samples if num_samples is None else num_samples
        count = whole_number(
            "num_samples", count, most=MAX_KEPT_STATES // max(len(self._domain), 4)
        )
        states, log_weights, inherited = resampled(
            checked_key(key), self._states, self._weighting(), count, resampling
        )
        return dataclasses.replace(
            self, log_weights=log_weights, _states=states, _inherited=inherited, _weighted=False
        )

    def to_frame(self) -> Any:
        """A pandas data frame with a row per draw and a categorical column of labels per variable.

        Weighted draws also get the columns `_weight`, which sums to one, and `_log_weight`.
        """
        pd = optional_module("pandas", "to_frame", "jaxbn[pandas]")
        if is_traced(self) or self.log_weights.ndim > 1:
            raise JaxbnError(
                "to_frame takes one case's draws, outside jit. "
                "Pick a case of a batch with jax.tree.map(lambda x: x[row], draws)."
            )
        log_weights = np.asarray(self.log_weights)
        rows = slice(None) if self._weighted else log_weights > -np.inf  # rejection may leave slots
        names = (
            [f"x{index}" for index in range(len(self._states))] if self._shape else self.variables
        )
        columns = {
            name: values[rows]
            if self._shape or self._is_real(name)
            else pd.Categorical.from_codes(
                values[rows].astype(np.int16), pd.Index(self.states(name), tupleize_cols=False)
            )
            for name, values in zip(names, np.asarray(self._states), strict=True)
        }
        if self._weighted:
            columns[self._domain.unused_name("_weight")] = np.asarray(self.weights)
            columns[self._domain.unused_name("_log_weight")] = log_weights
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        return f"Samples({len(self._domain)} variables, shape={np.shape(self.log_weights)})"

    def _is_real(self, name: str) -> bool:
        return self._domain.index(name) in self._domain.continuous

    def _weighting(self) -> Weighting:
        return weighting(self.log_weights, self._inherited)

    def _evaluate(self, function: Callable[["Samples"], Array]) -> Array:
        if not callable(function):
            raise JaxbnError(f"Expected a function of the draws, not {quoted(function)}.")
        values, shape = jnp.asarray(function(self)), self.log_weights.shape
        if values.shape[: len(shape)] != shape:
            raise JaxbnError(
                f"The function must give a value for each draw, so a shape that starts with "
                f"{shape}, not {values.shape}."
            )
        return values

    def _refusing_jumps(self, function: Callable[["Samples"], Array], values: Array) -> Array:
        """Weights carry no gradient of a `Deterministic` value, or of the function's own."""
        if is_eager() or not self._domain.continuous:
            return values

        def probed(positions: Array, reals: Array) -> Array:
            return function(_watched(dataclasses.replace(self, _states=positions), lambda: reals))

        try:
            causes = jump_causes(probed, self._states.astype(jnp.int32), self._states)
        except jax.errors.JAXTypeError:  # NumPy code, which no gradient passes through
            return values
        reason = (
            "This function of the draws may jump as a parameter changes, and its gradient would "
            "miss that. Smooth it, or put the parameter in a distribution such as Gaussian."
        )
        return refusing_gradients_in(causes, values, reason)

    def _unseen(self, function: Callable[["Samples"], Array], values: Array) -> Unseen | None:
        if values.dtype == bool:
            return None
        real, lead = set(self._domain.continuous), self.log_weights.ndim
        sizes = tuple(size * (index not in real) for index, size in enumerate(self._domain.sizes))
        *made_up, chances = made_up_draws(
            self._states, sizes * (self._states.shape[-2] // len(sizes))
        )
        found, reads = [], []

        def noted(states: Array) -> Array:
            reads.append(True)
            return states

        for states in made_up:
            even = jnp.zeros(chances.shape)
            draws = dataclasses.replace(self, log_weights=even, _states=states, _inherited=None)
            draws = _watched(draws, functools.partial(noted, states))
            try:
                found.append(jax.lax.stop_gradient(draws._evaluate(function)))
            except Exception:  # it holds arrays of the real draws' length, or refuses such draws
                return None
        unseen = Unseen(found[0], found[1], chances, np.full(chances.shape[:-1], any(reads)))
        return unseen if found[0].shape[lead:] == values.shape[lead:] else None

    def _holds(self, event: Event) -> Array:
        if not isinstance(event, Mapping):
            holds = self._evaluate(event)
            if holds.dtype != bool or holds.shape != self.log_weights.shape:
                raise JaxbnError(
                    "An event must give one bool for each draw. For numbers, use expectation."
                )
            return self._refusing_jumps(event, holds)
        holds, as_arrays = jnp.ones(self.log_weights.shape, bool), one_case_of(self._domain, event)
        for name, value in event.items():
            allowed = state_weights(as_arrays, self._domain.index(name))
            if isinstance(value, Interval):
                holds &= self._holds(functools.partial(_lies_in, name, value))
                continue
            if self._is_real(name):
                raise JaxbnError(
                    f"{quoted(name)} is continuous. Give an Interval, or a function of the draws."
                )
            if value is None or (not is_traced(allowed) and not np.isin(allowed, (0, 1)).all()):
                raise JaxbnError(
                    f"An event gives {quoted(name)} a state or a set, not {quoted(value)}."
                )
            holds = holds & jnp.asarray(allowed > 0)[self[name]]
        return holds


def _watched(draws: Samples, reals: Callable[[], Array]) -> Samples:
    """The same draws, but a continuous variable is read from the states that `reals()` gives."""

    class Watched(Samples):
        def __getitem__(self, name: str) -> jax.Array:
            source = dataclasses.replace(draws, _states=reals()) if self._is_real(name) else draws
            return source[name]

    return Watched(**vars(draws))


def _lies_in(name: str, interval: Interval, draws: Samples) -> Array:
    return (draws[name] >= interval.low) & (draws[name] <= interval.high)
