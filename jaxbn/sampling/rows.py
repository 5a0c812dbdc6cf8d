"""Answering a batch one case at a time, for methods that build a proposal for each."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, to_host
from jaxbn.core.status import Status
from jaxbn.model.evidence import Evidence, case_at, is_valid
from jaxbn.sampling.posterior import Posterior
from jaxbn.sampling.request import Request, no_progress


def row_by_row(request: Request, method: Callable[[Request], Posterior]) -> Posterior:
    shape = request.evidence.batch_shape
    if not shape:
        return method(request)
    count = math.prod(shape)
    rows = jax.tree.map(lambda leaf: leaf.reshape(count, -1), request.evidence)

    def answer(row: Array, case: Evidence) -> Posterior:
        time_limit = request.time_limit and request.time_limit / count
        key = jax.random.fold_in(request.key, row)
        return method(
            request._replace(key=key, evidence=case, progress=no_progress, time_limit=time_limit)
        )

    if request.eager:
        answers = []
        for row, valid in enumerate(is_valid(rows)):
            answers.append(to_host(answer(row, case_at(rows, row))) if valid else None)
            request.progress((row + 1) / count)
        stacked = _stacked(answers, request)
    else:
        stacked = lax.map(lambda pair: answer(*pair), (jnp.arange(count), rows))
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), stacked)


def _stacked(answers: list[Posterior | None], request: Request) -> Posterior:
    methods = (
        "+".join(sorted({answer.method for answer in answers if answer is not None})) or "none"
    )
    nan, blank = np.float64(np.nan), np.full(sum(request.targets.sizes), np.nan)
    invalid = Posterior(
        nan,
        nan,
        nan,
        np.int32(0),
        np.int32(Status.INVALID_INPUT),
        nan,
        blank,
        blank,
        request.targets,
        methods,
    )
    rows = [invalid if answer is None else answer for answer in answers]
    has_bounds = all(row.log_upper_bound is not None for row in rows)
    alike = [
        dataclasses.replace(
            row, method=methods, log_upper_bound=row.log_upper_bound if has_bounds else None
        )
        for row in rows
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *alike)
