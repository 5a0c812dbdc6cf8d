import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning
from jaxbn.formats.text import read_text
from tests import reference
from tests.formats.test_networks import assert_same

DNE = r"""// ~->[DNET-1]->~
bnet n {
visual V1 { nodefont = font {shape= "Arial"; size= 9;}; NodeSet Node {BuiltIn = 1;}; };
define node Switch { kind = NATURE; discrete = TRUE; states = (on, off); };
node Note { kind = CONSTANT; discrete = FALSE; title = "node X { ;"; };
node Pump (Switch) {
    statetitles = (, "Shut down");
    levels = (7, 0);
    probs = // on off ;
        (0.2, 0.8);
    title = "The \"main\" \
        \| pump";
    visual V1 { center = (1, 2); link 1 { path = ((1, 2)); }; };
    };
node Depth {
    discrete = FALSE;
    levels = (0, 0, 10, INFINITY);
    parents = (Pump);
    probs = ((0.1, 0.2, 0.7), /* ; */ (0.5, 0.5, @imposs));
    };
node Alarm (Switch) {
    chance = DETERMIN;
    parents = (Pump, Depth);
    functable = (off, #0, on, off, off, on);
    };
node Flow { discrete = FALSE; levels = (9, 4, 0); parents = (Alarm); functable = (4, 3.9); };
};
"""
INTERVALS = """node T { subtype = interval; states = ("low" "mid" "high");
state_values = (-infinity 0 %s infinity); } potential (T) { data = (0.2 0.3 0.5); }"""


def test_the_constructs(read, tmp_path):
    net = read(DNE)
    assert (net.variables, net.captions) == (
        ("Pump", "Depth", "Alarm", "Flow"),
        {"Pump": 'The "main"  pump'},
    )
    assert (net.states("Depth"), net.states("Flow")) == (
        ("0", "0 to 10", ">= 10"),
        ("9 to 4", "4 to 0"),
    )
    assert net.table("Depth").tolist() == [[0.1, 0.2, 0.7], [0.5, 0.5, 0]]
    assert net.table("Alarm")[..., 0].tolist() == [[0, 1, 1], [0, 0, 1]]
    assert net.table("Flow").tolist() == [[1, 0], [0, 1]]
    jaxbn.save(net, tmp_path / "out.dne")
    assert_same(again := jaxbn.load(tmp_path / "out.dne"), net)
    assert jax.tree.structure(again) == jax.tree.structure(net)


def test_numbers_and_titles_pick_states(read, tmp_path):
    (tmp_path / "a.csv").write_text("Pump,Depth\nshut down,0\n7,1e-9\n#1,10\n*,-1\n")
    with pytest.warns(JaxbnWarning, match="no state '-1'.*cover 0 to inf"):
        cases = jaxbn.load_cases(tmp_path / "a.csv", read(DNE))
    assert cases.evidence.codes[:3, :2].tolist() == [[1, 0], [0, 1], [1, 2]]
    assert read(DNE).evidence({"Flow": 9}).codes[3] == 0


def test_a_number_means_the_same_under_jit_and_follows_its_own_network(read, key):
    chance = jax.jit(lambda net, at: jax.numpy.exp(jaxbn.query(key, net, {"T": at}).log_evidence))
    wide, narrow = read(INTERVALS % 10), read(INTERVALS % 4)
    assert [chance(net, 5.0) for net in (wide, narrow)] == pytest.approx([0.3, 0.5])
    assert wide.do(T=-3).table("T").tolist() == [1, 0, 0]
    with pytest.raises(JaxbnError, match="no state 5"):  # 2 would be a label, and 5 a value
        read((INTERVALS % 10).replace('"low" "mid" "high"', '"1" "2" "3"')).evidence({"T": 5})


