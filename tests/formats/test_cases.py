import csv
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Table
from jaxbn.cli import query
from jaxbn.formats import limits
from jaxbn.formats.series import load_series
from tests.cli.test_commands import run

NET = Network(
    {
        "café": Table([0.5, 0.5], states=["True", "False"]),
        "dose": Table([0.2, 0.3, 0.5], states=["1", "0.5", "NA"]),
    }
)
CLEAN = "id,café,dose\n007,True,0.5\nb,,NA\nc,False,1\n"
CODES = [[0, 1], [-1, 2], [1, 0]]
RECORDS = [
    {"id": "007", "café": True, "dose": 0.5},
    {"id": "b", "dose": "NA"},
    {"id": "c", "café": "False", "dose": 1},
]
FRAME = pd.DataFrame(RECORDS)


@pytest.fixture
def write(tmp_path):
    def write(content, name="cases.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return write


def test_a_record_may_wrap_its_observations(write):
    wrapped = [
        {"id": one["id"], "evidence": {k: one[k] for k in one if k != "id"}} for one in RECORDS
    ]
    cases = jaxbn.load_cases(write(json.dumps(wrapped)), NET)
    assert (cases.evidence.codes.tolist(), cases.columns) == (CODES, {"id": ["007", "b", "c"]})


@pytest.mark.filterwarnings("ignore:.*the header is on line", "ignore:.*Windows-1252")
@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Trial of café, 2026\n\n" + CLEAN,
        CLEAN.replace("\n", ",\n\n,,,\n"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("True", "TRUE").replace(",1", ",1.0").replace(",,", ",*,"),
        CLEAN.replace(",,", ",NA,").replace("é", "e\u0301"),
        json.dumps(RECORDS, indent=1),
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps({"cases": RECORDS}),
        *(FRAME.to_json(orient=orient) for orient in ("columns", "index", "split")),
        FRAME.to_json(orient="table", index=False),
        json.dumps({name: [one.get(name) for one in RECORDS] for name in RECORDS[0]}),
        "// ~->[CASE-1]->~\nid  café\tdose\n007 #0\t 0.5 // one\n/* a\nb */\nb * NA\nc False #0\n",
        'id,café,dose\n007,true,"0.5"\nb,N/A,"NA"\nc,false,1\n',
    ],
    ids=lambda _: "",
)
def test_every_way_of_saving_gives_the_same_cases(write, content):
    evidence, columns, errors = jaxbn.load_cases(write(content), NET)
    assert (evidence.codes.tolist(), columns, errors) == (CODES, {"id": ["007", "b", "c"]}, {})


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames(frame):
    assert (
        NET.evidence(
            frame({"id": [1, 2, 3], "café": ["TRUE ", None, "False"], "dose": ["0.50", "NA", "1"]})
        ).codes.tolist()
        == CODES
    )
    with pytest.warns(JaxbnWarning, match="'doses' is not used as evidence. Did you mean 'dose'"):
        NET.evidence(frame({"café": [True], "doses": [1]}))
    with pytest.warns(JaxbnWarning, match="'DOSE' is read as the variable 'dose'"):
        assert NET.evidence(frame({"DOSE": [1]})).codes.tolist() == [[-1, 0]]


def test_with_no_id_column_a_row_of_empty_cells_is_a_case(write):
    assert jaxbn.load_cases(write("café,dose\n,\nTrue,1\n"), NET).evidence.codes.tolist() == [
        [-1, -1],
        [0, 0],
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n", "No column is a variable"),
        ("dose,dose\n1,1\n", "two columns"),
        ("id,dose\n", "no rows"),
        ("", "the file is empty"),
        ("dose\n7\n", "line 2: 'dose' has no state '7'"),
        ('[{"dose": 1', "not valid JSON"),
        ('dose,note\n1,"open\n1,a\n1,b\n', "line 2 has a quote that is never closed"),
        ('dose,note\n1,a\n1,"open\n1,"shut"\n1,b\n', "line 3 has a quote"),
        ('dose,note\n1,a\n1,"cut', "line 3 has a quote"),
        pytest.param('dose,note\n1,"open\n' + "1,a\n" * 50_000, "line 2 has a quote", id="long"),
        ('{"dose": ["1", "1", "1"], "café": ["True"]}', "differ in length"),
        ("@relation x\n@data\n1", "ARFF"),
        (b"PAR1\0 and no more", "not a whole Parquet file"),
        (b"PK\x03\x04\0 and no more", "not a whole Excel file"),
    ],
)
def test_bad_files(write, content, message):
    with pytest.raises(JaxbnError, match=message):
        jaxbn.load_cases(write(content), NET)


