import json

import numpy as np
import pytest
from click.testing import CliRunner

import jaxbn
from jaxbn import JaxbnError, MarkovNetwork, Network
from jaxbn.cli.main import commands
from jaxbn.formats.uai import read_uai, read_uai_evidence

BAYES = """BAYES # a comment
2
2 3
2
1 0
2 0 1
2 0.25 0.75
6 0.1 0.2 0.7
  0.5 0.3 0.2
"""


def test_the_last_variable_runs_fastest():
    net = read_uai(BAYES, "f")
    assert isinstance(net, Network)
    np.testing.assert_allclose(net.table("1"), [[0.1, 0.2, 0.7], [0.5, 0.3, 0.2]])


@pytest.mark.parametrize(
    ("old", "new", "total"),
    [("0.25", "0.26", 1.01), ("2 0 1", "2 1 0", 0.25 * 1.1 + 0.75 * 0.9), ("BAYES", "MARKOV", 1)],
)
def test_factors_that_are_not_distributions_are_never_renormalised(key, old, new, total):
    net = read_uai(BAYES.replace(old, new), "f")
    assert isinstance(net, MarkovNetwork)
    assert np.exp(jaxbn.query(key, net).log_evidence) == pytest.approx(total)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.3", "-0.3", "line 9: A value of factor 1"),
        ("6 0.1", "5 0.1", "line 8: Expected the size of factor 1, 6"),
        ("2 0 1", "2 0 2", "line 6: Expected a variable of factor 1"),
        ("0.3 0.2", "0.3", "line 9: The file ends"),
        ("0.3 0.2", "0.3 0.2 7", "line 9: Expected the end"),
        ("2 3", "30000 30000", "limit"),
    ],
)
def test_faults_give_the_line(old, new, message):
    with pytest.raises(JaxbnError, match=message):
        read_uai(BAYES.replace(old, new), "f")


@pytest.mark.parametrize(
    ("text", "cases"),
    [
        ("", [{}]),
        ("0", [{}]),
        ("1\n0", [{}]),
        ("1 1 2", [{"1": 2}]),
        ("1\n1 1 2", [{"1": 2}]),
        ("2 0 1 1 0", [{"0": 1, "1": 0}]),
        ("2\n1 0 1\n1 1 2", [{"0": 1}, {"1": 2}]),
        ("2\n1 0 1\n0\n", [{"0": 1}, {}]),
    ],
)
def test_evidence_with_or_without_a_number_of_cases(text, cases):
    assert read_uai_evidence(text, "f", read_uai(BAYES, "f")) == cases


@pytest.mark.parametrize(
    ("text", "message"),
    [("1 1 3", "a state of variable '1'"), ("2 0 1", "neither"), ("2 0 1 0 0", "two states")],
)
def test_bad_evidence(text, message):
    with pytest.raises(JaxbnError, match=message):
        read_uai_evidence(text, "f", read_uai(BAYES, "f"))


def test_command_line_writes_mar_and_pr_and_a_json_line_for_each_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.uai").write_text(BAYES)
    (tmp_path / "one.evid").write_text("1 1 0")
    (tmp_path / "two.evid").write_text("2\n1 1 0\n1 0 0")
    run = CliRunner().invoke
    assert run(commands, "query m.uai --evidence-file one.evid -o a.MAR -o a.PR").exit_code == 0
    task, *numbers = (tmp_path / "a.MAR").read_text().split()
    assert (task, list(map(float, numbers))) == (
        "MAR",
        pytest.approx([2, 2, 0.0625, 0.9375, 3, 1, 0, 0]),
    )
    assert float((tmp_path / "a.PR").read_text().removeprefix("PR")) == pytest.approx(np.log10(0.4))
    lines = run(commands, "query m.uai --evidence-file two.evid --json").stdout.splitlines()
    answers = [json.loads(line) for line in lines]
    assert [answer["log_evidence"] for answer in answers] == pytest.approx(np.log([0.4, 0.25]))
    assert (answers[0]["method"], answers[0]["ess"], answers[0]["num_samples"]) == (
        "exact",
        None,
        None,
    )


@pytest.mark.parametrize("name", ["Grids_11", "Pedigree_11", "Promedus_30"])
def test_published_solutions(key, corpus, name):
    path = corpus / "uai" / f"{name}.uai"
    net = jaxbn.load(path)
    (case,) = read_uai_evidence(path.with_suffix(".uai.evid").read_text(), name, net)
    post = jaxbn.query(key, net, case)
    assert post.log_evidence / np.log(10) == pytest.approx(
        float(path.with_suffix(".uai.PR").read_text().split()[1]), abs=1e-3
    )
    ours = np.concatenate(
        [[len(post[variable]), *post[variable].tolist()] for variable in net.variables]
    )
    np.testing.assert_allclose(
        ours, np.array(path.with_suffix(".uai.MAR").read_text().split()[2:], float), atol=1e-4
    )


@pytest.mark.filterwarnings("ignore:.*declares no evidence")
def test_other_peoples_files_open_with_their_evidence(key, corpus):
    paths = sorted(corpus.glob("wild/uai/*.uai"))
    assert len(paths) > 10
    for path in paths:
        net = jaxbn.load(path)
        for evidence in path.parent.glob(f"{path.stem}*.evid"):
            (case,) = read_uai_evidence(evidence.read_text(), evidence.name, net)
            assert np.isfinite(jaxbn.query(key, net, case).log_evidence)
