"""The summary of importance weights that every estimate, error bar and diagnosis comes from.

Weights are held relative to the largest, so that log weights of any size are safe in float32.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbn.core.arrays import AnyArray, Array, float_dtype, namespace, safe_log
from jaxbn.core.few_launches import Parts, reduced
from jaxbn.core.precision import is_coarse_log, spacing
from jaxbn.core.schedule import over_draws
from jaxbn.core.status import Cause, Status, with_cause
from jaxbn.montecarlo.gradients import gradient_only, held_constant
from jaxbn.montecarlo.tail import tail_index

MIN_ESS = 100  # below this, the error bars are themselves too noisy to trust

MAX_TAIL_INDEX = 0.5
# An unseen draw does no harm if it can weigh at most this many of the largest, or this share.
_HARMLESS_MULTIPLE, _HARMLESS_SHARE = 3.0, 0.005

# A sample cannot show what it missed, so error bars allow for this many unseen draws of the largest
# weight seen. With equal weights, a state never drawn gets the "rule of three" interval, 3 / draws.
UNSEEN_DRAWS = 1.5


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error, of the same shape.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> draws = jaxbn.forward_sample(key, net, num_samples=10_000)
    >>> value, stderr = draws.probability({"fire": "no"})
    >>> bool(abs(value - 0.99) < 4 * stderr)
    True
    """

    value: Array
    stderr: Array


class WeightSummary(NamedTuple):
    """Sums over draws of w = exp(log weight - shift). Two summaries merge exactly."""

    count: AnyArray  # type: ignore[assignment]  # it hides a tuple's own
    shift: Array  # the largest log weight; -inf until some draw has weight
    total: Array
    total_square: Array

    @property
    def ess(self) -> Array:
        """Kish's effective sample size, (sum w)^2 / sum w^2."""
        return self.total * ratio(self.total, self.total_square, otherwise=0.0)

    @property
    def log_mean(self) -> Array:
        return self.shift + safe_log(ratio(self.total, self.count, otherwise=0.0))

    @property
    def log_mean_stderr(self) -> Array:
        """By the delta method, the relative standard error of the mean weight."""
        xp = namespace(self)
        variance = xp.maximum(ratio(1.0, self.ess) - ratio(1.0, self.count), 0)
        rounding = 32 * np.finfo(float_dtype()).eps * xp.where(self.total > 0, self.shift, 0)
        variance = variance + rounding**2
        return xp.sqrt(variance + ratio(UNSEEN_DRAWS, self.total) ** 2)

    def log_mean_estimate(self, is_unconditioned: AnyArray = False) -> Estimate:
        """Weights that are all one prove nothing, unless there was no evidence to lower any."""
        is_exact = is_unconditioned & (self.shift == 0) & (self.total == self.count)
        return Estimate(
            self.log_mean, namespace(self, is_exact).where(is_exact, 0.0, self.log_mean_stderr)
        )

    def with_rounding(self, status: Array) -> Array:
        """The status, unless it is OK for log weights too large for their floats."""
        is_coarse = (status == Status.OK.value) & is_coarse_log(self.shift)
        return with_cause(status, is_coarse, Cause.ROUNDING)

    def stderr_with_rounding(self, estimate: Estimate, is_share: AnyArray) -> Array:
        """Log weights of one kind are all rounded alike, so more draws do not shrink this error."""
        xp = namespace(self, estimate)
        share = xp.where(is_share, estimate.value, 0)
        rounding = spacing(xp.where(self.total > 0, self.shift, 0))[..., None]
        return xp.hypot(estimate.stderr, rounding * share * (1 - share))

    def status(
        self, largest: AnyArray, valid: AnyArray = True, log_bound: AnyArray = np.inf
    ) -> Array:
        """`largest` comes from `tail.largest`, and no log weight can exceed `log_bound`."""
        xp = namespace(self, largest, valid, log_bound)
        is_poor = (self.ess < MIN_ESS) | self._has_heavy_tail(largest, log_bound)
        status = xp.where(is_poor, Status.UNRELIABLE.value, Status.OK.value)
        status = xp.where(self.total > 0, status, Status.NO_WEIGHT.value)
        return xp.where(valid & xp.isfinite(self.total), status, Status.INVALID_INPUT.value).astype(
            np.int32
        )

    def _has_heavy_tail(self, largest: Array, log_bound: Array) -> Array:
        """A tail matters if it holds most of the variance, and could go well beyond what was seen.

        Without the second test, a few distinct levels of weight would pass for a heavy tail.
        """
        xp = namespace(self, largest, log_bound)
        tail_square = (relative_weights(largest, xp.asarray(self.shift)[..., None]) ** 2).sum(
            axis=-1
        )
        harmless = self.shift + xp.log(xp.maximum(_HARMLESS_MULTIPLE, _HARMLESS_SHARE * self.total))
        is_heavy = tail_index(largest, xp.asarray(self.count)) > MAX_TAIL_INDEX
        return is_heavy & (tail_square > self.total_square / 2) & (log_bound > harmless)


