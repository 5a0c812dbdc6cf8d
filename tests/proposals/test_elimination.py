import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import JaxbnError, Status, Table
from jaxbn.exact.problem import one_case
from jaxbn.proposals.elimination import mini_bucket_plan
from tests import models, reference
from tests.reference import assert_posterior, assert_within


@pytest.mark.slow
def test_exact_draws_have_equal_weights_and_follow_the_posterior(key):
    net, evidence = jaxbn.example("asia"), {"xray": "yes", "either": "yes", "bronc": [1, 3]}
    proposal = jaxbn.exact_proposal(net, evidence)

    def draw(proposal, evidence):
        return jaxbn.importance_sample(key, net, evidence, proposal, num_samples=100_000)

    built_traced = jax.jit(lambda evidence: draw(jaxbn.exact_proposal(net, evidence), evidence))
    for draws in (
        draw(proposal, evidence),
        jax.jit(draw)(proposal, net.evidence(evidence)),
        built_traced(net.evidence(evidence)),
    ):
        np.testing.assert_allclose(
            draws.log_weights, reference.log_evidence(net, evidence), atol=1e-5
        )
        assert_within(
            *draws.marginal(*net.variables),
            reference.marginal(net, evidence, *net.variables),
            stderr_below=0.002,
        )


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 2**31))
def test_mini_buckets_bound_every_weight_and_keep_all_support(seed):
    rng = np.random.default_rng(seed)
    net = models.random_network(rng, 11, most_states=3, least_states=2, zeros=0.3)
    evidence = models.random_evidence(rng, net, 4)
    proposal = jaxbn.mini_bucket_proposal(net, evidence, max_table_size=4)
    draws = jaxbn.importance_sample(
        jax.random.key(seed), net, evidence, proposal, num_samples=100_000
    )
    truth = reference.log_evidence(net, evidence)
    assert max(truth, np.max(draws.log_weights)) <= proposal.log_upper_bound + 1e-4
    assert_within(draws.log_evidence, draws.log_evidence_stderr, truth, stderr_below=0.01)


def test_the_bound_tightens_to_the_truth_and_tables_stay_in_budget():
    net = models.grid(np.random.default_rng(1), 4)
    gaps = [
        jaxbn.mini_bucket_proposal(net, max_table_size=size).log_upper_bound
        - reference.log_evidence(net, {})
        for size in (4, 8, 32)
    ]
    assert all(loose > tight for loose, tight in itertools.pairwise(gaps))
    assert gaps[-1] == pytest.approx(0, abs=1e-4)
    assert mini_bucket_plan(one_case(net, net.evidence()), 8).largest == 8


@pytest.mark.slow
def test_a_proposal_is_refused_where_it_might_miss_support(key):
    net, evidence = jaxbn.example("asia"), {"either": "no"}
    proposal = jaxbn.exact_proposal(net, evidence)
    retuned = net.replace({"smoke": Table([0.2, 0.8])})
    assert_posterior(jaxbn.query(key, retuned, evidence, proposal=proposal), retuned, evidence)
    leaky = net.replace({"either": Table(np.full((2, 2, 2), 0.5), parents=["lung", "tub"])})
    for model, case in (
        (net, {}),
        (net, {"either": "yes"}),
        (net, {"either": [1, 1]}),
        (leaky, evidence),
    ):
        with pytest.raises(JaxbnError, match="other evidence"):
            jaxbn.query(key, model, case, proposal=proposal)
    with pytest.raises(JaxbnError, match="other variables"):
        jaxbn.query(key, jaxbn.example("student"), proposal=proposal)
    status = jax.jit(lambda batch: jaxbn.query(key, net, batch, proposal=proposal).status)
    assert status(net.evidence([evidence, {}])).tolist() == [Status.OK, Status.INVALID_INPUT]


def test_refusals():
    with pytest.raises(JaxbnError, match="impossible"):
        jaxbn.mini_bucket_proposal(models.copies(), {"A": 0, "B": 1})
    with pytest.raises(JaxbnError, match="needs max_table_size=32"):
        jaxbn.exact_proposal(models.grid(np.random.default_rng(0), 4), max_table_size=8)
    with pytest.raises(JaxbnError, match="one case"):
        jaxbn.exact_proposal(models.copies(), [{}, {}])
