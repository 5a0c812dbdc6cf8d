import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxbn
from jaxbn import Network, Table
from jaxbn.plots.layout import WIDTH, laid_out
from tests.cli.test_commands import run
from tests.filtering import known

CONFIGS = Path(__file__).parents[2] / "configs"
# A version 1 file, which every later release must still open.
SWITCHING = """
version = 1
model = "switching_linear_gaussian"
[parameters]
initial_probs = [0.6, 0.4]
switch_probs = [[0.7, 0.3], [0.2, 0.8]]
initial_mean = 0
initial_cov = 1
transition_matrix = [1, 1]
transition_cov = [0.1, 4]
observation_matrix = [1, 1]
observation_cov = [1, 1]
[data]
observations = ["y"]
[filter]
num_particles = 50000
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text("day,y\nmon,0\ntue,3\nwed,3\n")
    return tmp_path


@pytest.mark.slow
def test_filter_writes_a_row_for_each_step(folder):
    Path("model.toml").write_text(SWITCHING)
    rows = list(
        csv.DictReader(
            io.StringIO(run("filter", "model.toml", "data.csv", "--plot", "a.png").stdout)
        )
    )
    assert [row["day"] for row in rows] == ["mon", "tue", "wed"]
    found = [
        sum(float(row["log_likelihood_increment"]) for row in rows),
        float(rows[-1]["regime_1"]),
        float(rows[-1]["mean"]),
    ]
    np.testing.assert_allclose(found, [-6.112142, 0.661096, 2.747119], atol=0.02)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_particles", "particles", "'num_particles'"),
        ("version = 1", "version = 2", "version 2"),
        ('["y"]', '["z"]', "one column 'z'"),
        ("initial_cov = 1", "", "'initial_cov' must be given"),
        ("[0.1, 4]", "[-1, 4]", "transition_cov"),
    ],
)
def test_bad_configs(folder, old, new, message):
    Path("model.toml").write_text(SWITCHING.replace(old, new))
    result = run("filter", "model.toml", "data.csv")
    assert (result.exit_code, message in result.stderr) == (2, True)


@pytest.mark.slow
def test_the_examples_run(folder):
    assert run("filter", CONFIGS / "switching.toml", CONFIGS / "switching.csv").exit_code == 0
    assert run("filter", CONFIGS / "volatility.toml", "data.csv", "-c", "y").exit_code == 0


@pytest.mark.slow
def test_convert_and_filter_a_dynamic_network(folder):
    jaxbn.save(known.dynamic_network(), "chain.xdsl")
    Path("data.csv").write_text("Y\n1\n0\n1\n")
    assert run("convert", "chain.xdsl", "copy.xdsl.gz").exit_code == 0
    answer = json.loads(
        run("filter", "copy.xdsl.gz", "data.csv", "--json", "--plot", "a.svg").stdout
    )
    np.testing.assert_allclose(answer["steps"]["X=1"], [0.823529, 0.451493, 0.885845], atol=0.02)
    assert "jaxbn filter" in run("query", "chain.xdsl").stderr


@pytest.mark.slow
def test_pictures_show_the_answer_and_keep_names_as_text(key, folder):
    name = r"<b>$\oops$"
    net = Network({name: Table([0.25, 0.75], states=["$_$", "ok"])})
    post = jaxbn.query(key, net)
    graph, bars = jaxbn.plot_network(net, post), jaxbn.plot_marginals(post)
    assert {name, "0.750"} <= {text.get_text() for text in graph.axes[0].texts}
    assert [bar.get_width() for bar in bars.axes[0].patches] == [0.25, 0.75]
    weights = jaxbn.plot_weights(
        jaxbn.likelihood_weighting(key, net, {name: "ok"}, num_samples=200)
    )
    np.testing.assert_allclose(weights.axes[1].lines[0].get_ydata(), np.log(0.75), rtol=1e-5)
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in (graph, bars, weights))
    assert all(
        "&lt;b&gt;" in page and "<b>" not in page
        for page in (net._repr_html_(), post._repr_html_())
    )
    assert run("query", "asia", "--plot", "a.txt").exit_code == 2


def texts_of(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def test_a_picture_accounts_for_every_state(key):
    net = Network({"x": Table(np.arange(1, 16) / 120)})
    post = jaxbn.query(key, net)
    assert texts_of(jaxbn.plot_network(net, post))[-2:] == ["10 others", "0.458"]
    widths = [bar.get_width() for bar in jaxbn.plot_marginals(post).axes[0].patches]
    assert (len(widths), sum(widths)) == (12, pytest.approx(1))


def test_a_part_of_a_large_network(key):
    step = [[0.9, 0.1], [0.2, 0.8]]
    tables = {f"x{i}": Table(step, parents=[f"x{i - 1}"]) for i in range(1, 200)}
    net, seen = Network({"x0": Table([0.5, 0.5])} | tables), {"x90": 1}
    post = jaxbn.query(key, net, seen, targets=["x50"])
    near = texts_of(jaxbn.plot_network(net, post, around=["x50", "x90"], steps=1, evidence=seen))
    assert [text for text in near if text[0] == "x"] == ["x49", "x50", "x51", "x89", "x90", "x91"]
    assert (near.count("1 arc not shown"), near.count("1.000")) == (4, 1)
    assert {f"x{i}" for i in range(50, 91)} <= set(
        texts_of(jaxbn.plot_network(net, around=["x50", "x90"]))
    )
    with pytest.raises(jaxbn.JaxbnError, match="around="):
        jaxbn.plot_network(net)


@pytest.mark.parametrize("has_graphviz", [True, False])
@pytest.mark.parametrize("count", [1, 8, 50])
def test_boxes_do_not_overlap_and_arcs_end_at_them(monkeypatch, has_graphviz, count):
    if not has_graphviz:
        monkeypatch.setitem(sys.modules, "pygraphviz", None)
    rng = np.random.default_rng(count)
    parents = [rng.permutation(node)[: rng.integers(3)].tolist() for node in range(count)]
    heights = rng.uniform(0.3, 1.5, count)
    tops, arcs = laid_out(parents, heights)
    middles, halves = tops + np.outer(heights, [0, 0.5]), np.c_[np.full(count, WIDTH), heights] / 2
    are_apart = (abs(middles[:, None] - middles) > halves[:, None] + halves).any(axis=-1)
    assert (are_apart == ~np.eye(count, dtype=bool)).all()
    touched = [
        np.argmin((abs(arc[[0, -1], None] - middles) - halves).max(axis=-1), axis=1).tolist()
        for arc in arcs
    ]
    assert sorted(touched) == sorted([up, node] for node, its in enumerate(parents) for up in its)
