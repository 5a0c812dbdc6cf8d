"""`FilterResult`: what every filter returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbn.core import precision
from jaxbn.core.arrays import AnyArray, Array, is_eager
from jaxbn.core.errors import JaxbnError, NoWeightError, warn
from jaxbn.core.status import Cause, Status
from jaxbn.filtering.dynamics import Errors
from jaxbn.filtering.reports import StepReport
from jaxbn.filtering.step import FilterState
from jaxbn.model.domain import Domain
from jaxbn.results.reporting import explained, report_batch, without_cause


class History(NamedTuple):
    """Every step's weighted particles. `ancestors[t]` indexes the particles of step t - 1."""

    particles: Any
    log_weights: Array
    ancestors: Array
    inputs: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilterResult:
    """What a filter found: the likelihood, and estimates for each step.

    Those have a leading axis of steps, after any batch axes, unless they are from `filter_init` or
    `filter_step`.

    Estimates are NaN from a collapse on, and past a series' length. Fields that do not apply to
    the model or the filter are None. For a dynamic network, `result[name]` is a variable's
    distribution at each step, or its mean and variance if it is continuous.

    Attributes:
        log_likelihood: log p(all observations). Its exponential is an unbiased estimate.
        log_likelihood_stderr: its error, with the log's bias. `filter_step` gives None.
        status: a `Status` code.
        failed_step: the step, from 0, at which the status arose; -1 if it is OK.
        increments: per step, log p(observation | those before).
        mean: per step, of the state given the observations so far, shaped like the state.
        mean_stderr: the Monte Carlo error of `mean`.
        variance: per step, of each entry of the state.
        cov: per step, from the Kalman and switching filters.
        regime_probs: per step, for switching and hidden Markov models.
        regime_probs_stderr: their Monte Carlo error.
        stderr: for a dynamic network, `stderr[name]` is the error of `result[name]`.
        summary: per step, what the caller's own `summary` gave.
        ess: per step, the effective number of particles after weighting.
        resampled: per step, whether it began by resampling.
        state: the last `FilterState`, to go on from or to forecast from.
        history: with `keep_history`, every step's `particles`, `log_weights` and `ancestors`.

    >>> import jax, jaxbn
    >>> key, model = jax.random.key(0), jaxbn.StochasticVolatility(mu=-1.0, rho=0.9, sigma=0.3)
    >>> out = jaxbn.particle_filter(key, model, [0.5, -1.0, 0.2], num_particles=1000)
    >>> out.mean.shape, out.mean_stderr.shape, bool(out.status == jaxbn.Status.OK)
    ((3,), (3,), True)
    """

    log_likelihood: Float[jax.Array, "*batch"]
    status: Int[jax.Array, "*batch"]
    failed_step: Int[jax.Array, "*batch"]
    increments: Float[jax.Array, "*batch steps"]
    mean: Any = None
    variance: Any = None
    cov: Float[jax.Array, "*batch steps state state"] | None = None
    regime_probs: Float[jax.Array, "*batch steps regimes"] | None = None
    summary: Any = None
    ess: Float[jax.Array, "*batch steps"] | None = None
    resampled: Bool[jax.Array, "*batch steps"] | None = None
    state: FilterState | None = None
    history: History | None = None
    _marginals: Array | None = None  # [..., variables, most states]
    _errors: Errors | None = None  # None from a Kalman filter, and in pickles of 02a65ce
    _domain: Domain | None = field(default=None, metadata={"static": True})

    @property
    def log_likelihood_stderr(self) -> Any:
        return self._stderr_of("log_likelihood")

    @property
    def mean_stderr(self) -> Any:
        return self._stderr_of("mean")

    @property
    def regime_probs_stderr(self) -> Any:
        return self._stderr_of("regime_probs")

    @property
    def stderr(self) -> dict[str, jax.Array] | None:
        if self._domain is None:
            raise AttributeError("Only a dynamic network's result has stderr. Use mean_stderr.")
        if self._errors is None:
            return None
        errors = replace(self, _marginals=self._errors.marginals)
        return {name: errors[name] for name in self._domain.variables}

    def _stderr_of(self, name: str) -> Any:
        if self.ess is None:  # exact
            return jax.tree.map(lambda leaf: 0 * abs(leaf), getattr(self, name))
        return None if self._errors is None else getattr(self._errors, name)

    def __getitem__(self, name: str) -> jax.Array:
        if self._domain is None or self._marginals is None:
            raise JaxbnError("Only a dynamic network's result goes by name. Use mean and variance.")
        index = self._domain.index(name)
        return self._marginals[..., index, : self._domain.sizes[index]]

    __iter__ = None

    def __repr__(self) -> str:
        return f"FilterResult(log_likelihood={self.log_likelihood}, status={self.status})"


def named_variables(result: FilterResult) -> Domain | None:
    """Those of a dynamic network's slice."""
    return result._domain


def result_of(
    state: FilterState,
    reports: StepReport,
    stderr: Array | None,
    domain: Domain | None,
    history: History | None,
) -> FilterResult:
    moments = reports.moments
    return FilterResult(
        log_likelihood=state.log_likelihood,
        status=state.status,
        failed_step=state.failed_step,
        increments=reports.increment,
        mean=moments.mean,
        variance=moments.variance,
        cov=moments.cov,
        regime_probs=moments.regime_probs,
        summary=reports.summary,
        ess=reports.ess,
        resampled=reports.resampled,
        state=state,
        history=history,
        _marginals=moments.marginals,
        _errors=moments.errors._replace(log_likelihood=stderr),
        _domain=domain,
    )


def reported(result: FilterResult, since_step: AnyArray = 0) -> FilterResult:
    """Outside `jit` and `grad`, a collapse raises and a poor step warns."""
    if not is_eager(result, since_step):
        return without_cause(result)
    status, step = np.asarray(result.status), np.asarray(result.failed_step)
    if status.ndim > 0:
        report_batch(status.ravel())
    elif status == Status.NO_WEIGHT:
        raise NoWeightError(
            f"No particle had weight at step {step}: that observation is impossible, or too "
            "unlikely for them. Check it, use more particles, or give a proposal."
        )
    elif status == Status.INVALID_INPUT and result.cov is not None:
        raise JaxbnError(
            f"The observation at step {step} or the model is not finite, or the model leaves an "
            f"entry no variance. Give it some noise. If it has some, {precision.advice()}"
        )
    elif status == Status.INVALID_INPUT:
        raise JaxbnError(
            f"A log weight was NaN or +inf at step {step}. Check that observation and the model's "
            "parameters. If only part of it is missing, observation_log_prob must give one number "
            "and handle the NaN, or one for each entry, with noise that is independent or normal."
        )
    elif status >= len(Status):
        warn(f"UNRELIABLE: at step {step}, {explained(Cause(status.item()))}")
    elif status == Status.UNRELIABLE and step >= np.asarray(since_step):
        warn(
            f"UNRELIABLE: too few particles were effective at step {step}. "
            "Use more particles, or give a proposal."
        )
    return without_cause(result)
