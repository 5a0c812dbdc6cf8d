"""A ready-made model of an epidemic."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, Key, float_dtype
from jaxbn.core.errors import whole_number
from jaxbn.core.modes import methods_in_standard_modes
from jaxbn.core.pytrees import pytree_of_fields
from jaxbn.filtering.checks import Checker
from jaxbn.montecarlo.counts import log_binomial, log_negative_binomial, log_poisson
from jaxbn.montecarlo.variates import binomial_quantile, draw_gamma, draw_poisson, two_uniforms


class Epidemic(NamedTuple):
    susceptible: Array
    infected: Array
    cases: Array  # infections in this step


@methods_in_standard_modes
@pytree_of_fields
@dataclass(frozen=True, eq=False, kw_only=True)
class StochasticSIR:
    """Susceptible, infected and recovered people, with binomial moves between them.

    In a step, each susceptible person is infected with probability 1 - exp(-infection_rate
    infected / population), and each infected one recovers with 1 - exp(-recovery_rate). Step 0 is
    the first such move from `initial_infected`. The state is (`susceptible`, `infected`, `cases`).

    An observation counts a step's new cases. It is Poisson with mean m = reporting cases +
    background. With `dispersion` k it is negative binomial, with variance m + m^2 / k.

    >>> import jax, jaxbn
    >>> model = jaxbn.StochasticSIR(
    ...     population=1000, initial_infected=10, infection_rate=0.4, recovery_rate=0.15)
    >>> jaxbn.simulate(jax.random.key(0), model, num_steps=30).states.infected.shape
    (30,)
    """

    population: int = field(metadata={"static": True})
    initial_infected: int = field(metadata={"static": True})
    infection_rate: Array
    recovery_rate: Array
    reporting: AnyArray = 1.0
    background: AnyArray = None
    dispersion: AnyArray = None

    def __post_init__(self) -> None:
        most = 2**31 - 2**7  # the largest int32 that is a float32
        for name in ("population", "initial_infected"):
            object.__setattr__(
                self, name, most := whole_number(name, getattr(self, name), most=most)
            )
        check = Checker(self)
        for name in ("infection_rate", "recovery_rate", "reporting"):
            check.field(name, "", "positive")
        check.field("background", "", "size", optional=True)
        check.field("dispersion", "", "positive", optional=True)

    def sample_initial(self, key: Key) -> Epidemic:
        return self.sample_transition(key, self._start(), None)

    def initial_log_prob(self, state: Epidemic) -> Array:
        return self.transition_log_prob(state, self._start(), None)

    def sample_transition(self, key: Key, state: Epidemic, inputs: None) -> Epidemic:
        cases, recoveries = (
            jnp.minimum(binomial_quantile(tail, _real(count), chance).astype(jnp.int32), count)
            for tail, (count, chance) in zip(two_uniforms(key), self._moves(state), strict=True)
        )
        return Epidemic(state.susceptible - cases, state.infected + cases - recoveries, cases)

    def transition_log_prob(self, new_state: Epidemic, state: Epidemic, inputs: None) -> Array:
        moved = new_state.cases, state.infected + new_state.cases - new_state.infected
        total = sum(
            log_binomial(_real(found), _real(count), chance)
            for found, (count, chance) in zip(moved, self._moves(state), strict=True)
        )
        adds_up = new_state.susceptible + new_state.cases == state.susceptible
        return jnp.where(adds_up, total, -np.inf)

    def sample_observation(self, key: Key, state: Epidemic, inputs: None) -> Array:
        (key, other), mean = jax.random.split(key), self._expected(state)
        if self.dispersion is not None:
            mean *= draw_gamma(other, self.dispersion) / self.dispersion
        return draw_poisson(key, mean)

    def observation_log_prob(self, observation: AnyArray, state: Epidemic, inputs: None) -> Array:
        count, mean = _real(observation), self._expected(state)
        found = (
            log_poisson(count, mean)
            if self.dispersion is None
            else log_negative_binomial(count, mean, self.dispersion)
        )
        return jnp.where((count >= 0) & (count == jnp.floor(count)), found, np.nan)

    def _start(self) -> Epidemic:
        infected = self.initial_infected
        return Epidemic(*map(jnp.int32, (self.population - infected, infected, 0)))

    def _moves(self, state: Epidemic) -> tuple[tuple[Array, Array], ...]:
        """How many may be infected and may recover, each with its chance."""
        force = self.infection_rate * (_real(state.infected) / self.population)
        return (
            (state.susceptible, -jnp.expm1(-force)),
            (state.infected, -jnp.expm1(-self.recovery_rate)),
        )

    def _expected(self, state: Epidemic) -> Array:
        mean = self.reporting * _real(state.cases)
        return mean if self.background is None else mean + self.background


def _real(count: Any) -> Array:
    return jnp.asarray(count, float_dtype())
