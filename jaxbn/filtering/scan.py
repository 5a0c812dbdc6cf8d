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

from jaxbn.core import loops
from jaxbn.core.arrays import Array, Key
from jaxbn.core.compiling import jit_arrays
from jaxbn.core.devices import gathered, split_rows
from jaxbn.core.few_launches import scan_in_runs
from jaxbn.core.precision import holds_underflow, is_coarse_log, underflow_can_matter
from jaxbn.core.schedule import on_accelerator
from jaxbn.core.status import Cause, Status, plain_status, with_cause
from jaxbn.filtering.ancestry import (
    Ancestry,
    at_the_end,
    first_ancestry,
    log_likelihood_stderr,
    takeover_of,
)
from jaxbn.filtering.dynamics import Dynamics, PerParticle
from jaxbn.filtering.models import HiddenMarkov, has_valid_values
from jaxbn.filtering.rehearsal import is_ready_made, rehearse_filter
from jaxbn.filtering.reports import StepReport, Weighed, blanked, report_of
from jaxbn.filtering.result import FilterResult, History, result_of
from jaxbn.filtering.rounding import Probed, has_coarse_inputs, probed_steps
from jaxbn.filtering.series import num_steps_of
from jaxbn.filtering.slices import SliceParticles
from jaxbn.filtering.spares import num_spares, without_spares
from jaxbn.filtering.step import (
    FilterState,
    Settings,
    first_step,
    next_step,
    padded,
    step_keys,
    unpadded,
)
from jaxbn.filtering.switching import KalmanParticles
from jaxbn.filtering.tracking import has_few_ancestors, has_lost_track, misses_exact_states
from jaxbn.model.base import structure_of
from jaxbn.model.dynamic import DynamicNetwork

# A batch of small filters is vectorised up to this many particles.
_PARTICLES_AT_ONCE, _ON_AN_ACCELERATOR = 2**12, 2**20
# An accelerator holds the states of so many steps, if each is this small, and reports them at once.
_STEPS_IN_A_RUN, _MOST_BYTES_IN_A_STATE = 16, 2**23


