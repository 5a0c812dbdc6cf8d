import csv
import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import jaxbn
from jaxbn.cli.main import commands
from tests import reference
from tests.reference import assert_within

AWKWARD = """
variable "[bold]a=b" { type discrete [4] { ">=7.5", "=1+1", "x,y", "\x1b[2J" }; }
probability ("[bold]a=b") { table 0.1 0.2 0.3 0.4; }
"""
WEIGHTED = ["--method", "likelihood_weighting"]


def run(*words):
    return CliRunner().invoke(commands, [str(word) for word in words], catch_exceptions=False)


@pytest.fixture
def awkward(tmp_path):
    (tmp_path / "odd.bif").write_text(AWKWARD)
    return tmp_path / "odd.bif"


def test_json_answer():
    result = run(
        "query",
        "fire_alarm",
        "-e",
        "smoke=yes",
        "-t",
        "fire",
        *WEIGHTED,
        "--samples",
        "1e6",
        "--json",
    )
    answer = json.loads(result.stdout)
    assert (result.exit_code, result.stderr, list(answer["marginals"])) == (0, "", ["fire"])
    assert_within(
        answer["marginals"]["fire"]["yes"],
        answer["stderr"]["fire"]["yes"],
        0.47619,
        stderr_below=0.003,
    )
    assert_within(answer["log_evidence"], answer["log_evidence_stderr"], np.log(0.0189))
    assert (answer["num_samples"], answer["method"], answer["status"]) == (
        10**6,
        "likelihood_weighting",
        "ok",
    )


def test_sets_likelihoods_and_interventions():
    words = ["-e", "grade = A, B", "--likelihood", "sat=1,3", "--do", "difficulty=hard"]
    answer = json.loads(run("query", "student", *words, "--json").stdout)
    net = jaxbn.example("student").do(difficulty="hard")
    expected = reference.marginal(net, {"grade": {"A", "B"}, "sat": [1, 3]}, "letter")[0]
    assert_within(
        answer["marginals"]["letter"]["weak"], answer["stderr"]["letter"]["weak"], expected
    )


def test_names_stay_text(awkward):
    for command in ("query", "info"):
        shown = run(command, awkward).stdout
        assert "[bold]a=b" in shown
        assert "\\x1b[2J" in shown
    for state, chance in ((">=7.5", 0.1), ("x,y", 0.3)):
        answer = json.loads(run("query", awkward, "-e", f"[bold]a=b={state}", "--json").stdout)
        assert answer["log_evidence"] == pytest.approx(np.log(chance))
    rows = list(csv.reader(io.StringIO(run("sample", awkward).stdout)))
    assert {row[0] for row in rows[1:]} == {">=7.5", "'=1+1", "x,y", "\x1b[2J"}


def test_the_table_has_bars_and_a_warning_goes_to_standard_error():
    result = run("query", "student", "-e", "letter=weak", *WEIGHTED, "--samples", 20)
    assert (result.exit_code, result.stderr.count("Warning: UNRELIABLE")) == (0, 1)
    assert all(part in result.stdout for part in ("█", "observed", "status UNRELIABLE"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["query", "nowhere.bif"], "nowhere.bif: there is no such file"),
        (["info", "."], "cannot be read"),
        (["query", "asia", "-e", "smoke"], "NAME=STATE"),
        (["query", "asia", "-e", "smoke=maybe"], "'no', 'yes'"),
        (["query", "asia", "-e", "smok=yes"], "no variable 'smok'"),
        (["query", "asia", "-e", "smoke=yes", "-e", "smoke=no"], "given twice"),
        (["query", "asia", "--likelihood", "smoke=a,b"], "must be numbers"),
        (["query", "asia", "-t", "cancer"], "no variable 'cancer'"),
        (["query", "asia", "--samples", "0"], "whole number"),
        (["query", "asia", "--samples", "nan"], "whole number"),
        (["query", "asia", "--samples", "1e12"], "limit"),
        (["sample", "asia", "-e", "smoke=maybe"], "'no', 'yes'"),
        (["sample", "asia", "--out", "no/such/folder.csv"], "cannot be written"),
    ],
)
def test_bad_input(words, message):
    result = run(*words)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_impossible_evidence_exits_with_3_and_keeps_the_old_file(tmp_path):
    impossible = ["asia", "-e", "tub=yes", "-e", "either=no"]
    result = run("query", *impossible, "--json")
    assert (result.exit_code, json.loads(result.stdout)["status"]) == (3, "no_weight")
    out = tmp_path / "draws.csv"
    out.write_text("precious")
    for method in ("likelihood_weighting", "rejection"):
        assert run("sample", *impossible, "--method", method, "--out", out).exit_code == 3
    assert (out.read_text(), list(tmp_path.iterdir())) == ("precious", [out])


@pytest.mark.parametrize(
    ("method", "sampler"),
    [("likelihood_weighting", jaxbn.likelihood_weighting), ("rejection", jaxbn.rejection_sample)],
)
def test_streamed_csv_holds_the_librarys_draws(key, tmp_path, method, sampler):
    out = tmp_path / "draws.csv"
    run(
        "sample",
        "student",
        "-e",
        "letter=weak",
        "--method",
        method,
        "--samples",
        20_001,
        "--out",
        out,
    )
    rows = list(csv.DictReader(io.StringIO(out.read_text())))
    draws = sampler(key, jaxbn.example("student"), {"letter": "weak"}, num_samples=20_001)
    assert [row["grade"] for row in rows] == draws.labels("grade").tolist()
    np.testing.assert_allclose(
        [float(row.get("_log_weight", 0)) for row in rows], draws.log_weights, rtol=1e-6
    )


def test_info():
    answer = json.loads(run("info", "student", "--json").stdout)
    assert answer["variables"]["grade"] == {
        "states": ["A", "B", "C"],
        "parents": ["intelligence", "difficulty"],
    }
    assert (answer["num_arcs"], answer["num_table_entries"]) == (4, 26)


@pytest.mark.slow
def test_a_repeated_command_reuses_compiled_code(tmp_path):
    command = [sys.executable, "-m", "jaxbn", "query", "asia", *WEIGHTED]
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "PYTHONIOENCODING": "ascii"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    runs = []
    for _ in range(2):
        result = subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True
        )
        runs.append((result.stdout, sorted(tmp_path.glob("jaxbn/*"))))
    assert runs[0] == runs[1]
    assert "###" in runs[0][0]
    assert runs[0][1]


def test_importing_changes_no_jax_setting():
    script = (
        "import jax; old = dict(jax.config.values); import jaxbn; print(old == jax.config.values)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "True"


def test_gibbs_shows_its_answer_and_refuses_a_file_of_p_e(tmp_path):
    words = "query", "asia", "-e", "xray=yes", "--method", "gibbs"
    shown, refused = run(*words), run(*words, "--out", tmp_path / "a.PR")
    assert (shown.exit_code, "log P(e)" in shown.output, "lung" in shown.output) == (0, False, True)
    assert refused.exit_code != 0
    assert not (tmp_path / "a.PR").exists()
