import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from experiments.studies.filter_calibration import Level, Switch, measured
from jaxbn import JaxbnError, JaxbnWarning, Status
from jaxbn.filtering.averages import average, shares
from tests.filtering import known
from tests.filtering.known import Walk

STEPS = np.arange(300)


def runs(count, work):
    return jax.jit(lambda keys: jax.lax.map(work, keys))(jax.random.split(jax.random.key(0), count))


@pytest.mark.slow
@pytest.mark.parametrize("model", [Level(0.5), Switch(0.1)], ids=str)
def test_intervals_cover_and_ordinary_runs_are_ok(optimised, model):
    rng = np.random.default_rng(0)
    found = measured(rng, model, model.series(rng, 300, 100), 1000)
    assert 0.9 < found["log likelihood covered"] < 0.99
    assert 0.9 < found["means covered"] < 0.99
    assert found["OK"] > 270


@pytest.mark.slow
def test_a_long_series_error_bar_holds_the_bias_of_the_log(optimised):
    rng, model = np.random.default_rng(0), Level(0.5)
    found = measured(rng, model, model.series(rng, 50, 3000), 100)  # low by 1.5 of its spreads
    assert found["log likelihood covered"] > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"resampling": "multinomial", "ess_threshold": 1},
        {"resampling": "residual"},
        {"ess_threshold": 1, "look_ahead": lambda y, x, _: -((y - x) ** 2) / 4},
    ],
    ids=["multinomial", "residual", "auxiliary"],
)
def test_error_bars_match_the_spread_over_keys(optimised, options):
    series = Level(0.5).series(np.random.default_rng(1), 1, 40)[0]

    def estimates(key):
        out = jaxbn.particle_filter(key, Level(0.5), series, num_particles=500, **options)
        return (out.log_likelihood, out.log_likelihood_stderr), (out.mean, out.mean_stderr)

    for values, stderrs in runs(300, estimates):
        assert 0.95 < np.sqrt((stderrs**2).mean() / values.var(axis=0).mean()) < 1.35


@pytest.mark.slow
def test_regimes_and_named_variables_have_error_bars():
    def estimates(key):
        net = jaxbn.particle_filter(
            key, known.dynamic_network(), {"Y": [1, 0, 1]}, num_particles=500
        )
        mixed = jaxbn.switching_filter(key, known.switching_walk(), [0, 3, 3], num_particles=500)
        values = net["X"][2, 1], mixed.regime_probs[2, 1], mixed.mean[2, 0]
        stderrs = net.stderr["X"][2, 1], mixed.regime_probs_stderr[2, 1], mixed.mean_stderr[2, 0]
        return jnp.stack(values), jnp.stack(stderrs)

    values, stderrs = runs(400, estimates)
    covered = (abs(values - np.array([0.885845, 0.661096, 2.747119])) < 1.96 * stderrs).mean(axis=0)
    np.testing.assert_allclose(covered, 0.955, atol=0.04)


def test_many_states_are_counted_like_few():
    rng = np.random.default_rng(0)
    states, weights = rng.integers(19, size=10_007), rng.dirichlet(np.ones(10_007))
    counted = shares(jnp.asarray(states), jnp.asarray(weights), 20)
    compared = average(jnp.asarray(states[:, None] == np.arange(20)), jnp.asarray(weights))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3), counted, compared)
    assert counted.stderr[19] > 0


def test_an_exact_result_has_no_error():
    out = jaxbn.kalman_filter(known.linear_walk(), [1, 2])
    assert (out.log_likelihood_stderr, out.mean_stderr.tolist()) == (0, [[0], [0]])


@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 1000])
def test_no_run_is_ok_and_far_off(optimised, count):
    rng = np.random.default_rng(2)
    for model, change in [
        (Level(0.003), 2 * (STEPS > 150)),
        (Level(0.1), 6 * (STEPS > 150)),
        (Level(1.0), 30 * (STEPS == 150)),
        (Level(0.0), 0.01 * STEPS),
        (Switch(1e-9), 2 * (STEPS > 150)),
    ]:
        found = measured(rng, model, model.series(rng, 20, len(STEPS)) + change, count)
        assert (found["far off"] > 10, found["OK and far off"]) == (True, 0), model


