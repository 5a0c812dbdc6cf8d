import functools
import itertools
from typing import get_args

import jax
import numpy as np
import pytest

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Status, Table
from jaxbn.inference.method_table import METHODS, MethodName
from tests import models, reference
from tests.reference import assert_posterior

SAMPLERS = ["mini_bucket", "collapsed", "ais_bn", "epis_bn"]
RNG = np.random.default_rng(7)
LOOPY = models.random_network(RNG, 9, most_states=3, least_states=2, zeros=0.15)
CASES = [
    models.random_evidence(RNG, LOOPY, 4) | {"v8": [1.0] * (len(LOOPY.states("v8")) - 1) + [5.0]}
    for _ in range(2)
]
GRID = models.grid(RNG, 4)


def row_of(post, row):
    return jax.tree.map(lambda leaf: leaf[row], jax.device_get(post))


@pytest.mark.slow
@pytest.mark.parametrize("method", SAMPLERS)
def test_each_method_matches_enumeration_in_a_batch_with_a_bad_row(key, method):
    with pytest.warns(JaxbnWarning, match="INVALID_INPUT"):
        post = jaxbn.query(
            key,
            LOOPY,
            [*CASES, {"v0": "?"}],
            method=method,
            max_table_size=9,
            targets=[*LOOPY.variables, ("v5", "v1")],
        )
    assert (post.method, post.status.tolist()) == (
        method,
        [Status.OK, Status.OK, Status.INVALID_INPUT],
    )
    for row, case in enumerate(CASES):
        assert_posterior(row_of(post, row), LOOPY, case, stderr_below=0.004)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*SAMPLERS, "auto"])
def test_each_method_works_under_jit_on_a_batch(key, method):
    net, cases = jaxbn.example("student"), [{"letter": "weak", "sat": "high"}, {"grade": [0, 1, 3]}]
    post = jax.jit(functools.partial(jaxbn.query, method=method, max_table_size=4))(
        key, net, net.evidence(cases)
    )
    for row, case in enumerate(cases):
        assert_posterior(row_of(post, row), net, case, stderr_below=0.004)


@pytest.mark.parametrize("method", [*SAMPLERS, "auto", "exact"])
def test_each_method_says_that_evidence_is_impossible(key, method):
    with pytest.raises(JaxbnError, match="evidence is impossible"):
        jaxbn.query(key, models.copies(), {"A": 0, "B": 1}, method=method)


@pytest.mark.parametrize("method", SAMPLERS)
def test_each_method_takes_no_evidence(key, r, method):
    assert_posterior(jaxbn.query(key, r, method=method), r, {}, stderr_below=0.002)


@pytest.mark.slow
def test_bad_luck_is_told_from_impossibility(key):
    net = models.copies().replace({"A": Table([1 - 1e-9, 1e-9])})
    with pytest.raises(
        JaxbnError, match=r"No draw had weight.*is possible, with log P\(e\) = -20.72"
    ):
        jaxbn.query(key, net, {"B": 1}, method="likelihood_weighting")
    for method in ("auto", *SAMPLERS):
        assert jaxbn.query(key, net, {"B": 1}, method=method).log_evidence == pytest.approx(
            np.log(1e-9), abs=0.01
        )


@pytest.mark.parametrize("method", ["mini_bucket", "collapsed", "auto"])
def test_markov_networks(key, method):
    evidence = {"g0_0": 1, "g2_2": [1, 4]}
    post = jaxbn.query(key, GRID, evidence, method=method, max_table_size=8)
    assert_posterior(post, GRID, evidence, stderr_below=0.004)
    assert post.log_upper_bound >= reference.log_evidence(GRID, evidence) - 1e-4


def test_methods_that_need_arcs_say_so(key):
    with pytest.raises(JaxbnError, match="needs a Bayesian network"):
        jaxbn.query(key, GRID, method="epis_bn")
    with pytest.raises(JaxbnError, match="needs a Bayesian network"):
        jaxbn.forward_sample(key, GRID, num_samples=10)


