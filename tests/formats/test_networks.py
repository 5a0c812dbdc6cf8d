import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Table
from tests import models, reference
from tests.filtering import known

pytestmark = pytest.mark.filterwarnings("ignore:UAI holds no names", "ignore:Rows in")

FORMATS = ["bif", "xmlbif", "net", "xdsl", "uai"]
LOPSIDED = models.random_network(np.random.default_rng(2), 6, least_states=2)
STATES = '<state id="x"/><state id="y"/>'
XDSL = (
    f'<smile><nodes><cpt id="a">{STATES}<probabilities>.2 .8</probabilities>'
    f"</cpt>{{}}</nodes></smile>"
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "net.txt").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return jaxbn.load(tmp_path / "net.txt")

    return read


def assert_same(found, expected, atol=0.0):
    assert set(found.variables) == set(expected.variables)
    for name in expected.variables:
        assert found.states(name) == tuple(map(str, expected.states(name)))
        axes = [found.parents(name).index(parent) for parent in expected.parents(name)]
        np.testing.assert_allclose(
            found.table(name).transpose(*axes, -1), expected.table(name), atol=atol, rtol=1e-14
        )


@settings(max_examples=120)
@given(
    st.sampled_from(FORMATS[:4]),
    st.lists(
        st.text("aZé_1 <&\"'\\/*%|,;(){}=\n$", min_size=1, max_size=4)
        | st.sampled_from(["a", "b", "table", "node", "x1"]),
        min_size=4,
        max_size=4,
        unique=True,
    ),
)
def test_awkward_names_come_back_or_are_refused(tmp_path, format_name, names):
    parent, child, *states = names
    net = Network(
        {
            child: Table([[0.1, 0.9], [1 / 3, 2 / 3]], parents=[parent], states=states),
            parent: Table([1e-30, 1], states=states[::-1]),
        }
    )
    try:
        jaxbn.save(net, tmp_path / "out.gz", format=format_name)
    except JaxbnError as error:
        refusal = str(error)
    else:
        refusal = "cannot hold"
        assert_same(jaxbn.load(tmp_path / "out.gz"), net)
    assert "cannot hold" in refusal


@settings(max_examples=500)
@given(
    st.sampled_from(FORMATS),
    st.floats(0, 1),
    st.sampled_from([0, 1, 3, 30, 10**6]),
    st.text('{}();,|"<>/%=& \n09.e-a', max_size=3),
)
def test_a_damaged_file_is_refused_or_valid(read, tmp_path, format_name, where, length, insert):
    jaxbn.save(jaxbn.example("student"), tmp_path / "whole", format=format_name)
    text = (tmp_path / "whole").read_text()
    start = int(where * len(text))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxbnWarning)
        try:
            outcome = (
                reference.joint(read(text[:start] + insert + text[start + length :])).min() >= 0
            )
        except JaxbnError as error:
            outcome = "net.txt" in str(error)
    assert outcome


@pytest.mark.parametrize("suffix", ["bif", "xml", "net", "xdsl"])
def test_peers_read_what_we_write(tmp_path, suffix):
    pyagrum, readers = pytest.importorskip("pyagrum"), pytest.importorskip("pgmpy.readwrite")
    path = str(tmp_path / f"out.{suffix}")
    jaxbn.save(LOPSIDED, path)
    reader = {
        "bif": readers.BIFReader,
        "xml": readers.XMLBIFReader,
        "net": readers.NETReader,
        "xdsl": readers.XDSLReader,
    }[suffix]
    if suffix != "net":
        assert_same(jaxbn.from_pgmpy(reader(path).get_model()), LOPSIDED, atol=1e-6)
    if suffix in ("bif", "net"):  # pyAgrum misorders parents in XDSL, in GeNIe's own files too
        assert_same(jaxbn.from_pyagrum(pyagrum.loadBN(path)), LOPSIDED, atol=1e-6)


def test_uai_keeps_the_joint_and_says_that_names_are_lost(tmp_path):
    with pytest.warns(JaxbnWarning, match="UAI holds no names"):
        jaxbn.save(LOPSIDED, tmp_path / "out.UAI")
    np.testing.assert_allclose(
        reference.joint(jaxbn.load(tmp_path / "out.UAI")), reference.joint(LOPSIDED)
    )
    grid = models.grid(np.random.default_rng(0), 2, states=3)
    jaxbn.save(grid, tmp_path / "grid.uai")
    peer = pytest.importorskip("pgmpy.readwrite").UAIReader(str(tmp_path / "grid.uai")).get_model()
    for factor, (_, values) in zip(peer.get_factors(), grid.factors, strict=True):
        np.testing.assert_allclose(factor.values, values)


def test_peers_objects_answer_as_we_do():
    pyagrum, inference = pytest.importorskip("pyagrum"), pytest.importorskip("pgmpy.inference")
    theirs, expected = jaxbn.to_pyagrum(LOPSIDED), reference.marginal(LOPSIDED, {"v5": "s0"}, "v1")
    np.testing.assert_allclose(
        pyagrum.getPosterior(theirs, evs={"v5": "s0"}, target="v1").toarray(), expected
    )
    assert_same(jaxbn.from_pyagrum(theirs), LOPSIDED)
    theirs = jaxbn.to_pgmpy(LOPSIDED)
    np.testing.assert_allclose(
        inference.VariableElimination(theirs).query(["v1"], {"v5": "s0"}).values, expected
    )
    assert_same(jaxbn.from_pgmpy(theirs), LOPSIDED)


