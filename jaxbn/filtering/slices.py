"""Particles for dynamic networks: each step is likelihood weighting of one slice, on the kernel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, safe_log, to_device
from jaxbn.core.categorical import as_distributions
from jaxbn.core.estimates import Weighting, shares_of
from jaxbn.core.gradients import gradient_only
from jaxbn.filtering.dynamics import Moments, weighted_mean
from jaxbn.filtering.rounding import Probed
from jaxbn.model.base import structure_of, tables_of
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.model.evidence import Evidence, is_valid
from jaxbn.model.nodes import kernel_for, log_probs
from jaxbn.proposals.tables import ProposalTables
from jaxbn.sampling.hybrid import draw_hybrid, observed_case
from jaxbn.sampling.hybrid_program import hybrid_program
from jaxbn.sampling.job import as_cases
from jaxbn.sampling.program import Program, build_program
from jaxbn.sampling.sampler import Sampler
from jaxbn.sampling.scores import log_product

_DRAWS_PROBED = 8


class SliceParticles:
    """A particle is a row of state positions, one for each variable of the slice."""

    def __init__(self, model: DynamicNetwork, soft: Any = ()) -> None:
        self.model, self._domain = model, structure_of(model.initial).domain
        self._soft = sorted(self._domain.indices(soft))
        self._first, self._later = (
            self._program(network) for network in (model.initial, model.transition)
        )

    def _program(self, network: Any) -> Program:
        structure, size = structure_of(network), len(self._domain)
        own = ProposalTables([], [], structure.order)
        program = build_program(
            structure, lax.stop_gradient(tables_of(network)), own, self._soft, range(size)
        )
        # The earlier slice counts as observed, so it is not drawn, but it carries no weight.
        return to_device(
            dataclasses.replace(
                program,
                counts_if_observed=program.counts_if_observed & (program.factor_owner < size),
            )
        )

    def move(
        self, key: Key, count: int, particles: Any, observation: Evidence, inputs: Any
    ) -> tuple[Any, Array]:
        program, size = self._first if particles is None else self._later, len(self._domain)
        valid = is_valid(observation) & program.valid
        case = to_device(as_cases(lax.stop_gradient(observation), self._soft, valid))
        case = case._replace(codes=jnp.pad(case.codes, (0, len(program.wanted) - size)))
        sampler = Sampler(program, case, key, count + count % 2)
        states = sampler.blank_states()
        if particles is not None:
            states = states.at[size:, :count].set(self._carried(particles))
        states, log_weights = (
            part[..., :count] for part in sampler.draw(states, np.int32(0), np.int32(count))
        )
        score = self._log_prob(
            self.model.initial if particles is None else self.model.transition, states
        )
        for index in self._soft:
            score += safe_log(observation.likelihoods[self._domain.variables[index]])[states[index]]
        return states[:size].T, jnp.where(valid, log_weights + gradient_only(score), np.nan)

    def moments(self, particles: Array, weights: Array) -> Moments:
        source = Weighting(weights, weights, weights[0], weights[0])  # only the shares are used
        shares = lax.map(
            lambda cells: shares_of(cells.astype(jnp.int32), source, max(self._domain.sizes)).value,
            particles.T,
        )
        return Moments(marginals=shares)

    def is_coarse(self, particle: Array, moments: Moments, step: Probed) -> Array:
        return jnp.bool_(False)

    def transition_log_probs(self, new: Array, particles: Array) -> Array:
        """Of one new slice, after each of the particles."""
        repeated = jnp.broadcast_to(new[:, None], (len(new), len(particles)))
        return self._log_prob(
            self.model.transition, jnp.vstack([repeated, self._carried(particles)])
        )

    def by_name(self, particles: Array) -> dict[str, jax.Array]:
        return {
            name: particles[..., index].astype(
                float if index in self._domain.continuous else jnp.int32
            )
            for index, name in enumerate(self._domain.variables)
        }

    def _carried(self, particles: Array) -> Array:
        return particles.T[np.array(self.model._carried, np.int32)]

    def _log_prob(self, network: Any, states: Array) -> Array:
        structure, size = structure_of(network), len(self._domain)
        return log_product(
            structure.scopes[:size],
            list(map(as_distributions, tables_of(network)[:size])),
            structure.domain.sizes,
            states,
        )


class HybridSliceParticles(SliceParticles):
    """For slices that are not all tables. A particle is then a row of floats."""

    def _program(self, network: Any) -> Any:
        size = len(self._domain)
        return hybrid_program(network, range(size), given=range(size, len(network.variables)))

    def move(
        self, key: Key, count: int, particles: Any, observation: Evidence, inputs: Any
    ) -> tuple[Any, Array]:
        values = jnp.zeros((len(self._domain), count))
        if particles is not None:
            values = jnp.vstack([values, self._carried(particles)])
        program: Any = self._first if particles is None else self._later
        drawn = draw_hybrid(program, observed_case(observation), key, 0, values)
        return drawn.values[: len(self._domain)].T, drawn.log_weights

    def is_coarse(self, particle: Array, moments: Moments, step: Probed) -> Array:
        """By a few draws of the next slice."""
        case, key = observed_case(step.observation), jax.random.key(0)
        blank = jnp.zeros((len(self._domain), _DRAWS_PROBED))
        copies = jnp.broadcast_to(particle, blank.T.shape)
        later: Any = self._later
        return draw_hybrid(
            later, case, key, 0, jnp.vstack([blank, self._carried(copies)])
        ).is_flagged

    def moments(self, particles: Array, weights: Array) -> Moments:
        real = np.array(self._domain.continuous, int)
        shares = super().moments(particles.at[:, real].set(0), weights).marginals
        mean = weighted_mean(particles[:, real], weights)
        variance = weighted_mean(particles[:, real], weights, mean)
        return Moments(
            marginals=shares.at[real, :2].set(jnp.stack([mean, variance], axis=1))
            if len(real)
            else shares
        )

    def _log_prob(self, network: Any, states: Array) -> Array:
        structure, size = structure_of(network), len(self._domain)
        nodes = zip(structure.scopes[:size], network._cpds, strict=False)
        return sum(
            log_probs(kernel_for(structure.domain, scope, cpd), states[np.array(scope)].T)
            for scope, cpd in nodes
        )


def slice_particles(model: DynamicNetwork, soft: Any = ()) -> SliceParticles:
    is_tabular = structure_of(model.initial).tabular and structure_of(model.transition).tabular
    return (SliceParticles if is_tabular else HybridSliceParticles)(model, soft)
