"""`Posterior`: the answer to a query."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbn.core.arrays import AnyArray, Array, is_traced, known_on_host, to_device
from jaxbn.core.errors import JaxbnError, optional_module, quoted, suggest
from jaxbn.core.notebooks import html_table
from jaxbn.core.pytrees import is_array
from jaxbn.core.status import Status, status_names
from jaxbn.model.domain import Label
from jaxbn.montecarlo.weights import Estimate
from jaxbn.results.reading import Reader
from jaxbn.results.targets import Target, Targets, scope_of

_MOST_TARGETS_SHOWN = 20


@jax.tree_util.register_pytree_node_class
class _ByTarget(Mapping[Target, jax.Array]):
    """A flat result, read by target."""

    _result: Sequence[Array] = ()  # the leaves of the result that it belongs to

    def __init__(self, layout: Targets, flat: Array, result: Sequence[Array] = ()) -> None:
        self._layout, self._flat, self._result = layout, flat, result

    def __getitem__(self, target: Target) -> jax.Array:
        scope = scope_of(self._layout.domain, target)
        if scope not in self._layout.slices:
            hint = suggest(target, list(self), "targets")
            raise JaxbnError(f"{quoted(target)} was not a target of this query. {hint}")
        if self._reader is not None:
            return self._reader[scope]
        shape = (*self._flat.shape[:-1], *self._layout.shape(scope))
        return self._flat[..., self._layout.slices[scope]].reshape(shape)

    @cached_property
    def _reader(self) -> Reader | None:
        # Slicing in JAX would compile once for each of a large network's shapes.
        return None if is_traced(self._flat) else Reader(self._layout, self._flat, self._result)

    def __getstate__(self) -> dict[str, Any]:
        return {"_layout": self._layout, "_flat": self._flat}

    def __contains__(self, target: object) -> bool:
        try:
            return scope_of(self._layout.domain, target) in self._layout.slices  # type: ignore[arg-type]
        except JaxbnError:
            return False

    def get(self, target: Target, default: Any = None) -> Any:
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
        return cls(layout, leaves[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """`posterior[name]` is a target's distribution in state order, and `stderr[name]` its error.

    For a continuous variable the two entries are its mean and its variance. For a joint target of
    them, the first row is the means, and the other rows are the covariance matrix.

    From a batch of evidence or from `vmap`, every array has the batch's leading axes.

    Attributes:
        log_evidence: log P(e), in nats.
        log_evidence_stderr: its standard error.
        ess: the effective sample size; infinite for an exact answer.
        num_samples: the number of draws made.
        status: a `Status` code.
        log_upper_bound: a sure bound on log P(e), from the methods that use mini-buckets.
        method: the method that gave the answer. Where cases differ, "+" joins their methods.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> post = jaxbn.query(key, net, {"smoke": "yes"})
    >>> post.states("fire"), round(float(post["fire"][1]), 3), float(post.stderr["fire"][1])
    (('no', 'yes'), 0.476, 0.0)
    """

    log_evidence: Float[jax.Array, "*batch"]
    log_evidence_stderr: Float[jax.Array, "*batch"]
    ess: Float[jax.Array, "*batch"]
    num_samples: Int[jax.Array, "*batch"]
    status: Int[jax.Array, "*batch"]
    log_upper_bound: Float[jax.Array, "*batch"] | None
    _probs: Float[jax.Array, "*batch states"]
    _stderr: Float[jax.Array, "*batch states"]
    _layout: Targets = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    _quantiles: Float[jax.Array, "*batch continuous levels"] | None = None

    @cached_property
    def marginals(self) -> Mapping[Target, jax.Array]:
        """Every target's answer, by name."""
        return _ByTarget(self._layout, self._probs, jax.tree.leaves(self))

    @cached_property
    def stderr(self) -> Mapping[Target, jax.Array]:
        """Their standard errors, in the same form."""
        return _ByTarget(self._layout, self._stderr)

    @property
    def quantiles(self) -> Mapping[str, jax.Array]:
        """For each continuous target, its quantiles at the levels that `query` was given."""
        if self._quantiles is None:
            raise JaxbnError("Ask for them in the query, as with quantiles=[0.05, 0.5, 0.95].")
        found, names = known_on_host(self._quantiles), self._layout.domain.variables
        return to_device({names[v]: found[..., at, :] for at, v in enumerate(self._layout.real)})

    def states(self, name: str) -> tuple[Label, ...]:
        """A variable's labels, in the order of its states."""
        domain = self._layout.domain
        return domain.states[domain.index(name)]

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each state of each target.

        Its columns are `variable`, `state`, `estimate` and `stderr`. A batch also has `case`, which
        counts from 0, and `status`. A continuous variable's states are "mean" and "variance".
        """
        pd = optional_module("pandas", "to_frame", "jaxbn[pandas]")
        if is_traced(self):
            raise JaxbnError("to_frame needs known values. Call it outside jit.")
        entries = [
            (self._layout.name(s), e) for s in self._layout.scopes for e in self._layout.entries(s)
        ]
        count, (names, states) = np.size(self.status), zip(*entries, strict=True)
        columns: dict[str, Any] = {
            "variable": np.tile(np.fromiter(names, object), count),
            "state": np.tile(np.fromiter(states, object), count),
            "estimate": np.ravel(np.asarray(self._probs)),
            "stderr": np.ravel(np.asarray(self._stderr)),
        }
        if np.ndim(self.status):
            status = status_names(self.status).repeat(len(entries))
            columns = {"case": np.arange(count).repeat(len(entries)), **columns, "status": status}
        return pd.DataFrame(columns)

    def __getitem__(self, target: Target) -> jax.Array:
        return self.marginals[target]

    def __contains__(self, target: object) -> bool:
        return target in self.marginals

    def __iter__(self) -> Iterator[Target]:
        return iter(self.marginals)

    def __getstate__(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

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


def targets_of(posterior: Posterior) -> Targets:
    return posterior._layout


def flat_estimate(posterior: Posterior) -> Estimate:
    """Every target's entries, end to end."""
    return Estimate(posterior._probs, posterior._stderr)


def labelled_quantiles(posterior: Posterior) -> dict[tuple[str, str], np.ndarray]:
    """Each case's value, by variable and by level as text. Empty if none were asked for."""
    if posterior._quantiles is None:
        return {}
    return {
        (name, f"{level:g}"): np.atleast_2d(values)[:, at]
        for name, values in posterior.quantiles.items()
        for at, level in enumerate(posterior._layout.levels)
    }


def invalid_posterior(targets: Targets, method: str) -> Posterior:
    figures: dict[str, AnyArray] = {
        **dict.fromkeys(
            ("log_evidence", "log_evidence_stderr", "ess", "log_upper_bound"), np.float64(np.nan)
        ),
        **dict.fromkeys(("_probs", "_stderr"), np.full(sum(targets.sizes), np.nan)),
        "num_samples": np.int32(0),
        "status": np.int32(Status.INVALID_INPUT),
    }
    if targets.levels:
        figures["_quantiles"] = np.full((len(targets.real), len(targets.levels)), np.nan)
    return Posterior(**figures, _layout=targets, method=method)
