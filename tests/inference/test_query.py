import functools
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Network, Status, Table
from jaxbn.core import workers
from jaxbn.engine import streaming as stream
from jaxbn.engine.keeping import weighted_draws
from jaxbn.engine.request import Request
from jaxbn.engine.sources.choosing import source_for
from jaxbn.model.base import structure_of
from jaxbn.results.targets import read_targets
from tests import models, reference
from tests.compiles import assert_compiles
from tests.reference import assert_posterior, assert_within

weighted = functools.partial(jaxbn.query, method="likelihood_weighting")
METHODS = ["likelihood_weighting", "rejection"]


@pytest.mark.slow
@settings(max_examples=14)
@given(st.integers(0, 2**31), st.sampled_from([*METHODS, "proposal"]))
def test_random_networks_match_enumeration(seed, method):
    rng = np.random.default_rng(seed)
    net = models.random_network(rng, rng.integers(1, 8))
    evidence = models.random_evidence(rng, net, rng.integers(4))
    options = {"method": method}
    if method == "proposal":  # each on the variable before it, whatever its parents in the network
        tables = {}
        for index in np.flatnonzero(rng.random(len(net.variables)) < 0.6):
            family = [f"v{i}" for i in range(max(index - 1, 0), index + 1)]
            rows = models.random_rows(rng, tuple(len(net.states(name)) for name in family))
            tables[family[-1]] = Table((rows + 1 / rows.shape[-1]) / 2, parents=family[:-1])
        options = {"proposal": tables}
    targets = rng.permutation(net.variables)[: rng.integers(1, 8)].tolist()
    post = jaxbn.query(
        jax.random.key(seed), net, evidence, targets=targets, num_samples=500_000, **options
    )
    assert_posterior(post, net, evidence, stderr_below=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "evidence", [{"smoke": "yes"}, {"report": "yes"}, {"report": "yes", "smoke": "yes"}]
)
def test_fire_alarm(key, fire, method, evidence):
    post = jaxbn.query(key, fire, evidence, method=method, num_samples=1_000_000)
    assert_posterior(post, fire, evidence, stderr_below=0.005)
    assert (post.method, post.status, post.num_samples) == (method, Status.OK, 1_000_000)


@pytest.mark.parametrize("scale", [1, 10, 1e-60])
def test_only_the_ratio_of_likelihoods_moves_the_posterior(key, r, scale):
    post = weighted(key, r, {"C": [scale, 3 * scale]})
    assert_within(post["C"], post.stderr["C"], [4 / 7, 3 / 7], stderr_below=0.002)
    assert post.log_evidence == pytest.approx(np.log(1.4 * scale), rel=1e-5)


@pytest.mark.slow
def test_integer_labels_interventions_and_tiny_probabilities(key, r):
    net = Network({"A": Table([0.2, 0.3, 0.5], states=[2, 0, 1])})
    assert np.exp(weighted(key, net, {"A": 0}).log_evidence) == pytest.approx(0.3)
    post = weighted(key, r.do(E="yes"))
    assert_within(post["C"], post.stderr["C"], [0.8, 0.2], stderr_below=0.002)
    post = weighted(key, *models.twenty_rare_children())
    assert_within(post.log_evidence, post.log_evidence_stderr, -124.985308, stderr_below=0.004)
    assert weighted(key, Network({"A": Table([1, 1e-70])}), {"A": 1}).log_evidence == pytest.approx(
        np.log(1e-70)
    )


