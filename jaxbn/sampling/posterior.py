"""`Posterior`: the answer to a query."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np

from jaxbn.core.arrays import Array, is_traced, namespace, to_device
from jaxbn.core.errors import JaxbnError, quoted, suggest
from jaxbn.core.notebooks import html_table
from jaxbn.core.pytrees import is_array
from jaxbn.core.status import Status, plain_status
from jaxbn.core.weights import Estimate, WeightSummary
from jaxbn.model.base import structure_of
from jaxbn.model.domain import Label
from jaxbn.model.evidence import is_empty
from jaxbn.sampling.request import Request
from jaxbn.sampling.targets import Target, Targets, scope_of

_MOST_TARGETS_SHOWN = 20


@jax.tree_util.register_pytree_node_class
class _ByTarget(Mapping[Target, jax.Array]):
    """A flat result, read by target."""

    def __init__(self, layout: Targets, flat: Array) -> None:
        self._layout, self._flat = layout, flat

    def __getitem__(self, target: Target) -> jax.Array:
        scope = scope_of(self._layout.domain, target)
        if scope not in self._layout.slices:
            hint = suggest(target, list(self), "targets")
            raise JaxbnError(f"{quoted(target)} was not a target of this query. {hint}")
        # Slicing in JAX would compile once for each of a large network's shapes.
        flat = self._flat if is_traced(self._flat) else np.asarray(self._flat)
        shape = (*flat.shape[:-1], *self._layout.shape(scope))
        return to_device(flat[..., self._layout.slices[scope]].reshape(shape))

    def __contains__(self, target: object) -> bool:
        try:
            return scope_of(self._layout.domain, target) in self._layout.slices  # type: ignore[arg-type]
        except JaxbnError:
            return False

    def get(self, target: Target, default: Array = None) -> Array:
        return default if target not in self else self[target]  # noqa: SIM401

    def __iter__(self) -> Iterator[Target]:
        return map(self._layout.name, self._layout.scopes)

    def __len__(self) -> int:
        return len(self._layout.scopes)

    def __repr__(self) -> str:
        return repr(dict(self) if is_array(self._flat) else dict.fromkeys(self, ...))

    def tree_flatten(self) -> tuple[tuple[Array], Targets]:
        return (self._flat,), self._layout

    @classmethod
    def tree_unflatten(cls, layout: Targets, leaves: Sequence[Array]) -> "_ByTarget":
        return cls(layout, *leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """`posterior[name]` is a target's distribution in state order, and `stderr[name]` its error.

    For a continuous variable the two entries are its mean and its variance.

    From a batch of evidence or from `vmap`, every array has the batch's leading axes.

    Attributes:
        log_evidence: log P(e), in nats.
        log_evidence_stderr: its standard error.
        ess: the effective sample size; infinite for an exact answer.
        num_samples: the number of draws made.
        status: a `Status` code.
        log_upper_bound: a sure bound on log P(e), from the methods that use mini-buckets.
        method: the method that gave the answer. Where cases differ, "+" joins their methods.
    """

    log_evidence: Array
    log_evidence_stderr: Array
    ess: Array
    num_samples: Array
    status: Array
    log_upper_bound: Array
    _probs: Array
    _stderr: Array
    _layout: Targets = field(metadata={"static": True})
    method: str = field(metadata={"static": True})

    @property
    def marginals(self) -> Mapping[Target, jax.Array]:
        return _ByTarget(self._layout, self._probs)

    @property
    def stderr(self) -> Mapping[Target, jax.Array]:
        return _ByTarget(self._layout, self._stderr)

    def states(self, name: str) -> tuple[Label, ...]:
        domain = self._layout.domain
        return domain.states[domain.index(name)]

    def __getitem__(self, target: Target) -> jax.Array:
        return self.marginals[target]

    def __contains__(self, target: object) -> bool:
        return target in self.marginals

    def __iter__(self) -> Iterator[Target]:
        return iter(self.marginals)

    def _is_one_known_case(self) -> bool:
        return is_array(self.status) and np.ndim(self.status) == 0 and not is_traced(self)

    def _repr_html_(self) -> str | None:
        if not self._is_one_known_case() or np.asarray(self.status) > Status.UNRELIABLE:
            return None
        real = [self._layout.domain.variables[index] for index in self._layout.domain.continuous]
        rows = [
            (
                name if position == 0 else "",
                state,
                f"{p:.4f} ± {error:.4f}",
                p if name not in real else "",
            )
            for name in [target for target in self if isinstance(target, str)][:_MOST_TARGETS_SHOWN]
            for position, (state, p, error) in enumerate(
                zip(self.states(name), self[name].tolist(), self.stderr[name].tolist(), strict=True)
            )
        ]
        return html_table(
            repr(self).partition("\n")[0], ("variable", "state", "probability", ""), rows
        )

    def __repr__(self) -> str:
        head = f"Posterior({len(self.marginals)} targets, method={self.method!r}"
        if not self._is_one_known_case():
            return f"{head}, shape={getattr(self.status, 'shape', None)})"
        lines = [
            f"{head}, status={Status(int(self.status)).name}, "
            f"log_evidence={float(self.log_evidence):.6g})"
        ]
        names = [target for target in self if isinstance(target, str)]
        for name in names[:_MOST_TARGETS_SHOWN]:
            rows = zip(
                self.states(name), self[name].tolist(), self.stderr[name].tolist(), strict=True
            )
            lines.append(
                f"  {name}: "
                + ", ".join(f"{state} {p:.4f} +- {error:.4f}" for state, p, error in rows)
            )
        if len(names) > _MOST_TARGETS_SHOWN:
            lines.append(f"  and {len(names) - _MOST_TARGETS_SHOWN} more")
        return "\n".join(lines)


def sampled_posterior(
    estimate: Estimate,
    summary: WeightSummary,
    status: Array,
    request: Request,
    method: str,
    bound: Array,
) -> Posterior:
    """`status` may be a `Cause`, and so may the result's."""
    evidence, targets = request.evidence, request.targets
    xp, status = namespace(estimate, summary, status, evidence), summary.with_rounding(status)
    blank = xp.where(plain_status(status) != Status.INVALID_INPUT.value, 0.0, np.nan)
    stderr = summary.stderr_with_rounding(estimate, ~targets.are_moments)
    stderr = xp.where(targets.settled_by(evidence), 0 * stderr, stderr)
    log_evidence = summary.log_mean_estimate(
        is_empty(evidence) & structure_of(request.model).directed
    )
    return Posterior(
        log_evidence=log_evidence.value + blank,
        log_evidence_stderr=log_evidence.stderr + blank,
        ess=summary.ess + blank,
        num_samples=summary.count,
        status=status,
        log_upper_bound=None
        if bound is None
        else blank + (bound if is_traced(bound) else np.asarray(bound)),
        _probs=estimate.value + blank[..., None],
        _stderr=stderr + blank[..., None],
        _layout=targets,
        method=method,
    )
