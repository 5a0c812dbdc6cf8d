import csv
import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import jaxbn
from jaxbn.batch.exact_filters import exact_filter
from jaxbn.batch.query_study import QueryStudy
from jaxbn.cli.main import commands
from jaxbn.formats.filter_config import Series
from tests.filtering import known

HERE, CONFIGS = Path(__file__).parent, Path(__file__).parents[2] / "configs"
QUERIES = """
seeds = [3, 4000000000]
[[query]]
name = "=cmd"
networks = ["fire_alarm"]
evidence = [{ smoke = "yes" }, { report = "yes" }, { leaving = ["yes"], alarm = [1, 3] }]
targets = ["fire"]
methods = ["exact", "likelihood_weighting", "epis_bn"]
num_samples = 30_000
"""
CASES = [{"smoke": "yes"}, {"report": "yes"}, {"leaving": {"yes"}, "alarm": [1, 3]}]
EXACT = '[[query]]\nnetworks = "asia"\nmethods = "exact"\n'
WALK = """
[[filter]]
data = ["long.csv", "short.csv"]
num_particles = 2000
seeds = 2
[[filter.models]]
model = "linear_gaussian"
parameters = { initial_mean = 0, initial_cov = 1, transition_matrix = 1, transition_cov = 1, \
observation_matrix = 1, observation_cov = 1 }
"""


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # so that tests share compiled code


def run(config, *words, out="out"):
    Path("sweep.toml").write_text(config)
    arguments = ["run", "sweep.toml", "--out", out, *words]
    return CliRunner().invoke(commands, arguments, catch_exceptions=False)


def table(name, out="out"):
    return list(csv.DictReader(Path(out, f"{name}.csv").read_text().splitlines()))


@pytest.mark.slow
def test_each_row_is_the_public_query_measured_against_the_exact_answer(fire):
    assert run(QUERIES).exit_code == 0
    rows, estimates = table("results"), table("estimates")
    assert len(rows) == 3 + 2 * 3 * 2
    assert {(row["sweep"], row["status"], row["format_version"]) for row in rows} == {
        ("'=cmd", "ok", "1")
    }
    exact = jaxbn.query(jax.random.key(0), fire, CASES)
    assert float(rows[0]["exact_log_evidence"]) == pytest.approx(np.log(0.0189))
    for row, estimate in list(zip(rows, estimates[1::2], strict=True))[3:]:
        key, case = jax.random.fold_in(jax.random.key(0), int(row["seed"])), int(row["case"])
        post = jaxbn.query(
            key, fire, CASES, targets="fire", method=row["method"], num_samples=30_000
        )
        error, stderr = abs(post["fire"] - exact["fire"])[case, 1], post.stderr["fire"][case, 1]
        found = [row[name] for name in ("log_evidence", "ess", "max_error", "max_z")]
        expected = [post.log_evidence[case], post.ess[case], error, error / stderr]
        np.testing.assert_allclose(np.float64(found), expected, rtol=2e-3)
        assert float(estimate["estimate"]) == pytest.approx(post["fire"][case, 1].item(), rel=1e-5)
        assert float(row["coverage"]) == (error <= 1.96 * stderr)
    errors = np.float64([row["rms_error"] for row in rows[3:9]])
    summary = table("summary")[1]
    assert float(summary["rms_error"]) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    assert float(summary["compile_seconds"]) > 0
    assert Path("out/plot-1.png").read_bytes().startswith(b"\x89PNG")
    again = jaxbn.load_cases("out/cases.jsonl", fire).evidence
    np.testing.assert_allclose(jaxbn.query(key, fire, again)["fire"], exact["fire"], rtol=1e-6)


