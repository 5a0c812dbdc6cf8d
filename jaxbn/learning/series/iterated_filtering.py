"""Maximum likelihood by iterated filtering: IF2, of Ionides et al. (2015).

Parameters wander by less at each pass. How far is measured in nats: a parameter's step is the
distance over which the log likelihood changes by so much, so their units do not matter.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, Key, is_eager
from jaxbn.core.compiling import traced_once
from jaxbn.core.errors import warn, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.progress import Progress, no_progress, progress_as_asked
from jaxbn.core.repeating import in_turns, side_by_side
from jaxbn.core.status import Cause, Status
from jaxbn.filtering.data import naming_absent_inputs
from jaxbn.learning.series.likelihood import Likelihood, commonest_doubt
from jaxbn.learning.series.swarms import after_a_pass, forgiving_log_likelihood
from jaxbn.montecarlo.gradients import without_gradients
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.results.reporting import explained, without_cause

_STAGES = 5  # each measures the parameters' scales afresh
_LAST_NATS, _LEAST_MEASURED = 0.1, 4.0
_FIRST_TRIES, _LATER_TRIES, _MOST_CHANGE = 6, 2, 6.0  # in the search for a distance
_FLAT_RATIO, _PLATEAU_STEP = 8, 1.5
_RUNS_AT_THE_FIT = 8
_HARMLESS_SHORTFALL, _MOST_NOISE = 0.5, 2.0  # nats
_NO_GRADIENT = "Iterated filtering selects its particles, and cannot be differentiated."


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilterFit:
    """What `iterated_filtering` returns.

    Attributes:
        parameters: like the initial ones.
        log_likelihood: at those parameters, from several fresh runs of the filter.
        log_likelihood_stderr: its standard error.
        status: `UNRELIABLE` if a point nearby is clearly better, or the filter is too poor to tell.
        history: each pass's mean "parameters", and its "log_likelihood" while they wandered.
    """

    parameters: Any
    log_likelihood: Float[jax.Array, ""]
    log_likelihood_stderr: Float[jax.Array, ""]
    status: Int[jax.Array, ""]
    history: dict[str, Any]

    def __repr__(self) -> str:
        return (
            f"FilterFit(parameters={self.parameters}, log_likelihood={self.log_likelihood}, "
            f"status={self.status})"
        )


class _Search(NamedTuple):
    swarm: Array
    distances: Array  # over which the log likelihood changes by `measured` nats
    measured: Array
    nats: Array  # by which a pass wanders


@in_standard_modes
def iterated_filtering(
    key: Key,
    make_model: Callable[[Any], Any],
    initial: Any,
    observations: Any,
    *,
    num_particles: int = 2000,
    num_iterations: int = 100,
    inputs: Any = None,
    lengths: AnyArray = None,
    progress: bool | Progress = True,
) -> FilterFit:
    """The parameters under which a series is likeliest, for a model that can only be simulated.

    It finds a local maximum, so try several starts. `num_iterations` counts passes over the series,
    and is rounded up to a multiple of five. The other arguments are those of `pmmh`.

    >>> import jax, jaxbn
    >>> def make_model(log_noise):
    ...     return jaxbn.LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=0,
    ...         transition_cov=1, observation_matrix=1, observation_cov=jax.numpy.exp(log_noise))
    >>> key = jax.random.key(0)
    >>> series = jaxbn.simulate(key, make_model(2.0), num_steps=100).observations
    >>> fit = jaxbn.iterated_filtering(key, make_model, 0.0, series, num_particles=500)
    >>> round(float(fit.parameters))
    2
    """
    key = checked_key(key)
    count = whole_number("num_particles", num_particles, least=10)
    likelihood = Likelihood(
        make_model, initial, observations, inputs=inputs, lengths=lengths, num_particles=count
    )
    passes = -(-whole_number("num_iterations", num_iterations, most=10**6) // _STAGES)
    with naming_absent_inputs(inputs):
        if not is_eager():
            return without_cause(
                without_gradients(
                    lambda: _run(key, likelihood, passes, no_progress)[0], _NO_GRADIENT
                )
            )
        with progress_as_asked("Fitting", progress) as show:
            fit, gain = _run(key, likelihood, passes, show)
    if not np.isfinite(fit.log_likelihood):
        likelihood.explain_failure(key, likelihood.start)
    if fit.status >= len(Status):
        warn(f"UNRELIABLE: at the fit, {explained(Cause(int(fit.status)))}")
    elif gain > 0:
        warn(
            f"UNRELIABLE: the fit has not converged, since a point nearby is {float(gain):.1f} "
            "nats likelier. Go on from its parameters, or raise num_iterations."
        )
    elif fit.status == Status.UNRELIABLE:
        warn("UNRELIABLE: the likelihood is too noisy to confirm the fit. Use more particles.")
    return without_cause(fit)


def _run(
    key: Key, likelihood: Likelihood, passes: int, progress: Progress
) -> tuple[FilterFit, Array]:
    """Also by how much a point nearby is better, or zero."""
    search_key, check_key = jax.random.split(key)
    start, one = likelihood.start, jnp.ones((), likelihood.start.dtype)
    search = _Search(jnp.tile(start, (likelihood.count, 1)), jnp.full_like(start, 0.3), one, one)
    stage: Callable[..., Any] = functools.partial(_stage, search_key, likelihood, passes)
    stage = traced_once(stage, search, np.int32(0)) if is_eager() else stage
    search, (means, logs) = in_turns(stage, search, _STAGES, progress)
    point, others = _fit_and_rivals(means, search.distances)
    points = jnp.vstack([jnp.tile(point, (_RUNS_AT_THE_FIT, 1)), others])
    check = side_by_side(lambda row: likelihood.at(jax.random.fold_in(check_key, row[0]), row[1]))
    found, stderr, gain, status = _judged(*check((np.arange(len(points), dtype=np.int32), points)))
    fit = FilterFit(
        parameters=likelihood.unflattened(point),
        log_likelihood=found,
        log_likelihood_stderr=stderr,
        status=status,
        history={
            "parameters": likelihood.unflattened(means.reshape(-1, len(start))),
            "log_likelihood": jnp.ravel(logs),
        },
    )
    return fit, gain


def _stage(
    key: Key, likelihood: Likelihood, passes: int, search: _Search, number: Array
) -> tuple[_Search, tuple[Array, Array]]:
    probe_key, key = jax.random.split(jax.random.fold_in(key, number))
    search = _measured(probe_key, likelihood, search, number == 0)
    last = search.nats * (_LAST_NATS / search.nats) ** (1 / (_STAGES - number))

    def one_pass(swarm: Array, place: Array) -> tuple[Array, tuple[Array, Array]]:
        nats = search.nats * (last / search.nats) ** ((place + 1) / passes)
        steps = search.distances * jnp.sqrt(nats / search.measured / likelihood.num_steps)
        own_key = jax.random.fold_in(key, place)
        swarm, log_likelihood = after_a_pass(own_key, likelihood, swarm, steps.astype(swarm.dtype))
        return swarm, (_mean(swarm), log_likelihood)

    swarm, history = loops.scan(one_pass, search.swarm, jnp.arange(passes))
    return search._replace(swarm=swarm, nats=last.astype(swarm.dtype)), history


def _measured(key: Key, likelihood: Likelihood, search: _Search, is_first: Array) -> _Search:
    """With each parameter's distance at the swarm's centre. The first try only finds the level."""
    centre = _mean(search.swarm)
    size, signs = len(centre), jnp.array([1, -1, 1, -1] if len(centre) == 1 else [1, -1])
    directions = (signs[:, None, None] * jnp.eye(size)).reshape(-1, size).astype(centre.dtype)

    def try_them(number: Array, carry: tuple[_Search, Array, Array]) -> Any:
        now, level, is_flat = carry
        keys = jax.random.split(jax.random.fold_in(key, number), len(directions))
        points = centre + (number > 0) * now.distances * directions
        logs = lax.map(
            lambda row: forgiving_log_likelihood(row[0], likelihood, row[1]), (keys, points)
        )
        # At the start a tenth of the level is a fair guess at how much there is to gain.
        nats = jnp.where(is_first, abs(logs.mean()) / 10 + likelihood.num_steps / 8 + 4, now.nats)
        measured = jnp.maximum(nats, _LEAST_MEASURED * (1 + logs.std()))
        distances = now.distances * jnp.where(is_first, 1, jnp.sqrt(measured / now.measured))
        levelled = _Search(now.swarm, distances, measured, nats), logs.mean(), is_flat
        changes = abs(logs - level).reshape(-1, size)
        most, least = changes.max(axis=0), changes.min(axis=0)
        factor = jnp.nan_to_num(jnp.sqrt(now.measured / most)).clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        is_flat = ~(_FLAT_RATIO * least > jnp.maximum(most, now.measured))
        moved = now._replace(distances=now.distances * factor), level, is_flat
        return jax.tree.map(lambda a, b: jnp.where(number == 0, a, b), levelled, moved)

    tries, start = jnp.where(is_first, _FIRST_TRIES, _LATER_TRIES), (search, centre[0], centre < 0)
    search, _, is_flat = loops.fori_loop(0, tries + 1, try_them, start)
    # Where the likelihood levels off, long steps would carry a parameter away for good.
    longest = jnp.where(is_flat, _PLATEAU_STEP + abs(likelihood.start) / 4, np.inf)
    return search._replace(distances=jnp.minimum(search.distances, longest))


def _mean(points: Array) -> Array:
    return points[0] + (points - points[0]).mean(axis=0)


@jax.jit
def _fit_and_rivals(means: Array, distances: Array) -> tuple[Array, Array]:
    """Rivals lie along each parameter, and further on the way that the search was going."""
    before, point = (_mean(stage[len(stage) // 2 :]) for stage in means[-2:])
    along = [share * jnp.diag(distances) for share in (-1, -0.3, 0.3, 1)]
    onward = [reach * (point - before) for reach in (-1, 1, 3, 9)]
    return point, point + jnp.vstack(along + onward)


@jax.jit
def _judged(logs: Array, doubts: Array) -> tuple[Array, ...]:
    own, rivals = jnp.split(logs, [_RUNS_AT_THE_FIT])
    found = jax.nn.logsumexp(own) - float(np.log(len(own)))
    noise = jnp.maximum(own, found - 10).std(ddof=1)
    gain = jnp.nanmax(rivals) - found
    gain = jnp.where(gain > _HARMLESS_SHORTFALL + 3 * noise, gain, 0)
    doubt = commonest_doubt(doubts[: len(own)])
    status = jnp.select(
        [jnp.isnan(found), found == -np.inf, doubt > 0, (gain > 0) | (noise > _MOST_NOISE)],
        [Status.INVALID_INPUT.value, Status.NO_WEIGHT.value, doubt, Status.UNRELIABLE.value],
    )
    stderr = jnp.exp(own - found).std(ddof=1) / len(own) ** 0.5
    return found, stderr, gain, status.astype(jnp.int32)
