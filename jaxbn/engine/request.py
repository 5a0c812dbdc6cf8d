"""`Request`: a call's arguments, checked once."""

from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from jaxbn.core.arrays import AnyArray, Key
from jaxbn.core.devices import checked_mesh
from jaxbn.core.errors import whole_number
from jaxbn.core.progress import Progress, no_progress
from jaxbn.model.base import Model, structure_of
from jaxbn.model.evidence import Evidence
from jaxbn.model.observations import EvidenceLike
from jaxbn.model.validity import checked_evidence
from jaxbn.montecarlo.random_bits import checked_key
from jaxbn.results.targets import Targets

DEFAULT_SAMPLES = 100_000
MAX_SAMPLES = 2_000_000_000  # a draw's index, and the end of its chunk, fit in int32
PATIENCE = 1_000_000  # open-ended runs give up after this many draws without weight
TRIAL_DRAWS = 2**13

_MOST_WORK_UNASKED = 2 * 10**10  # node draws: about half a minute
_TYPICAL_VARIANCE, _NODE_DRAWS_PER_SECOND = 0.1, 10**8
_TRIAL_STREAM = 2**31 - 2  # past any row of a batch


class Stopping(NamedTuple):
    num_samples: int
    patience: int  # give up after this many draws if none had weight
    target_stderr: float | None
    time_limit: float | None

    def expected_draws(self, num_variables: int) -> int:
        """A low guess at how long the run will be, if it can stop early."""
        guesses: list[float] = [self.num_samples]
        if self.target_stderr is not None:
            guesses.append(_TYPICAL_VARIANCE / max(self.target_stderr, 1e-6) ** 2)
        if self.time_limit is not None:
            guesses.append(self.time_limit * _NODE_DRAWS_PER_SECOND / num_variables)
        return int(min(guesses))


class Request(NamedTuple):
    key: Key
    model: Model
    evidence: Evidence
    targets: Targets  # empty if the draws themselves are wanted
    progress: Progress = no_progress
    num_samples: int | None = None
    target_stderr: float | None = None
    time_limit: float | None = None
    max_table_size: int | None = None
    cutset: tuple[int, ...] | None = None
    mesh: Mesh | None = None
    streams: AnyArray | None = None  # for each case of a batch, in place of its row's number

    def stopping(self, default: int = DEFAULT_SAMPLES, work_per_draw: int = 0) -> Stopping:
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

    def trial(self) -> "Request":
        """A short run. It has a key of its own, so that choosing by it biases no answer."""
        quiet = self._replace(target_stderr=None, time_limit=None, progress=no_progress)
        key = jax.random.fold_in(self.key, _TRIAL_STREAM)
        return quiet._replace(key=key, num_samples=TRIAL_DRAWS)


def checked_request(key: Key, model: Model, evidence: EvidenceLike, mesh: Any = None) -> Request:
    evidence, nothing = checked_evidence(model, evidence), Targets(structure_of(model).domain, ())
    return Request(checked_key(key), model, evidence, nothing, mesh=checked_mesh(mesh))


def checked_count(num_samples: int) -> int:
    return whole_number("num_samples", num_samples, most=MAX_SAMPLES)
