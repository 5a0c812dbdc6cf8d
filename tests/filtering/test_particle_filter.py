import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Status
from jaxbn.montecarlo.particle_keys import for_each_particle
from tests.compiles import assert_compiles
from tests.filtering.known import Walk, dynamic_network, hidden_markov, linear_walk, over_keys
from tests.reference import assert_within

many = functools.partial(jaxbn.particle_filter, num_particles=10_000)


class Guide(NamedTuple):
    """The optimal proposal for `Walk`, shifted and widened."""

    shift: float = 0.0
    scale: float = 0.5**0.5

    def sample_initial(self, key, observation, inputs):
        return self.sample_transition(key, 0.0, observation, inputs)

    def initial_log_prob(self, state, observation, inputs):
        return self.transition_log_prob(state, 0.0, observation, inputs)

    def sample_transition(self, key, state, observation, inputs):
        return (state + observation) / 2 + self.shift + self.scale * jax.random.normal(key)

    def transition_log_prob(self, new_state, state, observation, inputs):
        return norm.logpdf(new_state, (state + observation) / 2 + self.shift, self.scale)


def predictive(observation, state, inputs):
    return norm.logpdf(observation, state, 2**0.5)


def assert_last(model, observations, expected, **options):
    def estimate(key):
        out = many(key, model, observations, **options)
        return out.mean[-1], out.variance[-1], out.log_likelihood

    assert_within(*over_keys(estimate, 50), expected, stderr_below=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"proposal": Guide()},
        {"proposal": Guide(1.0, 2.0)},
        {"look_ahead": predictive, "ess_threshold": 1},
    ],
    ids=["bootstrap", "optimal", "shifted", "auxiliary"],
)
def test_every_filter_gives_the_kalman_answer(options):
    assert_last(Walk(), [1, 2], [1.4, 0.6, -3.342596], **options)


@pytest.mark.slow
def test_the_fully_adapted_filter_has_equal_weights(key):
    out = many(
        key, Walk(), [1.0, 2.0, -1.0], proposal=Guide(), look_ahead=predictive, ess_threshold=1
    )
    np.testing.assert_allclose(out.ess, 10_000, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"proposal": Guide(), "look_ahead": predictive}])
def test_a_missing_observation(options):
    assert_last(Walk(), [1, None, 2], [1.571429, 0.714286, -3.382261], **options)


def test_a_partly_missing_observation():
    assert_last(Walk(), [[1, np.nan]], [0.5, 0.5, -1.515512])


@pytest.mark.slow
def test_inputs_go_to_the_move_into_their_step():
    assert_last(Walk(), [1, 0, 2], [1.830189, 0.905660, -5.194792], inputs=[100.0, 1.0, 9.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "observations", "options"),
    [
        *((hidden_markov(), [1, 0, 1], {"ess_threshold": threshold}) for threshold in (0, 0.5, 1)),
        *(
            (hidden_markov(), [1, 0, 1], {"resampling": scheme, "ess_threshold": 0.9})
            for scheme in ("multinomial", "stratified", "residual")
        ),
        (
            hidden_markov(),
            [1, 0, 1],
            {"ess_threshold": 0.8, "look_ahead": lambda y, x, _: 1.5 * (x == y)},
        ),
        (dynamic_network(), {"Y": [1, 0, 1]}, {}),
    ],
)
def test_the_likelihood_is_unbiased_with_four_particles(model, observations, options):
    def likelihood(key):
        return jnp.exp(
            jaxbn.particle_filter(
                key, model, observations, num_particles=4, **options
            ).log_likelihood
        )

    assert_within(*over_keys(likelihood, 40_000), [0.066804], stderr_below=3e-4)


def test_resampling_follows_the_threshold(key):
    series = 3 * np.sin(np.arange(30.0))
    for threshold in (0, 0.5, 1):
        out = jax.jit(many)(key, Walk(), series, ess_threshold=float(threshold))
        assert out.resampled.tolist() == [False, *(out.ess[:-1] < threshold * 10_000).tolist()]


