"""What the filter step needs from a model, and that for any per-particle model."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, Key
from jaxbn.core.errors import JaxbnError
from jaxbn.core.precision import is_coarse_density
from jaxbn.core.pytrees import is_float
from jaxbn.filtering.averages import average, shares
from jaxbn.filtering.gaps import is_missing, observed_log_prob, observed_log_probs
from jaxbn.filtering.models import regimes_of
from jaxbn.filtering.rounding import FLOATS_PER_SENSOR_NOISE, Probed, blurs_state, noise_of
from jaxbn.montecarlo.gradients import gradient_only, refusing_gradients_in, with_no_gradient_where
from jaxbn.montecarlo.jumps import jump_causes
from jaxbn.montecarlo.particle_keys import for_each_particle
from jaxbn.montecarlo.quick_normals import with_quick_normals

Gradient: TypeAlias = Literal["auto", "pathwise", "score"]
GRADIENTS: tuple[Gradient, ...] = get_args(Gradient)

_MANY_PARTICLES = 2**12  # from here on, drawing is most of the time

_NO_DENSITIES = (
    "This model's draws or likelihood may jump as its parameters change, which autodiff cannot "
    "see. Give it initial_log_prob and transition_log_prob, or pass gradient='pathwise' if it is "
    "in fact continuous."
)
_DENSITY_JUMPS = (
    "This model's density may jump as a parameter changes, as at a threshold or at the edge of its "
    "support, and no estimate here follows such a jump. Hold that parameter fixed, smooth the "
    "jump, or pass gradient='pathwise' if the model is in fact continuous."
)


class Errors(NamedTuple):
    """Standard errors, each shaped like its estimate."""

    mean: Any = None
    regime_probs: Array | None = None
    marginals: Any = None
    log_likelihood: Array | None = None


class Moments(NamedTuple):
    """One step's weighted summary. A model fills in those that it has."""

    mean: Any = None
    variance: Any = None
    cov: AnyArray | None = None
    regime_probs: Array | None = None
    marginals: Any = None
    errors: Errors = Errors()
    independent: AnyArray = None  # how many independent particles the worst estimate is worth


class Dynamics(Protocol):
    """A kind of particle. Every leaf of `particles` has one leading axis, for the particles."""

    def move(
        self, key: Key, count: int, particles: Any, observation: Any, inputs: Any
    ) -> tuple[Any, Array]:
        """New particles and their log weight increments. `particles` is None at the first step."""

    def moments(self, particles: Any, weights: Array) -> Moments:
        """The summary under weights that sum to one."""

    def is_coarse(self, particle: Any, moments: Moments, step: Probed) -> Array:
        """Whether the floats are too coarse for the model, judged at one particle of a step."""


def method_of(owner: Any, name: str, purpose: str, kind: str = "model") -> Callable[..., Any]:
    if not callable(getattr(owner, name, None)):
        raise JaxbnError(
            f"{purpose} needs the {kind} to have a method {name}, and "
            f"{type(owner).__name__} has none."
        )
    return getattr(owner, name)


