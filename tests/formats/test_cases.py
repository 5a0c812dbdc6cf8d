import csv
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Table
from jaxbn.cli import query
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


@pytest.mark.filterwarnings("ignore:.*the header is on line")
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
        ("dose\n7\n", "line 2: 'dose' has no state '7'"),
        ('[{"dose": 1', "not valid JSON"),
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
