"""Particles for dynamic networks: each step is likelihood weighting of one slice, on the kernel."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, Key, safe_log, to_device
from jaxbn.core.estimates import Weighting, shares_of
from jaxbn.core.gradients import gradient_only
from jaxbn.filtering.dynamics import Moments
from jaxbn.model.base import structure_of, tables_of
from jaxbn.model.dynamic import DynamicNetwork
from jaxbn.model.evidence import Evidence, is_valid
from jaxbn.proposals.tables import ProposalTables
from jaxbn.sampling.job import as_cases
from jaxbn.sampling.program import Program, build_program
from jaxbn.sampling.sampler import Sampler
from jaxbn.sampling.scores import log_product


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
        case = to_device(as_cases(lax.stop_gradient(observation), self._soft, valid, None))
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

    def transition_log_probs(self, new: Array, particles: Array) -> Array:
        """Of one new slice, after each of the particles."""
        repeated = jnp.broadcast_to(new[:, None], (len(new), len(particles)))
        return self._log_prob(
            self.model.transition, jnp.vstack([repeated, self._carried(particles)])
        )

    def by_name(self, particles: Array) -> dict[str, jax.Array]:
        return {
            name: particles[..., index].astype(jnp.int32)
            for index, name in enumerate(self._domain.variables)
        }

    def _carried(self, particles: Array) -> Array:
        return particles.T[np.array(self.model._carried, np.int32)]

    def _log_prob(self, network: Any, states: Array) -> Array:
        structure, size = structure_of(network), len(self._domain)
        return log_product(
            structure.scopes[:size], tables_of(network)[:size], structure.domain.sizes, states
        )
