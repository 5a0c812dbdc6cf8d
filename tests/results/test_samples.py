import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn import JaxbnError, Network, Table
from tests import reference
from tests.reference import assert_within

STUDENT = jaxbn.example("student")
WEAK = {"letter": "weak"}


@pytest.fixture(scope="module")
def draws():
    return jaxbn.likelihood_weighting(jax.random.key(0), STUDENT, WEAK, num_samples=100_000)


@pytest.mark.slow
def test_every_summary_export_and_resample_uses_the_weights(key, r):
    draws = jaxbn.likelihood_weighting(key, r, {"E": "yes"}, num_samples=100_000)
    frame, resampled = draws.to_frame(), draws.resample(key)
    estimates = [
        draws.marginal("C").value[1],
        draws.probability({"C": "yes"}).value,
        draws.expectation(lambda d: d["C"]).value,
        (draws.weights * draws["C"]).sum(),
        frame.loc[frame["C"] == "yes", "_weight"].sum(),
        resampled["C"].mean(),
        (resampled.to_frame()["C"] == "yes").mean(),
    ]
    np.testing.assert_allclose(estimates, 0.636364, atol=0.01)
    for result in (draws, resampled):
        assert_within(
            result.log_evidence, result.log_evidence_stderr, np.log(0.22), stderr_below=0.004
        )


def test_joint_axes_follow_the_names(draws):
    expected = reference.marginal(STUDENT, WEAK, "sat", "grade")
    assert_within(*draws.marginal("sat", "grade"), expected, stderr_below=0.003)


def test_conditional_probability_of_sets_and_functions(draws):
    expected = reference.marginal(STUDENT, {**WEAK, "grade": {"A", "B"}}, "sat")[1]
    for given in ({"grade": {"A", "B"}}, lambda d: d["grade"] < 2):
        assert_within(
            *draws.probability({"sat": "high"}, given=given), expected, stderr_below=0.003
        )


def test_expectations_may_be_arrays_and_unnormalised(draws):
    def powers(d):
        return jnp.stack([d["grade"], d["grade"] ** 2], axis=-1)

    expected = reference.marginal(STUDENT, WEAK, "grade") @ np.array([[0, 0], [1, 1], [2, 4]])
    assert_within(*draws.expectation(powers), expected, stderr_below=0.01)
    assert_within(
        *draws.expectation(powers, normalized=False), expected * 0.497664, stderr_below=0.01
    )


@pytest.mark.slow
def test_error_bars_match_the_spread_over_keys(key):
    def estimates(key):
        draw_key, resample_key = jax.random.split(key)
        draws = jaxbn.likelihood_weighting(draw_key, STUDENT, WEAK, num_samples=4000)
        return [
            draws.probability({"sat": "high"}),
            draws.probability({"sat": "high"}, given={"grade": "B"}),
            draws.expectation(lambda d: d["grade"]),
            draws.expectation(lambda d: d["grade"] - 3.0, normalized=False),
            draws.resample(resample_key).probability({"difficulty": "hard"}),
            (draws.log_evidence, draws.log_evidence_stderr),
        ]

    for values, errors in jax.jit(jax.vmap(estimates))(jax.random.split(key, 1000)):
        assert 0.9 < errors.mean() / values.std() < 1.15


def test_resampling_claims_no_new_information(key, draws):
    assert draws.resample(key, num_samples=1_000_000, resampling="systematic").ess < draws.ess


@pytest.mark.slow
def test_a_function_may_be_undefined_where_there_is_no_weight(key):
    net = Network({"A": Table([0.5, 0.5]), "B": Table(np.eye(2), parents=["A"])})
    draws = jaxbn.likelihood_weighting(key, net, {"B": 1}, num_samples=1000)
    assert draws.expectation(lambda d: jnp.log(d["A"])).value == 0


@pytest.mark.slow
def test_labels_and_frames(key):
    net = Network({"_weight": Table([0.2, 0.3, 0.5], states=[2, 0, 1])})
    draws = jaxbn.likelihood_weighting(key, net, num_samples=20_000)
    assert_within(*draws.expectation(lambda d: d.labels("_weight")), 0.9, stderr_below=0.01)
    frame = draws.to_frame()
    assert list(frame) == ["_weight", "__weight", "_log_weight"]
    assert frame["_weight"].tolist() == draws.labels("_weight").tolist()


def test_draws_can_be_scored(draws):
    expected = reference.joint(STUDENT)[tuple(draws[name] for name in STUDENT.variables)]
    np.testing.assert_allclose(np.exp(STUDENT.log_prob(draws.as_evidence())), expected, rtol=1e-5)


@pytest.mark.slow
def test_millions_of_weights_sum_accurately(key, r):
    draws = jaxbn.likelihood_weighting(key, r, {"E": "yes"}, num_samples=5_000_000)
    exact = np.average(draws["C"], weights=np.exp(np.asarray(draws.log_weights, float)))
    assert draws.marginal("C").value[1] == pytest.approx(exact, abs=5e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d["gade"], "'grade'"),
        (
            lambda d: d.probability({"grade": "A"}, given={"letter": "strong"}),
            "No draw with any weight",
        ),
        (lambda d: d.probability({"sat": [0.2, 0.8]}), "a state or a set"),
        (lambda d: d.probability(lambda d: d["grade"]), "one bool"),
        (lambda d: d.expectation(lambda d: d["grade"][:5]), "a value for each draw"),
        (lambda d: d.expectation(lambda d: d["grade"].mean()), "a value for each draw"),
        (lambda d: d.resample(jax.random.key(0), resampling="best"), "'systematic'"),
    ],
)
def test_bad_questions(draws, call, message):
    with pytest.raises(JaxbnError, match=message):
        call(draws)
