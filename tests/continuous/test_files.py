"""Gaussian networks in files, as pgmpy's objects, on the command line and in pictures."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxbn
from jaxbn import Gaussian, JaxbnError, Network, Table
from jaxbn.plots.densities import density_of
from tests.cli.test_commands import run
from tests.continuous import known

KEY = jax.random.key(0)
NET = Network(known.random_cpds(np.random.default_rng(0), 8))
MIXTURE = Network({"c": Table([0.8, 0.2]), "x": Gaussian([0, 5], 1, parents=["c"])})


def loaded(tmp_path, text):
    (tmp_path / "file").write_text(text)
    return jaxbn.load(tmp_path / "file")


def assert_same(one, other):
    assert one.variables == other.variables
    jax.tree.map(np.testing.assert_allclose, *map(known.linear_system, (one, other)))


def test_pgmpy_reads_what_we_write_and_the_reverse(tmp_path):
    models = pytest.importorskip("pgmpy.models")
    jaxbn.save(NET, tmp_path / "ours.json")
    assert_same(jaxbn.load(tmp_path / "ours.json"), NET)
    theirs = models.LinearGaussianBayesianNetwork.load(tmp_path / "ours.json")
    back = jaxbn.from_pgmpy(theirs).cpds
    assert_same(Network({name: back[name] for name in NET.variables}), NET)
    jaxbn.to_pgmpy(NET).save(tmp_path / "theirs.json")
    assert_same(jaxbn.load(tmp_path / "theirs.json"), NET)
    frame = jaxbn.forward_sample(KEY, NET, num_samples=3).to_frame()[["x2", "x6"]]
    post = jaxbn.query(KEY, NET, frame)
    for name, means in theirs.predict(frame).items():
        np.testing.assert_allclose(post[name][:, 0], means, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ecoli70", "magic-niab"])
def test_the_repositorys_networks_with_any_share_observed(corpus, name):
    net, rng = jaxbn.load(corpus / "gaussian" / f"{name}.json"), np.random.default_rng(0)
    frame = jaxbn.forward_sample(KEY, net, num_samples=11).to_frame()
    frame = frame.mask(rng.random(frame.shape) < np.linspace(0, 1, 11)[:, None])
    for ask in (jaxbn.query, jax.jit(jaxbn.query)):
        found = np.array(list(ask(KEY, net, net.evidence(frame)).marginals.values()))
        for row, case in frame.iterrows():
            _, means, covariance = known.dense(net, case)
            hidden = case.isna().to_numpy()
            errors = (found[:, row, 0] - means)[hidden] / covariance.diagonal()[hidden] ** 0.5
            assert (abs(errors) < 1e-3).all()


def gaussian_json(**changes):
    x = {"coefficients": {"(Intercept)": [1]}, "variance": [1], "parents": []}
    y = {"coefficients": {"(Intercept)": 0, "x": 2}, "variance": 0, "parents": "x"} | changes
    return json.dumps({"nodes": ["x", "y"], "arcs": [["x", "y"]], "cpds": {"x": x, "y": y}})


def xdsl(definition, more=""):
    return (
        '<smile version="1.0"><nodes><equation id="A"><definition>A=Normal(1,1)</definition>'
        f'</equation><equation id="y"><parents>A</parents><definition lower="0" upper="1">'
        f"{definition}</definition></equation>{more}</nodes></smile>"
    )


HUGIN = """net {} continuous node X {} continuous node y {}
potential (X) { data = normal(1, 1); } potential (y | X) { data = normal(2 * X, 0); }"""


@pytest.mark.parametrize(
    ("text", "moments"),
    [
        (gaussian_json(), [2, 4]),
        (HUGIN, [2, 4]),
        (xdsl("y=2*A+Normal(2,0.5)"), [4, 4.25]),
        (xdsl("y = normal(-(A - 3) / 2, Sqrt(2)) - 3 * Normal(1e-1, 2^-1)"), [0.7, 4.5]),
        (xdsl("y=A*-2^2+.5"), [-3.5, 16]),
    ],
)
def test_files_with_known_moments(tmp_path, text, moments):
    np.testing.assert_allclose(jaxbn.query(KEY, loaded(tmp_path, text))["y"], moments, rtol=1e-6)


TABLE = '<cpt id="t"><state id="a"/><parents>A</parents><probabilities>1 1</probabilities></cpt>'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (xdsl(f"y={right}"), "line 1: Only equation nodes that are linear")
            for right in ("A*A", "A*Normal(0,1)", "Normal(0,A)", "1/0", "B", "inf", "(A", "A 2", "")
        ),
        (xdsl("y=" + "(" * 5000), "that are linear"),
        (xdsl("y=A", TABLE), "equation as a parent"),
        (gaussian_json(variance=[-1]), "below 0"),
        (gaussian_json(variance="1"), "one finite number"),
        (gaussian_json(parents=[]), "needs the coefficients"),
        (gaussian_json().replace('[["x", "y"]]', "[]"), "x -> y must be in both"),
        (gaussian_json().replace('"y": {', '"x": {'), "twice"),
        (gaussian_json()[:-2], "damaged at line 1"),
        ('{"format": "jaxbn proposal"}', "no object 'cpds'"),
    ],
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(JaxbnError, match=message):
        loaded(tmp_path, text)


def test_what_the_format_cannot_hold_is_refused(tmp_path):
    with pytest.raises(JaxbnError, match="out of range"):
        jaxbn.save(Network({"x": Gaussian(0, 1e200)}), tmp_path / "a.json")
    with pytest.raises(JaxbnError, match="'c' has a Table"):
        jaxbn.save(MIXTURE, tmp_path / "a.json")


@pytest.mark.slow
def test_intervals_and_quantiles_on_the_command_line(tmp_path):
    jaxbn.save(Network({"x": Gaussian(1, 2)}), path := tmp_path / "a.json")
    record = json.loads(run("query", path, "-e", "x=1..", "--quantile", 0.5, "--json").stdout)
    assert record["quantiles"]["x"]["0.5"] == pytest.approx(stats.norm.ppf(0.75, 1, 2), abs=0.03)
    run("query", path, "--quantile", 0.5, "-o", tmp_path / "a.csv")
    assert "x quantile 0.5" in (tmp_path / "a.csv").read_text()
    assert "quantile" not in run("query", path, "--plot", tmp_path / "a.png").stdout


def test_pictures_show_a_density_only_where_it_is_known():
    post = jaxbn.query(KEY, MIXTURE, quantiles=99)
    edges, heights = density_of(post, "x")
    middles = (edges[1:] + edges[:-1])[:, None] / 2
    np.testing.assert_allclose(heights, stats.norm.pdf(middles, [0, 5]) @ [0.8, 0.2], atol=0.01)
    vague = jaxbn.query(KEY, MIXTURE)
    assert density_of(vague, "x") is None
    assert [len(jaxbn.plot_marginals(its).axes[1].patches) for its in (post, vague)] == [1, 0]
    with_curve, without = (
        jaxbn.plot_network(MIXTURE, its).axes[0].patches for its in (post, vague)
    )
    assert len(with_curve) == len(without) + 1
    edges, heights = density_of(jaxbn.query(KEY, NET), "x3")
    assert heights @ np.diff(edges) == pytest.approx(1, abs=1e-3)
