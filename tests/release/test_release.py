"""Programs written against a release keep working, and what it stored opens whole."""

import gzip
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import jaxbn
from jaxbn.cli.main import commands
from tests.reference import assert_within
from tests.release import record


@pytest.fixture(scope="module", params=["02a65ce", "0.2.0"])
def release(request):
    return Path(__file__).with_name(request.param)


@pytest.fixture(scope="module")
def interface(release):
    return json.loads((release / "interface.json").read_text())


@pytest.fixture(scope="module")
def made():
    return record.objects()


@pytest.fixture(scope="module")
def present(made):
    return record.interface(made)


@pytest.fixture(scope="module")
def stored(release):
    return pickle.loads(gzip.decompress((release / "objects.pickle.gz").read_bytes()))


@pytest.mark.parametrize("part", ["names", "flags"])
def test_no_name_field_or_flag_is_gone(present, interface, part):
    for owner, promised in interface[part].items():
        assert set(promised) <= set(present[part][owner]), owner


def test_every_call_takes_what_it_took(present, interface):
    for name, promised in interface["calls"].items():
        now = present["calls"][name]
        positional = [parameter for parameter in promised if "POSITIONAL" in parameter[1]]
        assert now[: len(positional)] == positional, name
        assert all(parameter in now for parameter in promised), name
        assert all("_empty" not in new[2] for new in now if new not in promised), name


def test_status_codes_and_key_paths_stay(present, interface, stored):
    assert present["statuses"] == interface["statuses"]
    for name, promised in interface["key_paths"].items():  # a particle filter's errors follow
        paths = present["key_paths"][name]
        assert paths[: len(promised)] == promised
        assert all(path.startswith("._errors.") for path in paths[len(promised) :])
    assert {name: record.key_paths(one) for name, one in stored.items()} == interface["key_paths"]


def test_pickled_models_are_the_same_models(stored):
    for name, model in record.models().items():
        assert jax.tree.structure(stored[name]) == jax.tree.structure(model), name
        jax.tree.map(np.testing.assert_array_equal, stored[name], model)


@pytest.mark.slow
def test_pickled_models_and_proposals_answer(key, release, stored):
    net = stored["network"]
    saved = jaxbn.load_proposal(release / "proposal.json", net)
    for proposal in (stored["table_proposal"], stored["bucket_proposal"], saved):
        post = jaxbn.query(key, net, record.SMOKE, proposal=proposal)
        assert_within(post["fire"][1], post.stderr["fire"][1], 0.476190, stderr_below=0.003)
    assert jaxbn.query(key, net, stored["evidence"]).status == jaxbn.Status.OK
    assert jaxbn.query(key, stored["markov"]).log_evidence == pytest.approx(np.log(7))
    post = jaxbn.query(key, stored["mixed"], {"x": 2.0})
    assert_within(post["c"][1], post.stderr["c"][1], 0.528396, stderr_below=0.003)
    assert jaxbn.query(key, stored["intervened"])["d"][0] == pytest.approx(2)
    out = jaxbn.kalman_filter(stored["linear"], [1, None, 2])
    assert out.log_likelihood == pytest.approx(-3.382261)


@pytest.mark.slow
def test_pickled_results_can_be_read_and_gone_on_from(key, stored):
    assert stored["posterior"]["fire"][1] == pytest.approx(0.476190, abs=1e-6)
    for name in ("samples", "resampled"):
        assert_within(*stored[name].probability({"c": 1}), 0.528396, stderr_below=0.06)
    assert stored["kalman"].mean[-1, 0] == pytest.approx(1.571429)
    assert stored["filtered"]["X"][2, 1] == pytest.approx(0.885845, abs=0.1)
    model, out = stored["switching"], stored["switched"]
    paths = jaxbn.smooth(key, model, out, num_paths=2000, method="ancestors")
    assert paths.state[:, -1].mean() == pytest.approx(float(out.mean[-1, 0]), abs=0.1)
    state, _ = jaxbn.filter_step(key, model, out.state, 3.0, proposal="optimal")
    assert (state.num_steps, state.status) == (4, jaxbn.Status.OK)


@pytest.mark.slow
def test_a_results_folder_opens_whole(release, tmp_path, monkeypatch):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    Path("results/results.csv").unlink()
    assert CliRunner().invoke(commands, ["run", "sweep.toml", "--out", "results"]).exit_code == 0
    for name in ("results.csv", "summary.csv"):
        assert Path("results", name).read_text() == (release / "results" / name).read_text()


@pytest.mark.slow
def test_a_pickle_opens_before_jaxbn_is_imported():
    code = "import pickle; assert pickle.loads(b'cjaxbn.sampling.posterior\\nPosterior\\n.').states"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
