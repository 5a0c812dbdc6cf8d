"""Error bars must allow for what was not drawn, and a proposal must be able to draw it."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxbn
from jaxbn import (
    Deterministic,
    FromDistribution,
    Gaussian,
    JaxbnError,
    JaxbnWarning,
    Network,
    Status,
    Table,
)
from tests.reference import assert_within

pytestmark = pytest.mark.slow

RARE = Table([1 - 1e-5, 1e-5])
COST = Deterministic(lambda *faults: 1e6 * jnp.prod(jnp.array(faults)), parents=["f"])
RARE_COSTS = {
    "a function": ({"f": RARE, "loss": COST}, 10),
    "with noise": ({"f": RARE, "loss": Gaussian([0, 1e6], 1, parents=["f"])}, 10),
    "two faults at once": (
        {
            "f": Table([0.999, 0.001]),
            "g": Table([0.998, 0.002]),
            "loss": Deterministic(COST.function, parents=["f", "g"]),
        },
        2,
    ),
    "a NumPyro tail, with noise": (
        {
            "x": FromDistribution(dist.Exponential),
            "cost": Deterministic(lambda x: 1e8 * (x > 16), parents=["x"]),
            "loss": Gaussian(0, 1, weights=[1], parents=["cost"]),
        },
        11.25352,
    ),
    "a NumPyro count, with noise": (
        {
            "n": FromDistribution(lambda: dist.Poisson(1e-7)),
            "loss": Gaussian(0, 1, weights=[1e8], parents=["n"]),
        },
        10,
    ),
    "a normal tail": (
        {"x": Gaussian(0, 1), "loss": Deterministic(lambda x: 1e6 * (x > 4.5), parents=["x"])},
        3.39767,
    ),
}


@pytest.mark.parametrize("name", RARE_COSTS)
def test_a_rare_large_cost_is_inside_the_error_bar(name):
    cpds, expected = RARE_COSTS[name]
    for seed in range(8):
        post = jaxbn.query(jax.random.key(seed), Network(cpds), targets="loss", num_samples=20_000)
        assert_within(post["loss"][0], post.stderr["loss"][0], expected, sigmas=3, stderr_below=100)


def test_it_does_not_end_a_run_early(key):
    net = Network(RARE_COSTS["a function"][0])
    with pytest.warns(JaxbnWarning, match="ran out"):
        post = jaxbn.query(key, net, target_stderr=0.1, num_samples=300_000)
    assert post.num_samples == 300_000


def test_a_cost_that_is_ruled_out_or_negligible_has_next_to_no_error(key):
    net = Network(RARE_COSTS["a function"][0])
    for post in (jaxbn.query(key, net, {"f": 0}), jaxbn.query(key, net.do(f=0))):
        assert (post["loss"][0], post.stderr["loss"][0], post.status) == (0, 0, Status.OK)
    post = jaxbn.query(key, net.replace({"f": Table([1, 1e-15])}))
    assert 0 < post.stderr["loss"][0] < 1e-8


def test_a_tail_that_cannot_be_explored_leaves_the_error_unknown(key):
    claim = FromDistribution(
        lambda: SimpleNamespace(sample=jax.random.exponential, log_prob=jnp.negative)
    )
    net = Network({"x": claim, "loss": Deterministic(lambda x: 1e9 * (x > 18), parents=["x"])})
    with pytest.warns(JaxbnWarning, match="one value in every draw"):
        assert jaxbn.query(key, net).stderr["loss"][0] == np.inf
    assert jaxbn.query(key, net, {"x": 2.0}).stderr["loss"][0] == 0


def test_kept_draws_allow_for_it_too(key):
    draws = jaxbn.forward_sample(key, Network(RARE_COSTS["a function"][0]), num_samples=2000)
    assert not draws["f"].any()
    assert_within(*draws.expectation(lambda d: 1e6 * d["f"]), 10, stderr_below=1000)
    assert draws.marginal("loss").stderr[0] == np.inf


def test_kept_draws_allow_for_a_far_tail_but_not_for_one_past_a_bound(key):
    net = Network({"x": Gaussian(0, 1), "u": FromDistribution(dist.Uniform)})
    draws = jaxbn.forward_sample(key, net, num_samples=5000)
    assert_within(
        *draws.expectation(lambda d: d["u"] + 1e9 * (d["x"] > 4.5)), 3398.17, stderr_below=1e4
    )
    assert_within(*draws.expectation(lambda d: jnp.exp(20 * d["u"] - 20)), 0.05, stderr_below=0.003)
    assert draws.expectation(lambda d: 1e7 * (abs(d["x"]) < 1e-7)).stderr == np.inf


def test_weights_that_happen_to_be_equal_do_not_make_log_evidence_exact(key):
    net = Network({"a": Table([0.9999, 0.0001]), "e": Table([[0, 1], [1, 0]], parents=["a"])})
    for result in (
        jaxbn.rejection_sample(key, net, {"e": 1}, num_samples=200),
        jaxbn.likelihood_weighting(key, net, {"e": 1}, num_samples=200),
        jaxbn.query(key, net, {"e": 1}, method="likelihood_weighting", num_samples=200),
    ):
        assert_within(result.log_evidence, result.log_evidence_stderr, -1e-4, stderr_below=0.01)
    assert jaxbn.forward_sample(key, net, num_samples=200).log_evidence_stderr == 0


def test_error_bars_after_resampling_and_conditioning(key):
    sensor = Table([[0.999, 0.001], [0.1, 0.9]], parents=["h"])
    rare = Table([0.95, 0.05])
    net = Network({"g": rare, "x": Table([0.7, 0.3]), "h": rare, "e": sensor})

    def error_in_stderrs(key):
        key, resample_key = jax.random.split(key)
        draws = jaxbn.likelihood_weighting(key, net, {"e": 1}, num_samples=30_000)
        value, stderr = draws.resample(resample_key).probability({"x": 1}, given={"g": 1})
        return (value - 0.3) / stderr

    assert 0.8 < jax.lax.map(error_in_stderrs, jax.random.split(key, 200)).std() < 1.15


NORMAL = Network({"x": Gaussian(0, 1), "y": Gaussian(0, 1, weights=[1], parents=["x"])})
ALARM = Network({"a": Table([0.5, 0.5]), "b": jaxbn.NoisyOr([0.8], leak=1e-4, parents=["a"])})


@pytest.mark.parametrize(
    ("net", "proposal"),
    [
        (ALARM, {"b": jaxbn.NoisyOr([0.8], parents=["a"])}),
        (ALARM, {"b": Deterministic(lambda a: a, parents=["a"], states=[0, 1])}),
        (NORMAL, {"x": FromDistribution(dist.Exponential)}),
        (NORMAL, {"x": FromDistribution(lambda: dist.Uniform(-3.0, 3.0))}),
        (NORMAL, {"x": Deterministic(lambda: 0.5)}),
    ],
)
def test_a_proposal_of_any_kind_that_misses_support_is_refused(key, net, proposal):
    with pytest.raises(JaxbnError, match="misses part of the target's support"):
        jaxbn.query(key, net, proposal=proposal, num_samples=1000)
    draws = jax.jit(lambda key: jaxbn.importance_sample(key, net, None, proposal, num_samples=99))(
        key
    )
    assert draws.status == Status.INVALID_INPUT
    assert np.isnan(draws.log_evidence)


def test_one_that_misses_nothing_that_matters_is_not(key):
    proposal = {"x": FromDistribution(lambda: dist.Uniform(-3.0, 7.0))}
    post = jaxbn.query(key, NORMAL, {"y": 4.0}, proposal=proposal)
    assert_within(post["x"], post.stderr["x"], [2, 0.5], stderr_below=0.01)


def test_the_mutilated_network_fixes_continuous_evidence_and_serves_as_a_proposal(key):
    net = Network(NORMAL.cpds | {"s": jaxbn.Softmax([0, 0], [[0], [0]], parents=["x"])})
    cut = jaxbn.mutilated(net, evidence := {"y": 2.0, "s": 1})
    assert cut.parents("y") == cut.parents("s") == ()
    assert (jaxbn.forward_sample(key, cut, num_samples=10)["y"] == 2).all()
    post = jaxbn.query(key, net, evidence, proposal=cut)
    assert_within(post["x"], post.stderr["x"], [1, 0.5], stderr_below=0.01)


def test_a_gradient_in_a_threshold_or_an_edge_is_refused_and_others_are_not(key):
    def chance(mean, edge):
        above = Deterministic(lambda edge, x: x > edge, edge, parents=["x"], states=[0, 1])
        return jaxbn.query(key, Network({"x": Gaussian(mean, 1), "above": above}))["above"][1]

    def mean(high):
        return jaxbn.query(key, Network({"x": FromDistribution(lambda: dist.Uniform(0, high))}))[
            "x"
        ][0]

    assert jax.grad(chance)(0.0, 1.0) == pytest.approx(0.241971, abs=0.01)
    for gradient in (lambda: jax.grad(chance, 1)(0.0, 1.0), lambda: jax.grad(mean)(2.0)):
        with pytest.raises(JaxbnError, match="may jump"):
            gradient()


def test_so_is_one_that_moves_a_jump_by_evidence_a_density_or_a_function(key):
    def log_evidence(y, noise):
        net = Network({"x": Gaussian(0, 1), "y": FromDistribution(noise, parents=["x"])})
        return jaxbn.likelihood_weighting(key, net, {"y": y}, num_samples=50_000).log_evidence

    def log_mass(edge):
        def log_density(x):
            return jnp.where(x > edge, -(x**2) / 2, -np.inf)

        return jaxbn.importance_sample_density(
            key, log_density, dist.Normal(), num_samples=999
        ).log_evidence

    def mean(shift, function):
        moved = Deterministic(jnp.add, shift, parents=["x"])
        net = Network({"c": Table([0.5, 0.5]), "x": Gaussian(0, 1), "z": moved})
        return jaxbn.forward_sample(key, net, num_samples=50_000).expectation(function).value

    # d/dy log E[LogNormal(y; x, 1)] is -(1 + log(y) / 2) / y.
    assert jax.grad(log_evidence)(2.0, dist.LogNormal) == pytest.approx(-0.673287, abs=0.01)
    assert jax.grad(mean)(0.5, lambda d: (d["c"] == 1) * d["z"]) == pytest.approx(0.5, abs=0.01)
    for gradient in (
        lambda: jax.grad(log_evidence)(0.5, lambda x: dist.Uniform(x - 1, x + 1)),
        lambda: jax.grad(log_mass)(0.0),
        lambda: jax.grad(mean)(0.5, lambda d: (d["z"] > 0) * 1.0),
    ):
        with pytest.raises(JaxbnError, match="may jump"):
            gradient()


def test_a_rare_fault_that_explains_the_evidence_is_found_by_scouting(key):
    net = Network(
        {
            "f": Table([1 - 1e-7, 1e-7]),
            "y": Gaussian([0, 10], 1, parents=["f"]),
            "cost": Gaussian([0, 100], 1, parents=["f"]),
        }
    )
    with pytest.warns(JaxbnWarning, match="missed rare states"):
        jaxbn.query(key, net, {"y": 10.0}, method="likelihood_weighting")
    post = jaxbn.query(key, net, {"y": 10.0})
    assert_within(post["cost"], post.stderr["cost"], [100, 1], stderr_below=1)


def test_a_gap_that_sharp_evidence_hides_from_the_scouts_is_not_ok(key):
    net = Network({"x": Gaussian(0, 1000), "y": Gaussian(0, 0.1, weights=[1], parents=["x"])})
    half = {"x": FromDistribution(lambda: dist.Uniform(3.0, 4.0))}

    def status(key):
        return jaxbn.importance_sample(key, net, {"y": 3.0}, half, num_samples=4000).status

    assert (jax.lax.map(status, jax.random.split(key, 12)) != Status.OK).all()


def test_a_proposed_value_outside_the_support_only_has_no_weight(key):
    noise = FromDistribution(lambda s: dist.Normal(0, s, validate_args=False), parents=["s"])
    net = Network({"s": FromDistribution(dist.Exponential), "y": noise})
    draws = jaxbn.importance_sample(key, net, {"y": 1.0}, {"s": Gaussian(1, 2)}, num_samples=50_000)
    assert_within(*draws.expectation(lambda d: d["s"]), 1.3031, stderr_below=0.01)
