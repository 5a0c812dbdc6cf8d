"""Long runs, which draw blocks of variables at once. Most tests make every run count as long."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn import Network, Status, Table
from jaxbn.engine.request import checked_request
from jaxbn.engine.sources import blocks
from jaxbn.engine.sources.choosing import source_for
from jaxbn.inference.pieces import weighted_pieces
from tests import models, reference
from tests.reference import assert_posterior, assert_within
from tests.scaling.calls import assert_same

NET = models.random_network(np.random.default_rng(4), 12, zeros=0.3)
FINDINGS = models.random_evidence(np.random.default_rng(5), NET, 5)
WEIGHTING = {"method": "likelihood_weighting", "num_samples": 200_000}


@pytest.fixture
def always_long(monkeypatch):
    monkeypatch.setattr(blocks, "_LEAST_NODE_DRAWS", 0)
    monkeypatch.setattr(blocks, "_ENTRIES_FROM_DRAWS", {1: 2**8})
    monkeypatch.setattr(blocks, "_NODE_DRAWS_PER_ENTRY", 1)


def _source(key, net, draws):
    return source_for(checked_request(key, net, None), draws=draws)


def test_only_a_long_run_pays_for_blocks(key):
    assert len(_source(key, NET, 10**7).plan.bits) < 6
    wide = Network({"a": Table(np.full(129, 1 / 129))})
    for net, draws in ((NET, 10**6), (wide, 10**9)):
        assert not isinstance(_source(key, net, draws), blocks.BlockSource)


def test_a_long_run_matches_enumeration(key, optimised):
    targets = [*NET.variables, ("v9", "v2", "v11")]
    post = jaxbn.query(key, NET, FINDINGS, targets=targets, **WEIGHTING | {"num_samples": 10**7})
    assert_posterior(post, NET, FINDINGS, stderr_below=0.001)


@pytest.mark.slow
def test_new_evidence_and_few_targets(key, always_long):
    for name in NET.variables[::3]:
        evidence = {name: NET.states(name)[reference.marginal(NET, {}, name).argmax()]}
        post = jaxbn.query(key, NET, evidence, targets="v3", **WEIGHTING)
        assert_posterior(post, NET, evidence, stderr_below=0.004)


@pytest.mark.slow
def test_each_kept_draw_is_possible_and_has_its_own_weight(key, always_long):
    """The proposal's parents are not the network's, so some factors lie in no block."""
    rng, sizes = np.random.default_rng(6), {v: len(NET.states(v)) for v in NET.variables}
    given = {"v11": ["v0"], "v10": [], "v9": ["v1", "v2"], "v8": list(NET.parents("v8"))}
    proposal = {
        v: Table(
            (models.random_rows(rng, [sizes[u] for u in (*its, v)]) + 2 / sizes[v]) / 3, parents=its
        )
        for v, its in given.items()
    }
    draws = jaxbn.importance_sample(key, NET, {}, proposal, num_samples=20_001)

    def logs(name, table):
        return np.log(np.asarray(table.probs)[tuple(draws[v] for v in (*table.parents, name))])

    assert all((logs(v, NET.cpds[v]) > -np.inf).all() for v in sizes if v not in given)
    with np.errstate(divide="ignore"):
        expected = sum(logs(v, NET.cpds[v]) - logs(v, proposal[v]) for v in given)
    np.testing.assert_allclose(draws.log_weights, expected, atol=1e-5)
    assert_within(*draws.marginal("v9", "v11"), reference.marginal(NET, {}, "v9", "v11"))


@pytest.mark.slow
def test_the_widest_variable_and_a_table_larger_than_a_block(key, always_long):
    rng = np.random.default_rng(7)
    net = Network(
        {
            "a": Table(models.random_rows(rng, (128,), 0.5)),
            "b": Table(models.random_rows(rng, (128, 101), 0.9), parents=["a"]),
            "c": Table(models.random_rows(rng, (128, 101, 5)), parents=["a", "b"]),
        }
    )
    post = jaxbn.query(key, net, {"c": [0, 1, 0, 3, 1]}, **WEIGHTING | {"num_samples": 400_000})
    assert_posterior(post, net, {"c": [0, 1, 0, 3, 1]}, sigmas=4.5, stderr_below=0.001)
    assert (np.asarray(post["a"])[np.asarray(net.table("a")) == 0] == 0).all()


@pytest.mark.slow
def test_one_answer_however_the_run_is_made(key, always_long, monkeypatch):
    def ask(net=NET, evidence=FINDINGS, **options):
        return jaxbn.query(key, net, evidence, **WEIGHTING, **options)

    alone = ask()
    assert_same(jax.jit(ask)(NET, NET.evidence(FINDINGS)), alone)
    assert_same(ask(mesh=jax.make_mesh((3,), ("devices",))), alone)
    np.testing.assert_allclose(ask(evidence=[FINDINGS, {}])["v5"][0], alone["v5"], atol=1e-5)
    kept = jaxbn.likelihood_weighting(key, NET, FINDINGS, num_samples=200_000)
    np.testing.assert_allclose(kept.marginal("v5").value, alone["v5"], atol=1e-5)
    pieces = np.hstack([states for states, _ in weighted_pieces(key, NET, FINDINGS, 200_000)])
    np.testing.assert_array_equal(pieces[NET.variables.index("v5")], kept["v5"])
    monkeypatch.setenv("JAXBN_SCHEDULE", "accelerator")
    jax.clear_caches()
    assert_same(ask(), alone)
    jax.clear_caches()


@pytest.mark.slow
def test_the_gradient_is_that_of_elimination(key, always_long, r):
    def chance(net, **options):
        post = jaxbn.query(key, net, {"E": "yes"}, **options)
        return post["C"][1] + post.log_evidence

    sampled = jax.jit(jax.grad(lambda net: chance(net, **WEIGHTING)))(r)
    for found, exact in zip(*map(jax.tree.leaves, (sampled, jax.grad(chance)(r))), strict=True):
        np.testing.assert_allclose(found, exact, atol=0.03)


@pytest.mark.slow
def test_a_bad_traced_table_is_reported(key, always_long, r):
    ask = jax.jit(lambda net: jaxbn.query(key, net, {"E": "yes"}, **WEIGHTING).status)
    assert ask(r) == Status.OK
    for bad in (jnp.nan, -1.0, 3.0):
        assert ask(jax.tree.map(lambda table, bad=bad: table * bad, r)) == Status.INVALID_INPUT


def test_a_proposal_may_depend_on_an_observed_child(key, always_long, r):
    posterior = {
        "C": Table([[0.72 / 0.78, 0.06 / 0.78], [0.08 / 0.22, 0.14 / 0.22]], parents=["E"])
    }
    draws = jaxbn.importance_sample(key, r, {"E": "yes"}, posterior, num_samples=20_001)
    np.testing.assert_allclose(draws.log_weights, np.log(0.22), atol=1e-6)
    assert_within(*draws.probability({"C": "yes"}), 0.14 / 0.22, stderr_below=0.004)


@pytest.mark.slow
def test_inside_a_users_shard_map(key, always_long, r):
    def ask(codes):
        case = r.evidence(codes={"E": codes[0]})
        kept = jaxbn.likelihood_weighting(key, r, case, num_samples=200_000).marginal("C").value
        return jnp.stack([jaxbn.query(key, r, case, **WEIGHTING)["C"], kept])[None, :, 1]

    mesh, spec = jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Auto,)), jax.P("a")
    found = jax.jit(jax.shard_map(ask, mesh=mesh, in_specs=spec, out_specs=spec))(np.arange(2))
    np.testing.assert_allclose(found, [[0.06 / 0.78] * 2, [0.14 / 0.22] * 2], atol=0.006)
