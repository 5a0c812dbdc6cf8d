"""Long sums, large offsets and tiny probabilities: right, or UNRELIABLE for that reason."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxbn
from jaxbn import FromDistribution, Gaussian, JaxbnWarning, Network, Softmax, Status, Table
from jaxbn.montecarlo.categorical import thresholds
from tests.reference import assert_within

HALF = Table([0.5, 0.5])
SENSOR = np.array([[0.9, 0.1], [0.3, 0.7]])


def naive_bayes(count):
    seen = (np.arange(count) < round(count * np.log(3) / np.log(21))).astype(int)
    logs = np.log(SENSOR[:, seen]).sum(axis=1) + np.log(0.5)
    cpds = {"c": HALF, **{f"f{i}": Table(SENSOR, parents=["c"]) for i in range(count)}}
    evidence, total = {f"f{i}": state for i, state in enumerate(seen.tolist())}, np.logaddexp(*logs)
    return cpds, evidence, np.exp(logs - total), total


@pytest.mark.slow
@pytest.mark.parametrize("others", [{}, {"x": Gaussian(0, 1)}])
def test_thousands_of_like_factors(key, others, optimised):
    cpds, evidence, expected, total = naive_bayes(3000)
    net = Network(cpds | others)
    post = jaxbn.query(
        key, net, evidence, targets="c", method="likelihood_weighting", num_samples=40_000
    )
    assert_within(post["c"], post.stderr["c"], expected, stderr_below=0.003)
    assert_within(post.log_evidence, post.log_evidence_stderr, total, stderr_below=0.02)


def test_a_joint_of_thousands_of_factors_in_float32():
    cpds, evidence, expected, total = naive_bayes(3000)
    found = jax.device_put(Network(cpds)).log_prob(evidence | {"c": 1})
    assert found == pytest.approx(total + np.log(expected[1]), abs=1e-3)


@pytest.mark.slow
def test_thousands_of_like_factors_in_a_markov_network(key):
    count, tie = 60, 1.0075
    names = [f"v{i}" for i in range(count)]
    factor = np.array([[tie, tie], [1.0, tie]])
    net = jaxbn.MarkovNetwork(
        dict.fromkeys(names, (0, 1)), [(pair, factor) for pair in itertools.permutations(names, 2)]
    )
    post = jaxbn.query(key, net, method="mini_bucket", max_table_size=16, num_samples=10_000)
    # With k variables on, k (count - k) of the factors are one.
    total = sum(math.comb(count, k) * tie ** (-k * (count - k)) for k in range(count + 1))
    expected = np.log(total) + count * (count - 1) * np.log(tie)
    assert_within(post.log_evidence, post.log_evidence_stderr, expected, stderr_below=0.004)


@pytest.mark.parametrize("scale", [1, 1 + 9e-7, 1 - 9e-7])
@pytest.mark.parametrize("size", [3, 1000, 30_000])
def test_no_state_gets_the_rounding_of_the_others(size, scale):
    row = np.where(np.arange(size + 2) % (size + 1) == 0, 0, scale / size)
    for cuts in (thresholds(row), jax.jit(thresholds)(row)):
        widths = np.diff(np.int64(cuts), prepend=-1)
        assert (widths[0], widths[-1], widths.sum()) == (0, 0, 2**31)
        assert np.ptp(widths[1:-1]) <= 2


@pytest.mark.slow
def test_a_bucket_of_many_tiny_chances_beside_a_large_one(key, optimised):
    values = np.append(1, np.full(20_000, 2e-8))
    net = jaxbn.MarkovNetwork({"a": len(values)}, [("a", values)])
    post = jaxbn.query(key, net, method="mini_bucket", num_samples=2**15)
    assert post.log_evidence == pytest.approx(np.log(values.sum()), abs=2e-6)
    assert 1 - post["a"][0] == pytest.approx(4e-4, abs=3.5e-4)


WEIGHTING = {"method": "likelihood_weighting", "num_samples": 4096}
COARSE = {
    "an observed time": (
        {"t": Gaussian([1.7e9, 1.7e9 + 50], 20, parents=["c"])},
        {"t": 1.7e9 + 50},
    ),
    "a drawn time": ({"t": Gaussian(1.7e9, 10)}, None),
    "a difference": (
        {
            "a": Gaussian(0, 1e9),
            "b": Gaussian(0, 10, weights=[1], parents=["a"]),
            "d": Gaussian(0, 1, weights=[1, -1], parents=["a", "b"]),
        },
        None,
    ),
    "a distribution of the user's": (
        {"t": FromDistribution(lambda: dist.Normal(5.4e6, 0.3))},
        None,
    ),
    "a function of the user's": (
        {"x": Gaussian(0, 10), "t": jaxbn.Deterministic(lambda x: 1.7e9 + x, parents=["x"])},
        None,
    ),
    "a logit": (
        {"t": Gaussian(1.7e9, 1e6), "s": Softmax([0, -1.7e7], [[0], [0.01]], parents=["t"])},
        {"t": 1.7e9 + 60},
    ),
    "a variance out of range": ({"x": Gaussian(0, 1e-25)}, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COARSE)
def test_floats_too_coarse_for_a_node_are_reported(key, name):
    cpds, evidence = COARSE[name]
    with pytest.warns(JaxbnWarning, match="64-bit mode"):
        post = jaxbn.query(key, Network({"c": HALF} | cpds), evidence, **WEIGHTING)
    assert post.status == Status.UNRELIABLE


def test_an_exact_answer_uses_float64_and_reports_moments_that_the_floats_cannot_hold(key):
    def ask(name):
        return jaxbn.query(key, Network({"c": HALF} | COARSE[name][0]), COARSE[name][1])

    assert ask("an observed time")["c"][1] == pytest.approx(0.957912)
    assert ask("a logit")["s"][1] == pytest.approx(1 / (1 + np.exp(-0.6)))
    for name in ("a drawn time", "a variance out of range"):
        with pytest.warns(JaxbnWarning, match="64-bit mode"):
            ask(name)


def test_a_logit_beyond_float64_beside_a_continuous_node_is_reported(key):
    sign = Softmax(np.zeros((2, 2)), np.array([[[0], [8.0]], [[0], [9.0]]]), parents=["c", "x"])
    net = Network({"c": HALF, "x": Gaussian(100, 10), "s": sign})
    with pytest.warns(JaxbnWarning, match="cannot hold"):
        jaxbn.query(key, net, {"x": 100.0, "s": 0}, targets="c")


@pytest.mark.slow
def test_kept_draws_batches_and_traced_calls_report_it_too_and_64_bits_mend_it(key):
    cpds, evidence = COARSE["an observed time"]
    net = Network({"c": HALF} | cpds)
    with pytest.warns(JaxbnWarning, match="64-bit mode"):
        assert jaxbn.likelihood_weighting(key, net, evidence, num_samples=500).status == 1
    with pytest.warns(JaxbnWarning, match="row 0.*64-bit mode"):
        assert jaxbn.query(key, net, [evidence], **WEIGHTING).status.tolist() == [1]
    assert jax.jit(lambda key: jaxbn.query(key, net, evidence, **WEIGHTING))(key).status == 1
    assert jax.jit(jaxbn.query)(key, net, net.evidence(evidence)).status == 1
    with jax.enable_x64(True):
        post = jaxbn.query(key, net, evidence, method="likelihood_weighting")
        assert_within(post["c"][1], post.stderr["c"][1], 0.957912, stderr_below=0.001)


@pytest.mark.slow
def test_wide_narrow_and_all_but_certain_nodes_are_answered(key):
    copy = Gaussian(0, 1e-9, weights=[1], parents=["x"])
    net = Network(
        {"wide": Gaussian(0, 1e9), "narrow": Gaussian(0, 1e-12), "x": Gaussian(1, 2), "copy": copy}
    )
    post, draws = jaxbn.query(key, net), jaxbn.forward_sample(key, net, num_samples=50_000)
    for name, mean, std in (("wide", 0, 1e9), ("narrow", 0, 1e-12), ("copy", 1, 2)):
        for value, stderr in ((post[name], post.stderr[name]), draws.marginal(name)):
            units = np.array([std, std**2])
            assert_within(
                np.float64(value) / units,
                np.float64(stderr) / units,
                [mean / std, 1],
                stderr_below=0.01,
            )


@pytest.mark.slow
@pytest.mark.parametrize("others", [{}, {"x": Gaussian(0, 1)}])
def test_tiny_probabilities_are_right_when_known_and_reported_when_traced(key, others):
    cases = [
        (Softmax([[0, -88.0], [0, -86.0]], None, parents=["c"]), {"y": 1}, 1 / (1 + np.exp(-2))),
        (Table([[1, 1e-39], [1, 3e-38]], parents=["c"]), {"y": 1}, 30 / 31),
        (HALF, {"c": [1e-38, 2e-38]}, 2 / 3),
    ]
    for cpd, evidence, expected in cases:
        net = Network({"c": HALF, "y": cpd} | others)
        post = jaxbn.query(key, net, evidence, targets="c", method="likelihood_weighting")
        assert_within(post["c"][1], post.stderr["c"][1], expected, stderr_below=0.002)
        post = jax.jit(jaxbn.query, static_argnames="targets")(
            key, net, net.evidence(evidence), targets="c"
        )
        assert post.status == Status.UNRELIABLE or abs(post["c"][1] - expected) < 0.006


def test_known_factors_out_of_range_serve_traced_evidence(key):
    net = jaxbn.MarkovNetwork({"a": 2, "b": 2}, [(("a", "b"), 1e50 * np.array([[3, 1], [1, 2]]))])
    post = jax.jit(lambda case: jaxbn.query(key, net, case))(net.evidence({"b": 0}))
    assert post.status == Status.OK
    np.testing.assert_allclose([post["a"][0], post.log_evidence], [0.75, np.log(4e50)], rtol=1e-6)


def test_a_noisy_max_keeps_a_tiny_chance_of_its_lowest_state(key):
    cpd = jaxbn.NoisyMax([[[1e-20, 1], [3e-20, 1]]], leak=[1, 0], parents=["c"])
    assert jaxbn.query(key, Network({"c": HALF, "y": cpd}), {"y": 0})["c"][1] == pytest.approx(0.75)


@pytest.mark.slow
def test_densities_report_rounding(key):
    with pytest.warns(JaxbnWarning, match="64-bit mode"):
        jaxbn.adaptive_rejection_sample(
            key, lambda x: (1e6 - 1) * jnp.log(x) - x, lower=0, num_samples=1000
        )
    far = dist.Normal(1.7e9, 30.0)
    with pytest.warns(JaxbnWarning, match="64-bit mode"):
        jaxbn.importance_sample_density(key, far.log_prob, far, num_samples=1000)
    with pytest.warns(JaxbnWarning, match="64-bit mode"):
        jaxbn.rejection_sample_density(
            key, lambda x: 1e7 - x**2, dist.Normal(), log_bound=1e7 + 2, num_samples=1000
        )


@pytest.mark.parametrize("far_mode", [-10.0, 40.0, 3000.0])
def test_adaptive_rejection_finds_a_distant_mode(key, far_mode):
    def log_density(far_mode, x):
        return jnp.logaddexp(-((x - 10) ** 2) / 2, -((x - far_mode) ** 2) / 2)

    with pytest.raises(jaxbn.JaxbnError, match="not log-concave"):
        jaxbn.adaptive_rejection_sample(
            key, jax.tree_util.Partial(log_density, far_mode), num_samples=1000
        )


@pytest.mark.slow
@pytest.mark.parametrize("states", [None, [0, 1]])
def test_large_parents_that_cancel_are_found(key, states):
    def late(start):
        excess = (lambda a, b: a > b + 20) if states else (lambda a, b: a - b)
        net = {
            "leave": jaxbn.Gaussian(start, 1e4),
            "trip": jaxbn.Gaussian(30, 5),
            "arrive": jaxbn.Deterministic(jnp.add, parents=["leave", "trip"]),
            "late": jaxbn.Deterministic(excess, parents=["arrive", "leave"], states=states),
        }
        return jaxbn.query(key, jaxbn.Network(net), targets="late")["late"]

    assert late(1e5)[0] == pytest.approx(0.02275 if states else 30, rel=0.08)
    with pytest.warns(JaxbnWarning, match="64-bit"):
        late(1.7e9)
