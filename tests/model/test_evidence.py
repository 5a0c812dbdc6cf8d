import jax
import numpy as np
import pandas as pd
import pytest

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Table


def labelled(states):
    return Network({"A": Table(np.full(len(states), 1 / len(states)), states=states)})


@pytest.mark.parametrize(
    ("states", "value", "position"),
    [
        ([2, 0, 1], 0, 1),
        ([2, 0, 1], np.int64(2), 0),
        ([2, 0, 1], "1", 2),
        (["2", "0", "1"], 0, 1),
        (["2", "0", "1"], 1.0, 2),
        (["1.0", "0.0"], 0, 1),
        (["TRUE", "FALSE"], False, 1),
        (["NA", "None"], "None", 1),
        (["NA", "None"], None, -1),
    ],
)
def test_evidence_is_a_label_never_a_position(states, value, position):
    assert labelled(states).evidence({"A": value}).codes.tolist() == [position]


@pytest.mark.parametrize("states", [[2, 0, 1], ["2", "0", "1"]])
def test_a_traced_number_is_a_label_too(states):
    code = jax.vmap(lambda value: labelled(states).evidence({"A": value}).codes[0])
    assert code(np.array([0, 2, 7, np.nan])).tolist() == [1, 0, -2, -1]


def test_a_traced_number_is_refused_for_text_labels(r):
    with pytest.raises(JaxbnError, match="codes="):
        jax.jit(lambda code: r.evidence({"E": code}))(1)


@pytest.mark.parametrize(
    ("value", "weights"),
    [
        ({"z", "x"}, [1, 0, 1]),
        (["y"], [0, 1, 0]),
        ((1, 0, 3), [1, 0, 3]),
        ({"z": 3, "x": 1, "y": 2}, [1, 2, 3]),
        (pd.Series({"z": 3, "x": 1, "y": 2}), [1, 2, 3]),
    ],
)
def test_sets_and_likelihoods(value, weights):
    assert labelled(["x", "y", "z"]).evidence({"A": value}).likelihoods["A"].tolist() == weights


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ({"E": "maybe"}, "'E' has no state 'maybe'. The states are 'no', 'yes'"),
        ({"E": 1}, "no state 1"),
        ({"e": "yes"}, "no variable 'e'. The variables are 'C', 'E'"),
        ({"E": [1, 2, 3]}, "one number for each"),
        ({"E": [0, 0]}, "at least one positive"),
        ({"E": [-1, 2]}, "none negative"),
        ({"E": [np.nan, 2]}, "finite"),
        ({"E": set()}, "empty"),
        ({"E": {"yes": 2}}, "lack 'no'"),
        ("E=yes", "mapping from name to state"),
        ([], "no rows"),
        ([{"E": "maybe"}], "Row 0: 'E' has no state"),
        (pd.DataFrame({"X": ["yes"]}), "no variable 'X'"),
        (labelled([0, 1]).evidence({}), "other variables or states"),
    ],
)
def test_bad_evidence_names_its_cause(r, evidence, message):
    with pytest.raises(JaxbnError, match=message):
        r.evidence(evidence)


def test_a_large_network_suggests_the_nearest_names():
    net = Network({name: Table([1]) for name in [*"abcdefghijklmnop", "HEART_RATE"]})
    with pytest.raises(JaxbnError, match="nearest variables are 'HEART_RATE'"):
        net.evidence({"heartrate": 0})


def test_rows_of_a_batch_may_observe_different_things(r):
    batch = r.evidence([{"E": "yes"}, {"C": [1, 3]}, {}])
    assert batch.codes.tolist() == [[-1, 1], [-1, -1], [-1, -1]]
    assert batch.likelihoods["C"].tolist() == [[1, 1], [1, 3], [1, 1]]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_data_frame_is_a_batch_with_gaps(r, dtype):
    frame = pd.DataFrame(
        {"E": ["yes", None, "no"], "C": [None, "yes", "no"]}, index=[7, 3, 5], dtype=dtype
    )
    assert r.evidence(frame).codes.tolist() == [[-1, 1], [1, -1], [0, 0]]


def test_a_bad_row_is_marked_and_named(r):
    with pytest.warns(JaxbnWarning, match="1 of 2 rows.*Row 1: 'E' has no state 'maybe'"):
        assert r.evidence([{"E": "no"}, {"E": "maybe"}]).codes.tolist() == [[-1, 0], [-2, -2]]


def test_codes(r):
    assert r.evidence(codes={"E": [1, 0]}).codes.tolist() == [[-1, 1], [-1, 0]]
    assert r.evidence(codes=np.array([2**32 + 1, 2**32 - 1])).codes.tolist() == [-2, -2]
    for codes, message in [([0.5, 1], "integer"), ([0, 1, 1], "last axis of 2")]:
        with pytest.raises(JaxbnError, match=message):
            r.evidence(codes=codes)


def test_a_mapping_of_columns_is_a_batch(r):
    import pandas as pd
    import polars as pl

    labels = ["yes", "no", None]
    for column in (np.array(labels), pd.Series(labels), pd.Categorical(labels), pl.Series(labels)):
        assert r.evidence({"E": column, "C": "no"}).codes.tolist() == [[0, 1], [0, 0], [0, -1]]
    assert r.evidence({"E": np.array(["yes", "no"])}).batch_shape == (2,)
    mixed = jaxbn.Network({"n": jaxbn.Table([0.5, 0.5]), "x": jaxbn.Gaussian(0, 1)})
    found = mixed.evidence({"n": np.array([1, 0]), "x": [0.5, 2.0]})
    assert (found.codes[:, 0].tolist(), found.values.tolist()) == ([1, 0], [[0.5], [2.0]])


def test_what_only_looks_like_a_column_keeps_its_meaning_or_is_refused(r):
    assert r.evidence({"E": ["yes", "no"]}).likelihoods["E"].tolist() == [1, 1]
    for case, message in (
        ({"E": ["yes", "no", "no"]}, "repeats a state"),
        ({"E": np.array(["yes", "no"]), "C": ["no", "yes"]}, "in columns"),
        ({"E": np.array(["yes", "no"]), "C": np.array(["no"])}, "differ in length"),
    ):
        with pytest.raises(jaxbn.JaxbnError, match=message):
            r.evidence(case)
    numbered = jaxbn.Network({"n": jaxbn.Table([0.5, 0.5])})
    with pytest.warns(jaxbn.JaxbnWarning, match="read as likelihoods"):
        assert numbered.evidence({"n": np.array([1, 0])}).likelihoods["n"].tolist() == [1, 0]
    with pytest.raises(jaxbn.JaxbnError, match="for a batch"):
        numbered.evidence({"n": np.array([1, 0, 1])})
