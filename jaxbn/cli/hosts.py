"""Which devices a command uses, and joining several processes through `jax.distributed`."""

import contextlib
import os
import sys
from collections.abc import Iterator

import jax
from jax.sharding import Mesh

from jaxbn.cli import terminal
from jaxbn.core.errors import JaxbnError, quoted
from jaxbn.core.workers import num_cores

_SECONDS_TO_JOIN = 300
_SECONDS_UNHEARD = 60  # after which a process counts as lost


def accelerator_mesh() -> Mesh | None:
    """All accelerators, if there are several. A query on the CPU uses every core without one."""
    return None if jax.default_backend() == "cpu" else full_mesh()


def full_mesh() -> Mesh | None:
    return Mesh(jax.devices(), ("devices",)) if jax.device_count() > 1 else None


def make_each_core_a_device() -> None:
    is_chosen = jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    if not is_chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):  # JAX has started already
            jax.config.update("jax_num_cpu_devices", num_cores())


@contextlib.contextmanager
def joined(
    coordinator: str | None, num_processes: int | None, process_id: int | None, slurm: bool
) -> Iterator[None]:
    by_hand = [value is not None for value in (coordinator, num_processes, process_id)]
    if not slurm and not any(by_hand):
        yield
        return
    if slurm and "SLURM_STEP_NODELIST" not in os.environ:
        raise JaxbnError("--slurm needs the command to be started by srun.")
    if not slurm and not all(by_hand):
        raise JaxbnError("Give --coordinator, --processes and --process-id together.")
    host, _, port = (coordinator or "host:1").rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise JaxbnError(f"--coordinator is HOST:PORT, not {quoted(coordinator)}.")
    if process_id is not None and num_processes is not None and process_id >= num_processes:
        raise JaxbnError(f"--process-id counts from 0, so it must be below {num_processes}.")
    # JAX 0.12 pairs up CPU collectives only if they were compiled from the same lines of Python.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        cluster_detection_method="slurm" if slurm else "deactivate",
        coordinator_bind_address=coordinator if host in ("localhost", "127.0.0.1") else None,
        initialization_timeout=_SECONDS_TO_JOIN,
        heartbeat_timeout_seconds=_SECONDS_UNHEARD,
    )
    try:
        yield
    except (JaxbnError, KeyboardInterrupt) as error:
        terminal.notice("Error", str(error) or "Interrupted.")
        sys.stdout.flush()
        # An ordinary exit would wait for the other processes, which are gone or waiting for us.
        os._exit(terminal.exit_status(error))
