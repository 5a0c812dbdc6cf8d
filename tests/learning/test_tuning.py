import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm

import jaxbn
from jaxbn import JaxbnError, Network, Table
from tests import models, reference
from tests.cli.test_commands import run
from tests.filtering.known import Walk
from tests.reference import assert_posterior


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"objective": "chi_squared", "optimizer": optax.sgd(0.5)}, {"objective": "iw_bound"}],
)
def test_tuning_finds_the_posterior_from_the_prior(key, fire, options):
    tuned = jaxbn.tune_proposal(
        key, fire, {"smoke": "yes"}, {"fire": Table([0.99, 0.01])}, **options
    )
    assert tuned.proposal.tables["fire"].probs[1] == pytest.approx(0.47619, abs=0.015)
    assert tuned.history["ess"][0] < 400
    assert jaxbn.query(key, fire, {"smoke": "yes"}, proposal=tuned.proposal).ess > 99_000


@pytest.mark.slow
def test_zeros_stay_and_support_is_kept_under_jit_and_a_wild_optimiser(key):
    net, evidence = jaxbn.example("asia"), {"xray": "yes", "dysp": "yes"}
    proposal = jax.jit(
        lambda key: (
            jaxbn.tune_proposal(key, net, evidence, optimizer=optax.sgd(1e4), num_steps=20).proposal
        )
    )(key)
    for name, table in proposal.tables.items():
        assert (np.asarray(table.probs) == 0).mean() == (net.table(name) == 0).mean()


@pytest.mark.slow
def test_it_starts_when_no_first_draw_has_weight(key):
    causes = {f"c{i}": Table([0.9, 0.1]) for i in range(10)}
    net = Network(causes | {f"e{i}": Table(np.eye(2), parents=[f"c{i}"]) for i in range(10)})
    history = jaxbn.tune_proposal(key, net, {f"e{i}": 1 for i in range(10)}, causes).history
    assert (history["ess"][0], history["ess"][-1] > 3500) == (0, True)
    with pytest.raises(JaxbnError, match="impossible"):
        jaxbn.tune_proposal(key, models.copies(), {"A": 0, "B": 1})


@pytest.mark.slow
def test_an_amortised_proposal_serves_new_evidence(key, fire):
    proposal = jaxbn.amortize_proposal(key, fire, num_steps=400, num_samples=1024).proposal
    cases = [{"smoke": "yes", "report": "yes"}, {"report": "yes"}]
    post = jax.device_get(jaxbn.query(key, fire, cases, proposal=proposal))
    for row, case in enumerate(cases):
        assert_posterior(
            jax.tree.map(lambda leaf, row=row: leaf[row], post), fire, case, stderr_below=0.003
        )
    assert post.ess.min() > 50_000  # likelihood weighting gets under 5,000


@pytest.mark.slow
def test_a_users_own_function_learns_the_posterior(key, r):
    def function(parameters, evidence):
        return {"C": Table(jax.nn.softmax(parameters["logits"][evidence.codes[1]]))}

    start = jaxbn.AmortizedProposal(function, {"logits": jnp.zeros((3, 2)), "note": "not an array"})
    tuned = jaxbn.amortize_proposal(
        key, r, start, optimizer=optax.adam(0.02), num_steps=400, num_samples=2048
    ).proposal
    np.testing.assert_allclose(
        jax.nn.softmax(tuned.parameters["logits"])[:, 1], [1 / 13, 7 / 11, 0.2], atol=0.03
    )


class Blend(NamedTuple):
    trust: float
    log_scale: float

    def sample_transition(self, key, state, observation, inputs):
        return (
            state
            + self.trust * (observation - state)
            + jnp.exp(self.log_scale) * jax.random.normal(key)
        )

    def transition_log_prob(self, new_state, state, observation, inputs):
        return norm.logpdf(
            new_state, state + self.trust * (observation - state), jnp.exp(self.log_scale)
        )


