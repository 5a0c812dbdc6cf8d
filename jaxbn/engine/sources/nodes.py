"""The source for a network that is not all tables."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core import loops
from jaxbn.core.arrays import AnyArray, Array, Key, safe_log, take
from jaxbn.core.lookup import flattened
from jaxbn.core.schedule import chunk_size
from jaxbn.core.summation import pairwise_sum
from jaxbn.engine.accepting import accepted_weights
from jaxbn.engine.cases import Case, soft_variables
from jaxbn.engine.request import Request
from jaxbn.engine.scouting import SCOUTS, Scouted
from jaxbn.engine.source import Chunk, Traits
from jaxbn.engine.sources.node_kernel import draw_nodes
from jaxbn.engine.sources.node_program import (
    NodeProgram,
    Stack,
    needed_for,
    node_program,
    scouting_program,
)
from jaxbn.exact.problem import mentioned
from jaxbn.model.base import cpds_of, structure_of
from jaxbn.model.cpds import Deterministic
from jaxbn.model.graph import padded_parents
from jaxbn.model.kernels import is_custom, is_gaussian
from jaxbn.model.network import Network
from jaxbn.model.thresholds import refusing_jumps
from jaxbn.montecarlo.random_bits import seed_words, stream_key
from jaxbn.proposals.resolving import Proposed

_BYTES_PER_VALUE = 8  # a float, and room to work on it
_SCOUTS_STREAM = 2**31 - 1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NodeSource:
    cases: Case
    program: NodeProgram
    scout: Callable[[Case, Key], Scouted] | None
    sizes: tuple[int, ...] = field(metadata={"static": True})
    soft: tuple[int, ...] = field(metadata={"static": True})
    rejects: bool = field(default=False, metadata={"static": True})

    traits = Traits(is_differentiable=True, checks_rounding=True)

    def chunk_size(self, num_samples: int) -> int:
        return chunk_size(_BYTES_PER_VALUE * len(self.sizes), num_samples)

    def drawer(self, case: Case, key: Key, size: int) -> "NodeDrawer":
        return NodeDrawer(self, case, key, size)

    def with_proposal(self, stacks: Sequence[Array]) -> "NodeSource":
        """With new values for the proposal's tables."""

        def refilled(stack: Stack) -> Stack:
            if stack.places is None:
                return stack
            rows = jnp.where(stack.places < 0, stack.arrays[1], flattened(stacks)[stack.places])
            logs = jnp.where(stack.places < 0, stack.arrays[2], safe_log(rows))
            return stack._replace(arrays=(stack.arrays[0], rows, logs))

        program = dataclasses.replace(self.program, stacks=list(map(refilled, self.program.stacks)))
        return dataclasses.replace(self, program=program)


def node_source(request: Request, cases: Case, proposed: Proposed, rejects: bool) -> NodeSource:
    network, evidence, targets = cast(Network, request.model), request.evidence, request.targets
    wanted = [*(targets.variables or proposed.order), *mentioned(evidence)]
    program = node_program(network, wanted, proposed)
    valid = refusing_jumps(network, needed_for(network, wanted, proposed), evidence, program.valid)
    cases = cases._replace(valid=cases.valid & valid)
    source = NodeSource(
        cases, program, None, targets.domain.sizes, (*soft_variables(evidence),), rejects
    )
    if not targets.real and not proposed.nodes:
        return source
    program, structure = scouting_program(network, wanted, proposed), structure_of(network)
    if not proposed.nodes and all(map(is_gaussian, program.functions)):
        return source
    is_unexplored = [
        index in targets.domain.continuous
        and is_custom(cpd)
        and not isinstance(cpd.cpd, Deterministic)
        for index, cpd in enumerate(cpds_of(network))
    ]
    scout = jax.tree_util.Partial(
        _scouted,
        dataclasses.replace(source, cases=None, program=program),  # type: ignore[arg-type]
        np.array(structure.order, np.int32),
        padded_parents(structure.parents),
        np.array(is_unexplored),
        np.array(targets.real, np.int32),
    )
    return dataclasses.replace(source, scout=scout)


class NodeDrawer:
    def __init__(self, source: NodeSource, case: Case, key: Key, size: int) -> None:
        self._source, self._case, self._key, self._size = source, case, key, size

    def blank(self) -> Array:
        values = jnp.nan_to_num(self._case.values)
        return jnp.broadcast_to(values[:, None], (len(values), self._size))

    def draw(self, room: Array, first: AnyArray) -> Chunk:
        source, case = self._source, self._case
        values, log_weights, is_coarse = draw_nodes(
            source.program,
            jnp.full(case.values.shape, np.nan) if source.rejects else case.values,
            stream_key(self._key, case.stream),
            first - jnp.arange(self._size) if np.ndim(first) else first,
            room,
        )
        log_weights += _log_likelihoods(source, case, values)
        if not source.rejects:
            return Chunk(values, log_weights + case.log_scale, is_coarse)
        seed = seed_words(self._key, case.stream)
        return Chunk(values, accepted_weights(case, values, log_weights, seed, first), is_coarse)

    def softened_weights(self, chunk: Chunk, log_zero: float) -> Array:
        """As they are: what follows a factor of zero may be undefined."""
        return chunk.log_weights


def _log_likelihoods(source: NodeSource, case: Case, values: Array) -> Array:
    starts = np.cumsum([0, *(source.sizes[index] for index in source.soft)]).tolist()
    return pairwise_sum(
        jnp.asarray(case.log_likelihoods)[start + values[index].astype(jnp.int32)]
        for index, start in zip(source.soft, starts, strict=False)
    )


@jax.jit
def _scouted(
    source: NodeSource,
    order: Array,
    parents: Array,
    is_unexplored: Array,
    reported: Array,
    case: Case,
    key: Key,
) -> Scouted:
    source, case = lax.stop_gradient((source, case))
    # From one odd node in a draw, up to all of them.
    rates = jnp.asarray(np.geomspace(0.5 / len(source.program.steps), 0.9, SCOUTS), float)
    key, blank = jax.random.fold_in(key, _SCOUTS_STREAM), jnp.zeros((len(order), SCOUTS))
    values, logs, is_uncovered = draw_nodes(
        source.program, case.values, key, np.int32(0), blank, rates
    )
    logs += _log_likelihoods(source, case, values) + case.log_scale

    def pass_on(is_open: Array, variable: Array) -> tuple[Array, None]:
        inherits = take(is_open, take(parents, variable)).any() | take(is_open, variable)
        return is_open.at[variable].set(inherits & jnp.isnan(case.values[variable])), None

    logs = jnp.where(logs < np.inf, logs, -np.inf)  # so far out, a model may well be undefined
    is_open = loops.scan(pass_on, is_unexplored, order)[0]
    return lax.stop_gradient(Scouted(values[reported], logs, is_uncovered, is_open[reported]))