@pytest.mark.slow
def test_auto_reports_its_choice_and_raises_its_effort(key):
    assert jaxbn.query(key, GRID).method == "exact"
    rng, names = np.random.default_rng(0), dict.fromkeys("abcd", 40)
    pairs = itertools.combinations(names, 2)
    net = jaxbn.MarkovNetwork(names, [(pair, rng.lognormal(0, 1.7, (40, 40))) for pair in pairs])
    post = jaxbn.query(key, net, max_table_size=30)
    assert (post.method, post.status) == ("mini_bucket", Status.OK)
    assert post.num_samples > 120_000
    assert post.ess == pytest.approx(100_000, rel=0.2)
    batch = jaxbn.query(key, net, [{}, {"a": 1, "b": 2}], max_table_size=30)
    assert batch.method == "exact+mini_bucket"


@pytest.mark.slow
def test_collapsing_lowers_the_variance_and_its_error_bars_match(key):
    net, evidence = jaxbn.example("student"), {"letter": "weak"}

    def estimates(**options):
        post = jax.vmap(lambda key: jaxbn.query(key, net, evidence, num_samples=2000, **options))(
            jax.random.split(key, 300)
        )
        return post["sat"][:, 1], post.stderr["sat"][:, 1]

    collapsed, errors = estimates(method="collapsed", cutset=["grade"])
    full, _ = estimates(method="mini_bucket")
    assert collapsed.var() < full.var() / 4
    assert (
        abs(collapsed.mean() - reference.marginal(net, evidence, "sat")[1])
        < 4 * collapsed.std() / 300**0.5
    )
    assert 0.9 < errors.mean() / collapsed.std() < 1.4


def test_cutset_options(key):
    with pytest.raises(JaxbnError, match="needs max_table_size"):
        jaxbn.query(key, GRID, method="collapsed", cutset=["g0_0"], max_table_size=8)
    with pytest.raises(JaxbnError, match="only with the method 'collapsed'"):
        jaxbn.query(key, GRID, cutset=["g0_0"])
    post = jaxbn.query(key, GRID, method="collapsed", cutset="g1_1", target_stderr=0.005)
    assert 0.002 < max(error.max() for error in post.stderr.values()) <= 0.005


@pytest.mark.parametrize(
    "build", [functools.partial(jaxbn.ais_bn_proposal, jax.random.key(1)), jaxbn.epis_bn_proposal]
)
def test_learnt_proposals_capture_explaining_away(key, build):
    net, evidence = jaxbn.example("burglary"), {"john_calls": "yes", "mary_calls": "yes"}
    proposal = build(net, evidence)
    joint = reference.marginal(net, evidence, "burglary", "earthquake")
    assert proposal.tables["earthquake"].parents == ("burglary",)
    np.testing.assert_allclose(proposal.tables["burglary"].probs, joint.sum(axis=1), atol=0.015)
    np.testing.assert_allclose(
        proposal.tables["earthquake"].probs, joint / joint.sum(axis=1, keepdims=True), atol=0.015
    )
    assert jaxbn.query(key, net, evidence, proposal=proposal).ess > 95_000
    assert_posterior(
        jaxbn.query(key, net, {"alarm": "no"}, proposal=proposal), net, {"alarm": "no"}
    )


@pytest.mark.slow
def test_ais_bn_starts_even_when_no_first_draw_has_weight(key):
    causes = {f"c{i}": Table([0.999, 0.001]) for i in range(12)}
    net = Network(causes | {f"e{i}": Table(np.eye(2), parents=[f"c{i}"]) for i in range(12)})
    post = jaxbn.query(key, net, {f"e{i}": 1 for i in range(12)}, method="ais_bn")
    assert post.log_evidence == pytest.approx(12 * np.log(0.001), abs=0.01)


def test_two_levels_of_weight_are_suspect_only_if_a_higher_one_could_hide(key):
    def status(rare_likelihood):
        rows = [[1 - chance, chance] for chance in (1e-9, 1e-7, rare_likelihood)]
        net = Network({"A": Table([0.99, 0.01 - 1e-7, 1e-7]), "E": Table(rows, parents=["A"])})
        return jaxbn.query(
            key, net, {"E": 1}, method="likelihood_weighting", num_samples=10_000
        ).status

    assert status(1e-7) == Status.OK
    with pytest.warns(JaxbnWarning, match="heavy tail"):
        assert status(0.9) == Status.UNRELIABLE


def test_the_type_of_a_methods_name_lists_the_table():
    assert get_args(MethodName) == tuple(METHODS)
