"""Small tasks that users of other libraries report, with answers worked out by hand."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbn
from jaxbn import Deterministic, Gaussian, JaxbnError, JaxbnWarning, Network, NoisyOr, Table

KEY = jax.random.key(0)


def test_em_from_uniform_tables_finds_a_hidden_class():
    rows = list(itertools.product((0, 1), repeat=3))
    chances = [
        np.prod(np.where(np.array(row)[:, None], [0.1, 0.8], [0.9, 0.2]), 0) @ [0.7, 0.3]
        for row in rows
    ]
    frame = pd.DataFrame(
        np.repeat(rows, np.round(np.multiply(chances, 10_000)).astype(int), 0), columns=list("abc")
    )
    even = Network(
        {"h": Table([0.5, 0.5])} | dict.fromkeys("abc", Table(np.full((2, 2), 0.5), parents=["h"]))
    )
    for fit in (
        jaxbn.fit_tables(even, frame),
        jaxbn.fit_network([("h", n) for n in "abc"], frame, states={"h": 2}),
    ):
        assert fit.log_likelihoods[-1] == pytest.approx(-15_873.6, abs=0.1)


def test_fitting_to_weighted_draws_uses_their_weights():
    net = Network(
        {"ill": Table([0.9, 0.1]), "test": Table([[0.95, 0.05], [0.1, 0.9]], parents=["ill"])}
    )
    draws = jaxbn.likelihood_weighting(KEY, net, {"test": 1}, num_samples=100_000)
    for data in (draws, draws.to_frame(), draws.to_frame().drop(columns="_log_weight")):
        assert jaxbn.fit_tables(net, data).network.table("ill")[1] == pytest.approx(2 / 3, abs=0.01)


def test_updating_an_experts_network_leaves_a_child_with_no_data_alone():
    net = Network(
        {"leak": Table([0.98, 0.02]), "wet": Table([[0.9, 0.1], [0.2, 0.8]], parents=["leak"])}
    )
    updated = jaxbn.fit_network(net, [{"leak": 0}] * 3, equivalent_sample_size=100).network
    assert updated.table("leak")[1] == pytest.approx(2 / 103)
    for fitted in (updated, jaxbn.fit_tables(net, [{"leak": 0}] * 3).network):
        np.testing.assert_allclose(fitted.table("wet"), net.table("wet"), rtol=1e-12)


def test_a_straight_line():
    frame = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1, 3, 4, 8]})
    start = Network({"x": Gaussian(0, 1), "y": Gaussian(0, 1, weights=[0], parents=["x"])})
    for fit in (
        jaxbn.fit_network([("x", "y")], frame * 1.0),
        jaxbn.fit_network(start, frame),
        jaxbn.fit_tables(start, frame),
    ):
        line = fit.network.cpds["y"]
        assert (line.weights[0], line.mean) == (pytest.approx(2.2), pytest.approx(0.7))


def test_a_noisy_or_whose_states_read_on_then_off():
    def net(**options):
        states = ["yes", "no"]
        causes = {"a": Table([0.1, 0.9], states=states), "b": Table([0.2, 0.8], states=states)}
        alarm = NoisyOr([0.9, 0.6], leak=0.01, parents=["a", "b"], states=states, **options)
        return Network(causes | {"alarm": alarm})

    with pytest.warns(JaxbnWarning, match="pass on='yes'"):
        net()
    found = [jaxbn.query(KEY, net(on=on), {"alarm": "yes"})["a"][0] for on in ("yes", "no")]
    assert found == pytest.approx([0.4406, 0.5263], abs=1e-4)
    with pytest.raises(JaxbnError, match="has the state 'Yes'"):
        net(on="Yes")


def test_a_function_of_dice_whose_labels_are_not_their_positions():
    def chance(**options):
        dice = dict.fromkeys("ab", Table(np.full(3, 1 / 3), states=[1, 2, 3]))
        high = Deterministic(lambda a, b: a + b >= 4, parents=["a", "b"], states=[0, 1], **options)
        return jaxbn.query(KEY, Network(dice | {"high": high}).do(), targets="high")["high"][1]

    with pytest.warns(JaxbnWarning, match="labels=True"):
        chance()
    assert [chance(labels=True), chance(labels=False)] == pytest.approx([2 / 3, 1 / 9])


def test_large_labels_do_not_wrap_round():
    square = Deterministic(lambda a: a * a > 2e9, parents=["a"], states=[0, 1], labels=True)
    net = Network({"a": Table([0.5, 0.5], states=[50_000, 60_000]), "large": square})
    assert jaxbn.query(KEY, net)["large"][1] == 1


def test_likelihoods_that_are_exactly_the_states():
    net = Network({"a": Table(np.full(3, 1 / 3), states=[1, 2, 3])})
    with pytest.warns(JaxbnWarning, match="pass a set"):
        found = jaxbn.query(KEY, net, {"a": [1, 2, 3]})["a"]
    np.testing.assert_allclose(
        [found, jaxbn.query(KEY, net, {"a": [1.0, 2, 3]})["a"]], [[1 / 6, 1 / 3, 0.5]] * 2
    )


@pytest.mark.slow
def test_an_autoregression_of_order_two():
    first = Network({"x": Gaussian(0, 10)})
    later = {"x": Gaussian(0, 1, weights=[0.6, 0.3], parents=["x[t-1]", "x[t-2]"])}
    model = jaxbn.DynamicNetwork(first, later)
    post = jaxbn.query(KEY, model.unroll(4), {"x[1]": 3.0, "x[2]": 2.5})
    assert (post.method, post["x[3]"][0]) == ("exact", pytest.approx(2.4))
    out = jaxbn.particle_filter(KEY, model, {"x": [9, 3, 2.5, None]}, num_particles=20_000)
    assert out["x"][-1, 0] == pytest.approx(2.4, abs=0.03)
    with pytest.warns(JaxbnWarning, match="just one step earlier"):
        jaxbn.DynamicNetwork(
            first, {"x": Gaussian(0, 1, weights=[1], parents=["x[t-2]"])}, previous={"x[t-2]": "x"}
        )


def test_a_table_with_a_lag_of_three():
    model = jaxbn.DynamicNetwork(
        Network({"a": Table([0.5, 0.5])}),
        {"a": Table([[0.9, 0.1], [0.3, 0.7]], parents=["a[t-3]"])},
    )
    assert jaxbn.query(KEY, model.unroll(6), {"a[2]": 1, "a[3]": 0, "a[4]": 0})["a[5]"][
        1
    ] == pytest.approx(0.7)


@pytest.mark.slow
def test_a_forecast_from_a_kalman_result():
    parts = {"initial_mean": 0, "initial_cov": 1, "transition_cov": 1, "observation_matrix": 1}
    model = jaxbn.LinearGaussian(transition_matrix=0.9, observation_cov=0, **parts)
    result = jaxbn.kalman_filter(model, [0.3, 1.0])
    last = jaxbn.forecast(KEY, model, result, num_steps=10, num_paths=50_000).states[:, -1]
    assert (last.mean(), last.var()) == (
        pytest.approx(0.3487, abs=0.04),
        pytest.approx(4.623, abs=0.12),
    )


def test_do_takes_a_distribution(r):
    for setting in ({"yes": 0.25, "no": 0.75}, [0.75, 0.25], Table([0.75, 0.25])):
        assert jaxbn.query(KEY, r.do(E=setting), {"C": "yes"})["E"].tolist() == [0.75, 0.25]
    net = Network({"x": Gaussian(0, 1), "y": Gaussian(0, 1, weights=[2], parents=["x"])})
    assert jaxbn.query(KEY, net.do(y=Gaussian(5, 2)), {"x": 1.0})["y"].tolist() == [5, 4]
    for bad, message in (
        ([1, 3], "sum"),
        (Gaussian(0, 1), "own states"),
        ({"no", "yes"}, "one state"),
    ):
        with pytest.raises(JaxbnError, match=message):
            r.do(E=bad)
