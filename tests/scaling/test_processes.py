"""Real processes on loopback, and runs that are killed."""

import csv
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from jaxbn.cli.main import commands
from tests.scaling.calls import CALLS
from tests.scaling.one_process import NAMES, figures

pytestmark = pytest.mark.slow

PATIENCE = 240  # seconds; only a hang comes near it
SWEEP = """
memory_mb = 0.02
seeds = 150
[[query]]
networks = ["fire_alarm"]
evidence = [{ smoke = "yes" }, { report = "yes" }]
targets = ["fire"]
methods = ["likelihood_weighting"]
num_samples = 300_000
"""


@pytest.fixture
def start():
    started = []

    def process(*words):
        command, pipe = [sys.executable, "-m", *map(str, words)], subprocess.PIPE
        environment = os.environ | {"JAX_PLATFORMS": "cpu"}
        root = Path(__file__).parents[2]
        started.append(
            subprocess.Popen(
                command, stdout=pipe, stderr=pipe, text=True, cwd=root, env=environment
            )
        )
        return started[-1]

    yield process
    for one in started:
        one.kill()
        one.communicate()


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def finished(process):
    output, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, errors
    return output


@pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")
def test_two_processes_give_the_answer_of_one(key, start):
    port = free_port()
    processes = [start("tests.scaling.one_process", port, number) for number in range(2)]
    expected = {name: figures(CALLS[name](key)) for name in NAMES}
    first, second = (finished(process).splitlines()[-1] for process in processes)
    assert first == second
    for name, found in json.loads(first)["answers"].items():
        for one, other in zip(found, expected[name], strict=True):
            np.testing.assert_allclose(one, other, rtol=2e-5, atol=2e-6)


def test_a_run_survives_a_lost_process_and_a_kill_with_the_same_estimates(tmp_path, start):
    config, broken, whole = tmp_path / "sweep.toml", tmp_path / "broken", tmp_path / "whole"
    config.write_text(SWEEP)
    command, journal = ["run", str(config), "--out"], broken / "journal.jsonl"

    def pieces():
        return journal.read_bytes().count(b"\n") if journal.exists() else 0

    def kill_part_way(process):
        before, deadline = pieces(), time.monotonic() + PATIENCE
        while pieces() < before + 3:
            assert process.poll() is None, process.communicate()[1]
            assert time.monotonic() < deadline
            time.sleep(0.01)
        process.kill()
        process.wait()

    def pair():
        flags = ["--coordinator", f"127.0.0.1:{free_port()}", "--processes", 2, "--process-id"]
        return [start("jaxbn", *command, broken, *flags, number) for number in range(2)]

    survivor, lost = pair()
    kill_part_way(lost)
    errors = survivor.communicate(timeout=PATIENCE)[1]
    assert (survivor.returncode, "Traceback" in errors) == (4, False), errors
    assert "Another process of this run has stopped" in errors
    kill_part_way(start("jaxbn", *command, broken))
    assert pieces() < 150
    resumed = pair()
    assert CliRunner().invoke(commands, [*command, str(whole)]).exit_code == 0
    assert ["300/300" in finished(process) for process in resumed] == [True, False]
    assert (broken / "estimates.csv").read_bytes() == (whole / "estimates.csv").read_bytes()
    assert sum(len(json.loads(line)) for line in journal.read_text().splitlines()) == 300
    statuses = {
        row["status"] for row in csv.DictReader((broken / "results.csv").read_text().splitlines())
    }
    assert statuses == {"ok"}