def test_findings_are_offered_and_not_applied(read, key, tmp_path):
    text = DNE.replace("chance = DETERMIN;", "chance = DETERMIN; evidence = #0;")
    with pytest.warns(JaxbnWarning, match="findings on 'Pump', 'Alarm', which are not applied"):
        net = read(text.replace("levels = (7, 0);", "likelihood = (1, 0.5);"))
    assert net.findings == {"Pump": (1, 0.5), "Alarm": "on"}
    assert jaxbn.query(key, net)["Pump"][0] == pytest.approx(0.2)
    assert jaxbn.query(key, net, net.findings).log_evidence == pytest.approx(np.log(0.18))
    assert net.do(Pump="on").findings == {"Alarm": "on"}
    with pytest.warns(JaxbnWarning, match="only DNE holds findings"):
        jaxbn.save(net, tmp_path / "out.bif")
    jaxbn.save(net, tmp_path / "out.dne")
    with pytest.warns(JaxbnWarning):
        assert jaxbn.load(tmp_path / "out.dne").findings == net.findings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("functable = (4, 3.9);", "", "no table for 'Flow'"),
        ("(4, 3.9)", "(@undef, @imposs)", "undefined are uniform, in 'Flow'"),
    ],
)
def test_a_node_with_no_table_is_named(read, old, new, message):
    with pytest.warns(JaxbnWarning, match=message):
        assert read(DNE.replace(old, new)).table("Flow").tolist() == [[0.5, 0.5]] * 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("chance = DETERMIN", "kind = DECISION", "line 21: 'Alarm' is a decision node"),
        ("functable = (4, 3.9)", 'equation = "Flow () = 1"', "'Flow' has an equation and no table"),
        ("levels = (9, 4, 0);", "", "'Flow' is continuous and has no levels"),
        ("(9, 4, 0)", "(9, 0, 4)", "out of order"),
        ("(4, 3.9)", "(4, 10)", "'Flow' has no state '10'"),
        ("(Pump);", "(Note);", "constant node 'Note'"),
        ("(Pump);", "(Pump); delays = ((1));", "time delays"),
        ("(Pump);", "(Pump)", "line 18: .*'parents' does not end"),
        ("(0.2, 0.8)", "(0.2, 0.9)", "line 9: .*sum to 1.1"),
        ("(7, 0)", "(7, 0, 1)", "2 states and 3 levels"),
        ("@imposs));\n    };", "@imposs));", "Did not expect 'node Alarm"),
        ("3.9); };\n};", "3.9); };", "cut short"),
    ],
)
def test_faults(read, old, new, message):
    assert old in DNE
    with pytest.raises(JaxbnError, match=message):
        read(DNE.replace(old, new))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")
@settings(max_examples=500)
@given(st.integers(0, len(DNE)), st.integers(0, 30), st.text('{}();,#@="/*\\ \n09.-a', max_size=3))
def test_a_damaged_file_is_refused_or_valid(read, start, length, insert):
    try:
        net = read(DNE[:start] + insert + DNE[start + length :])
        outcome = np.isclose(reference.joint(net).sum(), 1)
    except JaxbnError as error:
        outcome = "net.txt" in str(error)
    assert outcome


def test_other_peoples_files_give_neticas_own_beliefs(corpus, key):
    paths = [path for path in corpus.glob("wild/dne/*") if "CostOfTesting" not in path.name]
    assert len(paths) > 10
    for path in paths:
        with warnings.catch_warnings(action="ignore", category=JaxbnWarning):
            net, text = jaxbn.load(path), read_text(path)
        post = jaxbn.query(key, net, net.findings)
        for block in text.split("\nnode ")[1:]:
            if belief := re.search(r"belief = \((.*?)\)", block, re.DOTALL):
                expected = np.array(belief[1].split(","), float)
                np.testing.assert_allclose(
                    post[block.split()[0]], expected, atol=2e-6, err_msg=path.name
                )


def test_a_float32_on_an_edge_and_a_range_of_intervals(read, tmp_path):
    net = read(INTERVALS % 0.7)
    assert net.evidence({"T": np.float32(0.7)}).codes.tolist() == [2]
    assert net.evidence(pd.DataFrame({"T": np.float32([0.7, 0.6999])})).codes.tolist() == [[2], [1]]
    (tmp_path / "a.cas").write_text("T\n[0, 0.7]\n>0\n..0.7\n0..5\n")
    with pytest.warns(JaxbnWarning, match="line 5: 'T' has no state"):
        allowed = jaxbn.load_cases(tmp_path / "a.cas", net).evidence.likelihoods["T"]
    assert allowed[:3].tolist() == [[0, 1, 0], [0, 1, 1], [1, 1, 0]]


def test_quoted_states(read):
    assert read('bnet n { node A { states = ("a b", "c"); functable = ("c"); }; };').states(
        "A"
    ) == ("a b", "c")