def test_scoring_keeps_ids_and_order_and_marks_bad_rows(write, tmp_path, monkeypatch):
    monkeypatch.setattr(query, "_STATES_PER_BLOCK", 40)  # two rows a block
    path = write("status,smoke,tub,either\n=1+1,yes,,\nb,maybe,,\nc,,yes,no\nd,no\ne,no,,\n")
    result = run(
        "query",
        "asia",
        "--evidence-file",
        path,
        "-t",
        "lung",
        "-e",
        "asia=no",
        "--out",
        tmp_path / "a.csv",
    )
    rows = list(csv.DictReader(io.StringIO((tmp_path / "a.csv").read_text())))
    assert (result.exit_code, result.stdout) == (0, "")
    assert [row["status"] for row in rows] == ["'=1+1", "b", "c", "d", "e"]
    assert [row["_status"] for row in rows] == [
        "ok",
        "invalid_input",
        "no_weight",
        "invalid_input",
        "ok",
    ]
    assert [row["lung=yes"] for row in rows] == ["0.1", "", "", "", "0.01"]
    assert rows[1]["error"].startswith("line 3: 'smoke' has no state 'maybe'")
    assert float(rows[0]["log_evidence"]) == pytest.approx(np.log(0.5 * 0.99))


def test_series(write):
    values, others = load_series(write("day;level\nmon;1,5\ntue;NA\nwed;-2\n"), ["level"], 1)
    np.testing.assert_array_equal(values[:, 0], [1.5, np.nan, -2])
    assert others == {"day": ["mon", "tue", "wed"]}
    for content, message in (
        ("x;y\n1;1,234\n", "decimals or thousands"),
        ("x,y\n1,2\n2,high\n", "line 3: 'high'"),
        ("x,y\n1,2\nTotal,2\n", "line 3: this looks like a total"),
    ):
        with pytest.raises(JaxbnError, match=message):
            load_series(write(content), ["y"], 1)


def test_parquet_and_excel(tmp_path):
    frame = FRAME.assign(café=[True, None, False], dose=["0.5", "NA", "1"])
    frame.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"about": ["the trial"]}).to_excel(book, sheet_name="notes")
        frame.assign(dose=[0.5, "NA", 1]).to_excel(book, index=False, startrow=2)
    for name in ("a.parquet", "a.xlsx"):
        evidence, columns, errors = jaxbn.load_cases(tmp_path / name, NET)
        assert (evidence.codes.tolist(), columns, errors) == (CODES, {"id": ["007", "b", "c"]}, {})
    frame.assign(dose="=0+1").to_excel(tmp_path / "a.xlsx")
    with pytest.warns(JaxbnWarning, match="formulas have no stored value"):
        jaxbn.load_cases(tmp_path / "a.xlsx", NET)


@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
def test_r_gives_its_row_names_no_heading(write, delimiter):
    text = '"café"|"dose"|"note"\n"7"|TRUE|0.5|"a \\"b\\" c"\n"9"|NA|1|NA\n'.replace("|", delimiter)
    text = text.replace("NA\n", "NA \n \n").replace('"note"\n', '"note" \n')
    evidence, columns, _ = jaxbn.load_cases(write(text), NET)
    assert evidence.codes.tolist() == [[0, 1], [-1, 0]]
    assert columns == {"": ["7", "9"], "note": ['a "b" c', "NA"]}


@pytest.mark.parametrize(
    ("content", "likelihoods"),
    [
        ("% a case\ncafé: false % seen\ndose: (0.2 0 0.8)\n", [0.2, 0, 0.8]),
        ("IDnum café dose\n1 False {1 0.2, NA 0.8}\n", [0.2, 0, 0.8]),
        ("IDnum,café,dose\n1,False,~{#1}\n", [1, 0, 1]),
        ('{"café": false, "dose": ["1", "NA"]}', [1, 0, 1]),
        ('{"café": false, "dose": {"NA": 0.8, "1": 0.2, "0.5": 0}}', [0.2, 0, 0.8]),
    ],
)
def test_one_case_with_likelihoods(write, content, likelihoods):
    evidence = jaxbn.load_cases(write(content), NET).evidence
    assert (evidence.codes.tolist(), evidence.likelihoods["dose"].tolist()) == (
        [[1, -1]],
        [likelihoods],
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"café": ["True", "False"]}', "read as one case"),
        ('dose,size\n1,"5\n1,6"\n', "lines 2 to 3"),
    ],
)
def test_what_may_be_several_cases_gets_a_warning(write, content, message):
    with pytest.warns(JaxbnWarning, match=message):
        assert len(jaxbn.load_cases(write(content), NET).evidence.codes) == 1


@pytest.mark.parametrize(
    "dates",
    [
        "2023-12-31|2024-01-02|2024-01-10",
        "31/12/2023|2/1/2024|10/1/2024",
        "12/31/23|1/2/24|1/10/24",
        "Dec 2023|Jan 2024|Feb 2024",
        "2023Q4|2024Q1|2024Q2",
        "9 Jan 2024 11:30 AM|9 Jan 2024 1:05 PM|10 Jan 2024 12:01 AM",
        "2024-10-27T02:45+02:00|2024-10-27T02:15+01:00|2024-10-27T02:30+01:00",
        "1999|2000|2001",
        "Dec-23|Jan-24|Feb-24",
        "Q4-2023|Q1-2024|Q2-2024",
    ],
)
def test_dates_that_run_backwards(write, dates):
    rows = [f"{date},1\n" for date in dates.split("|")]
    load_series(write("".join(["date,y\n", *rows])), ["y"], 1)
    with pytest.warns(JaxbnWarning, match="'date' runs backwards"):
        load_series(write("".join(["date,y\n", *rows[::-1]])), ["y"], 1)


