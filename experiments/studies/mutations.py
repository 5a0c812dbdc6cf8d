"""Breaks each estimator on purpose, in a copy of the checkout, and checks that a test then fails.

Usage: python -m experiments.studies.mutations [NUMBER]...
"""

import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from experiments import common

ROOT = Path(__file__).parents[2]
MUTATIONS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())["mutation"]


def outcome(number: int) -> list[object]:
    mutation = MUTATIONS[number]
    with tempfile.TemporaryDirectory() as folder:
        for part in ("jaxbn", "tests"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        source = Path(folder, "jaxbn", mutation["file"])
        if (text := source.read_text()).count(mutation["old"]) != 1:
            return [number, mutation["file"], "OUT OF DATE", ""]
        source.write_text(text.replace(mutation["old"], mutation["new"]))
        chosen = [f"tests/{mutation['tests']}.py", "-k", mutation.get("named", "")]
        options = ["-x", "-q", "--tb=no", "-o", f"cache_dir={ROOT / '.pytest_cache'}"]
        command = [sys.executable, "-m", "pytest", *chosen, *options]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    failures = [line for line in run.stdout.splitlines() if line.startswith("FAILED")]
    first = failures[0].partition("::")[2] if failures else ""
    return [number, mutation["file"], "caught" if failures else "SURVIVED", first]


if __name__ == "__main__":
    numbers, rows = list(map(int, sys.argv[1:])) or range(len(MUTATIONS)), []
    with ThreadPoolExecutor(2) as pool:
        results = (rows.append(row) or row for row in pool.map(outcome, numbers))
        common.print_table(["", "file", "outcome", "by"], results)
    sys.exit(any(row[2] != "caught" for row in rows))
