import jax
import numpy as np
import pandas as pd
import pytest

import jaxbn
from jaxbn import DynamicNetwork, JaxbnError, Network, Table
from tests import models
from tests.filtering import known
from tests.reference import assert_within

FILTERED, SMOOTHED_FIRST = [0.823529, 0.451493, 0.885845], 0.794683


def test_the_textbook_chain_unrolled(key):
    post = jaxbn.query(key, known.dynamic_network().unroll(3), {"Y[0]": 1, "Y[1]": 0, "Y[2]": 1})
    found = [post.log_evidence, post["X[2]"][1], post["X[0]"][1]]
    np.testing.assert_allclose(found, [-2.705992, FILTERED[-1], SMOOTHED_FIRST], atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("is_network", [True, False])
def test_the_textbook_chain_filtered_and_smoothed(is_network):
    model, series = (
        (known.dynamic_network(), {"Y": [1, 0, 1]})
        if is_network
        else (known.hidden_markov(), [1, 0, 1])
    )

    def estimate(key):
        key, path_key = jax.random.split(key)
        out = jaxbn.particle_filter(
            key, model, series, num_particles=2001, keep_history=True, ess_threshold=0.8
        )
        paths = [
            jaxbn.smooth(path_key, model, out, num_paths=200, method=method)
            for method in ("backward", "ancestors")
        ]
        firsts = [(path["X"] if is_network else path)[:, 0].mean() for path in paths]
        return out.log_likelihood, (out["X"] if is_network else out.regime_probs)[:, 1], firsts

    assert_within(
        *known.over_keys(estimate, 60),
        [-2.705992, *FILTERED, SMOOTHED_FIRST, SMOOTHED_FIRST],
        stderr_below=0.006,
    )


@pytest.mark.slow
def test_a_lopsided_network_matches_its_unrolling(key):
    rng = np.random.default_rng(0)
    first = models.random_network(rng, 4, least_states=2, zeros=0)
    sizes = {name: len(first.states(name)) for name in first.variables}
    slices = {
        "old1": Table(np.eye(sizes["v1"])[0], states=first.states("v1")),
        "old3": Table(np.eye(sizes["v3"])[0], states=first.states("v3")),
    }
    for name, parents in {
        "v0": ["old3", "old1"],
        "v1": ["v0", "old1"],
        "v2": ["v1"],
        "v3": ["v2", "old3"],
    }.items():
        shape = [sizes["v" + parent[-1]] for parent in (*parents, name)]
        slices[name] = Table(
            models.random_rows(rng, tuple(shape)), parents=parents, states=first.states(name)
        )
    model = DynamicNetwork(first, Network(slices), previous={"old1": "v1", "old3": "v3"})
    series = [
        {"v2": "s1"},
        {},
        {"v3": "s0", "v2": list(range(1, sizes["v2"] + 1))},
        {"v1": {"s0", "s1"}, "v3": "s1"},
    ]
    evidence = {
        f"{name}[{t}]": value for t, step in enumerate(series) for name, value in step.items()
    }
    exact = jaxbn.query(key, model.unroll(5), evidence)

    def estimate(key):
        out = jaxbn.particle_filter(key, model, series, num_particles=5000)
        future = jaxbn.forecast(
            jax.random.fold_in(key, 99), model, out.state, num_steps=1, num_paths=1000
        )
        return out.log_likelihood, out["v0"][-1], out["v2"][-1], (future.states["v1"] == 0).mean()

    expected = np.hstack([exact.log_evidence, exact["v0[3]"], exact["v2[3]"], exact["v1[4]"][0]])
    assert_within(*known.over_keys(estimate, 40), expected, stderr_below=0.006)


def test_every_form_of_series_agrees():
    model = known.dynamic_network()
    for series in (
        {"Y": [1, None, 0]},
        pd.DataFrame({"Y": [1, None, 0]}),
        [{"Y": 1}, {}, {"Y": 0}],
    ):
        assert model.evidence(series).codes.tolist() == [[1, -1], [-1, -1], [0, -1]]


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        ({"Z": Table([1])}, "'Z', which the initial network lacks"),
        ({"X": Table(np.eye(2), parents=["X_old"])}, "no variable 'X_old'"),
        ({"X": Table([0.5, 0.5], states=["a", "b"])}, "the states 0, 1"),
        ({"X": Table(np.eye(2), parents=["Y"])}, "cycle"),
    ],
)
def test_bad_transitions(transition, message):
    with pytest.raises(JaxbnError, match=message):
        DynamicNetwork(known.dynamic_network().initial, transition)
