import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import JaxbnError
from jaxbn.formats import text

HEAD = """network demo {
}
variable a { type discrete [ 2 ] { <5, Asy/Patch }; }
variable b { type discrete [ 3 ] { 2, 0, 1 }; }
variable é { type discrete [ 2 ] { >=7.5, 12+ }; }
probability ( a ) { table 0.2, 0.8; }
probability ( b ) { default 0.1 0.3 0.6; }
"""
ROWS = """probability ( é | a, b ) {
  (<5, 2) 0.1, 0.9;
  (Asy/Patch, 2) 0.4, 0.6;
  (<5, 0) 0.2, 0.8;
  (Asy/Patch, 0) 0.5, 0.5;
  (<5, 1) 0.3, 0.7;
  (Asy/Patch, 1) 6e-1, .4;
}
"""
CLEAN = HEAD + ROWS
FIRST_STATE = [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]]


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        ROWS + HEAD,
        HEAD + "probability (é | a, b) { table .1 .2 .3 .4 .5 .6 .9 .8 .7 .6 .5 .4; }",
        HEAD
        + 'probability ( "é" "a" "b" ) { // ; }\n'
        + " table .1 .2 .3 .4 .5 .6 .9 .8 .7 .6 .5 .4 ; }",
        CLEAN.replace("(<5, 0) 0.2, 0.8;", "default 0.2, 0.8;"),
        CLEAN.replace("(<5, 0) 0.2,", '("<5" /* ); */ "0") 0.2, // first;\n'),
        CLEAN.replace(
            "{ type", '{ property url = http://x.y/z; property "a;{b"; property 5" disk; type'
        ),
        CLEAN.replace("}\n", "", 1) + "}",
        CLEAN.replace("variable", "VARIABLE"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(
            "probability ( a ) {", 'probability ( a ) { property by = "x"\n property y\n'
        ),
        ("// note\n" + CLEAN).replace("\n", "\r"),
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
        ),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.encode() + b"// S\xf8ren",
    ],
    ids=lambda _: "",
)
def test_every_spelling_gives_the_same_network(read, content):
    net = read(content)
    assert (net.variables, net.parents("é")) == (("a", "b", "é"), ("a", "b"))
    assert [net.states(name) for name in net.variables] == [
        ("<5", "Asy/Patch"),
        ("2", "0", "1"),
        (">=7.5", "12+"),
    ]
    np.testing.assert_allclose(net.table("é")[..., 0], FIRST_STATE)
    np.testing.assert_allclose(net.table("b"), [0.1, 0.3, 0.6])


@pytest.mark.parametrize(
    "spelt",
    [
        "very low",
        '"very low"',
        '"a, b; {c}"',
        "low(1)",
        "property",
        "(0_5]",
        "[0_5)",
        "(-Inf,5]",
        "[0.5, 5)",
    ],
)
def test_awkward_state_names(read, spelt):
    net = read(CLEAN.replace("<5", spelt))
    assert net.states("a") == (spelt.strip('"'), "Asy/Patch")
    np.testing.assert_allclose(net.table("é")[..., 0], FIRST_STATE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.2, 0.8;\n  (A", "0.6, 0.6;\n  (A", "line 11: .*'é' given a='<5', b='0' sum to 1.2"),
        ("0.3, 0.7", "0.3, nan", "line 13: .*finite"),
        ("0.3, 0.7", "0.3, x", "line 13: .*not 'x'"),
        ("0.3, 0.7", "0,3 0,7", "line 13: .*decimal commas"),
        ("0.3, 0.7;", "0.3, 0.7", "line 13: Expected a number"),
        ("(<5, 1)", "(<6, 1)", "line 13: 'a' has no state '<6'"),
        ("(<5, 1)", "(<5, 0)", "line 13: 'é' has a second row"),
        ("(<5, 1)", "(<5)", "line 13: .*2 parent"),
        ("(<5, 1) 0.3, 0.7;", "", "line 8: 'é' has no row for a='<5', b='1'"),
        ("| a, b", "| a, c", "line 8: The variable 'c' is not declared"),
        ("[ 3 ]", "[ 2 ]", "line 4: 'b' declares 2 states but lists 3"),
        ("2, 0, 1", "2, 0, 0", "line 4: .*'0' is listed twice"),
        ("variable b", "variable a", "line 4: .*declared twice"),
        ("discrete [ 3 ]", "continuous", "line 4: .*continuous"),
        ("probability ( a ) { table 0.2, 0.8; }", "", "line 3: 'a' has no table"),
        ("( b ) { default", "( a ) { default", "line 7: 'a' has a second table"),
        ("( a ) { table", "( a | é ) { default", "cycle: a -> é -> a"),
        (".4;\n}", ".4;", "the end of the file"),
        ("variable b", "/* variable b", "line 4: This comment is never closed"),
    ],
)
def test_faults_give_the_file_and_the_line(read, old, new, message):
    assert old in CLEAN
    with pytest.raises(JaxbnError, match=f"net.txt.*{message}"):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty|no variables"),
        (b"\x89PNG\0\0\1", "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "cut short"),
    ],
)
def test_files_that_are_not_networks(read, content, message):
    with pytest.raises(JaxbnError, match=message):
        read(content)


def test_limits_come_before_allocation(read, monkeypatch):
    names = [f"v{i}" for i in range(30)]
    variables = "".join(f"variable {name} {{ type discrete [3] {{x, y, z}}; }}" for name in names)
    with pytest.raises(JaxbnError, match=r"limit of .* entries"):
        read(variables + f"probability ({' '.join(names)}) {{ default 1 0 0; }}")
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(JaxbnError, match="limit of 1 MiB"):
        read(gzip.compress(b" " * 2**21))


@pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")
@settings(max_examples=300)
@given(st.integers(0, len(CLEAN)), st.integers(0, 40), st.text('{}();,|"/*[] \n0.e-ab', max_size=4))
def test_a_damaged_file_is_refused_or_valid(read, start, length, insert):
    try:
        net = read(CLEAN[:start] + insert + CLEAN[start + length :])
    except JaxbnError as error:
        refusal = str(error)
    else:
        refusal = "net.txt"
        assert all(np.allclose(net.table(name).sum(axis=-1), 1) for name in net.variables)
    assert "net.txt" in refusal


@pytest.mark.slow
def test_all_bnlearn_networks_load(corpus):
    nets = {path.name.split(".")[0]: jaxbn.load(path) for path in corpus.glob("bnlearn/*.bif.gz")}
    assert len(nets) == 24
    assert [len(nets[name].variables) for name in ("alarm", "link", "munin")] == [37, 724, 1041]
    bundled = jaxbn.example("asia")  # the file lists "yes" first
    for name in bundled.variables:
        np.testing.assert_allclose(np.flip(nets["asia"].table(name)), bundled.table(name))
