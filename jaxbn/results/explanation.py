"""`Explanation`: a most probable assignment."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxbn.core.arrays import is_traced, known_on_host, to_device
from jaxbn.core.errors import JaxbnError, quoted, suggest
from jaxbn.model.domain import Domain


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """`best[name]` is a variable's state position, or -1 in a case that has no answer.

    A batch gives every array its leading axes. A series gives positions an axis of steps.

    Attributes:
        log_prob: log P(x, e) of this assignment x. For a Markov network it is not normalised.
        log_upper_bound: no assignment's `log_prob` is above this.
        status: a `Status` code. It is `UNRELIABLE` if a search did not reach the bound.
        method: "exact" or "search". Where cases differ, "+" joins them.

    >>> import jax, jaxbn
    >>> key, net = jax.random.key(0), jaxbn.example("fire_alarm")
    >>> best = jaxbn.most_probable(key, net, {"smoke": "yes", "report": "yes"})
    >>> best.assignment["fire"], int(best["fire"]), best.method
    ('yes', 1, 'exact')
    """

    log_prob: Float[jax.Array, "*batch"]
    log_upper_bound: Float[jax.Array, "*batch"]
    status: Int[jax.Array, "*batch"]
    _positions: Int[jax.Array, "*batch targets"]
    _domain: Domain = field(metadata={"static": True})  # of the targets alone
    method: str = field(metadata={"static": True})

    @property
    def assignment(self) -> dict[str, Any]:
        """Each target's label, or a list of them for a batch or a series. None where it failed."""
        if is_traced(self._positions):
            raise JaxbnError("Labels cannot be traced. Inside jit, use best[name] for positions.")
        columns = np.moveaxis(np.asarray(self._positions), -1, 0)
        return {
            name: np.fromiter([*states, None], object)[column[None]].tolist()[0]
            for name, states, column in zip(
                self._domain.variables, self._domain.states, columns, strict=True
            )
        }

    def __getitem__(self, name: str) -> jax.Array:
        if name not in self._domain:
            hint = suggest(name, self._domain.variables, "targets")
            raise JaxbnError(f"{quoted(name)} was not a target. {hint}")
        return to_device(known_on_host(self._positions)[..., self._domain.index(name)])

    __iter__ = None

    def __repr__(self) -> str:
        figures = f"method={self.method!r}, log_prob={self.log_prob}"
        return f"Explanation({len(self._domain)} targets, {figures})"


def positions_of(explanation: Explanation) -> jax.Array:
    return explanation._positions
