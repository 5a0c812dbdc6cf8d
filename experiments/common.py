"""What the benchmarks and studies share: the corpus, timing, and printing tables."""

import gzip
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

CORPUS = Path(os.environ.get("JAXBN_CORPUS", Path(__file__).parents[2] / "shared" / "corpus"))

_scratch = tempfile.TemporaryDirectory()


def network_path(name: str) -> Path:
    path = CORPUS / "bnlearn" / f"{name}.bif.gz"
    if not path.exists():
        sys.exit(f"{path} is missing. Set JAXBN_CORPUS: see docs/benchmarks.md.")
    return path


def unzipped(name: str) -> str:
    """A plain copy of a network file, since the peers do not read gzip."""
    path = Path(_scratch.name, f"{name}.bif")
    path.write_bytes(gzip.decompress(network_path(name).read_bytes()))
    return str(path)


def case_networks() -> list[str]:
    return sorted(path.stem for path in CORPUS.glob("cases/*.json"))


def cases(name: str) -> dict[str, dict[str, Any]]:
    """A network's light, typical and unlikely cases, with their exact answers."""
    return {
        case["kind"]: case for case in json.loads((CORPUS / "cases" / f"{name}.json").read_text())
    }


def worst_error(marginals: Any, expected: dict[str, list[float]]) -> float:
    return max(
        abs(p - q)
        for name in expected
        for p, q in zip(np.asarray(marginals[name]).tolist(), expected[name], strict=True)
    )


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    return min(timed(work)[0] for _ in range(repeats))


def with_range(ratios: np.ndarray, digits: int = 1) -> str:
    median, low, high = (f"{its:,.{digits}f}" for its in np.quantile(ratios, [0.5, 0, 1]))
    return f"{median} ({low} to {high})"


def environment() -> dict[str, str]:
    """In which any Python finds these scripts."""
    paths = filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])])
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def in_new_process(script: str, *arguments: object, python: str = sys.executable) -> Any:
    """Run a script afresh, and return the JSON on its last line."""
    command = [python, script, *map(str, arguments)]
    return json.loads(
        subprocess.check_output(command, text=True, env=environment()).splitlines()[-1]
    )


def peak_megabytes() -> float:
    """This process's own peak. On Linux, `ru_maxrss` would start from its parent's."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def print_machine(*packages: str) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", *packages))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, printed a row at a time."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)
    print()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
