"""What the engine does for tables, it does for other nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxbn
from jaxbn import Deterministic, Gaussian, JaxbnError, JaxbnWarning, Network, Status, Table
from tests.reference import assert_within


def threshold(mean=0.0):
    above = Deterministic(lambda x: x > 1, parents=["x"], states=["no", "yes"])
    return Network({"x": Gaussian(mean, 1), "above": above, "c": Table([0.7, 0.3])})


ABOVE, TAIL = {"above": "yes", "c": [1, 3]}, stats.truncnorm(1, np.inf)
SENSORS = Network(
    {f"c{i}": Table([0.999, 0.001]) for i in range(3)}
    | {f"x{i}": Gaussian([0, 5], 1, parents=[f"c{i}"]) for i in range(3)}
)


@pytest.mark.slow
def test_rejection_with_soft_evidence_and_its_gradient(key):
    draws = jaxbn.rejection_sample(key, threshold(), ABOVE, num_samples=20_000)
    post = jaxbn.query(key, threshold(), ABOVE, method="rejection", num_samples=200_000)
    for name, expected in (("x", [TAIL.mean(), TAIL.var()]), ("c", [0.4375, 0.5625])):
        assert_within(*draws.marginal(name), expected, stderr_below=0.006)
        assert_within(post[name], post.stderr[name], expected, stderr_below=0.006)
    for result in (draws, post):
        assert_within(
            result.log_evidence, result.log_evidence_stderr, np.log(1.6 * stats.norm.sf(1))
        )

    def log_evidences(mean):
        kept = jaxbn.rejection_sample(key, threshold(mean), ABOVE, num_samples=20_000)
        tallied = jaxbn.query(key, threshold(mean), ABOVE, method="rejection", targets="c")
        return jnp.stack([kept.log_evidence, tallied.log_evidence])

    np.testing.assert_allclose(jax.jit(jax.jacrev(log_evidences))(0.0), TAIL.mean(), atol=0.02)
    with pytest.raises(JaxbnError, match="cannot match a continuous"):
        jaxbn.rejection_sample(key, threshold(), {"x": 0.5}, num_samples=10)


@pytest.mark.slow
def test_a_proposals_zero_passes_if_a_neighbouring_table_explains_it(key):
    copy, proposal = Table(np.eye(2), parents=["c"]), {"c": Table([0, 1])}
    net = Network({"c": Table([0.8, 0.2]), "copy": copy, "x": Gaussian([0, 3], 1, parents=["c"])})
    post = jaxbn.query(key, net, {"copy": 1}, proposal=proposal)
    assert_within(post["x"], post.stderr["x"], [3, 1], stderr_below=0.006)
    with pytest.raises(JaxbnError, match="never draws c"):
        jaxbn.query(key, net, proposal=proposal)


def test_a_proposal_may_depend_on_an_observed_child(key):
    net = Network({"x": Gaussian(0, 1), "y": Gaussian(0, 1, weights=[1], parents=["x"])})
    posterior = {"x": Gaussian(0, 0.5**0.5, weights=[0.5], parents=["y"])}
    draws = jaxbn.importance_sample(key, net, {"y": 3.0}, posterior, num_samples=1000)
    np.testing.assert_allclose(draws.log_weights, stats.norm.logpdf(3, 0, 2**0.5), atol=1e-4)


def _fault_chance(x):
    return 1 / (1 + 999 * np.exp(stats.norm.logpdf(x) - stats.norm.logpdf(x, 5)))


@pytest.mark.slow
def test_ais_bn_under_jit(key):
    case = SENSORS.evidence({f"x{i}": 4.0 for i in range(3)})
    post = jax.jit(lambda case: jaxbn.query(key, SENSORS, case, method="ais_bn"))(case)
    assert_within(post["c1"][1], post.stderr["c1"][1], _fault_chance(4), stderr_below=0.002)


@pytest.mark.slow
def test_auto_anneals_only_the_rows_of_a_batch_that_need_it(key, optimised):
    cases = [{"y": 0.5}, {"y": 8.0}, {"y": "?"}]
    same = Deterministic(jnp.positive, parents=["x"])
    net = Network(
        {"x": Gaussian(0, 1), "same": same, "y": Gaussian(0, 0.5, weights=[1], parents=["same"])}
    )
    with pytest.warns(JaxbnWarning, match="INVALID_INPUT"):
        post = jaxbn.query(key, net, cases, targets="x")
    assert post.method == "annealed+likelihood_weighting"
    assert post.status.tolist() == [Status.OK] * 2 + [Status.INVALID_INPUT]
    assert_within(post["x"][:2], post.stderr["x"][:2], [[0.4, 0.2], [6.4, 0.2]], stderr_below=0.003)
