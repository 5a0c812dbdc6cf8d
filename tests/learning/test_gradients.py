import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn import JaxbnError, Network, Table
from tests.filtering.known import over_keys
from tests.reference import assert_within

NET = Network(
    {"C": Table([0.8, 0.2, 0]), "E": Table([[0.9, 0.1], [0.3, 0.7], [0.6, 0.4]], parents=["C"])}
)
POSSIBLE = np.array([1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1, 0], bool)  # not the derivatives at a zero


def answer(sampler, key, net, likelihood):
    evidence = {"E": 1, "C": likelihood}
    if isinstance(sampler, str):
        post = jaxbn.query(key, net, [evidence, {}], method=sampler, num_samples=10_000)
        return post.log_evidence[0] + 3 * post["C"][0, 1]
    draws = sampler(key, net, evidence, num_samples=2000)
    return (
        draws.log_evidence
        + 3 * draws.resample(jax.random.fold_in(key, 1)).probability({"C": 1}).value
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [
        "likelihood_weighting",
        "rejection",
        "mini_bucket",
        "epis_bn",
        jaxbn.likelihood_weighting,
        jaxbn.rejection_sample,
    ],
)
def test_sampled_gradients_match_enumeration(sampler):
    def by_enumeration(net, likelihood):
        joint = net.table("C") * net.table("E")[:, 1] * likelihood
        return jnp.log(joint.sum()) + 3 * joint[1] / joint.sum()

    def flat(gradient):
        return jnp.hstack([leaf.ravel() for leaf in jax.tree.leaves(gradient)])

    likelihood = jnp.array([1.0, 0.6, 0.3])
    mean, stderr = over_keys(
        lambda key: flat(jax.grad(answer, (2, 3))(sampler, key, NET, likelihood)), 60
    )
    assert np.isfinite(mean).all()
    assert_within(
        mean[POSSIBLE],
        stderr[POSSIBLE],
        flat(jax.grad(by_enumeration, (0, 1))(NET, likelihood))[POSSIBLE],
        stderr_below=0.05,
    )


@pytest.mark.slow
def test_the_textbook_gradient_outside_jit(key):
    gradient = jax.grad(lambda net: jaxbn.query(key, net, {"E": 1}, method="ais_bn").log_evidence)(
        NET
    )
    assert gradient.table("E")[1, 1] == pytest.approx(0.909091, abs=0.01)


def test_what_has_no_right_gradient_raises(key, r):
    with pytest.raises(JaxbnError, match="'collapsed' has no gradient"):
        jax.grad(lambda net: jaxbn.query(key, net, {"E": "yes"}, method="collapsed").log_evidence)(
            r
        )
    with pytest.raises(JaxbnError, match="proposal_loss"):
        jax.grad(
            lambda q: jaxbn.query(key, r, {"E": "yes"}, proposal={"C": Table([1 - q, q])}).ess
        )(0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "count"), [("inclusive_kl", 4000), ("chi_squared", 4000), ("iw_bound", 300)]
)
def test_losses_and_their_gradients_match_enumeration(r, objective, count):
    target, logits = np.array([0.08, 0.14]), jnp.array([0.7, -0.2])

    def exact(logits):
        q, posterior = jax.nn.softmax(logits), target / target.sum()
        if objective == "iw_bound":
            triples = np.array(list(itertools.product(range(2), repeat=3)))
            return -(q[triples].prod(axis=1) * jnp.log((target / q)[triples].mean(axis=1))).sum()
        return (
            posterior @ jnp.log(posterior / q)
            if objective == "inclusive_kl"
            else jnp.log(posterior @ (posterior / q))
        )

    def estimate(logits, key):
        proposal = {
            "C": Table(jax.nn.softmax(logits)),
            "E": Table(jax.nn.softmax(2 * logits)),
        }  # E is clamped
        return jaxbn.proposal_loss(
            key, r, {"E": "yes"}, proposal, num_samples=count, objective=objective, group_size=3
        )

    found = over_keys(lambda key: jax.value_and_grad(estimate)(logits, key), 200)
    assert_within(*found, np.hstack(jax.value_and_grad(exact)(logits)), stderr_below=0.004)