def test_deterministic_and_noisy_max_nodes(read):
    net = read(
        XDSL.format(
            f'<deterministic id="b">{STATES}<parents>a</parents><resultingstates>y '
            "x</resultingstates></deterministic>"
            f'<noisymax id="c">{STATES}<state id="absent"/><parents>a b</parents>'
            "<strengths>1 0 0 1</strengths>"
            "<parameters>.5 .3 .2 0 0 1 .1 .4 .5 0 0 1 0 .1 .9</parameters></noisymax>"
        )
    )
    assert net.table("b").tolist() == [[0, 1], [1, 0]]
    np.testing.assert_allclose(net.table("c")[:, 0], [[0.1, 0.45, 0.45], [0.55, 0.36, 0.09]])
    np.testing.assert_allclose(net.table("c")[0, 1], [0, 0.1, 0.9])


def test_a_dynamic_network_round_trips(tmp_path):
    jaxbn.save(known.dynamic_network(), tmp_path / "chain.xdsl")
    assert_same(jaxbn.load(tmp_path / "chain.xdsl").unroll(3), known.dynamic_network().unroll(3))
    with pytest.raises(JaxbnError, match="only the format 'xdsl'"):
        jaxbn.save(known.dynamic_network(), tmp_path / "chain.bif")


@pytest.mark.parametrize(
    "content",
    [
        'class c { node a { states = (" x" "y"); label = "50% {;}"; } node b { subtype = '
        'boolean; states = ("" ""); }\n'
        "potential (a) { data = (.2 .8); } potential (b | a) { experience = (5 6); data = "
        "((.1 .9) % a=x;\n (.3 .7)); } }",
        '<?XML VERSION="1.0"?><BIF><NETWORK><VARIABLE><NAME>a</NAME><VALUE>x</VALUE>'
        "<VALUE>y</VALUE></VARIABLE>"
        "<VARIABLE><NAME>b</NAME><VALUE>false</VALUE><VALUE>true</VALUE></VARIABLE>"
        "<PROBABILITY><FOR>a</FOR><TABLE>.2<!-- x -->.8</TABLE></PROBABILITY><PROBABILITY>"
        "<FOR>b</FOR><GIVEN>a</GIVEN>"
        "<DEFAULT><TABLE>.1 .9</TABLE></DEFAULT><ENTRY><VALUE>y</VALUE><TABLE>.3 .7</TABLE>"
        "</ENTRY></PROBABILITY></NETWORK></BIF>",
    ],
)
def test_rarer_constructs(read, content):
    net = read(content.encode("utf-16"))
    assert (net.states("a"), net.states("b")) == (("x", "y"), ("false", "true"))
    np.testing.assert_allclose(reference.joint(net), [[0.02, 0.18], [0.24, 0.56]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (XDSL.format('<noisyadder id="b"/>'), "noisyadder nodes, such as 'b'"),
        (XDSL.format('<utility id="b"/>'), "influence diagrams"),
        ('decision d { states = ("x"); }', "influence diagrams"),
        ('node a { states = ("x"); } potential (a) { model_data = (1); }', "expressions"),
        ('<!DOCTYPE smile [<!ENTITY e SYSTEM "other.txt">]><smile>&e;</smile>', "entities"),
        ('<!DOCTYPE smile SYSTEM "other.dtd"><smile>&e;</smile>', "entities"),
        ("<smile>" + "<a>" * 10_000, "limit of 200 levels"),
        ("<html/>", "neither XMLBIF nor XDSL"),
        ("id,smoke\n1,yes", "not BIF"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(read, content, message):
    with pytest.raises(JaxbnError, match=message):
        read(content)


def test_a_refused_save_keeps_the_old_file(tmp_path):
    (tmp_path / "out.net").write_text("precious")
    with pytest.raises(JaxbnError, match="cannot hold the name 'a b'"):
        jaxbn.save(Network({"a b": Table([1])}), tmp_path / "out.net")
    assert (tmp_path / "out.net").read_text() == "precious"


def test_other_peoples_files(corpus, key):
    for name, entry in json.loads((corpus / "wild/expected.json").read_text()).items():
        path = corpus / "wild" / name
        if entry["expect"] == "hybrid":
            post = jaxbn.query(key, jaxbn.load(path))
            reference.assert_within(
                post["E"][0], post.stderr["E"][0], 2.5 + 4.2 * 2.1, stderr_below=0.02
            )
        elif entry["expect"] == "refuse":
            cause = entry["why"]
            with pytest.raises(
                JaxbnError, match=cause if cause.startswith(("infl", "equa")) else "line"
            ):
                jaxbn.load(path)
        elif entry["expect"] == "dynamic":
            post = jaxbn.query(key, jaxbn.load(path).unroll(2), {"Location[0]": "Sahara"})
            assert post["Rain[1]"][0] == pytest.approx(0.01 * 0.001 + 0.99 * 0.01)
        else:
            post = jaxbn.query(key, jaxbn.load(path))
            assert len(post.marginals) == len(entry["marginals"])
            for variable, expected in entry["marginals"].items():
                np.testing.assert_allclose(
                    post[variable.strip()], expected, atol=2e-6, err_msg=name
                )
