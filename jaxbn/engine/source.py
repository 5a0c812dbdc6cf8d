"""The engine's seam: a source of weighted chunks of draws, for one case of evidence or a batch.

Keeping, tallying, stopping, batching, meshes and statuses are written against this alone.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxtyping import Bool, Float, Int, Shaped

from jaxbn.core.arrays import AnyArray, Array, Key
from jaxbn.engine.cases import Case
from jaxbn.engine.scouting import Scouted


class Chunk(NamedTuple):
    """Draws, each with the log of P(x, e) / Q(x). A weight of NaN makes the case invalid.

    A long run's values are `Packed`. `entry_indices` reads those too, and `unpacked` gives rows.
    """

    values: Shaped[Array, "variables draws"]  # state positions, or real values
    log_weights: Float[Array, " draws"]
    is_coarse: Bool[Array, ""] | None = None  # whether the floats were too coarse for some node
    probs: Float[AnyArray, "draws states"] | None = None  # of the targets, if they were summed out
    moments: Float[AnyArray, "2 targets draws"] | None = None  # of real ones that were integrated


class Drawer(Protocol):
    """One case's draws. Each depends on the key, the case and its own index, and on no other."""

    def blank(self) -> Shaped[Array, "variables draws"]:
        """Room for a chunk, with the observed variables filled in."""

    def draw(self, room: Shaped[Array, "variables draws"], first: Int[AnyArray, "..."]) -> Chunk:
        """The chunk from draw `first`, which is even, or that lists every draw's index.

        `room` is the blank or an earlier chunk's values, so that a loop reuses its memory.
        """


class Traits(NamedTuple):
    is_cheap: bool = False  # so that many chunks are drawn between looks at the stopping rule
    is_differentiable: bool = False  # by autodiff, so its loops must be of fixed length
    checks_rounding: bool = False  # so that each chunk has `is_coarse`
    gives_moments: bool = False  # in each chunk: means and variances, in place of real values
    gives_probs: bool = False  # in each chunk, so that its values are not counted


class Source(Protocol):
    """A pytree and a frozen dataclass. Only `cases` has the batch's axes."""

    @property
    def cases(self) -> Case: ...

    @property
    def traits(self) -> Traits: ...

    @property
    def scout(self) -> Callable[[Case, Key], Scouted] | None:
        """Draws that look for what a run can miss, if there is anything to look for."""

    def chunk_size(self, num_samples: int) -> int: ...

    def drawer(self, case: Case, key: Key, size: int) -> Drawer: ...


def without_cases(source: Any) -> Source:
    """What the cases share, so that compiled code does not follow the size of the batch."""
    return dataclasses.replace(source, cases=None)