class Filter(NamedTuple):
    model: Any
    proposal: Any
    gradient: str
    settings: Settings

    def dynamics(self, observation: Any) -> Dynamics:
        if isinstance(self.model, DynamicNetwork):
            return SliceParticles(self.model, observation.likelihoods)
        if isinstance(self.proposal, str):
            return KalmanParticles(self.model, self.proposal)
        return PerParticle(self.model, self.proposal, self.gradient)

    def rounding_up(self, count: int) -> "Filter":
        return self._replace(settings=self.settings._replace(spares=num_spares(count)))

    def first_step(
        self, key: Key, dynamics: Dynamics, count: int, observation: Any, inputs: Any
    ) -> tuple[FilterState, StepReport]:
        valid = has_valid_values(self.model)
        return first_step(key, dynamics, self.settings, count, valid, observation, inputs)

    def result(
        self,
        dynamics: Dynamics,
        state: FilterState,
        reports: StepReport,
        steps: Probed,
        ancestry: Ancestry | None,
        history: History | None = None,
    ) -> FilterResult:
        """Its status may be a `Cause`. `reports` and `steps` are of one step, or of a series.
        Going on from a stored state, there is no `ancestry`."""
        state = unpadded(state, self.settings.spares)
        is_dynamic, count = isinstance(self.model, DynamicNetwork), len(state.log_weights)
        domain = structure_of(self.model.initial).domain if is_dynamic else None
        held, steps = lax.stop_gradient((reports._replace(summary=None), steps))
        if np.ndim(steps.number) == 0:
            held, steps = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (held, steps))
        stderr = None
        if ancestry is not None:
            ancestry = at_the_end(ancestry, state.log_weights, state.ess)
            stderr = log_likelihood_stderr(ancestry, count, state.log_likelihood)
            last = jnp.clip(state.num_steps - 1, 0, len(steps.number) - 1)
            held = held._replace(takeover=held.takeover.at[last].max(takeover_of(ancestry)))
        status, failed_step = state.status, state.failed_step
        is_random = not isinstance(self.proposal, str) or len(self.model.initial_probs) > 1
        is_lost = has_lost_track(held, is_online=ancestry is None)
        if isinstance(self.model, HiddenMarkov) and ancestry is not None:
            is_lost |= misses_exact_states(self.model, held, steps.observation)
        for applies, cause in (
            (is_lost & is_random, Cause.LOST_TRACK),
            (has_few_ancestors(held, count) & is_random, Cause.FEW_ANCESTORS),
            (self._coarse_steps(dynamics, held, steps, state.status), Cause.ROUNDING),
        ):
            first = steps.number[jnp.argmax(applies)].astype(jnp.int32)
            # The earliest fault is named. Rounding may be the cause of any other.
            is_first = (status == Status.OK.value) | (first < failed_step)
            new = with_cause(status, applies.any() & (is_first | (cause is Cause.ROUNDING)), cause)
            status, failed_step = new, jnp.where(new == status, failed_step, first)
        state = state._replace(status=plain_status(status), failed_step=failed_step)
        result = result_of(state, reports, stderr, domain, history)
        return dataclasses.replace(result, status=status)

    def _coarse_steps(
        self, dynamics: Dynamics, reports: StepReport, steps: Probed, status: Array
    ) -> Array:
        chosen = probed_steps(len(steps.number))
        probed = jax.tree.map(lambda leaf: leaf[chosen], (reports.witness, reports.moments, steps))
        found = (
            jnp.zeros(len(steps.number), bool).at[chosen].set(jax.vmap(dynamics.is_coarse)(*probed))
        )
        found |= (status == Status.OK.value) & is_coarse_log(reports.increment)
        found |= holds_underflow((self.model, steps.observation)) & underflow_can_matter(
            reports.increment
        )
        found |= has_coarse_inputs(steps.inputs, len(steps.number))
        return found & (reports.ess > 0)


def _is_ours(key: Key, filter_: Filter, *_: Any) -> bool:
    own = filter_.settings.look_ahead, filter_.settings.summary
    return (
        is_ready_made(filter_.model)
        and isinstance(filter_.proposal, str | None)
        and all(one is None for one in own)
    )


def _rehearse_next(key: Key, filter_: Filter, state: FilterState, *data: Any) -> Any:
    return rehearse_filter(key, filter_, len(state.log_weights), *data)


def _rehearse_series(
    key: Key, filter_: Filter, count: int, _: bool, observations: Any, inputs: Any, *rest: Any
) -> Any:
    first = (0,) * (1 + max(key.ndim, np.ndim(rest[0])))
    data = jax.tree.map(lambda leaf: leaf[first], (observations, inputs))
    return rehearse_filter(key.ravel()[0], filter_, count, *data)


@jit_arrays(rehearse_filter, _is_ours)
def run_first_step(
    key: Key, filter_: Filter, count: int, observation: Any, inputs: Any
) -> FilterResult:
    filter_, dynamics = filter_.rounding_up(count), filter_.dynamics(observation)
    state, report = filter_.first_step(key, dynamics, count, observation, inputs)
    step = Probed(0, observation, inputs)
    return filter_.result(dynamics, state, report, step, first_ancestry(count))


@jit_arrays(_rehearse_next, _is_ours)
def run_next_step(
    key: Key, filter_: Filter, state: FilterState, observation: Any, inputs: Any
) -> FilterResult:
    count, dynamics = len(state.log_weights), filter_.dynamics(observation)
    ancestry, step = first_ancestry(count, 1), (observation, inputs)
    filter_, state = filter_.rounding_up(count), padded(state, num_spares(count))
    new, _, weighed, _ = next_step(
        step_keys(key), dynamics, filter_.settings, state, ancestry, *step
    )
    report = report_of(dynamics, weighed)
    return filter_.result(dynamics, new, report, Probed(state.num_steps, *step), None)


