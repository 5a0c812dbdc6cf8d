"""Which method serves a network that is not all tables, and its samplers that keep their draws."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxbn.core.arrays import Array, Key, over_cases, to_host
from jaxbn.core.devices import gathered, split_draws
from jaxbn.core.errors import JaxbnError
from jaxbn.core.random_bits import stream_key
from jaxbn.core.status import Status
from jaxbn.core.weights import summarise
from jaxbn.exact.problem import mentioned
from jaxbn.model.base import structure_of
from jaxbn.model.evidence import UNOBSERVED, Evidence
from jaxbn.model.graph import ancestors
from jaxbn.model.table import Table
from jaxbn.sampling.ais_bn import moved_rows
from jaxbn.sampling.by_hybrid import by_hybrid
from jaxbn.sampling.hybrid import Drawn, Observed, draw_hybrid, observed_case
from jaxbn.sampling.hybrid_program import HybridProgram, hybrid_program
from jaxbn.sampling.job import numbered_streams
from jaxbn.sampling.kernel import chunk_size
from jaxbn.sampling.posterior import Posterior
from jaxbn.sampling.refitting import tempered
from jaxbn.sampling.request import Request, no_progress

_STAGES, _STAGE_DRAWS = 40, 4096
_GOOD_ESS_SHARE = 0.05


def check_hybrid_method(method: str, eager: bool) -> None:
    if not (method in ("auto", "likelihood_weighting") or (method == "ais_bn" and eager)):
        raise JaxbnError(
            f"The method {method!r} does not apply here: this network has continuous nodes, or "
            "CPDs too large for tables. Use 'auto', 'likelihood_weighting', or outside jit "
            "'ais_bn'."
        )


def answer_hybrid(request: Request, method: str, proposal: Any) -> Posterior:
    """One case. "auto" tries likelihood weighting, and adapts the tables if that is poor."""
    check_hybrid_method(method, request.eager)
    if proposal is not None:
        return by_hybrid(request, "importance", proposal)
    trial_key, learning_key = jax.random.split(request.key)
    if method == "auto" and request.eager:
        trial = request._replace(
            key=trial_key,
            num_samples=2 * _STAGE_DRAWS,
            target_stderr=None,
            time_limit=None,
            progress=no_progress,
        )
        result = by_hybrid(trial, method)
        method = (
            "ais_bn"
            if result.status != Status.INVALID_INPUT
            and result.ess < _GOOD_ESS_SHARE * 2 * _STAGE_DRAWS
            else method
        )
    tables = _adapted(learning_key, request.model, request.evidence) if method == "ais_bn" else {}
    return by_hybrid(request, "ais_bn" if tables else "likelihood_weighting", tables)


def _adapted(key: Key, network: Any, evidence: Evidence) -> dict[str, Table]:
    """AIS-BN's stages, for the table nodes above the evidence. Other nodes keep their own CPDs."""
    structure, evidenced = structure_of(network), mentioned(evidence)
    above = [
        index
        for index in sorted(ancestors(structure.parents, evidenced))
        if evidence.codes[index] == UNOBSERVED
    ]
    own = {
        index: network._cpds[index] for index in above if isinstance(network._cpds[index], Table)
    }
    start = {index: np.asarray(table.probs) for index, table in own.items()}
    rows = dict(start)

    def tables() -> dict[str, Table]:
        return {
            network.variables[index]: Table(rows[index], parents=table.parents)
            for index, table in own.items()
        }

    for stage, rate in enumerate(np.geomspace(0.6, 0.14, _STAGES) if own else ()):
        program = hybrid_program(network, evidenced, tables(), evidence)
        values, weights = _stage(program, observed_case(evidence), jax.random.fold_in(key, stage))
        values, weights = np.asarray(values), to_host(weights)
        for index, table in start.items():
            cells = np.ravel_multi_index(
                tuple(values[list(structure.scopes[index])].astype(int)), table.shape
            )
            counts = np.stack(
                [np.bincount(cells, part, table.size) for part in (weights, weights**2)], axis=-1
            )
            rows[index] = moved_rows(rows[index], counts.reshape(*table.shape, 2), table, rate)
    return tables()


@jax.jit
def _stage(program: HybridProgram, case: Observed, key: Key) -> tuple[Array, Array]:
    values, log_weights, _ = draw_hybrid(
        program, case, key, 0, jnp.zeros((len(case.values), _STAGE_DRAWS))
    )
    return values, jnp.nan_to_num(summarise(tempered(log_weights))[1])


@functools.partial(jax.jit, static_argnames=("count", "mesh"))
def hybrid_draws(
    program: HybridProgram,
    cases: Observed,
    key: Key,
    first: Array,
    *,
    count: int,
    mesh: Mesh | None = None,
) -> Drawn:
    """Values [variables, count], log weights and one flag, after any batch axes."""
    *shape, size = cases.values.shape

    def own_run(
        offset: Array, count: int, program: HybridProgram, cases: Observed, key: Key, first: Array
    ) -> Drawn:
        chunk = chunk_size(4 * size, count)

        def one_case(case: Observed, stream: Array) -> Drawn:
            own_key, blank = stream_key(key, stream), jnp.zeros((size, chunk))
            values, log_weights, flags = lax.map(
                lambda start: draw_hybrid(program, case, own_key, start, blank),
                first + offset + jnp.arange(0, count, chunk),
            )
            values = values.swapaxes(0, 1).reshape(size, -1)[:, :count]
            return Drawn(values, log_weights.ravel()[:count], jnp.full(count, flags.any()))

        return over_cases(one_case, len(shape))(cases, numbered_streams(tuple(shape)))

    drawn = split_draws(mesh, own_run, count, program, cases, key, first)
    return drawn._replace(is_flagged=gathered(mesh, drawn.is_flagged.any(axis=-1)))
