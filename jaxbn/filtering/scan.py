"""The filter step bound to a model, and run over one series or a batch under `lax.scan`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbn.core.arrays import Array, Key
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.devices import gathered, split_rows
from jaxbn.core.schedule import on_accelerator
from jaxbn.core.status import Status
from jaxbn.filtering.dynamics import Dynamics, PerParticle
from jaxbn.filtering.result import FilterResult, History, result_of
from jaxbn.filtering.series import num_steps_of
from jaxbn.filtering.slices import slice_particles
from jaxbn.filtering.step import FilterState, Settings, StepReport, blanked, first_step, next_step
from jaxbn.filtering.switching import KalmanParticles
from jaxbn.model.base import structure_of
from jaxbn.model.dynamic import DynamicNetwork

# A batch of small filters is vectorised up to this many particles.
_PARTICLES_AT_ONCE, _ON_AN_ACCELERATOR = 2**12, 2**20


class Filter(NamedTuple):
    model: Any
    proposal: Any
    gradient: str
    settings: Settings

    def dynamics(self, observation: Any) -> Dynamics:
        if isinstance(self.model, DynamicNetwork):
            return slice_particles(self.model, observation.likelihoods)
        if isinstance(self.proposal, str):
            return KalmanParticles(self.model, self.proposal)
        return PerParticle(self.model, self.proposal, self.gradient)

    def first_step(
        self, key: Key, dynamics: Dynamics, count: int, observation: Any, inputs: Any
    ) -> tuple[FilterState, StepReport]:
        valid = self.model._is_valid() if hasattr(self.model, "_is_valid") else True
        return first_step(key, dynamics, self.settings, count, valid, observation, inputs)

    def result(
        self, state: FilterState, reports: StepReport, history: History | None = None
    ) -> FilterResult:
        domain = (
            structure_of(self.model.initial).domain
            if isinstance(self.model, DynamicNetwork)
            else None
        )
        return result_of(state, reports, domain, history)


@jit_arrays
def run_first_step(
    key: Key, filter_: Filter, count: int, observation: Any, inputs: Any
) -> FilterResult:
    return filter_.result(
        *filter_.first_step(key, filter_.dynamics(observation), count, observation, inputs)
    )


@jit_arrays
def run_next_step(
    key: Key, filter_: Filter, state: FilterState, observation: Any, inputs: Any
) -> FilterResult:
    return filter_.result(
        *next_step(
            key, filter_.dynamics(observation), filter_.settings, state, observation, inputs
        )[:2]
    )


@jit_arrays
def run_series(
    key: Key,
    filter_: Filter,
    count: int,
    keep_history: bool,
    observations: Any,
    inputs: Any,
    lengths: Array,
    mesh: Mesh | None,
) -> FilterResult:
    """A vector of keys, or of lengths, makes the leading axis a batch of series."""

    def for_one_series(filter_: Filter) -> Callable[..., FilterResult]:
        dynamics = filter_.dynamics(observations)
        return functools.partial(_one_series, filter_, dynamics, count, keep_history)

    if key.ndim == 0 and np.ndim(lengths) == 0:
        return for_one_series(filter_)(key, observations, inputs, lengths)

    def own_series(rows: tuple[Any, ...], filter_: Filter) -> FilterResult:
        one_series = for_one_series(filter_)
        room = _ON_AN_ACCELERATOR if on_accelerator() else _PARTICLES_AT_ONCE
        together = min(room // count, len(rows[0]))
        return lax.map(
            lambda row: one_series(*row), rows, batch_size=together if together > 1 else None
        )

    keys = key if key.ndim else jax.random.split(key, len(lengths))
    result = split_rows(mesh, own_series, (keys, observations, inputs, lengths), filter_)
    # Particles stay on the device that made them.
    summaries = gathered(mesh, dataclasses.replace(result, state=None, history=None))
    return dataclasses.replace(summaries, state=result.state, history=result.history)


def _one_series(
    filter_: Filter,
    dynamics: Dynamics,
    count: int,
    keep_history: bool,
    key: Key,
    observations: Any,
    inputs: Any,
    length: Array,
) -> FilterResult:
    def kept(state: FilterState, ancestors: Array) -> Any:
        return (state.particles, state.log_weights, ancestors) if keep_history else None

    def step(state: FilterState, data: tuple[Array, Any, Any]) -> tuple[FilterState, Any]:
        new, report, ancestors = next_step(
            jax.random.fold_in(key, data[0]), dynamics, filter_.settings, state, *data[1:]
        )
        if length is not None:
            is_on = data[0] < length
            new, ancestors = jax.tree.map(
                lambda a, b: jnp.where(is_on, a, b), (new, ancestors), (state, itself)
            )
            report = blanked(report, is_on)._replace(
                increment=jnp.where(is_on, report.increment, 0),
                resampled=is_on & report.resampled,
            )
        return new, (report, kept(new, ancestors))

    num_steps, itself = num_steps_of(observations, inputs), lax.iota(jnp.int32, count)
    data = jnp.arange(num_steps), observations, inputs
    if length is not None:  # padding may be anything, even NaN, and must not reach a gradient
        data = (
            data[0],
            *jax.tree.map(
                lambda leaf: leaf[jnp.minimum(jnp.arange(num_steps), length - 1)], data[1:]
            ),
        )
    state, report = filter_.first_step(
        jax.random.fold_in(key, 0),
        dynamics,
        count,
        *jax.tree.map(lambda leaf: leaf[0], data[1:]),
    )
    last, later = lax.scan(step, state, jax.tree.map(lambda leaf: leaf[1:], data))
    reports, history = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]),
        (report, kept(state, itself)),
        later,
    )
    # Summed again as a tree, since a running float32 total drifts over a long series.
    last = last._replace(log_likelihood=reports.increment.sum())
    if length is not None:
        is_valid = (length >= 1) & (length <= num_steps)
        last = last._replace(
            log_likelihood=jnp.where(is_valid, last.log_likelihood, np.nan),
            status=jnp.where(is_valid, last.status, Status.INVALID_INPUT.value),
        )
    return filter_.result(
        last, reports, history and History(history[0], history[1], history[2], inputs)
    )