@pytest.mark.slow
def test_a_level_shift_is_named_with_its_step_also_online(key):
    series = 2 * (STEPS > 150) + np.random.default_rng(0).normal(size=len(STEPS))
    with pytest.warns(JaxbnWarning, match="at step 1[5-9]., the particles could not follow"):
        jaxbn.particle_filter(key, Level(0.01), series, num_particles=5000)

    def step(state, data):
        return jaxbn.filter_step(data[0], Level(0.01), state, data[1])[0], None

    state, _ = jaxbn.filter_init(key, Level(0.01), series[0], num_particles=5000)
    state, _ = jax.lax.scan(step, state, (jax.random.split(key, 299), series[1:]))
    assert (state.status, state.failed_step > 150) == (Status.UNRELIABLE, True)


@pytest.mark.parametrize(("shift", "since"), [(1.5, 50), (3, 1), (3, 94)])
def test_a_switch_that_no_particle_makes(key, shift, since):
    series = shift * (STEPS[:100] >= since) + np.random.default_rng(0).normal(size=100)
    model = jaxbn.HiddenMarkov(
        initial_probs=[1, 0],
        transition_probs=[[1 - 1e-6, 1e-6], [0, 1]],
        emission_mean=[0, shift],
        emission_std=[1, 1],
    )
    with pytest.warns(JaxbnWarning, match="could not follow"):
        jaxbn.particle_filter(key, model, series, num_particles=1000)


class WithAConstant(Walk):
    def sample_initial(self, key):
        return jax.random.normal(key, (2,))

    def sample_transition(self, key, state, inputs):
        return state.at[0].set(jax.random.normal(key))

    def observation_log_prob(self, observation, state, inputs):
        return -((observation - state.sum()) ** 2) / 2


@pytest.mark.slow
def test_a_constant_in_the_state_collapses_onto_few_ancestors(key):
    series = 2**0.5 * np.random.default_rng(0).normal(size=2000)
    with pytest.warns(JaxbnWarning, match="few ancestors"):
        jaxbn.particle_filter(key, WithAConstant(), series, num_particles=2000, ess_threshold=0.9)


@pytest.mark.slow
def test_merged_paths_warn(key):
    series = Level(1.0).series(np.random.default_rng(0), 1, 300)[0]
    with warnings.catch_warnings(action="ignore"):
        out = jaxbn.particle_filter(key, Walk(), series, num_particles=1000, keep_history=True)
    with pytest.warns(JaxbnWarning, match="merged.*backward"):
        jaxbn.smooth(key, Walk(), out, num_paths=50, method="ancestors")


@pytest.mark.slow
def test_a_batch_without_lengths_warns_unless_the_model_fixes_the_shape(key):
    table, few = np.zeros((2, 5)), {"num_particles": 1000}
    with pytest.warns(JaxbnWarning, match=r"lengths=\[5\] \* 2. For one, pass lengths=2"):
        jaxbn.particle_filter(key, Walk(), table, **few)
    assert jaxbn.particle_filter(key, Walk(), table, lengths=2, **few).mean.shape == (2,)
    with pytest.raises(JaxbnError, match="A batch of series needs"):
        jaxbn.particle_filter(key, known.linear_walk(), table, **few)


@pytest.mark.parametrize(
    "use",
    [lambda step: 0.1 * step, jnp.cos, lambda step: step["u"], lambda step: jnp.ones(3)[step]],
)
def test_absent_inputs_are_named(key, use):
    class Seasonal(Walk):
        def sample_transition(self, key, state, inputs):
            return state + use(inputs)

    with pytest.raises(JaxbnError, match=r"No inputs were given.*np.arange"):
        jaxbn.particle_filter(key, Seasonal(), [1.0, 2.0], num_particles=100)