def ratio(numerator: AnyArray, denominator: Array, *, otherwise: float = np.nan) -> Array:
    """A quotient, or `otherwise` where the denominator is zero."""
    xp = namespace(numerator, denominator)
    is_zero = denominator == 0
    return xp.where(is_zero, otherwise, numerator / xp.where(is_zero, 1, denominator))


def relative_weights(log_weights: Array, shift: Array) -> Array:
    """exp(log_weights - shift), which is zero and not NaN when both are -inf."""
    xp = namespace(log_weights, shift)
    with np.errstate(invalid="ignore"):  # an infinite weight is reported through the status
        return xp.exp(log_weights - xp.where(shift == -np.inf, 0, shift))


def summarise(log_weights: Array, count: AnyArray = None) -> tuple[WeightSummary, Array]:
    """The summary of the last axis, and the relative weights. `count` leaves out any padding."""
    xp = namespace(log_weights)
    # A maximum's derivative looks for the entry that equals it. XLA may compute that entry again
    # with other rounding, and then gives NaN. The shift cancels, so it needs none.
    shift = over_draws("maximum", xp.asarray, held_constant(log_weights))
    weights = relative_weights(log_weights, shift[..., None])
    count = xp.full(shift.shape, log_weights.shape[-1] if count is None else count, np.int32)
    # Looked for directly: on the CPU, XLA's max can skip a NaN, and a fused exp can turn it into 0.
    total = over_draws(
        "add", lambda logs, w: xp.where(logs < np.inf, w, np.nan), log_weights, weights
    )
    return WeightSummary(count, shift, total, over_draws("add", xp.square, weights)), weights


def summarise_in_one_pass(log_weights: Array) -> tuple[WeightSummary, Array]:
    """As `summarise`, for a vector on an accelerator: each draw is a summary, and they merge."""

    def plus(first: Parts, second: Parts) -> Parts:
        return merge(WeightSummary(0, *first), WeightSummary(0, *second))[0][1:]

    logs, nothing = held_constant(log_weights), no_weights(log_weights.dtype)[1:]
    ones = jnp.where(logs < np.inf, jnp.ones_like(logs), np.nan)
    shift, total, total_square = reduced(plus, (logs, ones, ones), nothing)
    weights = relative_weights(log_weights, shift)
    total += gradient_only(weights.sum())
    total_square += gradient_only(jnp.square(weights).sum())
    return WeightSummary(np.int32(len(weights)), shift, total, total_square), weights


def no_weights(dtype: np.dtype) -> WeightSummary:
    return WeightSummary(np.int32(0), dtype.type(-np.inf), dtype.type(0), dtype.type(0))


def merge(first: WeightSummary, second: WeightSummary) -> tuple[WeightSummary, Array, Array]:
    """The summary of both sets of draws, and what each one's weights were multiplied by."""
    shift = namespace(first, second).maximum(first.shift, second.shift)
    first_scale, second_scale = (relative_weights(part.shift, shift) for part in (first, second))
    merged = WeightSummary(
        first.count + second.count,
        shift,
        first.total * first_scale + second.total * second_scale,
        first.total_square * first_scale**2 + second.total_square * second_scale**2,
    )
    return merged, first_scale, second_scale


def proportion(
    inside: AnyArray,
    inside_square: AnyArray,
    total: AnyArray,
    total_square: AnyArray,
    largest: AnyArray = 1.0,
) -> Estimate:
    """The weighted share of draws in an event, from sums of w and w^2 inside it and over all."""
    share = ratio(inside, total)
    outside_square = namespace(total_square, inside_square).maximum(total_square - inside_square, 0)
    spread = inside_square * (1 - share) ** 2 + outside_square * share**2
    return with_error(share, spread, total, total_square, largest)


def with_error(
    share: AnyArray,
    spread: AnyArray,
    total: AnyArray,
    total_square: AnyArray,
    largest: AnyArray = 1.0,
) -> Estimate:
    """A probability with its standard error, where `spread` is sum w^2 (f - share)^2.

    That is the delta method's, plus the allowance for unseen draws of weight `largest`.
    """
    xp = namespace(share, spread, total, total_square)
    stderr = xp.sqrt(ratio(spread, total**2))
    # An undercounted state also has too small a variance. As in Wilson's interval, widen for that.
    skew = 2 * stderr * xp.abs(1 - 2 * share) * UNSEEN_DRAWS * ratio(total_square, total**2)
    return Estimate(share, xp.sqrt(stderr**2 + skew + (UNSEEN_DRAWS * ratio(largest, total)) ** 2))