@pytest.mark.slow
def test_a_torn_journal_resumes_with_nothing_lost_or_repeated_whatever_the_budget(monkeypatch):
    run(QUERIES, out="whole")
    shutil.copytree("whole", "out")
    lines = Path("out/journal.jsonl").read_bytes().splitlines(keepends=True)
    Path("out/journal.jsonl").write_bytes(lines[0] + lines[1][:-40])
    made, original = [], QueryStudy.run
    monkeypatch.setattr(
        QueryStudy, "run", lambda *given: made.append(len(given[2])) or original(*given)
    )
    assert "3 of 15" in run("memory_mb = 0.02 # tiny\n" + QUERIES).stderr
    assert (sum(made), max(made)) == (12, 2)
    assert table("estimates") == table("estimates", "whole")
    before = Path("out/results.csv").read_bytes()
    run(QUERIES)
    assert (sum(made), Path("out/results.csv").read_bytes()) == (12, before)


def test_a_failing_cell_or_case_leaves_the_others_and_is_tried_again(monkeypatch):
    Path("asia.csv").write_text("tub,either\nyes,yes\nyes,no\nmaybe,no\n")
    config = EXACT + 'evidence_file = "{network}.csv"\nmax_table_size = [1, 1000]\n'
    with monkeypatch.context() as patch:
        patch.setattr(QueryStudy, "run", lambda *_: 1 / 0)
        assert run(config).exit_code == 2
    assert "ZeroDivisionError" in table("results")[0]["message"]
    result, rows = run(config), table("results")
    assert result.exit_code == 0
    assert "runs failed" in result.stderr
    assert [rows[0]["status"], *(row["status"] for row in rows[3:])] == [
        "failed",
        "ok",
        "no_weight",
        "invalid_input",
    ]
    assert "max_table_size" in rows[0]["message"]
    assert "line 4" in rows[5]["message"]


def test_a_changed_config_or_file_is_never_mixed_into_old_results():
    Path("cases.csv").write_text("xray\nyes\n")
    config = EXACT + 'evidence_file = "cases.csv"\n'
    run(config)
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    Path("cases.csv").write_text("xray\r\nyes\r\n", encoding="utf-16")
    assert run("# only saved another way\n" + config).exit_code == 0
    assert "setting query 1 targets changed" in run(config + 'targets = "lung"').stderr
    Path("cases.csv").write_text("xray\nno\n")
    assert "file cases.csv changed" in run(config).stderr
    assert before == {path: path.read_bytes() for path in Path("out").iterdir()}


def test_a_folder_that_is_someone_elses_or_in_use_is_left_alone():
    Path("mine").mkdir()
    Path("mine/results.csv").write_text("precious")
    assert "would be overwritten" in run(EXACT, out="mine").stderr
    assert [path.read_text() for path in Path("mine").iterdir()] == ["precious"]
    run(EXACT)
    if sys.platform != "win32":
        import fcntl

        with open("out/journal.jsonl") as journal:
            fcntl.flock(journal, fcntl.LOCK_EX)
            assert "Another run" in run(EXACT).stderr


def test_results_of_format_version_1_open_whole():
    shutil.copytree(HERE / "results_v1", "out")
    stored = table("results")
    Path("out/results.csv").unlink()
    result = run(Path("out/sweep.toml").read_text())
    assert (result.exit_code, table("results")) == (0, stored)
    manifest = json.loads(Path("out/experiment.json").read_text())
    Path("out/experiment.json").write_text(json.dumps(manifest | {"version": 99}))
    assert "version 99" in run(Path("out/sweep.toml").read_text()).stderr


def test_generated_cases_show_so_many_of_the_chosen_variables_and_are_possible():
    run(EXACT + 'generate = { num_cases = 20, observed = 2, among = ["tub", "either", "dysp"] }')
    lines = Path("out/cases.jsonl").read_text().splitlines()
    shown = {tuple(json.loads(line)["evidence"]) for line in lines}
    assert shown == {("tub", "either"), ("tub", "dysp"), ("either", "dysp")}
    assert [row["status"] for row in table("results")] == ["ok"] * 20


