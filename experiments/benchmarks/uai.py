"""The command line, with default settings, on UAI 2014 instances with published solutions."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from experiments import common


def numbers(path: object) -> np.ndarray:
    return np.array(Path(str(path)).read_text().split()[1:], float)


def solve(path: Path) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        outputs = [
            word for name in ("MAR", "PR", "json") for word in ("--out", f"{folder}/a.{name}")
        ]
        command = [
            sys.executable,
            "-m",
            "jaxbn",
            "query",
            path,
            "--evidence-file",
            f"{path}.evid",
            *outputs,
        ]
        began = time.perf_counter()
        with subprocess.Popen(command, env={**os.environ, "XDG_CACHE_HOME": folder}) as process:
            usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - began
        answer = json.loads(Path(folder, "a.json").read_text())
        errors = [
            np.abs(numbers(f"{folder}/a.{task}") - numbers(f"{path}.{task}")).max()
            for task in ("PR", "MAR")
        ]
    return [path.stem, answer["method"], answer["status"], *errors, seconds, usage.ru_maxrss / 1024]


if __name__ == "__main__":
    common.print_machine()
    header = [
        "instance",
        "method",
        "status",
        "log10 Z error",
        "marginal error",
        "seconds",
        "peak MB",
    ]
    common.print_table(header, map(solve, sorted(common.CORPUS.glob("uai/*.uai"))))