def test_a_blank_step_and_a_heading_in_another_case(write):
    for content in ("y\n1\n\n2\n", "y\n\n1\n2\n", "y\n1\n2\n\n", "t,y\n1,1\n,\n3,2\n"):
        with pytest.warns(JaxbnWarning, match="the blank before this is skipped"):
            assert load_series(write(content), ["y"], 1)[0].tolist() == [[1], [2]]
    for content in ("y\r\r\n1\r\r\n2\r\r\n", '"y"\n"1" 1\n"2" 2\n', ",y\n0,1\n1,2\n"):
        assert load_series(write(content), [], 1)[0].tolist() == [[1], [2]]
    with pytest.warns(JaxbnWarning, match="'y' is read as 'Y'"):
        assert load_series(write("day,Y\n1,5\n"), ["y"], 1)[0].tolist() == [[5]]


@pytest.mark.parametrize("content", [CLEAN + '"', json.dumps(RECORDS)[:-1], "// a\n" + CLEAN])
def test_too_many_cells_are_refused_before_parsing(write, monkeypatch, content):
    monkeypatch.setattr(limits, "MAX_CELLS", 9)
    assert len(jaxbn.load_cases(write(CLEAN + "\n" * 9), NET).evidence.codes) == 3
    monkeypatch.setattr(limits, "MAX_CELLS", 8)
    with pytest.raises(JaxbnError, match="limit of 8 cells"):
        jaxbn.load_cases(write(content), NET)


def _saved(how):
    FRAME.astype(str).pipe(getattr(pd.DataFrame, how), data := io.BytesIO())
    return data.getvalue()


WHOLE = [
    *map(_saved, ("to_parquet", "to_excel", "to_json", "to_csv")),
    "// a\nIDnum café dose\n1 #0 {1 .2, NA .8}\n2 * 1 /* b */\n".encode(),
    '"café" "dose"\n"1" TRUE 1\n"2" NA "0.5"\n'.encode(),
    "café: true\ndose: (1 0 1) % c\n".encode(),
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")
@settings(max_examples=700)
@given(
    st.sampled_from(range(len(WHOLE))),
    st.floats(0, 1),
    st.integers(0, 9),
    st.text('{}[]():,"#~/*% \n\t01', max_size=3),
)
def test_a_damaged_table_is_refused_or_read(write, which, where, length, insert):
    whole, start = WHOLE[which], int(where * len(WHOLE[which]))
    try:
        cases = jaxbn.load_cases(
            write(whole[:start] + insert.encode() + whole[start + length :]), NET
        )
        outcome = len(cases.evidence.codes) > len(cases.errors)
    except JaxbnError as error:
        outcome = "cases.txt" in str(error)
    assert outcome


def test_another_programs_comments_are_not_looked_for_in_plain_csv(write):
    for heading in ("% done", "IDnum"):
        cases = jaxbn.load_cases(write(f"{heading},dose\n[a // b,1\nc],1\n", "a.csv"), NET)
        assert cases.columns == {heading: ["[a // b", "c]"]}
    assert jaxbn.load_cases(write("% a\ndose\n1\n% b\n0.5\n", "a.dat"), NET).evidence.codes[
        :, 1
    ].tolist() == [0, 1]


def test_what_pandas_leaves_out_of_the_cells(tmp_path):
    frame = pd.DataFrame({"id": [7, 8, 9], "café": ["True", "True", "False"], "dose": [1, 0.5, 1]})
    frame.assign(blob=b"\xff").set_index("id").to_parquet(tmp_path / "a.parquet")
    assert jaxbn.load_cases(tmp_path / "a.parquet", NET).columns["id"] == ["7", "8", "9"]
    frame.set_index(["café", "dose"]).to_excel(tmp_path / "a.xlsx")
    assert jaxbn.load_cases(tmp_path / "a.xlsx", NET).evidence.codes.tolist() == [
        [0, 0],
        [0, 1],
        [1, 0],
    ]
    pd.DataFrame({"dose": [1, None, 0.5]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert jaxbn.load_cases(tmp_path / "a.xlsx", NET).evidence.codes[:, 1].tolist() == [0, -1, 1]


def test_the_order_of_steps(write):
    load_series(
        write("revised,date,y\n2024-03-01,2024-01-01,1\n2024-02-01,2024-01-02,2\n"), ["y"], 1
    )
    sorted_as_text = json.dumps({"y": {str(step): step for step in range(12)}}, sort_keys=True)
    assert load_series(write(sorted_as_text), ["y"], 1)[0][:, 0].tolist() == list(range(12))
    with pytest.warns(JaxbnWarning, match="'index' runs backwards"):
        load_series(write('{"y": {"1704240000000": 1, "1704153600000": 2}}'), ["y"], 1)
