"""Running independent pieces of compiled work on every CPU core, or on a mesh of devices.

XLA spreads a single array operation over cores, which pays badly for loops of small operations.
Whole pieces on separate threads scale far better, since compiled code releases the GIL.
"""

import collections
import functools
import itertools
import operator
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
from jax.sharding import Mesh

from jaxbn.core.arrays import to_device
from jaxbn.core.devices import copied_to, gathered, one_each
from jaxbn.core.modes import in_standard_modes, on_cpu, thread_settings, with_thread_settings

Task = TypeVar("Task")
Result = TypeVar("Result")

_FAULTY_REDUCTIONS = ("0.10.2", "0.11.0")  # of jaxlib; see `arrays.folded`


@functools.cache
def outermost_jit(
    function: Callable[..., Any],
    *static_argnames: str,
    one_core: bool = True,
    guard_reductions: bool = False,
    wide: bool = True,
) -> Callable[..., Any]:
    """`jax.jit` with our options for the CPU compiler. It cannot be called inside another `jit`."""
    options = compiler_options(one_core, guard_reductions, wide)
    return jax.jit(function, static_argnames=static_argnames, compiler_options=options)


def compiler_options(
    one_core: bool, guard_reductions: bool, wide: bool = True
) -> dict[str, Any] | None:
    options: dict[str, Any] = (
        {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if one_core else {}
    )
    if wide:  # where a CPU has them, 512-bit vectors make random words twice as fast
        options["xla_cpu_prefer_vector_width"] = 512
    if guard_reductions and jaxlib.__version__ in _FAULTY_REDUCTIONS:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    return options if on_cpu() else None


def splits_evenly(length: int) -> bool:
    """Whether XLA can share a loop among the cores. With a remainder it is no longer vectorised."""
    return all(length % parts == 0 for parts in range(2, num_workers() + 1))


def num_workers() -> int:
    return num_cores() if on_cpu() else 1


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_parallel(
    work: Callable[[Task], Result], tasks: Iterable[Task]
) -> Generator[Result, None, None]:
    """`map(work, tasks)` on all cores, in order. Closing the generator drops the rest."""
    settings = thread_settings()

    @in_standard_modes
    def work_like_the_caller(task: Task) -> Result:
        with with_thread_settings(settings):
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


class Workers:
    """`work(piece, *shared)` for many pieces of one shape, compiled on construction.

    Threads take the pieces, or with a mesh its devices do, in rounds of one each. The `idle` piece
    is one that costs little. If there is none, the first pieces compile.
    """

    def __init__(
        self,
        work: Callable[..., Any],
        shared: tuple[Any, ...],
        mesh: Mesh | None,
        idle: Any,
        *,
        guard_reductions: bool = False,
        threads: bool = True,
    ) -> None:
        self._mesh, self._idle, self._map = mesh, idle, in_parallel if threads else map
        self._shared = to_device(shared) if mesh is None else copied_to(mesh, shared)
        compiled = outermost_jit(_run, "work", "mesh", guard_reductions=guard_reductions)
        self._run = functools.partial(compiled, work=work, mesh=mesh)
        if idle is not None:
            jax.block_until_ready(self._start([idle]))

    def rounds(self, pieces: Iterable[Any]) -> Generator[list[Any], None, None]:
        """The results on the host, in order, and in the groups in which they arrive."""
        if self._mesh is None:
            yield from self._map(lambda piece: [_fetched(self._start([piece]))], pieces)
            return
        waiting, running = iter(pieces), collections.deque[tuple[int, Any]]()
        while True:
            # A round ahead, so that the devices work while the host merges.
            while len(running) < 2 and (group := list(itertools.islice(waiting, self._mesh.size))):
                running.append((len(group), self._start(group)))
            if not running:
                return
            count, stacked = _fetched(running.popleft())
            yield [jax.tree.map(operator.itemgetter(row), stacked) for row in range(count)]

    def _start(self, group: list[Any]) -> Any:
        if self._mesh is None:
            return self._run(group[0], self._shared)
        filling = group[-1] if self._idle is None else self._idle
        group = [*group, *[filling] * (self._mesh.size - len(group))]
        return self._run(jax.tree.map(lambda *leaves: np.stack(leaves), *group), self._shared)


def _fetched(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def _run(
    pieces: Any,
    shared: tuple[Any, ...],
    work: Callable[..., Any],
    mesh: Mesh | None,
) -> Any:
    if mesh is None:
        return work(pieces, *shared)
    results = one_each(mesh, work, pieces, *shared)
    # One process can read all of its devices, which then need not wait for each other.
    return gathered(mesh, results) if mesh.is_multi_process else results
