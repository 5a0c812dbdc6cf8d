"""Running independent pieces of compiled work on every CPU core.

XLA spreads a single array operation over cores, which pays badly for loops of small operations.
Whole pieces on separate threads scale far better, since compiled code releases the GIL.
"""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jaxlib

Task = TypeVar("Task")
Result = TypeVar("Result")

_FAULTY_REDUCTIONS = ("0.10.2", "0.11.0")  # of jaxlib; see `arrays.folded`


@functools.cache
def outermost_jit(
    function: Callable[..., Any],
    *static_argnames: str,
    one_core: bool = True,
    guard_reductions: bool = False,
) -> Callable[..., Any]:
    """`jax.jit` with our options for the CPU compiler. It cannot be called inside another `jit`."""
    options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if one_core else {}
    if guard_reductions and jaxlib.__version__ in _FAULTY_REDUCTIONS:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(
        function, static_argnames=static_argnames, compiler_options=options if on_cpu else None
    )


def splits_evenly(length: int) -> bool:
    """Whether XLA can share a loop among the cores. With a remainder it is no longer vectorised."""
    return all(length % parts == 0 for parts in range(2, num_workers() + 1))


def num_workers() -> int:
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    work: Callable[[Task], Result], tasks: Iterable[Task]
) -> Generator[Result, None, None]:
    """`map(work, tasks)` on all cores, in order. Closing the generator drops the rest."""
    # JAX's settings can be local to a thread.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def work_like_the_caller(task: Task) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(work(task))

    workers, waiting = num_workers(), iter(tasks)
    pool = ThreadPoolExecutor(workers)
    try:
        ahead = itertools.islice(waiting, 2 * workers)
        running = collections.deque(pool.submit(work_like_the_caller, task) for task in ahead)
        while running:
            yield running.popleft().result()
            running.extend(
                pool.submit(work_like_the_caller, task) for task in itertools.islice(waiting, 1)
            )
    finally:
        pool.shutdown(cancel_futures=True)
