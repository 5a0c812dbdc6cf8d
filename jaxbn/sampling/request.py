"""`Request`: a query's checked arguments, as every method takes them."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax.sharding import Mesh

from jaxbn.core.arrays import Array, Key
from jaxbn.model.base import Model
from jaxbn.model.evidence import Evidence
from jaxbn.sampling.kernel import MAX_SAMPLES, PATIENCE
from jaxbn.sampling.targets import Targets

DEFAULT_SAMPLES = 100_000

Progress: TypeAlias = Callable[[float], object]

_MOST_WORK_UNASKED = 2 * 10**10  # node draws: about half a minute


class Stopping(NamedTuple):
    num_samples: int
    patience: int  # give up after this many draws if none had weight
    target_stderr: float | None
    time_limit: float | None


class Request(NamedTuple):
    key: Key
    model: Model
    evidence: Evidence
    targets: Targets
    eager: bool  # whether results are known at once
    progress: Progress
    num_samples: int | None = None
    target_stderr: float | None = None
    time_limit: float | None = None
    max_table_size: int | None = None
    cutset: tuple[int, ...] | None = None
    mesh: Mesh | None = None
    streams: Array = None  # for each case of a batch, in place of its row's number

    def stopping(self, default: int = DEFAULT_SAMPLES, work_per_draw: Array = None) -> Stopping:
        if self.num_samples is not None:
            most = self.num_samples
        elif self.time_limit is not None:
            most = MAX_SAMPLES
        elif self.target_stderr is not None:
            affordable = _MOST_WORK_UNASKED // (work_per_draw or len(self.targets.domain))
            most = min(max(affordable, default), MAX_SAMPLES)
            return Stopping(most, min(most, PATIENCE), self.target_stderr, None)
        else:
            most = default
        return Stopping(most, most, self.target_stderr, self.time_limit)


def no_progress(fraction: float) -> None:
    """The progress callback of a caller who gave none."""