@pytest.mark.slow
def test_a_filters_proposal_tunes_to_the_optimal_one(key):
    tuned = jaxbn.tune_filter_proposal(
        key, Walk(1.0, 0.25), [0.5, 2, np.nan, 1, -1, 0.5], Blend(0.0, 0.0)
    )
    np.testing.assert_allclose(
        [tuned.proposal.trust, np.exp(2 * tuned.proposal.log_scale)], [0.8, 0.2], atol=0.02
    )


def test_counts_with_a_prior(r):
    data = [{"C": "no", "E": "yes"}] * 3 + [{"C": "no", "E": "no"}]
    np.testing.assert_allclose(
        jaxbn.fit_tables(r, data, prior=0.5).network.table("E"), [[0.3, 0.7], [0.3, 0.7]]
    )
    fit = jaxbn.fit_tables(r, data, prior=0)
    np.testing.assert_allclose(fit.network.table("E"), [[0.25, 0.75], [0.3, 0.7]])
    assert fit.log_likelihoods[-1] == pytest.approx(np.log(0.75**3 * 0.25))


def test_em_reaches_the_closed_form_for_values_missing_in_one_column(r):
    counts = {
        ("no", "no"): 6,
        ("yes", "no"): 2,
        ("no", "yes"): 1,
        ("yes", "yes"): 3,
        (None, "yes"): 8,
    }
    data = [
        {"C": cause, "E": effect} for (cause, effect), count in counts.items() for _ in range(count)
    ]
    fit = jaxbn.fit_tables(r, data, prior=0, tolerance=1e-9)
    np.testing.assert_allclose(reference.joint(fit.network), [[0.3, 0.15], [0.1, 0.45]], atol=1e-3)


@pytest.mark.slow
def test_em_recovers_a_hidden_variable(key):
    def mixture(weight, low, high):
        return Network(
            {"H": Table([1 - weight, weight])}
            | {name: Table([[1 - low, low], [1 - high, high]], parents=["H"]) for name in "abcd"}
        )

    draws = jaxbn.forward_sample(key, mixture(0.3, 0.1, 0.8), num_samples=20_000)
    start = mixture(0.5, 0.4, 0.6)
    fit = jaxbn.fit_tables(start, start.evidence(codes={name: draws[name] for name in "abcd"}))
    np.testing.assert_allclose(
        [fit.network.table("H")[1], *fit.network.table("b")[:, 1]], [0.3, 0.1, 0.8], atol=0.02
    )
    assert np.diff(fit.log_likelihoods).min() > -0.01


def test_a_version_1_file_opens_and_only_for_its_network(tmp_path, r):
    saved = {
        "format": "jaxbn proposal",
        "version": 1,
        "network": "ad9b0442a4953c7fcf10f03265c954cdbe67f68020d4d816504852eda8f361ba",
        "method": "tuned",
        "tables": {"C": {"parents": [], "probs": [0.25, 0.75]}},
    }
    path = tmp_path / "q.json"
    path.write_text(json.dumps(saved))
    proposal = jaxbn.load_proposal(path, r)
    assert proposal.tables["C"].probs.tolist() == [0.25, 0.75]
    jaxbn.save_proposal(proposal, path, r)
    assert json.loads(path.read_text()) == saved
    with pytest.raises(JaxbnError, match="another network"):
        jaxbn.load_proposal(path, r.replace({"C": Table([0.7, 0.3])}))
    for text, message in ((json.dumps(saved | {"version": 2}), "version 2"), ("[1", "damaged")):
        path.write_text(text)
        with pytest.raises(JaxbnError, match=message):
            jaxbn.load_proposal(path, r)


@pytest.mark.slow
def test_tune_then_query_from_the_command_line(tmp_path):
    assert run("tune", "fire_alarm", "-e", "smoke=yes", "-o", tmp_path / "q.json").exit_code == 0
    answer = json.loads(
        run(
            "query", "fire_alarm", "-e", "smoke=yes", "--proposal", tmp_path / "q.json", "--json"
        ).stdout
    )
    assert answer["ess"] > 99_000
    assert run("query", "asia", "--proposal", tmp_path / "q.json").exit_code == 2