@jit_arrays(_rehearse_series, _is_ours)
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

    def for_one_series(filter_: Filter, side_by_side: int = 1) -> Callable[..., FilterResult]:
        dynamics = filter_.dynamics(observations)
        return functools.partial(
            one_series, filter_, dynamics, count, keep_history, side_by_side=side_by_side
        )

    if key.ndim == 0 and np.ndim(lengths) == 0:
        return for_one_series(filter_)(key, observations, inputs, lengths)

    def own_series(rows: tuple[Any, ...], filter_: Filter) -> FilterResult:
        room = _ON_AN_ACCELERATOR if on_accelerator() else _PARTICLES_AT_ONCE
        # JAX cannot batch a branch whose type check it has made for a user's `shard_map`.
        together = 1 if loops.has_typed_axes() else min(room // count, len(rows[0]))
        run = for_one_series(filter_, max(together, 1))
        return lax.map(lambda row: run(*row), rows, batch_size=together if together > 1 else None)

    keys = key if key.ndim else jax.random.split(key, len(lengths))
    result = split_rows(mesh, own_series, (keys, observations, inputs, lengths), filter_)
    # Particles stay on the device that made them.
    summaries = gathered(mesh, dataclasses.replace(result, state=None, history=None))
    return dataclasses.replace(summaries, state=result.state, history=result.history)


def one_series(
    filter_: Filter,
    dynamics: Dynamics,
    count: int,
    keep_history: bool,
    key: Key,
    observations: Any,
    inputs: Any,
    length: Array,
    side_by_side: int = 1,
) -> FilterResult:
    def kept(state: FilterState, ancestors: Array) -> Any:
        history = (state.particles, state.log_weights, ancestors) if keep_history else None
        return without_spares(history, spares)

    def step(before: tuple[FilterState, Ancestry], given: tuple[Any, Any]) -> Any:
        keys, data = given
        new, ancestry, weighed, ancestors = next_step(
            keys, dynamics, filter_.settings, *before, *data[1:]
        )
        is_on = None if length is None else data[0] < length
        if is_on is not None:
            new, ancestry, ancestors = jax.tree.map(
                lambda a, b: jnp.where(is_on, a, b), (new, ancestry, ancestors), (*before, itself)
            )
        return (new, ancestry), (weighed, is_on, kept(new, ancestors))

    def finish(left: tuple[Weighed, Array | None, Any]) -> tuple[StepReport, Any]:
        weighed, is_on, history = left
        report = report_of(dynamics, weighed)
        if is_on is not None:
            report = blanked(report, is_on)._replace(
                increment=jnp.where(is_on, report.increment, 0),
                resampled=is_on & report.resampled,
            )
        return report, history

    filter_, spares = filter_.rounding_up(count), num_spares(count)
    num_steps, itself = num_steps_of(observations, inputs), lax.iota(jnp.int32, count + spares)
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
    # Made at once, since a step of a small filter would spend much of its time on them.
    keys = jax.vmap(lambda number: step_keys(jax.random.fold_in(key, number)))(data[0])
    rest = jax.tree.map(lambda leaf: leaf[1:], (keys, data))
    run = _STEPS_IN_A_RUN if _is_set_by_launches(state, side_by_side) else 1
    filter_ = filter_._replace(settings=filter_.settings._replace(in_few_launches=run > 1))
    (last, ancestry), later = scan_in_runs(step, finish, (state, first_ancestry(count)), rest, run)
    reports, history = jax.tree.map(
        lambda first, rest: jnp.concatenate([jnp.asarray(first)[None], rest]),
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
    history = history and History(history[0], history[1], history[2], inputs)
    return filter_.result(dynamics, last, reports, Probed(*data), ancestry, history)


def _is_set_by_launches(state: FilterState, side_by_side: int) -> bool:
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    return on_accelerator() and size * side_by_side <= _MOST_BYTES_IN_A_STATE
