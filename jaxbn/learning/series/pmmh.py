"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxbn.core.arrays import AnyArray, Array, Key, is_eager, known_on_host, namespace
from jaxbn.core.devices import checked_mesh
from jaxbn.core.errors import JaxbnError, quoted, warn, whole_number
from jaxbn.core.modes import in_standard_modes
from jaxbn.core.progress import Progress, no_progress, progress_as_asked
from jaxbn.core.repeating import in_turns, side_by_side
from jaxbn.core.status import Cause, Status
from jaxbn.filtering.data import naming_absent_inputs
from jaxbn.learning.series.likelihood import Likelihood, commonest_doubt
from jaxbn.learning.series.metropolis import STEPS_PER_TURN, Chain, Draw, Walk
from jaxbn.montecarlo.convergence import rhat_and_ess
from jaxbn.montecarlo.gradients import without_gradients
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.montecarlo.weights import MIN_ESS
from jaxbn.results.reporting import explained, without_cause

_WARMUP_PER_PARAMETER = 150
_LARGEST_RHAT = 1.05
_BEST_NOISE, _MOST_NOISE = 1.2, 3.0  # the first as in Doucet et al. (2015)
_POINTS_CHECKED, _RUNS_AT_EACH = 8, 4
_RUN_LONGER = " Take more steps, or look in the draws for several modes."


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chains:
    """What `pmmh` returns.

    Attributes:
        draws: like the initial parameters, with leading axes (chain, step). Warm-up is left out.
        rhat: like the parameters: rank-normalised split R-hat.
        ess: like the parameters: the bulk effective sample size of all chains together.
        acceptance_rate: of each chain.
        status: `OK` if every R-hat is under 1.05, every ESS is over 100, and the filter is sound.
        log_likelihood: the estimate that went with each draw.
        log_likelihood_std: the spread of such estimates at a typical draw.
        advised_particles: how many would make that spread 1.2, which mixes best for the work.
    """

    draws: Any
    rhat: Any
    ess: Any
    acceptance_rate: Float[jax.Array, " chains"]
    status: Int[jax.Array, ""]
    log_likelihood: Float[jax.Array, "chains steps"]
    log_likelihood_std: Float[jax.Array, ""]
    advised_particles: Int[jax.Array, ""]

    def by_name(self) -> dict[str, np.ndarray]:
        """The draws as a flat dict, which is what ArviZ takes."""
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or "parameters": np.asarray(leaf)
            for path, leaf in jax.tree.leaves_with_path(self.draws)
        }

    def __repr__(self) -> str:
        return f"Chains(status={self.status}, rhat={self.rhat}, ess={self.ess})"


