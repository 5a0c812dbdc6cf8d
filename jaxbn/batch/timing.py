"""Timing a piece of work, with JAX's tracing and compiling apart."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timed(NamedTuple):
    result: Any
    compile_seconds: float
    run_seconds: float


def timed(work: Callable[[], Any]) -> Timed:
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    try:
        began = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds = time.perf_counter() - began
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)
    compiling = reached = 0.0
    for start, end in sorted(spans):  # they overlap, since traces nest
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return Timed(result, compiling, max(seconds - compiling, 0))
