"""Compiling for an NVIDIA GPU on a machine that has none, and reading what the compiler made."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies


class Card(NamedTuple):
    capability: int
    cores: int
    lanes: int  # float32 units in a core
    gigahertz: float
    shared_kib: int  # in a core
    cache_mib: int
    gigabytes_a_second: int


# The 80 GB SXM models.
CARDS = {
    "H100": Card(9, 132, 128, 1.98, 228, 50, 3352),
    "A100": Card(8, 108, 64, 1.41, 164, 40, 2039),
}

_LAUNCHING = {"fusion", "custom-call", "copy", "sort"}
_BITS = {"pred": 8, "bf16": 16}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%([\w.-]+) = (.*?) ([a-z-]+)\((.*)")


class Region(NamedTuple):
    """The entry, a loop's body or one branch."""

    kind: str
    turns: int | None  # of a loop, if the compiler knows them
    kernels: list[str]  # its own launches, without those of `inner`
    num_bytes: int  # that those write
    inner: list[list["Region"]]  # each loop or call, and each set of branches

    def launches(self) -> int:
        """For one pass. A loop of unknown length counts once, and a branch as its longer side."""
        return len(self.kernels) + self._within(Region.launches)

    def bytes_written(self) -> int:
        return self.num_bytes + self._within(Region.bytes_written)

    def waits(self) -> int:
        """The host must read a value before a branch, or a turn of a loop of unknown length."""
        own = sum(its[0].kind == "branch" or its[0].turns is None for its in self.inner)
        return own + self._within(Region.waits)

    def loops(self) -> Iterator["Region"]:
        for regions in self.inner:
            for region in regions:
                yield from [region] * (region.kind == "loop")
                yield from region.loops()

    def _within(self, measure: Callable[["Region"], int]) -> int:
        return sum(max((one.turns or 1) * measure(one) for one in its) for its in self.inner)


def compiled(card: Card, function: Callable[..., Any], *arguments: Any) -> Any:
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_description(card), topology="1x1x1"
    )
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])

    def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype, sharding=device)

    return jax.jit(function).lower(*jax.tree.map(abstract, arguments)).compile()


def _description(card: Card) -> str:
    """XLA's `GpuTargetConfigProto`, as text."""
    facts = {
        "core_count": card.cores,
        "fpus_per_core": card.lanes,
        "clock_rate_ghz": card.gigahertz,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_block_optin": (card.shared_kib - 1) * 1024,
        "shared_memory_per_core": card.shared_kib * 1024,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "memory_bandwidth": card.gigabytes_a_second * 10**9,
        "l2_cache_size": card.cache_mib * 2**20,
        "device_memory_size": 80 * 10**9,
    }
    device = " ".join(f"{name}: {value}" for name, value in facts.items())
    return (
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 7 } '
        "runtime_version { major: 13 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: {card.capability} }} {device} }}"
    )


def regions_of(module: str) -> Region:
    """From the text of an optimised HLO module."""
    bodies: dict[str, list[str]] = {}
    for line in module.splitlines():
        if head := re.fullmatch(r"(ENTRY )?%([\w.-]+) \(.*\{", line):
            lines = bodies["ENTRY" if head[1] else head[2]] = []
        elif bodies and line.startswith("  "):
            lines.append(line)

    def region(kind: str, turns: int | None, name: str) -> Region:
        kernels, num_bytes, inner = [], 0, []
        for match in filter(None, map(_INSTRUCTION.match, bodies[name])):
            own, shape, operation, rest = match.groups()
            if operation in _LAUNCHING:
                kernels.append(own)
                num_bytes += _bytes_in(shape)
            elif operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                count = int(known[1]) if known else None
                inner.append([region("loop", count, *re.findall(r"body=%([\w.-]+)", rest))])
            elif operation == "conditional":
                listed = re.findall(r"_computations?=(\{[^}]*\}|%[\w.-]+)", rest)
                names = re.findall(r"%([\w.-]+)", " ".join(listed))
                inner.append([region("branch", 1, its) for its in names])
            elif operation == "call":
                inner.append([region("call", 1, *re.findall(r"to_apply=%([\w.-]+)", rest))])
        return Region(kind, turns, kernels, num_bytes, inner)

    return region("entry", 1, "ENTRY")


def _bytes_in(shape: str) -> int:
    return sum(
        int(np.prod([int(size) for size in sizes.split(",") if size]))
        * (_BITS.get(kind) or int(kind[1:]))
        // 8
        for kind, sizes in re.findall(r"\b(pred|bf16|[suf]\d+)\[([\d,]*)\]", shape)
    )
