"""Weighing answers against each other. All estimate the same P(e), and few ever overestimate it.

Even weights prove nothing about what was never drawn. So an answer is trusted if a bound leaves no
room for a missed mode, or if an estimator that fails in other ways agrees with it.
"""

import dataclasses

import jax
import numpy as np

from jaxbn.core.arrays import AnyArray, is_surely, namespace
from jaxbn.core.precision import spacing
from jaxbn.core.progress import no_progress
from jaxbn.core.status import Cause, Status, with_cause
from jaxbn.engine.populations.pooling import FEWEST_POPULATIONS
from jaxbn.engine.request import Request
from jaxbn.exact.plan import CHEAP_TABLE_SIZE
from jaxbn.exact.problem import mentioned
from jaxbn.inference.annealing_nodes import WIDE, annealed_nodes
from jaxbn.inference.methods.annealed import by_annealing
from jaxbn.inference.methods.exact import by_elimination, planned_elimination
from jaxbn.inference.reducing import reduced
from jaxbn.montecarlo.gradients import held_constant
from jaxbn.montecarlo.weights import UNSEEN_DRAWS, Estimate
from jaxbn.results.posterior import Posterior, flat_estimate, targets_of

LARGEST_STDERR = (
    0.0125  # of a probability, or of a mean in stds, in an answer that rests on agreement
)
FEWEST_HITS = 100

_CHECK_STREAM = 2**31 - 3  # past any row of a batch
_CLEAR, _VERY_CLEAR = 4, 6  # standard errors
_SLACK, _LOG_SLACK = 0.005, 0.02
_LARGEST_LOG_STDERR = 0.25
_FAR_MORE, _FAR_WIDER = 100, 2


def outweighs(one: Posterior, other: Posterior) -> AnyArray:
    """Whether it found clearly more of P(e)."""
    xp = namespace(one, other)
    errors = (xp.nan_to_num(its.log_evidence_stderr, nan=0.0) for its in (one, other))
    return one.log_evidence > other.log_evidence + _CLEAR * xp.hypot(*errors) + _LOG_SLACK


def exceeds(answer: Posterior, log_bound: float) -> AnyArray:
    return answer.log_evidence > log_bound + _CLEAR * answer.log_evidence_stderr + _LOG_SLACK


def contradicts(one: Posterior, other: Posterior) -> AnyArray:
    """Whether it found more of P(e), or is sound, found no less, and gives other probabilities."""
    xp, (mine, theirs) = namespace(one, other), map(flat_estimate, (one, other))
    slack = _SLACK * (_units(one) + xp.where(_are_moments(one)[0], 0, abs(mine.value)))
    allowed = _VERY_CLEAR * xp.hypot(mine.stderr, theirs.stderr) + slack + 4 * spacing(mine.value)
    # Scouts that glimpse a missed mode widen the error bars, but leave the variance too small.
    is_wider = (
        mine.value - _CLEAR * mine.stderr
        > _FAR_WIDER * theirs.value + 4 * spacing(xp.roll(mine.value, 1, -1)) ** 2
    )
    differs = ((abs(mine.value - theirs.value) > allowed) | is_wider & _are_moments(one)[1]).any(
        axis=-1
    )
    return outweighs(one, other) | (differs & _is_ok(one) & ~outweighs(other, one))


def missed_share(one: Posterior, its: Estimate, answer: Posterior, own: Estimate) -> float:
    """How much of the `answer`'s P(e) lies in a mode that `one` found and it did not. An estimator
    can find less in all, and still far more in some state. Both must be known."""
    if not one.log_evidence > -np.inf or not answer.log_evidence > -np.inf:
        return 0.0
    weight = np.exp(min(float(one.log_evidence - answer.log_evidence), 0))
    if _is_ok(one):
        least = (
            weight * np.exp(-3 * one.log_evidence_stderr) * (its.value - 3 * its.stderr) - _SLACK
        )
    else:  # it is unbiased, and so this far too high once in as many runs
        least = weight * its.value / _FAR_MORE * (weight * its.value > _SLACK)
    is_missed = least > own.value + _CLEAR * own.stderr
    return float(
        np.max(((weight * its.value - own.value) / its.value.clip(_SLACK))[is_missed], initial=0)
    )


def reach(answer: Posterior, other: Posterior) -> AnyArray:
    """The least error bars with which neither answer would make the other wrong."""
    mine, theirs = map(flat_estimate, held_constant((answer, other)))
    return abs(mine.value - theirs.value) / _CLEAR


def confirmed_by(answer: Posterior, other: Posterior) -> Posterior:
    """With error bars that reach the other's values. It is OK only if they agree, and closely."""
    xp, (mine, theirs) = (
        namespace(answer, other),
        map(flat_estimate, held_constant((answer, other))),
    )
    stderr = xp.fmax(mine.stderr, reach(answer, other))
    with np.errstate(invalid="ignore"):
        apart = abs(held_constant(answer.log_evidence) - other.log_evidence)
    log_stderr = xp.fmax(answer.log_evidence_stderr, xp.where(apart < np.inf, apart, 0) / _CLEAR)
    # A variance with a long tail may never be sharp. Its error bar says so.
    largest = xp.where(_are_moments(answer)[1], np.inf, LARGEST_STDERR * _units(answer))
    largest = largest + spacing(mine.value)
    is_sharp = (stderr <= largest).all() & (theirs.stderr <= 2 * largest).all()
    is_sharp &= xp.maximum(log_stderr, other.log_evidence_stderr) <= _LARGEST_LOG_STDERR
    agrees = _is_ok(other) & is_sharp & ~outweighs(answer, other) & ~contradicts(other, answer)
    status = with_cause(
        answer.status, ~agrees & (answer.status != Cause.ROUNDING.value), Cause.UNCONFIRMED
    )
    return dataclasses.replace(
        answer, status=status, log_evidence_stderr=log_stderr, _stderr=stderr
    )


