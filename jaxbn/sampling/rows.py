"""Answering a batch one case at a time, for methods that build a proposal for each."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import lax

from jaxbn.core.arrays import Array, as_batch, as_rows, to_host
from jaxbn.core.random_bits import stream_key
from jaxbn.core.status import Status
from jaxbn.model.evidence import Evidence, case_at, is_valid
from jaxbn.sampling.job import numbered_streams
from jaxbn.sampling.posterior import Posterior
from jaxbn.sampling.request import Request, no_progress


def row_by_row(request: Request, method: Callable[[Request], Posterior]) -> Posterior:
    shape = request.evidence.batch_shape
    if not shape:
        return method(request)
    count = math.prod(shape)
    streams = numbered_streams(shape) if request.streams is None else request.streams
    streams, rows = as_rows((streams, request.evidence), shape)
    time_limit = request.time_limit and request.time_limit / count
    each = request._replace(progress=no_progress, time_limit=time_limit, streams=None)

    def answer(stream: Array, case: Evidence) -> Posterior:
        return method(each._replace(key=stream_key(request.key, stream), evidence=case))

    if not request.eager:
        return as_batch(lax.map(lambda pair: answer(*pair), (streams, rows)), shape)
    answers = []
    for row, valid in enumerate(is_valid(rows)):
        answers.append(to_host(answer(streams[row], case_at(rows, row))) if valid else None)
        request.progress((row + 1) / count)
    return as_batch(_stacked(answers, request), shape)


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
