"""Counting what XLA compiles."""

import contextlib

import jax

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: _events.append(event))


@contextlib.contextmanager
def assert_compiles(expected):
    _events.clear()
    yield
    assert sum(event.endswith("backend_compile_duration") for event in _events) == expected
