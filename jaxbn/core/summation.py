"""Long sums whose rounding does not grow with their length.

Adding thousands of like terms one by one in float32 rounds each the same way. That is a bias, which
no number of draws averages out.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxbn.core.arrays import AnyArray, Array


class RunningSum(NamedTuple):
    """A loop's total, and what rounding has taken from it so far (Knuth's two-sum)."""

    rounded: Array
    lost: Array | None = None  # None for a sum that is short enough to do without

    @classmethod
    def starting_at(cls, start: Array) -> "RunningSum":
        return cls(start, jnp.zeros_like(start))

    def plus(self, term: Array) -> "RunningSum":
        rounded = self.rounded + term
        if self.lost is None:
            return RunningSum(rounded)
        added = rounded - self.rounded
        lost = (self.rounded - (rounded - added)) + (term - added)
        return RunningSum(rounded, self.lost + lax.stop_gradient(lost))

    @property
    def total(self) -> Array:
        if self.lost is None:
            return self.rounded
        return self.rounded + jnp.where(jnp.isfinite(self.rounded), self.lost, 0)


def pairwise_sum(terms: Iterable[AnyArray]) -> AnyArray:
    """Like `sum`, but as a balanced tree."""
    partial: list[Array] = []
    for count, term in enumerate(terms, 1):
        for _ in range((count & -count).bit_length() - 1):
            term = partial.pop() + term
        partial.append(term)
    return sum(reversed(partial))
