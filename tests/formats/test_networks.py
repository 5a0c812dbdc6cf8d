import json
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Table
from jaxbn.formats import limits
from tests import models, reference
from tests.filtering import known

pytestmark = pytest.mark.filterwarnings("ignore:UAI holds no names", "ignore:Rows in")

FORMATS = ["bif", "xmlbif", "net", "xdsl", "dne", "uai"]
LOPSIDED = models.random_network(np.random.default_rng(2), 6, least_states=2)
STATES = '<state id="x"/><state id="y"/>'
XDSL = (
    f'<smile><nodes><cpt id="a">{STATES}<probabilities>.2 .8</probabilities>'
    f"</cpt>{{}}</nodes></smile>"
)


def assert_same(found, expected, atol=0.0):
    assert set(found.variables) == set(expected.variables)
    for name in expected.variables:
        assert found.states(name) == tuple(map(str, expected.states(name)))
        axes = [found.parents(name).index(parent) for parent in expected.parents(name)]
        np.testing.assert_allclose(
            found.table(name).transpose(*axes, -1), expected.table(name), atol=atol, rtol=1e-14
        )


@settings(max_examples=150)
@given(
    st.sampled_from(FORMATS[:5]),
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


@pytest.mark.slow
@settings(max_examples=600)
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
        ("// by GeNIe\nnet Cancer\n{\n node A { TYPE = CPT; };\n};", "GeNIe's old DSL.*XDSL"),
        ('<?xml version="1.0"?>\n<x:XMLBIF xmlns:x="u"><x:header/></x:XMLBIF>', "UnBBayes.*net"),
        ("<BIF><HEADER/><NETWORK><VARIABLES><VAR/></VARIABLES></NETWORK></BIF>", "UnBBayes"),
        ('<!-- a --><PMML version="4.3"/>', "PMML.*Export"),
        ("% iris\n@RELATION iris\n@ATTRIBUTE a NUMERIC", "ARFF.*CSV"),
        (b"\xd0\xcf\x11\xe0\xa1\0\0", "Excel"),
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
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


WIDE = Network(
    {
        "a": Table([0.9, 0.1]),
        "b": Table([0.2, 0.3, 0.5]),
        "c": Table([0.1, 0.2, 0.3, 0.4]),
        "d": Table(np.random.default_rng(0).dirichlet([1] * 5, (2, 3, 4)), parents=["a", "b", "c"]),
    }
)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("suffix", ["uai", "xdsl"])
@pytest.mark.parametrize("peer", ["pyAgrum", "pgmpy"])
def test_what_a_peer_wrote_is_read_as_it_meant(tmp_path, peer, suffix):
    path = str(tmp_path / f"out.{suffix}")
    if peer == "pyAgrum":
        pytest.importorskip("pyagrum").saveBN(jaxbn.to_pyagrum(WIDE), path)
    else:
        writer = getattr(pytest.importorskip("pgmpy.readwrite"), f"{suffix.upper()}Writer")
        writer(jaxbn.to_pgmpy(WIDE)).write(path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jaxbn.load(path)
    assert [peer in str(its.message) for its in caught] == [True] * (
        (peer, suffix) != ("pgmpy", "xdsl")
    )
    joint = reference.joint(found)
    np.testing.assert_allclose(
        joint.transpose(np.argsort(joint.shape)), reference.joint(WIDE), atol=1e-6
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("MARKOV\n2 # nbr Nodes\n2 2\n1\n2 1 0\n4 1 2 3 4", "pyAgrum wrote"),
        ("BAYES\n2\n3 3\n2\n1 0\n2 0 1\n\n3\n1 0 0\n9\n0 1 0 0 0 1 1 0 0", "if pgmpy wrote"),
        (
            "BAYES\n3\n2 2 2\n3\n1 0 # A\n1 1 # B\n3 0 1 2 # C\n2\n1 0 2 1 0 8 1 0 0 1 1 0 1 0",
            "if pyAgrum",
        ),
    ],
)
def test_an_order_that_cannot_be_told_gets_a_warning(read, content, message):
    with pytest.warns(JaxbnWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("data", "expected"),
    [("9 1 3 7", [0.9, 0.3]), ("12.5 87.5 50 50", [0.125, 0.5]), ("0 0 1 4", [0.5, 0.2])],
)
def test_counts_are_normalised(read, data, expected):
    nodes = 'node a { states = ("x" "y"); } node b { states = ("x" "y"); }'
    with pytest.warns(JaxbnWarning, match="'b' hold counts"):
        net = read(
            f"{nodes} potential (a) {{ data = (1 -1.2e-7); }}"
            f"potential (b | a) {{ data = ({data}); }}"
        )
    assert (net.table("a").tolist(), net.table("b")[:, 0].tolist()) == ([1, 0], expected)


@pytest.mark.parametrize("data", ["1 -0.001", "1 0.5", "0 0", "3 -1"])
def test_a_slip_is_not_taken_for_counts_or_rounding(read, data):
    with pytest.raises(JaxbnError, match="line 1: The probabilities of 'a'"):
        read(f'node a {{ states = ("x" "y"); }} potential (a) {{ data = ({data}); }}')


DSC = """belief network "n" // a comment
node a { name : "First; of all"; type : discrete [ 2 ] = { "x", "y z" }; position : (1, 2); }
node b { type : discrete[3] = { "2", "0", "1" }; }
node c { type : discrete[2]; }
probability ( a ) { 0.2, 0.8; }
probability ( b ) { .1, .3, .6; }
probability ( c | a, b ) { (1, 0) : 0.4, 0.6; default : 0.5, 0.5;
  (0, 2) : 0.9, 0.1; }
"""


def test_dsc_rows_go_by_position(read):
    net = read(DSC)
    assert (net.states("a"), net.captions) == (("x", "y z"), {"a": "First; of all"})
    assert net.table("c")[..., 0].tolist() == [[0.5, 0.5, 0.9], [0.4, 0.5, 0.5]]
    with pytest.raises(JaxbnError, match="line 8: 'c' has a second row"):
        read(DSC.replace("(0, 2)", "(1, 0)"))
    with pytest.raises(JaxbnError, match="Noisy gates"):
        read(DSC.replace("default", "function : max; default"))


@pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")
@settings(max_examples=300)
@given(st.integers(0, len(DSC)), st.integers(0, 30), st.text('{}();,|:"/*[] \n09.-a', max_size=3))
def test_a_damaged_dsc_file_is_refused_or_valid(read, start, length, insert):
    try:
        outcome = np.isclose(
            reference.joint(read(DSC[:start] + insert + DSC[start + length :])).sum(), 1
        )
    except JaxbnError as error:
        outcome = "net.txt" in str(error)
    assert outcome


@pytest.mark.parametrize("suffix", ["xdsl", "net", "dne"])
def test_captions_are_kept(read, tmp_path, key, suffix):
    view = '<submodel id="s"><node id="a"><name>Age &lt; "5" \\ %</name></node></submodel>'
    net = read(
        XDSL.format("").replace(
            "</smile>", f"<extensions><genie>{view}</genie></extensions></smile>"
        )
    )
    jaxbn.save(jaxbn.fit_tables(net, [{"a": "x"}]).network.do(a="y"), tmp_path / f"out.{suffix}")
    assert jaxbn.load(tmp_path / f"out.{suffix}").captions == {"a": 'Age < "5" \\ %'}
    assert jax.tree.structure(net) == jax.tree.structure(Network(net.cpds))


@pytest.mark.parametrize("suffix", [*FORMATS[:5], "dsc"])
def test_too_many_variables_are_refused_before_parsing(read, tmp_path, monkeypatch, suffix):
    if suffix != "dsc":
        jaxbn.save(LOPSIDED, tmp_path / "whole", format=suffix)
    monkeypatch.setattr(limits, "MAX_VARIABLES", 2)
    with pytest.raises(JaxbnError, match="limit of 2 variables"):
        read((DSC if suffix == "dsc" else (tmp_path / "whole").read_text()) + "<{ damage")


def test_another_encoding(read, tmp_path):
    content = 'node a { states = ("да" "нет"); } potential (a) { data = (1 0); }'.encode("cp1251")
    with pytest.warns(JaxbnWarning, match="line 1: .*Windows-1252.*--encoding"):
        read(content)
    assert jaxbn.load(tmp_path / "net.txt", encoding="cp1251").states("a") == ("да", "нет")
    for encoding, message in (("utf-8", "byte 20 is not valid"), ("hex", "no encoding 'hex'")):
        with pytest.raises(JaxbnError, match=message):
            jaxbn.load(tmp_path / "net.txt", encoding=encoding)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_table_longer_than_the_pieces_that_are_scanned(tmp_path, suffix):
    rows = np.random.default_rng(0).dirichlet(np.ones(500), 500)
    net = Network({"a": Table(rows[0]), "b": Table(rows, parents=["a"])})
    jaxbn.save(net, tmp_path / "out", format=suffix)
    found = jaxbn.load(tmp_path / "out")
    np.testing.assert_allclose(found.table(found.variables[1]), rows, rtol=1e-12)
