"""Observations with missing entries, which are NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params
from jax.flatten_util import ravel_pytree

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array
from jaxbn.core.errors import JaxbnError
from jaxbn.core.fingerprints import traced_afresh
from jaxbn.core.precision import spacing
from jaxbn.exact.roots import cov_root, solved, times, triangular
from jaxbn.montecarlo.continuity import ELEMENTWISE

_ENTRYWISE = ELEMENTWISE | {"integer_pow", "lgamma", "floor", "rem", "is_finite", "pvary"}
_FILLERS = np.array([1.0, 0.37, -41.3, 29.7])  # the first is used, and the others test it
_PARTICLES_TESTED = 32
_STEPS_TESTED = np.array([-4.0, -1.0, 1.0, 4.0])  # standard deviations from the mode
_MOST_INTEGRATED = 32  # entries in an observation, since each particle factorises a matrix


def is_missing(observation: Any) -> Array:
    """Whether all of it is NaN."""
    return jnp.stack([jnp.isnan(leaf).all() for leaf in jax.tree.leaves(observation)]).all()


def observed_log_prob(log_prob: Callable[[Any], Any], observation: Any) -> Array:
    """A model that gives a log density for each entry has the missing ones left out for it."""
    if not _is_by_entry(log_prob, observation):
        return jnp.asarray(log_prob(observation), float).reshape(())
    terms = _seen_terms(log_prob, observation, _FILLERS[0])
    return jnp.asarray(sum(term.sum() for term in terms), float)


def observed_log_probs(
    log_prob_at: Callable[[Any], Any], observation: Any, particles: Any
) -> Array:
    """For each particle, the log density of the entries that are seen.

    Where a seen entry's term depends on a missing entry, as with correlated noise, leaving out the
    missing one's own term does not give that. Such entries are integrated out if they are normal,
    and the result is NaN if they are not.
    """
    some = lax.stop_gradient(jax.tree.map(lambda leaf: leaf[:_PARTICLES_TESTED], particles))
    first = log_prob_at(jax.tree.map(lambda leaf: leaf[0], some))
    size = sum(leaf.size for leaf in jax.tree.leaves(observation))

    def for_each(log_density: Callable[..., Array]) -> Callable[[Any], Array]:
        return jax.vmap(lambda state: log_density(log_prob_at(state), observation))

    def leaks_at(state: Any) -> Array:
        terms = jax.vmap(functools.partial(_seen_terms, log_prob_at(state), observation))(_FILLERS)
        rows = jnp.hstack([term.reshape(len(_FILLERS), -1) for term in terms])
        return ~jnp.isclose(rows, rows[0], rtol=1e-4, atol=1e-4, equal_nan=True).all()

    if size == 1 or not _is_by_entry(first, observation) or not _mixes_entries(first, observation):
        return for_each(observed_log_prob)(particles)
    integrated = _integrated if size <= _MOST_INTEGRATED else lambda *_: jnp.full((), np.nan, float)
    return loops.cond(
        jax.vmap(leaks_at)(some).any(), for_each(integrated), for_each(observed_log_prob), particles
    )


def _integrated(log_prob: Callable[[Any], Any], observation: Any) -> Array:
    """By the curvature at the missing entries' mode, which is exact for a normal density."""
    values, unravel = ravel_pytree(observation)
    is_gap = jnp.isnan(values)

    def joint(gaps: Array) -> Array:
        terms = log_prob(
            unravel(jnp.where(is_gap, gaps, jnp.nan_to_num(values)).astype(values.dtype))
        )
        return jnp.asarray(sum(term.sum() for term in jax.tree.leaves(terms)), float)

    mode = jnp.zeros(len(values))
    try:
        root = cov_root(jnp.diag(1.0 * ~is_gap) - jax.hessian(joint)(mode))
    except (TypeError, ValueError):  # the model has no such derivative
        return jnp.full((), np.nan, float)
    root = triangular(root, jnp.zeros(len(root)))[0]
    spread = solved(root, jnp.eye(len(root))).T
    for _ in ("a Newton step", "another, for the rounding of the first"):
        mode += times(spread, times(spread.T, jax.grad(joint)(mode)))
    peak, steps = joint(mode), _STEPS_TESTED[:, None] * times(spread, 1.0 * is_gap)
    falls = (peak - jax.vmap(joint)(mode + steps)) / (_STEPS_TESTED**2 * is_gap.sum() / 2)
    is_normal = (abs(falls - 1) < 1e-3 + 64 * spacing(peak)).all()
    log_volume = is_gap.sum() * float(np.log(2 * np.pi)) / 2 - jnp.log(jnp.diagonal(root)).sum()
    return jnp.where(is_normal, peak + log_volume, np.nan)


def _is_by_entry(log_prob: Callable[[Any], Any], observation: Any) -> bool:
    result = jax.eval_shape(lambda: log_prob(observation))
    given, wanted = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (result, observation))
    if given != wanted and given not in ((), (1,)):
        raise JaxbnError(
            f"observation_log_prob must give one number, or one for each entry of an "
            f"observation of shape {wanted}, but gives shape {given}."
        )
    return given == wanted


def _seen_terms(
    log_prob: Callable[[Any], Any], observation: Any, filler: AnyArray
) -> list[AnyArray]:
    filled = jax.tree.map(
        lambda leaf: jnp.where(jnp.isnan(leaf), jnp.asarray(filler).astype(leaf.dtype), leaf),
        observation,
    )
    pairs = zip(jax.tree.leaves(observation), jax.tree.leaves(log_prob(filled)), strict=True)
    return [jnp.where(jnp.isnan(seen), 0, term) for seen, term in pairs]


def _mixes_entries(log_prob: Callable[[Any], Any], observation: Any) -> bool:
    """False only if each term is sure to depend on its own entry alone."""
    mixed = -1

    def sources(jaxpr: Any, inputs: list[set[int]]) -> list[set[int]]:
        """For each result, the leaves of the observation that it is an entrywise function of."""
        found = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> set[int]:
            return set() if isinstance(atom, Literal) else found.get(atom, set())

        for equation in jaxpr.eqns:
            name, given = equation.primitive.name, list(map(read, equation.invars))
            joined = set[int]().union(*given)
            results = [{mixed} if joined and name not in _ENTRYWISE else joined] * len(
                equation.outvars
            )
            if name in ("jit", "custom_jvp_call"):
                results = sources(next(iter(jaxprs_in_params(equation.params))), given)
            found.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    jaxpr = traced_afresh(log_prob, observation)[0].jaxpr
    terms = sources(jaxpr, [{leaf} for leaf in range(len(jaxpr.invars))])
    return any(leaves - {own} for own, leaves in enumerate(terms))
