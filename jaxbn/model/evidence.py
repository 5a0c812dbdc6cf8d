"""`Evidence`: observations as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbn.core.arrays import AnyArray, Array, is_surely, is_traced, namespace, safe_log
from jaxbn.core.errors import JaxbnError, listed, quoted
from jaxbn.core.summation import pairwise_sum
from jaxbn.model.domain import Domain
from jaxbn.model.table import float_array
from jaxbn.montecarlo.gradients import held_constant

UNOBSERVED = -1
UNBOUNDED = -np.inf, np.inf
UNREADABLE = -2  # any code out of range would do: it gives its row the status INVALID_INPUT


class Interval:
    """Evidence that a continuous variable lies from `low` to `high`, both included.

    Leave an end out, or give None, for no limit on that side.

    >>> import jaxbn
    >>> jaxbn.Interval(high=3)
    Interval(-inf, 3.0)
    """

    __slots__ = ("_ends",)

    def __init__(self, low: AnyArray = None, high: AnyArray = None) -> None:
        ends = [-np.inf if low is None else low, np.inf if high is None else high]
        self._ends = float_array(ends, "An Interval")
        if self._ends.shape != (2,) or is_surely(~_is_ordered(self._ends)):
            raise JaxbnError(f"An Interval needs two numbers, the lower first, not {listed(ends)}.")

    @property
    def low(self) -> AnyArray:
        """The lower end, which is included."""
        return self._ends[0]

    @property
    def high(self) -> AnyArray:
        """The upper end, which is included."""
        return self._ends[1]

    def __repr__(self) -> str:
        return f"Interval({self.low}, {self.high})"


def ends_of(interval: Interval) -> AnyArray:
    return interval._ends


def _is_ordered(ends: AnyArray) -> AnyArray:
    return (ends[..., 0] <= ends[..., 1]) & (ends[..., 0] < np.inf) & (ends[..., 1] > -np.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Evidence:
    """One case or a batch of cases, as a pytree. Make it with `Network.evidence`.

    Which variables have hard evidence is data, so changing that never recompiles.

    Attributes:
        codes: `int32[..., variables]`, each variable's observed state position, or -1.
        likelihoods: for each variable with soft or set evidence, `float[..., states]`.
        values: `float[..., continuous variables]`, NaN where unobserved; None if there are none.
        intervals: the ends of each `Interval` by name, as `float[..., 2]`; None if there are none.

    >>> import jaxbn
    >>> net = jaxbn.example("fire_alarm")
    >>> net.evidence([{"smoke": "yes"}, {"fire": "no"}]).codes.shape
    (2, 6)
    """

    codes: Int[AnyArray, "*batch variables"]
    likelihoods: dict[str, Float[AnyArray, "*batch _"]]
    _domain: Domain = field(metadata={"static": True}, repr=False)
    values: Float[AnyArray, "*batch continuous"] = None
    intervals: dict[str, Float[AnyArray, "*batch 2"]] | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """`()` for one case, `(rows,)` for a batch."""
        return tuple(self.codes.shape[:-1])


def is_valid(evidence: Evidence) -> Array:
    """For each case, whether its codes are in range and its likelihoods are usable."""
    xp = namespace(evidence)
    codes = xp.asarray(evidence.codes)
    valid = ((codes >= UNOBSERVED) & (codes < np.array(evidence._domain.sizes))).all(axis=-1)
    for likelihood in evidence.likelihoods.values():
        valid = valid & usable_likelihood(namespace(likelihood).asarray(likelihood))
    for ends in (evidence.intervals or {}).values():
        valid = valid & _is_ordered(ends)
    return valid if evidence.values is None else valid & ~xp.isinf(evidence.values).any(axis=-1)


def usable_likelihood(weights: AnyArray) -> Array:
    return ((weights >= 0) & (weights < np.inf)).all(axis=-1) & (weights > 0).any(axis=-1)


def check_likelihood(name: str, weights: AnyArray) -> None:
    if not usable_likelihood(weights):
        raise JaxbnError(
            f"The likelihoods of {quoted(name)} must be finite, none negative and at least one "
            f"positive, not {listed(weights.tolist())}."
        )


def check_codes(evidence: Evidence) -> None:
    """Raise if one case, whose values are known, is not valid."""
    domain = evidence._domain
    for name, size, code in zip(
        domain.variables, domain.sizes, evidence.codes.tolist(), strict=True
    ):
        if not UNOBSERVED <= code < size:
            raise JaxbnError(
                f"The code {code} of {quoted(name)} is out of range: use a state position from "
                f"0 to {size - 1}, or -1 for unobserved."
            )
    for name, likelihood in evidence.likelihoods.items():
        check_likelihood(name, np.asarray(likelihood))
    for ends in (evidence.intervals or {}).values():
        Interval(*ends)


def state_weights(evidence: Evidence, index: int) -> Array:
    """What the evidence on one variable, hard and soft together, multiplies each state by."""
    domain = evidence._domain
    code = namespace(evidence.codes).asarray(evidence.codes)[..., index, None]
    allowed = (code == UNOBSERVED) | (code == np.arange(domain.sizes[index]))
    return allowed * evidence.likelihoods.get(domain.variables[index], 1.0)


def allowed_states(evidence: Evidence, scope: Sequence[int]) -> Array:
    """Which joint states of `scope` the evidence allows: batch axes, then an axis per variable."""
    allowed: AnyArray = np.True_
    for axis, index in enumerate(scope):
        one = state_weights(evidence, index) > 0
        shape = (*[1] * axis, one.shape[-1], *[1] * (len(scope) - axis - 1))
        allowed = allowed & one.reshape(*evidence.batch_shape, *shape)
    return allowed


def case_at(evidence: Evidence, row: AnyArray) -> Evidence:
    return jax.tree.map(lambda leaf: leaf[row], evidence)


def observed_values(evidence: Evidence) -> Array:
    """A float for each variable: its state position or its real value, or NaN if unobserved."""
    xp, real = namespace(evidence), evidence._domain.continuous
    values = xp.where(evidence.codes == UNOBSERVED, np.nan, evidence.codes)
    if not real:
        return values
    source = np.arange(values.shape[-1])
    source[list(real)] = len(source) + np.arange(len(real))
    return xp.concatenate([values, evidence.values], axis=-1)[..., source]


def is_empty(evidence: Evidence) -> Array:
    """For each case, whether it observes nothing at all."""
    values, is_vague = observed_values(evidence), evidence.likelihoods or evidence.intervals
    return namespace(values).isnan(values).all(axis=-1) & (not is_vague)


def bounded_variables(evidence: Evidence) -> list[int]:
    """Those that any case may hold to an interval."""
    return sorted(
        evidence._domain.index(name)
        for name, ends in (evidence.intervals or {}).items()
        if is_traced(ends) or np.isfinite(ends).any()
    )


def bounds_of(evidence: Evidence) -> AnyArray | None:
    """`[..., variables, 2]`: the ends of every variable's interval. None if no case has any."""
    if not (bounded := bounded_variables(evidence)) or evidence.intervals is None:
        return None
    domain, xp = evidence._domain, namespace(evidence.intervals)
    free = np.broadcast_to(UNBOUNDED, (*evidence.batch_shape, 2))
    source = np.zeros(len(domain), int)
    source[bounded] = 1 + np.arange(len(bounded))
    given = (evidence.intervals[domain.variables[index]] for index in bounded)
    return xp.stack([free, *given], axis=-2)[..., source, :]


def log_ceiling(evidence: Evidence) -> AnyArray:
    """For each case, the most that discrete evidence can give log P(e): 0, but for likelihoods."""
    peaks = (safe_log(its.max(axis=-1)) for its in held_constant(evidence.likelihoods).values())
    return np.zeros(evidence.batch_shape) + pairwise_sum(peaks)


def observes_reals(evidence: Evidence) -> AnyArray:
    """For each case, whether it observes a continuous variable."""
    if evidence.values is None:
        return np.False_
    return ~namespace(evidence.values).isnan(evidence.values).all(axis=-1)


def domain_of(evidence: Evidence) -> Domain:
    return evidence._domain