class _Source(NamedTuple):
    """What particles are drawn from. Each function takes the old state last, if there is one."""

    draw: Callable[..., Any]
    log_prob: Callable[..., Array]
    log_weight: Callable[..., Array]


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

        def log_likelihood(new: Any, *_: Any) -> Array:
            return observed_log_prob(self._observation_log_prob(new, inputs), observation)

        def weigh(new: Any) -> Array:
            return observed_log_probs(
                lambda state: self._observation_log_prob(state, inputs), observation, new
            )

        def drawn(source: _Source) -> tuple[Any, Array]:
            draw = with_quick_normals(source.draw) if count >= _MANY_PARTICLES else source.draw
            new = for_each_particle(draw, key, count, *old)
            new = _like(new, old[0]) if old else new
            if not self._needs_scores(source, key, new, old, inputs):
                return new, jnp.zeros(count)
            return _scored(source, log_prior, log_likelihood, key, new, old)

        def bootstrap() -> tuple[Any, Array]:
            new, score = drawn(
                _Source(lambda key, *old: draw(key, *old, *given), log_prior, log_likelihood)
            )
            return new, score + loops.cond(
                is_missing(observation), lambda _: jnp.zeros(count), weigh, new
            )

        def guided() -> tuple[Any, Array]:
            guide, guide_log_prob = (
                method_of(self.proposal, name, "A guided filter", "proposal")
                for name in (f"sample_{stage}", f"{stage}_log_prob")
            )

            def log_guide(new: Any, *old: Any) -> Array:
                return jnp.sum(guide_log_prob(new, *old, observation, inputs))

            def log_ratio(new: Any, *old: Any) -> Array:
                return log_prior(new, *old) - log_guide(new, *old)

            def log_weight(new: Any, *old: Any) -> Array:
                return log_ratio(new, *old) + log_likelihood(new)

            new, score = drawn(
                _Source(
                    lambda key, *old: guide(key, *old, observation, inputs), log_guide, log_weight
                )
            )
            return new, score + jax.vmap(log_ratio)(new, *old) + weigh(new)

        if self.proposal is None or (not old and not hasattr(self.proposal, "sample_initial")):
            return bootstrap()
        return loops.cond(is_missing(observation), bootstrap, guided)

    def moments(self, particles: Any, weights: Array) -> Moments:
        leaves, structure = jax.tree.flatten(particles)
        found = [average(leaf, weights) for leaf in leaves]
        mean, variance, stderr, _ = (
            jax.tree.unflatten(structure, its) for its in zip(*found, strict=True)
        )
        probs = probs_stderr = None
        if (regimes := regimes_of(self.model, particles)) is not None:
            found.append(shares(regimes, weights, len(self.model.initial_probs)))
            probs, probs_stderr = found[-1].mean, found[-1].stderr
        return Moments(
            mean,
            variance,
            regime_probs=probs,
            errors=Errors(stderr, probs_stderr),
            independent=functools.reduce(jnp.minimum, (one.independent for one in found)),
        )

    def is_coarse(self, particle: Any, moments: Moments, step: Probed) -> Array:
        log_prob = self._observation_log_prob(particle, step.inputs)
        found = is_coarse_density(
            lambda observation: observed_log_prob(log_prob, observation),
            step.observation,
            FLOATS_PER_SENSOR_NOISE,
        )
        if not any(map(is_float, jax.tree.leaves(particle))):
            return found
        try:
            noise = noise_of(
                lambda key, state: self.model.sample_transition(key, state, step.inputs), particle
            )
        except Exception:  # a filter's start need not be given the inputs of a move
            return found
        blurs = jax.tree.map(
            functools.partial(blurs_state, step=step), noise, moments.mean, moments.variance
        )
        return jnp.stack([found, *jax.tree.leaves(blurs)]).any()

    def _observation_log_prob(self, state: Any, inputs: Any) -> Callable[[Any], Any]:
        log_prob = method_of(self.model, "observation_log_prob", "A filter")
        return lambda observation: log_prob(observation, state, inputs)

    def _needs_scores(
        self, source: _Source, key: Key, new: Any, old: tuple[Any, ...], inputs: Any
    ) -> bool:
        """Whether autodiff through these draws would miss a jump, at this step or the next."""
        if self.gradient != "auto":
            return self.gradient == "score"
        one_new, one_old = _first((new, old))
        if jump_causes(lambda key, old: source.draw(key, *old), key, one_old) or jump_causes(
            lambda _, states: source.log_weight(*states), (), (one_new, *one_old)
        ):
            return True
        if old or not hasattr(self.model, "initial_log_prob"):
            return False
        try:
            causes = jump_causes(
                lambda new, old: self.model.transition_log_prob(new, old, inputs), one_new, one_new
            )
        except Exception:  # as above, or there is no such density. The next step will refuse.
            return False
        return any(cause is leaf for cause in causes for leaf in jax.tree.leaves(one_new))


def _scored(
    source: _Source,
    log_prior: Callable[..., Array],
    log_likelihood: Callable[..., Array],
    key: Key,
    new: Any,
    old: tuple[Any, ...],
) -> tuple[Any, Array]:
    """The draws held constant, and zeros that carry their gradient. That is right unless the
    model's densities themselves jump in what is differentiated."""
    fixed, (one_new, one_old) = lax.stop_gradient(new), _first((new, old))
    try:
        logs = jax.vmap(source.log_prob)(fixed, *old)
    except JaxbnError:  # the model has no such density
        causes = jump_causes(lambda key, old: source.draw(key, *old), key, one_old)
        causes += jump_causes(lambda _, new: log_likelihood(new), (), one_new)
        zeros = jnp.zeros(len(jax.tree.leaves(new)[0]))
        return new, refusing_gradients_in(causes or new, zeros, _NO_DENSITIES)
    causes = jump_causes(
        lambda new, old: log_prior(new, *old) + log_likelihood(new), one_new, one_old
    )
    score = with_no_gradient_where(jnp.isnan(logs), gradient_only(logs))
    return fixed, refusing_gradients_in(causes, score, _DENSITY_JUMPS)


def _first(particles: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], particles)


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