@in_standard_modes
def pmmh(
    key: Key,
    make_model: Callable[[Any], Any],
    log_prior: Callable[[Any], Array],
    initial: Any,
    observations: Any,
    *,
    num_particles: int | None = None,
    num_steps: int = 2000,
    num_chains: int = 4,
    num_warmup: int | None = None,
    inputs: Any = None,
    lengths: AnyArray = None,
    proposal: Any = None,
    progress: bool | Progress = True,
    mesh: Mesh | None = None,
) -> Chains:
    """Draw a model's parameters from their posterior, given a series.

    Args:
        key: a JAX random key.
        make_model: `make_model(parameters)` gives any model that `particle_filter` takes.
        log_prior: `log_prior(parameters)` gives one number. It is their density as they are
            written: a prior on a scale needs its Jacobian if the parameter is the scale's log.
        initial: any pytree of unconstrained numbers, at which the likelihood is not zero.
        observations: with `inputs`, `lengths` and `proposal`, as for `particle_filter`. A batch of
            series shares the parameters. A switching model gets the switching filter.
        num_particles: leave it out for a `LinearGaussian`, to use the Kalman filter.
        num_steps: the draws kept from each chain.
        num_chains: they run on all cores, or together on an accelerator.
        num_warmup: steps before those, to tune the moves. By default half as many, or 150 for each
            parameter if that is more.
        progress: whether to show a bar on a terminal, or a function to call with the share done.
        mesh: devices to split the chains across.

    >>> import jax, jaxbn
    >>> def make_model(log_noise):
    ...     return jaxbn.LinearGaussian(initial_mean=0, initial_cov=1, transition_matrix=0,
    ...         transition_cov=1, observation_matrix=1, observation_cov=jax.numpy.exp(log_noise))
    >>> key = jax.random.key(0)
    >>> series = jaxbn.simulate(key, make_model(2.0), num_steps=100).observations
    >>> chains = jaxbn.pmmh(key, make_model, lambda log_noise: -log_noise**2 / 50, 0.0, series)
    >>> chains.draws.shape, round(float(chains.draws.mean()))
    ((4, 2000), 2)
    """
    key, mesh = checked_key(key), checked_mesh(mesh)
    likelihood = Likelihood(
        make_model,
        initial,
        observations,
        inputs=inputs,
        lengths=lengths,
        num_particles=num_particles,
        proposal=proposal,
    )
    num_steps = whole_number("num_steps", num_steps, least=4, most=10**8)
    num_chains = whole_number("num_chains", num_chains, most=10**5)
    if num_warmup is None:
        num_warmup = max(num_steps // 2, _WARMUP_PER_PARAMETER * len(likelihood.start))
    walk = Walk(
        functools.partial(_prior_at, log_prior, likelihood),
        lambda key, point: likelihood.at(key, point)[0],
        likelihood.num_steps,
        _turns_for(whole_number("num_warmup", num_warmup, least=0, most=10**8)),
    )
    run = functools.partial(_run, key, likelihood, walk, num_steps, num_chains, mesh)
    with naming_absent_inputs(inputs):
        if not is_eager():
            reason = (
                "Metropolis-Hastings accepts or rejects its moves, and cannot be differentiated."
            )
            return without_cause(without_gradients(lambda: run(no_progress)[0], reason))
        with progress_as_asked("Sampling", progress) as show:
            chains, undefined = run(show)
    _report(chains, likelihood, float(undefined))
    return without_cause(chains)


def _turns_for(num_steps: int) -> int:
    return -(-num_steps // STEPS_PER_TURN)


def _prior_at(log_prior: Callable[[Any], Array], likelihood: Likelihood, point: Array) -> Array:
    found = log_prior(likelihood.parameters(point)) if callable(log_prior) else None
    if found is None or jnp.size(found) != 1:
        raise JaxbnError(
            f"log_prior must be a function that gives one number, but gave {quoted(found)}. "
            "Add up the terms."
        )
    return jnp.asarray(found, point.dtype).reshape(())


def _run(
    key: Key,
    likelihood: Likelihood,
    walk: Walk,
    num_steps: int,
    num_chains: int,
    mesh: Mesh | None,
    progress: Progress,
) -> tuple[Chains, Array]:
    """Also the share of proposals that had no defined density."""
    walk_key, check_key = jax.random.split(key)
    start = known_on_host(likelihood.start).astype(likelihood.start.dtype)
    check = side_by_side(lambda row: likelihood.at(jax.random.fold_in(check_key, row[0]), row[1]))
    numbers = np.arange(_POINTS_CHECKED * _RUNS_AT_EACH, dtype=np.int32)
    if is_eager():
        if not np.isfinite(walk.log_prior(likelihood.start)):
            raise JaxbnError("log_prior is not finite at the initial parameters.")
        if not np.isfinite(check((numbers[:4], np.stack([start] * 4)))[0]).any():
            likelihood.explain_failure(check_key, likelihood.start)
    advance = side_by_side(lambda row: walk.advanced(walk_key, *row), mesh)

    def turn(chains: Chain, number: Array) -> tuple[Chain, Draw]:
        chains, draws = advance((chains, namespace(number).full(num_chains, number)))
        return walk.after_meeting(chains, number), draws

    def kept(steps: Array) -> Array:
        by_chain = steps[walk.warmup_turns :].swapaxes(0, 1)
        return by_chain.reshape(num_chains, -1, *steps.shape[3:])[:, :num_steps]

    count = walk.warmup_turns + _turns_for(num_steps)
    draws = jax.tree.map(
        kept, in_turns(turn, walk.first_chains(start, num_chains), count, progress)[1]
    )
    places = (
        (numbers.astype(int) // _RUNS_AT_EACH * 2 + 1)
        * num_chains
        * num_steps
        // (2 * _POINTS_CHECKED)
    )
    estimates, doubts = check((numbers, draws.point.reshape(-1, len(start))[places]))
    rhat, ess, noise, status = _judged(draws.point, estimates, doubts)
    advised = jnp.ceil(likelihood.count * (noise / _BEST_NOISE) ** 2 / 50).clip(1, 2**25) * 50
    chains = Chains(
        draws=likelihood.unflattened(draws.point),
        rhat=likelihood.unflattened(rhat),
        ess=likelihood.unflattened(ess),
        acceptance_rate=jnp.asarray(draws.is_accepted.mean(axis=1)),
        status=status,
        log_likelihood=jnp.asarray(draws.log_likelihood),
        log_likelihood_std=noise,
        advised_particles=advised.astype(jnp.int32) * (not likelihood.is_exact),
    )
    return chains, draws.is_undefined.mean()


@jax.jit
def _judged(points: Array, estimates: Array, doubts: Array) -> tuple[Array, ...]:
    rhat, ess = rhat_and_ess(points)
    runs = estimates.reshape(_POINTS_CHECKED, _RUNS_AT_EACH)
    # A run in which every particle died is far out, but not infinitely.
    apart = jnp.nan_to_num(runs - runs.max(axis=1, keepdims=True), nan=-10, neginf=-10)
    noise = jnp.sqrt(apart.var(axis=1, ddof=1).mean())
    has_mixed = (rhat < _LARGEST_RHAT).all() & (ess > MIN_ESS).all() & (noise < _MOST_NOISE)
    doubt = commonest_doubt(doubts)
    status = jnp.where(has_mixed | (doubt > 0), doubt, Status.UNRELIABLE.value)
    return rhat, ess, noise, status.astype(jnp.int32)


def _report(chains: Chains, likelihood: Likelihood, undefined: float) -> None:
    noise, advice = float(chains.log_likelihood_std), ""
    if noise > 1.5 * _BEST_NOISE:
        advice = (
            f" The log likelihood's estimates spread by {noise:.1f}, which makes chains stick: "
            f"use about {int(chains.advised_particles):,} particles."
        )
    if undefined:
        warn(
            f"{undefined:.1%} of the proposals gave a prior or likelihood of NaN, and were taken "
            "as impossible. Keep parameters unconstrained, or make log_prior -inf there."
        )
    if chains.status >= len(Status):
        warn(f"UNRELIABLE: at most draws, {explained(Cause(int(chains.status)))}{advice}")
    elif chains.status == Status.UNRELIABLE:
        rhat, ess = (
            np.hstack(list(map(np.ravel, jax.tree.leaves(its))))
            for its in (chains.rhat, chains.ess)
        )
        worst = int(
            np.argmax(np.nan_to_num(np.maximum(rhat / _LARGEST_RHAT, MIN_ESS / ess), nan=np.inf))
        )
        warn(
            f"UNRELIABLE: the chains have not mixed well. {likelihood.name_of(worst)} has R-hat "
            f"{rhat[worst]:.2f} and {ess[worst]:.0f} effective draws.{advice or _RUN_LONGER}"
        )
    elif advice:
        warn(advice.strip())