def hits_under_bound(answer: Posterior, log_bound: AnyArray, draws: AnyArray) -> AnyArray:
    """No weight exceeds the bound, so a part of the posterior is drawn at least its share of so
    many times, on average."""
    xp = namespace(answer, log_bound, draws)
    with np.errstate(invalid="ignore"):
        return draws * xp.exp(xp.minimum(held_constant(answer.log_evidence) - log_bound, 0))


def confirmed_by_bound(answer: Posterior, hits: AnyArray) -> Posterior:
    """With error bars that allow for unseen draws as heavy as the bound."""
    xp, stderr = namespace(answer, hits), flat_estimate(answer).stderr
    unseen = UNSEEN_DRAWS / xp.maximum(hits, UNSEEN_DRAWS)
    return dataclasses.replace(
        answer,
        status=with_cause(
            answer.status, _is_ok(answer) & ~(hits >= FEWEST_HITS), Cause.UNCONFIRMED
        ),
        log_evidence_stderr=xp.maximum(answer.log_evidence_stderr, unseen),
        _stderr=xp.where(
            stderr > 0, xp.maximum(stderr, unseen[..., None] * _units(answer)), stderr
        ),
    )


def for_checking(request: Request) -> Request:
    """The same question with a key of its own, no options and no gradient."""
    key = jax.random.fold_in(request.key, _CHECK_STREAM)
    model, evidence = held_constant((request.model, request.evidence))
    return Request(key, model, evidence, request.targets, no_progress, mesh=request.mesh)


def checked(request: Request, answer: Posterior, *, may_sample: bool) -> Posterior:
    """A method picked by hand is not OK if a cheap elimination, or else annealing, refutes it."""
    if is_surely(~_is_ok(answer)):
        return answer
    if (reduction := reduced(for_checking(request))) is None:
        if not may_sample or not mentioned(request.evidence):
            return answer
        other = annealed_nodes(for_checking(request), WIDE, FEWEST_POPULATIONS).posterior
        # The check is far noisier than a good proposal, and cannot rule out a small missed mode.
        missed = namespace(answer, other).nan_to_num(
            other.log_evidence - held_constant(answer.log_evidence)
        )
        log_stderr = namespace(answer, missed).maximum(answer.log_evidence_stderr, missed / _CLEAR)
        return dataclasses.replace(_unless_refuted(answer, other), log_evidence_stderr=log_stderr)
    elimination = planned_elimination(reduction.request)
    if elimination.plan.total <= CHEAP_TABLE_SIZE:
        other = by_elimination(reduction.request, elimination)
    elif may_sample:
        other = by_annealing(reduction)
    else:
        return answer
    return _unless_refuted(answer, reduction.restored(other))


def _unless_refuted(answer: Posterior, other: Posterior) -> Posterior:
    mine = held_constant(answer)
    count = flat_estimate(other).value.shape[-1]  # the chances of noisy leaves may follow
    value, stderr = (part[..., :count] for part in flat_estimate(mine))
    mine = dataclasses.replace(mine, _probs=value, _stderr=stderr)
    is_refuted = (contradicts(other, mine) | _is_far_wider(other, mine)) & _is_ok(mine)
    return dataclasses.replace(answer, status=with_cause(answer.status, is_refuted, Cause.REFUTED))


def _is_far_wider(other: Posterior, mine: Posterior) -> AnyArray:
    """A check that finds the same P(e), but a hundred times the variance, has seen another mode,
    however unsure it is of that mode's weight."""
    xp, (wide, narrow) = namespace(other, mine), (flat_estimate(its).value for its in (other, mine))
    is_wider = wide > _FAR_MORE * (narrow + spacing(xp.roll(narrow, 1, -1)) ** 2)
    with np.errstate(invalid="ignore"):
        is_alike = abs(other.log_evidence - mine.log_evidence) < _LARGEST_LOG_STDERR
    return is_alike & (is_wider & _are_moments(other)[1]).any(axis=-1)


def _are_moments(answer: Posterior) -> tuple[AnyArray, AnyArray]:
    """For each entry, whether it is a moment, and whether a variance."""
    targets = targets_of(answer)
    return (targets.are_moments, targets.means_and_variances[1]) if targets.real else (False, False)


def _units(answer: Posterior) -> AnyArray:
    if not targets_of(answer).real:
        return 1.0
    value, stderr = held_constant(flat_estimate(answer))
    return targets_of(answer).units(value + stderr)


def _is_ok(answer: Posterior) -> AnyArray:
    return answer.status == Status.OK.value