@pytest.mark.slow
def test_stepping_online_retraces_the_scan(key):
    series, options = (
        [1.0, np.nan, 4.0, 0.5],
        {"summary": lambda particles, weights: weights @ (particles > 1)},
    )
    whole = many(key, Walk(), series, **options)
    state, step = jaxbn.filter_init(
        jax.random.fold_in(key, 0), Walk(), series[0], num_particles=10_000, **options
    )
    for t in (1, 2, 3):
        state, step = jaxbn.filter_step(
            jax.random.fold_in(key, t), Walk(), state, series[t], **options
        )
        np.testing.assert_allclose(
            [step.mean, step.summary], [whole.mean[t], whole.summary[t]], atol=2e-3
        )
    assert state.log_likelihood == pytest.approx(float(whole.log_likelihood), abs=2e-3)
    assert whole.summary[-1] == pytest.approx(
        float(norm.sf(1, whole.mean[-1], whole.variance[-1] ** 0.5)), abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [1000, 10_000])
def test_a_batch_of_unequal_lengths(key, count):
    observations, lengths = jaxbn.pad_series([[1.0, 2.0], [1.0, np.nan, 2.0], [1.0]])
    observations[2, 1:] = np.inf
    out = jaxbn.particle_filter(key, Walk(), observations, lengths=lengths, num_particles=count)
    np.testing.assert_allclose(
        out.log_likelihood, [-3.342596, -3.382261, -1.515512], atol=5 / count**0.5
    )
    assert np.isnan(out.mean).tolist() == [[False, False, True], [False] * 3, [False, True, True]]
    assert out.state.num_steps.tolist() == [2, 3, 1]


class Boxed(Walk):
    def observation_log_prob(self, observation, state, inputs):
        return jnp.where(jnp.abs(observation - state) < 1, jnp.log(observation + 5), -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "status", "message"),
    [
        (Boxed(), Status.NO_WEIGHT, "No particle had weight at step 2"),
        (Walk(), Status.INVALID_INPUT, "NaN .*at step 2"),
    ],
)
def test_a_collapse_gives_its_step(key, model, status, message):
    series, inputs = (
        [0.0, 0.5, 99.0, 0.0],
        [1.0, 1.0, 1.0 if status == Status.NO_WEIGHT else -1.0, 1.0],
    )
    with pytest.raises(JaxbnError, match=message):
        many(key, model, series, inputs=inputs)
    out = jax.jit(lambda key: many(key, model, series, inputs=inputs))(key)
    assert (out.status, out.failed_step, np.isnan(out.mean).tolist()) == (
        status,
        2,
        [False, False, True, True],
    )
    np.testing.assert_equal(
        float(out.log_likelihood), -np.inf if status == Status.NO_WEIGHT else np.nan
    )


def test_an_outlier_warns(key):
    with pytest.warns(JaxbnWarning, match="UNRELIABLE.*step 1"):
        many(key, Walk(), [0.0, 25.0, 24.0])


@pytest.mark.slow
def test_states_may_be_any_pytree_and_models_any_object(key):
    class Counts:
        rate = 2.0

        def sample_initial(self, key):
            return {"count": jax.random.poisson(key, self.rate), "place": (jnp.zeros(2),)}

        def sample_transition(self, key, state, inputs):
            return {
                "count": state["count"] + jax.random.poisson(key, self.rate),
                "place": (state["place"][0] + inputs["push"],),
            }

        def observation_log_prob(self, observation, state, inputs):
            return 0.0

    model, inputs = Counts(), {"push": np.ones((3, 2))}
    for model.rate in (2.0, 5.0):
        out = many(key, model, np.zeros((3, 2)), inputs=inputs)
        np.testing.assert_allclose(out.mean["count"], model.rate * np.arange(1, 4), atol=0.16)
    np.testing.assert_allclose(out.mean["place"][0][-1], [2, 2], rtol=1e-5)


