"""Optax, Flax NNX and Equinox around jaxbn's models and results."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as orbax
import pytest
from flax import nnx

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Status
from tests import reference
from tests.filtering import known
from tests.programs.calls import assert_same

pytestmark = pytest.mark.slow

SMOKE = {"smoke": "yes"}


def fire_from(logits):
    return {"fire": jaxbn.Table(jax.nn.softmax(logits))}


def freezing(part):
    def labels(tree):
        return jax.tree.map_with_path(lambda path, _: part in jax.tree_util.keystr(path), tree)

    return optax.multi_transform({False: optax.adam(0.05), True: optax.set_to_zero()}, labels)


class Encoder(nnx.Module):
    def __init__(self, rngs):
        self.linear, self.dropout = nnx.Linear(6, 2, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)


def by_encoder(encoder, evidence):
    return fire_from(encoder.dropout(encoder.linear(evidence.codes * 1.0), deterministic=True))


def by_perceptron(model, evidence):
    return fire_from(model(evidence.codes * 1.0))


@pytest.mark.parametrize(
    "start",
    [
        jaxbn.AmortizedProposal(by_encoder, Encoder(nnx.Rngs(0))),
        jaxbn.AmortizedProposal(by_perceptron, eqx.nn.MLP(6, 2, 4, 1, key=jax.random.key(0))),
    ],
)
def test_optax_sees_the_users_own_tree(key, fire, start):
    tuned = jaxbn.amortize_proposal(key, fire, start, optimizer=freezing("bias"), num_steps=5)
    pairs = jax.tree.leaves_with_path(start.parameters), jax.tree.leaves(tuned.proposal.parameters)
    for (path, old), new in zip(*pairs, strict=True):
        if eqx.is_inexact_array(old):
            assert (old == new).all() == ("bias" in jax.tree_util.keystr(path))
    post = jaxbn.query(key, fire, SMOKE, proposal=tuned.proposal, targets="fire")
    reference.assert_within(post["fire"][1], post.stderr["fire"][1], 0.476190, stderr_below=0.01)


def test_a_table_can_be_frozen_by_name(key, fire):
    start = dict.fromkeys(("fire", "tampering"), jaxbn.Table([0.5, 0.5]))
    frozen = optax.masked(optax.set_to_zero(), {"fire": True, "tampering": False})
    optimizer = optax.chain(optax.adam(0.1), frozen)
    tables = jaxbn.tune_proposal(
        key, fire, {}, start, optimizer=optimizer, num_steps=30
    ).proposal.tables
    assert tables["fire"].probs[1] == pytest.approx(0.5)
    assert tables["tampering"].probs[1] < 0.1


METHODS = ["exact", "mini_bucket", "collapsed", "epis_bn", "likelihood_weighting", "rejection"]


@pytest.mark.parametrize("method", METHODS)
def test_rows_that_an_optimiser_moved_are_rescaled_by_every_method_or_refused_by_all(
    key, r, method
):
    moved = jax.tree.map(lambda rows: jnp.asarray(rows * 1.015), r)
    traced = jax.jit(lambda net, case: jaxbn.query(key, net, case, method=method))
    case = r.evidence({"E": "yes"})
    for post in (jaxbn.query(key, moved, case, method=method), traced(moved, case)):
        reference.assert_posterior(post, r, {"E": "yes"})
    assert -1e-4 < traced(moved, r.evidence()).log_evidence <= 0
    assert moved.log_prob({"C": "no", "E": "no"}) == pytest.approx(np.log(0.72))
    broken = jax.tree.map(lambda rows: rows * 1.015, moved)
    assert traced(broken, case).status == Status.INVALID_INPUT
    for refused in (lambda: jaxbn.query(key, broken, method=method), lambda: broken.log_prob(case)):
        with pytest.raises(JaxbnError, match="sum to"):
            refused()


class Neural(nnx.Module):
    def __init__(self, rngs):
        self.parents, self.states = ("x",), (0, 1)
        self.linear, self.dropout = nnx.Linear(1, 2, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)

    def logits(self, x):
        return self.dropout(self.linear(x[None]))

    def sample(self, key, x):
        return jax.random.categorical(key, self.logits(x))

    def log_prob(self, value, x):
        return jax.nn.log_softmax(self.logits(x))[value]


def test_an_nnx_cpd_trains_in_place_and_an_older_network_says_that_it_is_older(key):
    def network(cpd):
        return jaxbn.Network({"x": jaxbn.Gaussian(0, 1), "y": cpd})

    def loss(cpd):
        return -jaxbn.likelihood_weighting(
            key, network(cpd), {"y": 1}, num_samples=999
        ).log_evidence

    cpd = Neural(nnx.Rngs(0))
    cpd.eval()
    older, optimizer = network(cpd), nnx.Optimizer(cpd, optax.adam(0.5), wrt=nnx.Param)
    assert loss(cpd) == pytest.approx(np.log(2), abs=0.05)
    for _ in range(5):
        optimizer.update(cpd, nnx.grad(loss)(cpd))
    assert loss(cpd) < 0.05
    with pytest.warns(JaxbnWarning, match="changed in place"):
        jaxbn.likelihood_weighting(key, older, {"y": 1}, num_samples=999)


def test_results_and_proposals_pass_through_jit_pickle_and_checkpoints(key, fire, tmp_path):
    post = jaxbn.query(key, fire, SMOKE)
    amortized = jaxbn.amortize_proposal(key, fire, num_steps=1, num_samples=2).proposal
    results = {
        "posterior": post,
        "marginals": post.marginals,
        "samples": jaxbn.likelihood_weighting(key, fire, SMOKE, num_samples=20_000).resample(key),
        "buckets": jaxbn.exact_proposal(fire, SMOKE),
        "tables": jaxbn.epis_bn_proposal(fire, SMOKE),
        "amortized": amortized,
        "filtered": jaxbn.switching_filter(key, known.switching_walk(), [0, 3], num_particles=64),
    }
    assert "Posterior" in repr(jax.eval_shape(lambda: results))
    eqx.tree_serialise_leaves(tmp_path / "leaves.eqx", results)
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", results)
        checkpointer.wait_until_finished()
        blank = jax.tree.map(jnp.zeros_like, results)
        copies = [
            jax.jit(lambda same: same)(results),
            pickle.loads(pickle.dumps(results)),
            eqx.tree_deserialise_leaves(tmp_path / "leaves.eqx", blank),
            checkpointer.restore(tmp_path / "orbax", blank),
        ]
    for copy in copies:
        assert jax.tree.structure(copy) == jax.tree.structure(results)
        assert_same(copy, results)
        assert copy["marginals"]["fire"][1] == pytest.approx(0.476190, abs=1e-6)
        assert jaxbn.query(key, fire, SMOKE, proposal=copy["amortized"]).status == Status.OK
