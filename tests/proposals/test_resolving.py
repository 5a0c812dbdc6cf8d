import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Status, Table
from tests.reference import assert_posterior


@pytest.mark.slow
def test_a_proposal_may_condition_on_an_observed_effect(key, r):
    ideal = {"C": Table([[12 / 13, 1 / 13], [4 / 11, 7 / 11]], parents=["E"])}

    def draw(evidence):
        return jaxbn.importance_sample(key, r, evidence, ideal, num_samples=500)

    for draws in (draw({"E": "yes"}), jax.jit(draw)(r.evidence({"E": "yes"}))):
        np.testing.assert_allclose(np.exp(draws.log_weights), 0.22, rtol=1e-5)
    with pytest.raises(JaxbnError, match="cycle: C -> E -> C"):
        draw({})
    assert jax.jit(draw)(r.evidence({})).status == Status.INVALID_INPUT


def test_a_proposal_may_reverse_the_network_and_meet_soft_evidence(key, r):
    proposal = {"E": Table([0.4, 0.6]), "C": Table([[0.7, 0.3], [0.2, 0.8]], parents=["E"])}
    post = jaxbn.query(key, r, {"C": [1, 3]}, proposal=proposal, targets=["C"])
    assert_posterior(post, r, {"C": [1, 3]}, stderr_below=0.004)


@pytest.mark.slow
def test_missing_support_is_refused(key, fire):
    def run(chance, evidence):
        return jaxbn.query(key, fire, evidence, proposal={"fire": Table([1 - chance, chance])})

    with pytest.raises(JaxbnError, match="never draws fire='yes'"):
        run(0.0, {"smoke": "yes"})
    post = jax.vmap(lambda chance: run(chance, {"smoke": "yes"}))(jnp.array([0.0, 0.5, 1.0]))
    assert post.status.tolist() == [Status.INVALID_INPUT, Status.OK, Status.INVALID_INPUT]
    with pytest.warns(JaxbnWarning, match="1 INVALID_INPUT"):
        post = run(0.0, [{"fire": "yes"}, {"fire": {"no"}}, {}])
    assert post.status.tolist() == [Status.OK, Status.OK, Status.INVALID_INPUT]


def test_zeros_that_the_target_shares_are_allowed(key):
    asia, evidence = jaxbn.example("asia"), {"either": "no"}
    proposal = {
        "lung": Table([1, 0]),
        "either": Table(asia.table("either"), parents=["lung", "tub"]),
    }
    assert_posterior(
        jaxbn.query(key, asia, evidence, proposal=proposal), asia, evidence, stderr_below=0.003
    )
    with pytest.raises(JaxbnError, match="never draws lung='yes'"):
        jaxbn.query(key, asia, {}, proposal=proposal)


@pytest.mark.parametrize(
    ("proposal", "message"),
    [
        ({"X": Table([0.5, 0.5])}, "In the proposal: There is no variable 'X'"),
        ({"C": Table([0.6, 0.6])}, "In the proposal: .*sum to 1.2"),
        ({"C": Table([0.2, 0.3, 0.5])}, r"needs \(2,\)"),
        ({"C": Table([0.2, 0.8], states=["yes", "no"])}, "in that order"),
        ({"C": [0.5, 0.5]}, "jaxbn.Table"),
        ("C", "mapping"),
    ],
)
def test_bad_proposals(key, r, proposal, message):
    with pytest.raises(JaxbnError, match=message):
        jaxbn.importance_sample(key, r, {"E": "yes"}, proposal, num_samples=10)


def test_a_zero_that_distant_evidence_explains_is_allowed(key):
    net = jaxbn.Network(
        {"A": Table([0.3, 0.7])} | {b: Table(np.eye(2), parents=[a]) for a, b in ("AB", "BC")}
    )
    post = jaxbn.query(key, net, {"C": 1}, proposal={"A": Table([0, 1])})
    assert post.log_evidence == pytest.approx(np.log(0.7))