@pytest.mark.slow
def test_streaming_equals_keeping_the_draws(key):
    net = models.random_network(np.random.default_rng(0), 30, most_states=6, zeros=0)
    evidence = {"v29": "s0", "v20": "s0"}
    draws = jaxbn.likelihood_weighting(key, net, evidence, num_samples=70_001)
    run = functools.partial(
        weighted, evidence=evidence, num_samples=70_001, targets=[*net.variables, ("v9", "v3")]
    )
    for post in (run(key, net), jax.jit(run)(key, net)):
        np.testing.assert_allclose(post["v9", "v3"], draws.marginal("v9", "v3").value, atol=1e-5)
        for name in set(net.variables) - set(evidence):
            np.testing.assert_allclose(
                [post[name], post.stderr[name]], draws.marginal(name), atol=1e-5
            )
        np.testing.assert_allclose(
            [post.ess, post.log_evidence], [draws.ess, draws.log_evidence], rtol=1e-4
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:UNRELIABLE")
def test_streaming_rescales_its_sums_as_larger_weights_turn_up(key):
    rng, tables = np.random.default_rng(0), {}
    for i in range(24):  # 2^24 levels of weight, so that every chunk has its own largest
        tables[f"c{i}"] = Table([0.6, 0.4])
        likely = rng.uniform(0.6, 0.8)
        tables[f"e{i}"] = Table([[0.6, 0.4], [1 - likely, likely]], parents=[f"c{i}"])
    net, evidence = Network(tables), {f"e{i}": 1 for i in range(24)}
    for its_key in jax.random.split(key, 5):  # any one may draw its largest weight first
        post = weighted(its_key, net, evidence, num_samples=250_000)
        draws = jaxbn.likelihood_weighting(its_key, net, evidence, num_samples=250_000)
        np.testing.assert_allclose([post["c0"], post.stderr["c0"]], draws.marginal("c0"), rtol=1e-4)


def test_the_number_of_cores_does_not_change_the_answer(key, fire, monkeypatch):
    answers = []
    for cores in (1, 5):
        monkeypatch.setattr(workers, "num_workers", lambda cores=cores: cores)
        answers.append(weighted(key, fire, {"report": "yes"}, target_stderr=0.004))
    chex.assert_trees_all_equal(*answers)


def test_each_row_of_a_batch_has_its_own_draws_however_it_is_run(key, r, monkeypatch):
    together = weighted(key, r, [{"E": "yes"}] * 3)
    assert len(set(together["C"][:, 1].tolist())) == 3
    monkeypatch.setattr(stream, "_SEGMENTS_OF_A_LONG_ROW", 0)
    chex.assert_trees_all_close(weighted(key, r, [{"E": "yes"}] * 3), together, rtol=1e-5)


@pytest.mark.slow
def test_error_falls_as_one_over_root_m(key, r):
    counts, errors = [400, 6400, 102_400], []
    for count in counts:
        post = jax.vmap(lambda key, count=count: weighted(key, r, {"E": "yes"}, num_samples=count))(
            jax.random.split(key, 300)
        )
        errors.append(np.sqrt(np.mean((post["C"][:, 1] - 7 / 11) ** 2)))
        assert 0.85 < post.stderr["C"].mean() / errors[-1] < 1.3
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_billion_draws_do_not_saturate(key, r, wrap, optimised):
    post = wrap(lambda key: weighted(key, r, {"E": "yes"}, num_samples=10**9))(key)
    assert post.num_samples == 10**9
    assert_posterior(post, r, {"E": "yes"}, stderr_below=2e-5)


def test_only_ancestors_of_targets_and_evidence_are_drawn(key, fire):
    net, targets = fire.do(tampering="yes"), read_targets(structure_of(fire).domain, "fire")
    source = source_for(Request(key, net, net.evidence({"smoke": "yes"}), targets))
    states = weighted_draws(source, key, 0, count=4096).values
    assert [name for name, row in zip(fire.variables, states, strict=True) if row.any()] == [
        "fire",
        "smoke",
    ]
    post = weighted(key, fire, {"report": "yes"}, targets="fire")
    np.testing.assert_allclose(
        post["fire"], weighted(key, fire, {"report": "yes"})["fire"], atol=1e-5
    )
    assert list(post) == ["fire"]
    with pytest.raises(JaxbnError, match="not a target"):
        post["alarm"]


def test_a_state_never_drawn_is_listed_with_an_error_bar(key):
    post = weighted(key, Network({"A": Table([0, 1 - 1e-8, 1e-8])}), num_samples=1000)
    assert post["A"].tolist() == [0, 1, 0]
    assert post.stderr["A"][2] == pytest.approx(0.0015)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_batch_compiles_once(key, r, method):
    batch = [{"E": "yes"}, {"E": "no"}, {}]
    jax.clear_caches()
    jaxbn.query(key, r, batch[:1], method=method)
    with assert_compiles(0):
        post = jaxbn.query(key, r, batch, method=method)
    assert_within(
        post["C"][:, 1], post.stderr["C"][:, 1], [0.636364, 0.076923, 0.2], stderr_below=0.004
    )
    compiled = jax.jit(functools.partial(jaxbn.query, method=method))
    with assert_compiles(1):
        traced = compiled(key, r, r.evidence(batch))
        compiled(key, r.replace({"C": Table([0.5, 0.5])}), r.evidence([{"C": "no"}] * 3))
    chex.assert_trees_all_close(traced, post, rtol=1e-4, atol=1e-6)


def test_new_values_do_not_recompile(key, fire):
    weighted(key, fire, {"smoke": "yes"})
    other_key, other_net = jax.random.key(1), fire.replace({"fire": Table([0.5, 0.5])})
    with assert_compiles(0):
        assert weighted(other_key, other_net, {"report": "no", "fire": "no"}, num_samples=54_321)[
            "fire"
        ].shape == (2,)


def test_batches_mix_kinds_of_evidence_and_their_rows_are_independent(key):
    net = jaxbn.example("student")
    cases = [
        {"grade": "B"},
        {"grade": {"A", "C"}, "sat": [3, 1]},
        {"letter": "weak"},
        {"letter": "weak"},
    ]
    post = weighted(key, net, cases)
    for row, case in enumerate(cases):
        assert_posterior(
            jax.tree.map(lambda leaf, row=row: leaf[row], post), net, case, stderr_below=0.004
        )
    assert not jnp.array_equal(post["sat"][2], post["sat"][3])


@pytest.mark.slow
def test_vmap_over_tables(key):
    def posterior(chance):
        net = models.cause_and_effect().replace({"C": Table([1 - chance, chance])})
        return weighted(key, net, {"E": "yes"})

    post = jax.vmap(posterior)(jnp.array([0.2, 0.5, 1.5, np.nan]))
    assert_within(post["C"][:2, 1], post.stderr["C"][:2, 1], [7 / 11, 7 / 8], stderr_below=0.003)
    assert post.status.tolist() == [Status.OK] * 2 + [Status.INVALID_INPUT] * 2


def test_tables_spoilt_after_validation_are_named(key, r):
    with pytest.raises(JaxbnError, match="'C' sum to 2"):
        weighted(key, jax.tree.map(lambda table: 2 * table, r))
    with pytest.raises(JaxbnError, match="vmap"):
        weighted(key, jax.tree.map(lambda table: table[None], r))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_failures(key, r, method):
    run = functools.partial(jaxbn.query, key, method=method)
    with pytest.raises(JaxbnError, match="impossible"):
        run(models.copies(), {"A": 0, "B": 1}, target_stderr=0.001)
    assert jax.jit(lambda: run(models.copies(), {"A": 0, "B": 1}))().status == Status.NO_WEIGHT
    with pytest.warns(JaxbnWarning, match="UNRELIABLE"):
        assert run(r, {"E": "yes"}, num_samples=50).status == Status.UNRELIABLE
    post = jax.jit(lambda codes: run(r, r.evidence(codes={"E": codes})))(jnp.array([2, 1, -2]))
    assert post.status.tolist() == [Status.INVALID_INPUT, Status.OK, Status.INVALID_INPUT]
    assert (
        np.isnan(post["C"][:, 0]).tolist()
        == np.isnan(post.log_evidence).tolist()
        == [True, False, True]
    )


def test_stopping_at_a_standard_error(key, r):
    run = functools.partial(weighted, evidence={"E": "yes"}, target_stderr=0.001)
    eager, traced = run(key, r), jax.jit(run)(key, r)
    assert 0.0008 < eager.stderr["C"][1] <= 0.001
    assert eager.num_samples == traced.num_samples
    with pytest.warns(JaxbnWarning, match="above the target of 0.001"):
        assert run(key, r, num_samples=10_000).num_samples == 10_000


@pytest.mark.parametrize("evidence", [{"E": "yes"}, [{"E": "yes"}, {}]])
def test_a_time_limit_stops_after_the_first_segment_that_passes_it(key, r, evidence):
    fractions = []
    post = weighted(key, r, evidence, time_limit=1e-9, progress=fractions.append)
    assert np.all(np.asarray(post.num_samples) == 8192)
    assert fractions[-1] == 1
    with pytest.raises(JaxbnError, match="clock"):
        jax.jit(lambda key: weighted(key, r, evidence, time_limit=1))(key)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "weighting"}, "'likelihood_weighting'"),
        ({"method": "rejection", "proposal": {}}, "not both"),
        ({"targets": []}, "empty"),
        ({"targets": ["X"]}, "no variable 'X'"),
        ({"targets": [("C", "C")]}, "once"),
        ({"num_samples": 10**10}, "limit"),
        ({"target_stderr": 0}, "target_stderr"),
    ],
)
def test_bad_options(key, r, options, message):
    with pytest.raises(JaxbnError, match=message):
        jaxbn.query(key, r, **options)