@pytest.mark.slow
def test_filter_rows_are_the_public_filter_measured_against_kalman():
    Path("long.csv").write_text("y\n1\nNA\n2\n")
    Path("short.csv").write_text("y\n1\n2\n")
    assert run(WALK).exit_code == 0
    rows = table("results")
    exact = [float(row["exact_log_evidence"]) for row in rows]
    np.testing.assert_allclose(exact, [-3.382261] * 2 + [-3.342596] * 2, rtol=1e-6)
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 0), 1)
    alone = jaxbn.particle_filter(key, known.linear_walk(), [1.0, 2.0], num_particles=2000)
    assert float(rows[2]["log_evidence"]) == pytest.approx(alone.log_likelihood.item(), rel=1e-5)
    error = np.abs(alone.mean[:, 0] - np.array([0.5, 1.4])).max()
    assert float(rows[2]["max_error"]) == pytest.approx(float(error), abs=1e-5)


def test_discrete_models_have_exact_answers_too():
    chain, seen = known.dynamic_network(), np.array([1.0, 0.0, 1.0])
    forward = exact_filter(known.hidden_markov(), Series(seen, None, {}))
    unrolled = exact_filter(chain, Series(chain.evidence({"Y": [1, 0, 1]}), None, {}))
    np.testing.assert_allclose([forward[0], unrolled[0]], -2.705992, rtol=1e-5)
    np.testing.assert_allclose(forward.estimates[:, 1], [0.823529, 0.451493, 0.885845], rtol=1e-5)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ("", "nothing to run"),
        ("version = 2", "version 2"),
        ("seeds =\xa02", r"'seeds =\xa02'"),
        (EXACT + r'evidence_file = "C:\data.csv"', "single quotes"),
        ("seed = 3\n" + EXACT, "'seed'"),
        (EXACT + EXACT + "num_sampels = 5", "[[query]] 2 named 'num_sampels'"),
        (EXACT + "generate = { observd = 1 }", "'observd'"),
        (EXACT + "num_samples = [10, 1e1]", "10 twice"),
        (EXACT + "num_samples = []", "empty"),
        (EXACT + "seeds = [-1]", "seed must be"),
        (EXACT + 'evidence = [{}, { xray = "perhaps" }]', "'perhaps'"),
        (EXACT + "evidence = {}\ngenerate = {}", "only one of"),
        (EXACT + 'evidence_file = "$NOWHERE/a.csv"', "environment variable NOWHERE"),
        (EXACT + 'targets = ["lungs"]', "'lungs'"),
        (EXACT.replace("exact", "exakt"), "'exakt'"),
        (EXACT.replace("asia", "absent.bif"), "no such file"),
        (EXACT.replace("exact", "auto") + "seeds = 1e6\nnum_samples = [1, 2]", "1,000,000 runs"),
        (WALK, "long.csv"),
        (WALK.replace("seeds", 'methods = "switching"\nseeds'), "'switching' needs"),
        (WALK.replace("seeds", "ess_threshold = 2\nseeds"), "ess_threshold"),
        (
            WALK.replace('data = ["long.csv", "short.csv"]', "simulate = {}").replace(
                "2000", "1e8"
            ),
            "memory_mb",
        ),
    ],
)
def test_a_bad_config_is_refused_by_name_before_any_work(config, words):
    result = run(config)
    assert (result.exit_code, Path("out").exists()) == (2, False)
    assert words in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smoke", "filters", "methods", "calibration"])
def test_the_bundled_configs_are_valid(name, request, monkeypatch):
    path = CONFIGS / f"{name}.toml"
    if "JAXBN_CORPUS" in path.read_text():
        monkeypatch.setenv("JAXBN_CORPUS", str(request.getfixturevalue("corpus")))
    result = CliRunner().invoke(commands, ["run", str(path), "--check"], catch_exceptions=False)
    assert "is valid" in result.stdout
