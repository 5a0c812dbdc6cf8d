"""What the commands do with the files that they are given, and when the machine fails them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import jaxbn
from jaxbn.cli import cache, info
from jaxbn.cli.main import commands
from tests.cli.test_commands import WEIGHTED, run
from tests.formats.test_netica import DNE

CASES = "id,smoke\n=1+1,yes\nb,maybe\nc,no\n"
MODEL = Path(__file__).parents[2] / "configs" / "volatility.toml"
READERS = {
    "csv.gz": pd.read_csv,
    "tsv": lambda path: pd.read_csv(path, sep="\t"),
    "parquet": pd.read_parquet,
    "json": pd.read_json,
    "jsonl.gz": lambda path: pd.read_json(path, lines=True),
}


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cases.csv").write_text(CASES)
    Path("series.csv").write_text("y\n1\n-2\n")
    jaxbn.save(jaxbn.example("asia"), "asia.bif")


def process(*words, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    environment = os.environ | {"XDG_CACHE_HOME": os.getcwd(), "PYTHONPATH": str(MODEL.parents[1])}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    return subprocess.run([sys.executable, *words], env=environment, check=False, **options)


@pytest.mark.parametrize(
    "words",
    [
        "query asia --evidence-file cases.csv --out ./cases.csv",
        "query asia --evidence-file cases.csv --out link.csv",
        "predict asia cases.csv --out cases.csv",
        "fit cases.csv --arc id smoke --format net --out cases.csv",
        "filter model.toml cases.csv --out cases.csv",
        "sample asia.bif --out asia.bif",
        "tune asia.bif --out asia.bif",
        "convert asia.bif asia.bif",
        "sample asia --out locked.csv",
    ],
)
def test_no_input_or_read_only_file_is_overwritten(words):
    Path("link.csv").symlink_to("cases.csv")
    Path("locked.csv").write_text("precious")
    Path("locked.csv").chmod(0o444)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(*words.split())
    assert (result.exit_code, "also an input" in result.stderr or "read-only" in result.stderr) == (
        2,
        True,
    )
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("words", "suffixes"),
    [
        (["sample", "asia", "-e", "xray=yes", "--samples", 50], READERS),
        (["predict", "asia", "cases.csv", "-t", "lung"], READERS),
        (["filter", MODEL, "series.csv", "-c", "y"], READERS.keys() - {"json"}),
        (["query", "asia", "--evidence-file", "cases.csv"], ["csv.gz", "tsv", "parquet"]),
        (["query", "asia", "--evidence-file", "cases.csv", "--most-probable"], ["tsv", "parquet"]),
    ],
)
def test_every_extension_holds_the_same_table(words, suffixes):
    run(*words, "--out", "plain.csv")
    expected = pd.read_csv("plain.csv")
    for suffix in suffixes:
        assert run(*words, "--out", f"out.{suffix}").exit_code == 0
        found = READERS[suffix](f"out.{suffix}")
        if "id" in found and "sv" not in suffix:  # only a spreadsheet needs the guard
            assert found.loc[0, "id"] == "=1+1"
            found.loc[0, "id"] = "'=1+1"
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-5)


def test_an_extension_that_is_not_honoured_gets_a_warning():
    assert "written as CSV" in run("sample", "asia", "--out", "a.xlsx").stderr
    assert (
        "JSON Lines" in run("query", "asia", "--evidence-file", "cases.csv", "-o", "a.json").stderr
    )
    run("filter", MODEL, "series.csv", "-c", "y", "--out", "b.json")
    assert len(json.loads(Path("b.json").read_text())["steps"]["mean"]) == 2


def test_standard_input_and_output():
    def piped(text, words):
        return CliRunner().invoke(commands, words.split(), input=text, catch_exceptions=False)

    dne = piped(Path("asia.bif").read_bytes(), "convert - - --format dne").stdout
    assert "lung=yes" in piped(dne, "query - -t lung --out -").stdout
    assert (
        piped(CASES, "predict asia - -t lung").stdout
        == run("predict", "asia", "cases.csv", "-t", "lung").stdout
    )
    assert "standard input: the file is empty" in piped("", "predict asia -").stderr
    assert piped(dne, "predict - -").exit_code == 2
    assert not Path("-").exists()


def test_an_encoding_applies_only_to_what_is_not_unicode():
    Path("cases.csv").write_bytes("\n".join(["id,ж", "Иванов,да"]).encode("cp1251"))
    jaxbn.save(jaxbn.Network({"ж": jaxbn.Table([0.3, 0.7], states=["да", "нет"])}), "a.bif")
    result = run(
        "query", "a.bif", "--evidence-file", "cases.csv", "--encoding", "cp1251", "-o", "-"
    )
    assert (result.stderr, "Иванов,ok,-1.203973" in result.stdout) == ("", True)


def test_options_are_read_as_headings_and_cells_are():
    loose = run("query", "asia", "-e", "SMOKE=Yes", "--do", "Asia=#0", "-t", "Lung", "--json")
    assert (
        loose.stdout
        == run("query", "asia", "-e", "smoke=yes", "--do", "asia=no", "-t", "lung", "--json").stdout
    )
    assert "'SMOKE' is read as 'smoke'" in loose.stderr
    assert run("query", "asia", "-e", "smoke=NA").exit_code == 2


def test_findings_captions_and_intervals():
    Path("a.dne").write_text(DNE.replace("chance = DETERMIN;", "chance = DETERMIN; evidence = on;"))
    plain, applied = (
        run("query", "a.dne", "-e", "Depth=5", *flag) for flag in ([], ["--findings"])
    )
    assert ("--findings" in plain.stderr, applied.stderr) == (True, "")
    assert (
        "0.09091" in plain.stdout,
        "1.00000" in applied.stdout,
        '"main" pump' in plain.stdout,
    ) == (True,) * 3
    facts = json.loads(run("info", "a.dne", "--json").stdout)["variables"]
    assert (facts["Alarm"]["finding"], facts["Depth"]["edges"]) == ("on", [0, 0, 10, "inf"])


def test_neticas_counts_weigh_a_fit():
    Path("a.cas").write_text("NumCases a b\n7 x u\n1 y v\n")
    run("fit", "a.cas", "--arc", "A", "b", "--prior", 1, "--out", "a.dne")
    assert jaxbn.load("a.dne").table("A").tolist() == pytest.approx([0.8, 0.2])


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 9 bytes")])
def test_running_out_of_memory_gives_one_line(monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(info.options, "open_network", fail)
    result = run("info", "asia")
    assert (result.exit_code, result.stderr.count("\n"), "Out of memory" in result.stderr) == (
        1,
        1,
        True,
    )


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_gives_one_line():
    with open("/dev/full", "w") as full:
        result = process("-m", "jaxbn", "query", "asia", "--json", stdout=full)
    assert (result.returncode, result.stderr.count("\n"), "No space" in result.stderr) == (
        1,
        1,
        True,
    )


def test_an_interrupt_during_the_imports_gives_one_line():
    Path("jax.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    result = process("-m", "jaxbn", "info", "asia")
    assert (result.returncode, result.stderr) == (1, "Aborted!\n")
    assert "KeyboardInterrupt" in process("-c", "import jaxbn").stderr


@pytest.mark.slow
def test_the_cache_mends_itself_and_keeps_to_its_size(monkeypatch):
    words = "-m", "jaxbn", "query", "asia", *WEIGHTED
    first, entries = process(*words), sorted(Path("jaxbn").glob("*-cache"))
    for entry in entries:
        entry.write_bytes(b"damaged")
    second = process(*words)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert all(entry.stat().st_size > 100 for entry in Path("jaxbn").glob("*-cache"))
    newest = Path("jaxbn/newest-cache")
    newest.write_bytes(b"1" * 1000)
    monkeypatch.setattr(cache, "MAX_BYTES", 1000)
    cache.trim(Path("jaxbn"))
    assert (len(entries) > 0, list(Path("jaxbn").glob("*-cache"))) == (True, [newest])