@pytest.mark.slow
def test_64_bit_mode(key, fire):
    evidence = {"report": "yes", "smoke": [1, 4]}
    with jax.enable_x64(True):
        for method in METHODS:
            run = functools.partial(jaxbn.query, method=method)
            for post in (
                run(key, fire, evidence),
                jax.jit(run)(key, fire, fire.evidence(evidence)),
            ):
                assert post["fire"].dtype == np.float64
                assert_posterior(post, fire, evidence, stderr_below=0.02)
        draws = jaxbn.rejection_sample(key, fire, evidence, num_samples=5000).resample(key)
        assert_within(
            *draws.marginal("fire"), reference.marginal(fire, evidence, "fire"), stderr_below=0.02
        )


@pytest.mark.slow
def test_light_cases_are_within_their_error_bars(key, corpus, optimised):
    for path in sorted(corpus.glob("cases/*.json")):
        (case,) = (case for case in json.loads(path.read_text()) if case["kind"] == "light")
        post = weighted(
            key,
            jaxbn.load(corpus / f"bnlearn/{path.stem}.bif.gz"),
            case["evidence"],
            num_samples=300_000,
        )
        for name, expected in case["marginals"].items():  # five sigmas, for 17,000 comparisons
            assert_within(post[name], post.stderr[name], expected, sigmas=5, stderr_below=0.02)
        assert_within(post.log_evidence, post.log_evidence_stderr, case["log_evidence"])
