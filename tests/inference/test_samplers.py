import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Status, Table
from jaxbn.engine import keeping as keep
from tests import models, reference
from tests.reference import assert_within

SMOKE = {"smoke": "yes"}


@pytest.mark.slow
def test_forward_draws_follow_the_joint(key):
    net = jaxbn.example("student")
    draws = jaxbn.forward_sample(key, net, num_samples=200_000)
    assert_within(*draws.marginal(*net.variables), reference.joint(net), stderr_below=0.001)
    assert (draws.ess, draws.log_evidence, draws.log_evidence_stderr) == (200_000, 0, 0)


@pytest.mark.parametrize("size", [128, 129, 3000])
def test_many_states(key, size):
    row = np.zeros(size)
    row[[1, size // 2, size - 1]] = 0.2, 0.3, 0.5
    net = Network(
        {"a": Table(row), "b": Table(np.eye(2)[np.arange(size) // (size - 1)], parents=["a"])}
    )
    draws = jaxbn.forward_sample(key, net, num_samples=10_000)
    assert set(draws["a"].tolist()) == {1, size // 2, size - 1}
    np.testing.assert_array_equal(draws["b"], draws["a"] == size - 1)
    post = jaxbn.query(key, net, {"b": 0}, method="likelihood_weighting")
    assert_within(
        post["a"], post.stderr["a"], row * (np.arange(size) < size - 1) * 2, stderr_below=0.003
    )


@pytest.mark.slow
def test_a_draw_depends_on_its_index_and_not_on_the_chunk_size(key, fire):
    many = jaxbn.forward_sample(key, fire.do(fire="yes"), num_samples=20_001)
    for count in (1, 700, 9000):
        few = jaxbn.forward_sample(key, fire.do(fire="yes"), num_samples=count)
        np.testing.assert_array_equal(few["report"], many["report"][:count])
        assert few.status == Status.OK


def test_draws_shared_among_cores_are_those_of_one_compiled_call(key, fire, monkeypatch):
    def draw(key):
        return jaxbn.likelihood_weighting(key, fire, SMOKE, num_samples=300_001)

    monkeypatch.setattr(keep, "num_workers", lambda: 2)
    shared, whole = draw(key), jax.jit(draw)(key)
    np.testing.assert_array_equal(shared["report"], whole["report"])
    np.testing.assert_array_equal(shared.log_weights, whole.log_weights)


@pytest.mark.slow
def test_likelihood_weighting_is_importance_sampling_from_the_mutilated_network(key):
    net, evidence = jaxbn.example("student"), {"sat": "high", "grade": [0.1, 0, 2]}
    proposal = jaxbn.mutilated(net, evidence)
    assert (proposal.parents("sat"), proposal.table("sat").tolist()) == ((), [0, 1])
    direct = jaxbn.likelihood_weighting(key, net, evidence, num_samples=1000)

    def through_proposal(evidence):
        return jaxbn.importance_sample(
            key, net, evidence, jaxbn.mutilated(net, evidence), num_samples=1000
        )

    for draws in (through_proposal(evidence), jax.jit(through_proposal)(net.evidence(evidence))):
        np.testing.assert_array_equal(draws["letter"], direct["letter"])
        np.testing.assert_allclose(draws.log_weights, direct.log_weights, atol=1e-5)


def test_textbook_importance_weights(key, fire):
    draws = jaxbn.importance_sample(key, fire, SMOKE, {"fire": Table([0.5, 0.5])}, num_samples=1000)
    np.testing.assert_allclose(
        np.exp(draws.log_weights), np.where(draws["fire"], 0.018, 0.0198), rtol=1e-5
    )


def test_tiny_weights_do_not_underflow(key):
    net, evidence = models.twenty_rare_children()
    draws = jaxbn.likelihood_weighting(key, net, evidence, num_samples=100_000)
    assert_within(draws.log_evidence, draws.log_evidence_stderr, -124.985308, stderr_below=0.004)


@pytest.mark.slow
def test_with_one_draw_only_the_unnormalised_estimate_is_unbiased(key, r):
    def estimates(key):
        draws = jaxbn.importance_sample(key, r, None, {"C": Table([0.4, 0.6])}, num_samples=1)
        return [
            draws.expectation(lambda d: d["C"], normalized=flag).value for flag in (True, False)
        ]

    values = np.array(jax.vmap(estimates)(jax.random.split(key, 10_000)))
    assert_within(values.mean(axis=1), values.std(axis=1) / 100, [0.6, 0.2])


def test_rejection_keeps_the_first_forward_draws_that_agree(key, fire):
    draws = jaxbn.rejection_sample(key, fire, SMOKE, num_samples=1000)
    forward = jaxbn.forward_sample(key, fire, num_samples=100_000)
    agree = np.flatnonzero(forward["smoke"])[:1000]
    np.testing.assert_array_equal(draws["report"], forward["report"][agree])
    assert draws.acceptance_rate == pytest.approx(1000 / (agree[-1] + 1))
    assert_within(draws.log_evidence, draws.log_evidence_stderr, np.log(0.0189), stderr_below=0.04)
    assert not draws.log_weights.any()


def test_rejection_under_likelihood_evidence(key, r):
    draws = jaxbn.rejection_sample(key, r, {"C": [10, 30]}, num_samples=50_000)
    assert_within(*draws.marginal("C"), [4 / 7, 3 / 7], stderr_below=0.003)
    assert_within(draws.log_evidence, draws.log_evidence_stderr, np.log(14), stderr_below=0.004)


def test_rejection_stops_at_its_bound_and_keeps_what_it_has(key, fire):
    with pytest.warns(JaxbnWarning, match="of 1,000 draws were accepted in 5,001 tries"):
        draws = jaxbn.rejection_sample(key, fire, SMOKE, num_samples=1000, max_tries=5001)
    accepted = int(jaxbn.forward_sample(key, fire, num_samples=5001)["smoke"].sum())
    assert (draws.status, draws.ess, len(draws.to_frame())) == (
        Status.UNRELIABLE,
        accepted,
        accepted,
    )
    assert draws.probability(SMOKE).value == 1


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jaxbn.likelihood_weighting, jaxbn.rejection_sample])
def test_failure_raises_eagerly_and_is_data_under_jit_and_in_a_batch(key, sampler):
    net = models.copies()
    with pytest.raises(JaxbnError, match="impossible"):
        sampler(key, net, {"A": 0, "B": 1}, num_samples=1000)
    with pytest.raises(JaxbnError, match="code 2 of 'B'"):
        sampler(key, net, net.evidence(codes=[0, 2]), num_samples=1000)
    batch = net.evidence(codes=[[0, 1], [-1, 1], [0, 2], [0, -2]])
    with pytest.warns(JaxbnWarning, match="1 NO_WEIGHT .*2 INVALID_INPUT"):
        eager = sampler(key, net, batch, num_samples=1000)
    mapped = jax.jit(jax.vmap(lambda case: sampler(key, net, case, num_samples=1000)))(batch)
    for draws in (eager, mapped, eager.resample(key)):
        assert draws.status.tolist() == [
            Status.NO_WEIGHT,
            Status.OK,
            Status.INVALID_INPUT,
            Status.INVALID_INPUT,
        ]
        chex.assert_trees_all_close(
            draws.marginal("A").value[:, 1], np.array([np.nan, 1, np.nan, np.nan])
        )


def test_jit_and_both_kinds_of_key_give_the_same_draws(fire):
    def draw(key, net):
        return jaxbn.likelihood_weighting(key, net, {"alarm": "no"}, num_samples=5000)["report"]

    expected = draw(jax.random.key(5), fire)
    np.testing.assert_array_equal(jax.jit(draw)(jax.random.PRNGKey(5), fire), expected)
    assert not jnp.array_equal(draw(jax.random.key(6), fire), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key, net: jaxbn.forward_sample(0, net, num_samples=5), "jax.random.key"),
        (lambda key, net: jaxbn.forward_sample(jax.random.split(key), net, num_samples=5), "vmap"),
        (lambda key, net: jaxbn.forward_sample(key, "asia.bif", num_samples=5), "jaxbn.load"),
        (lambda key, net: jaxbn.forward_sample(key, net, num_samples=0), "num_samples"),
        (lambda key, net: jaxbn.forward_sample(key, net, num_samples=10**9), "jaxbn.query"),
        (
            lambda key, net: jax.jit(lambda n: jaxbn.forward_sample(key, net, num_samples=n))(5),
            "traced",
        ),
    ],
)
def test_bad_arguments(key, fire, call, message):
    with pytest.raises(JaxbnError, match=message):
        call(key, fire)