@pytest.mark.slow
def test_new_parameters_data_and_keys_do_not_recompile(key):
    many(key, Walk(), np.array([1.0, 2.0]))
    other = jax.random.key(1)
    with assert_compiles(0):
        many(other, Walk(2.0, 3.0), np.array([0.0, np.nan]), ess_threshold=0.9)


def test_particles_get_independent_streams(key):
    def draws(key):
        first, second = jax.random.split(key)
        return jnp.hstack(
            [
                jax.random.normal(key, (2,)),
                *map(jax.random.normal, (first, second, jax.random.fold_in(key, 0))),
            ]
        )

    values = np.asarray(for_each_particle(draws, key, 200_000))
    np.testing.assert_allclose(
        np.cov(np.hstack([values[1:], values[:-1]]).T), np.eye(10), atol=4.5 * (2 / 200_000) ** 0.5
    )


@pytest.mark.slow
def test_64_bit_mode(key):
    with jax.enable_x64(True):
        for model, series in (
            (linear_walk(), [1, 2]),
            (hidden_markov(), [1, 0, 1]),
            (dynamic_network(), {"Y": [1, 0, 1]}),
        ):
            out = many(key, model, series, keep_history=True)
            chex.assert_type(out.log_likelihood, np.float64)
            assert out.log_likelihood == pytest.approx(
                -3.342596 if len(out.ess) == 2 else -2.705992, abs=0.05
            )
            assert jax.tree.leaves(jaxbn.smooth(key, model, out, num_paths=5))[0].shape[0] == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: many(key, "model", [1.0]), "sample_initial"),
        (lambda key: many(key, Walk(), []), "at least one step"),
        (lambda key: many(key, Walk(), 1.0), "at least one step"),
        (lambda key: many(key, Walk(), ["a"]), "must be numbers"),
        (lambda key: many(key, Walk(), [[1.0], [1.0, 2.0]]), "pad_series"),
        (lambda key: many(key, Walk(), [1.0, 2.0], inputs=[1.0]), "all start with"),
        (lambda key: many(key, Walk(), [1.0], lengths=2), "from 1 to the 1"),
        (lambda key: many(key, Walk(), [1.0], resampling="best"), "'systematic'"),
        (lambda key: many(key, Walk(), [1.0], ess_threshold=500), "share"),
        (lambda key: many(key, Walk(), [1.0, 2.0], inputs=np.ones((2, 3))), "keep its shape"),
        (lambda key: many(key, hidden_markov(), [1, 7]), "at step 1"),
        (lambda key: many(key, linear_walk(), np.ones((3, 2))), "observes 1 value"),
        (lambda key: linear_walk(q=-1), "transition_cov must be symmetric and positive"),
        (
            lambda key: linear_walk(q=np.eye(2)),
            r"transition_cov has shape \(2, 2\), but needs \(D=1, D=1\)",
        ),
        (lambda key: hidden_markov(1.5), "transition_probs"),
        (lambda key: jaxbn.StochasticVolatility(mu=0, rho=1, sigma=1), "rho"),
    ],
)
def test_bad_input(key, call, message):
    with pytest.raises(JaxbnError, match=message):
        call(key)


def test_a_state_may_have_an_empty_leaf(key):
    class NoLags(Walk):
        def sample_initial(self, key):
            return super().sample_initial(key), jnp.zeros(0)

        def sample_transition(self, key, state, inputs):
            return super().sample_transition(key, state[0], inputs), state[1]

        def observation_log_prob(self, observation, state, inputs):
            return super().observation_log_prob(observation, state[0], inputs)

        initial_log_prob = transition_log_prob = None

    found = jaxbn.particle_filter(key, NoLags(), np.ones(3), num_particles=2000)
    np.testing.assert_allclose(found.mean[0], [1 / 2, 4 / 5, 12 / 13], atol=0.1)
    assert found.mean[1].shape == (3, 0)
