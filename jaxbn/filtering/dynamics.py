"""What the filter step needs from a model, and that for any per-particle model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxbn.core.arrays import Array, Key
from jaxbn.core.errors import JaxbnError
from jaxbn.core.gradients import find_jumps, gradient_only, refusing_gradients
from jaxbn.core.particle_keys import for_each_particle
from jaxbn.core.schedule import over_draws

GRADIENTS = ("auto", "pathwise", "score")


class Moments(NamedTuple):
    """One step's weighted summary. A model fills in those that it has."""

    mean: Any = None
    variance: Any = None
    cov: Array = None
    regime_probs: Array = None
    marginals: Any = None


class Dynamics(Protocol):
    """A kind of particle. Every leaf of `particles` has one leading axis, for the particles."""

    def move(
        self, key: Key, count: int, particles: Any, observation: Any, inputs: Any
    ) -> tuple[Any, Array]:
        """New particles and their log weight increments. `particles` is None at the first step."""

    def moments(self, particles: Any, weights: Array) -> Moments:
        """The summary under weights that sum to one."""


def method_of(owner: Any, name: str, purpose: str, kind: str = "model") -> Callable[..., Any]:
    if not callable(getattr(owner, name, None)):
        raise JaxbnError(
            f"{purpose} needs the {kind} to have a method {name}, and "
            f"{type(owner).__name__} has none."
        )
    return getattr(owner, name)


def is_missing(observation: Any) -> Array:
    """Whether all of it is NaN."""
    return jnp.stack([jnp.isnan(leaf).all() for leaf in jax.tree.leaves(observation)]).all()


def weighted_mean(values: Array, weights: Array, centre: Array = None) -> Array:
    """Of the values, or of their squared distances from `centre`."""

    def term(values: Array, weights: Array) -> Array:
        weights = weights.reshape(-1, *[1] * (values.ndim - 1))
        values = values if centre is None else (values - centre) ** 2
        return weights * jnp.where(weights > 0, values, 0)

    return over_draws("add", term, values, weights, axis=0)


@dataclass(frozen=True)
class PerParticle:
    """The bootstrap filter, or with a `proposal` the guided one."""

    model: Any
    proposal: Any
    gradient: str

    def move(
        self, key: Key, count: int, particles: Any, observation: Any, inputs: Any
    ) -> tuple[Any, Array]:
        old = () if particles is None else (particles,)
        stage, given = ("initial", ()) if particles is None else ("transition", (inputs,))
        draw = method_of(self.model, f"sample_{stage}", "A filter")

        def log_prior(new: Any, *old: Any) -> Array:
            return jnp.sum(
                method_of(self.model, f"{stage}_log_prob", "This filter")(new, *old, *given)
            )

        def log_likelihood(new: Any) -> Array:
            return self._log_likelihood(observation, new, inputs)

        def bootstrap() -> tuple[Any, Array]:
            new, score = self._drawn(
                lambda key, *old: draw(key, *old, *given),
                log_prior,
                log_likelihood,
                key,
                count,
                old,
            )
            weigh = jax.vmap(log_likelihood)
            return new, score + lax.cond(
                is_missing(observation), lambda _: jnp.zeros(count), weigh, new
            )

        if self.proposal is None or (
            particles is None and not hasattr(self.proposal, "sample_initial")
        ):
            return bootstrap()
        guide, guide_log_prob = (
            method_of(self.proposal, name, "A guided filter", "proposal")
            for name in (f"sample_{stage}", f"{stage}_log_prob")
        )

        def log_guide(new: Any, *old: Any) -> Array:
            return jnp.sum(guide_log_prob(new, *old, observation, inputs))

        def guided() -> tuple[Any, Array]:
            new, score = self._drawn(
                lambda key, *old: guide(key, *old, observation, inputs),
                log_guide,
                log_likelihood,
                key,
                count,
                old,
            )
            return new, score + jax.vmap(
                lambda new, *old: log_prior(new, *old) - log_guide(new, *old) + log_likelihood(new)
            )(new, *old)

        return lax.cond(is_missing(observation), bootstrap, guided)

    def moments(self, particles: Any, weights: Array) -> Moments:
        mean = jax.tree.map(lambda leaf: weighted_mean(leaf, weights), particles)
        variance = jax.tree.map(
            lambda leaf, centre: weighted_mean(leaf, weights, centre), particles, mean
        )
        if not hasattr(self.model, "_regime_indicator"):
            return Moments(mean, variance)
        return Moments(
            mean,
            variance,
            regime_probs=weighted_mean(jax.vmap(self.model._regime_indicator)(particles), weights),
        )

    def _log_likelihood(self, observation: Any, state: Any, inputs: Any) -> Array:
        """A model that gives a log density for each entry has the missing ones left out for it."""
        log_prob = method_of(self.model, "observation_log_prob", "A filter")
        result = jax.eval_shape(lambda: log_prob(observation, state, inputs))
        shapes = [jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (result, observation)]
        if shapes[0] == shapes[1]:
            filled = jax.tree.map(
                lambda leaf: jnp.where(jnp.isnan(leaf), jnp.ones_like(leaf), leaf), observation
            )
            terms = jax.tree.map(
                lambda seen, term: jnp.where(jnp.isnan(seen), 0, term).sum(),
                observation,
                log_prob(filled, state, inputs),
            )
            return jnp.asarray(sum(jax.tree.leaves(terms)), float)
        if shapes[0] not in ((), (1,)):
            raise JaxbnError(
                f"observation_log_prob must give one number, or one for each entry of an "
                f"observation of shape {shapes[1]}, but gives shape {shapes[0]}."
            )
        return jnp.asarray(log_prob(observation, state, inputs), float).reshape(())

    def _drawn(
        self,
        draw: Callable[..., Any],
        log_prob: Callable[..., Array],
        log_likelihood: Callable[..., Array],
        key: Key,
        count: int,
        old: tuple[Any, ...],
    ) -> tuple[Any, Array]:
        """Draws, and zeros that carry whatever gradient autodiff would miss in them."""
        new = for_each_particle(draw, key, count, *old)
        if old:
            new = _like(new, old[0])
        if self.gradient == "pathwise":
            return new, jnp.zeros(count)
        one_new, *one_old = jax.tree.map(lambda leaf: leaf[0], (new, *old))
        jumps, tunables = find_jumps(draw, key, *one_old)
        if self.gradient == "auto" and not jumps and not find_jumps(log_likelihood, one_new)[0]:
            return new, jnp.zeros(count)
        try:
            fixed = lax.stop_gradient(new)
            return fixed, gradient_only(jax.vmap(log_prob)(fixed, *old))
        except JaxbnError:  # the model has no such density
            reason = (
                "This model's draws or likelihood may jump as its parameters change, "
                "which autodiff "
                "cannot see. Give it initial_log_prob and transition_log_prob, or pass "
                "gradient='pathwise' if it is in fact smooth."
            )
            return refusing_gradients((new, tunables, old), reason)[0], jnp.zeros(count)


def _like(new: Any, old: Any) -> Any:
    found, expected = (
        jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape[1:])}", tree)
        for tree in (new, old)
    )
    if found != expected:
        raise JaxbnError(
            f"A state must keep its shape and type, but went from {expected} to {found}."
        )
    return new
