"""The filter on the accelerator's schedule, which resamples without a branch and reports late."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbn
from jaxbn.core.few_launches import running_sums, scan_in_runs
from jaxbn.montecarlo.resampling import SCHEMES, resample_indices
from jaxbn.montecarlo.weights import summarise, summarise_in_one_pass
from tests.filtering import known

pytestmark = pytest.mark.filterwarnings("ignore::jaxbn.JaxbnWarning")

SERIES = np.sin(np.arange(38) / 3).astype(np.float32)  # a first step, two runs, and five more


@pytest.fixture
def accelerator(to_accelerator):
    to_accelerator()


@pytest.mark.parametrize("size", [1, 513, 8209])
def test_running_sums_are_exact(size):
    values = np.random.default_rng(size).integers(0, 2**32, size, np.uint32)
    (found,) = jax.jit(lambda x: running_sums(lambda a, b: (a[0] + b[0],), (x,)))(values)
    np.testing.assert_array_equal(found, np.cumsum(values, dtype=np.uint32))


@pytest.mark.parametrize("length", [0, 3, 8, 9])
def test_a_scan_in_runs_keeps_the_order(length):
    total, squares = scan_in_runs(
        lambda total, x: (total + x, total + x), jnp.square, 0, jnp.arange(length), 4
    )
    assert total == sum(range(length))
    np.testing.assert_array_equal(squares, np.cumsum(range(length)) ** 2)


def test_one_pass_gives_the_same_summary_and_gradient():
    rng, one_pass = np.random.default_rng(0), jax.jit(summarise_in_one_pass)
    logs = rng.normal(size=1001).astype(np.float32)
    singular = (np.where(logs > 1, odd, logs) for odd in (-np.inf, np.inf, np.nan))
    for given in (logs, 300 * logs - 1e6, np.full_like(logs, -np.inf), *singular):
        found, wanted = one_pass(given)[0], summarise(given)[0]
        np.testing.assert_allclose([found.total, found.ess], [wanted.total, wanted.ess], rtol=1e-5)
    slope = jax.jit(jax.grad(lambda logs: summarise_in_one_pass(logs)[0].log_mean))(logs)
    np.testing.assert_allclose(slope, np.exp(logs) / np.exp(logs).sum(), rtol=1e-5)


@pytest.mark.slow
def test_resampling_picks_the_same_parents(key, to_accelerator):
    rng = np.random.default_rng(0)
    weights = np.float32(rng.integers(0, 4, 9001) ** 5 * (np.arange(9001) < 8000))

    def parents():
        return [
            jax.jit(resample_indices, static_argnums=(2, 3))(key, weights, 7000, its)
            for its in SCHEMES
        ]

    expected = parents()
    to_accelerator()
    np.testing.assert_array_equal(parents(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"ess_threshold": 1}, {"resampling": "multinomial"}])
def test_the_filter_agrees_with_kalman(key, accelerator, options):
    series = np.where(np.arange(38) % 7 == 3, np.nan, SERIES)
    exact = jaxbn.kalman_filter(known.linear_walk(0.3), series)
    found = jaxbn.particle_filter(key, known.Walk(0.3), series, num_particles=40_000, **options)
    assert found.status == jaxbn.Status.OK
    assert abs(found.log_likelihood - exact.log_likelihood) < 4 * found.log_likelihood_stderr < 0.2
    np.testing.assert_allclose(found.mean, exact.mean[:, 0], atol=0.03)
    np.testing.assert_allclose(found.variance, exact.variance[:, 0], atol=0.04)


@pytest.mark.slow
def test_its_gradient_agrees_with_kalman(key, accelerator):
    def log_likelihood(r):
        model = known.Walk(0.3, r)
        return jaxbn.particle_filter(key, model, SERIES, num_particles=20_000).log_likelihood

    exact = jax.grad(
        lambda r: jaxbn.kalman_filter(known.linear_walk(0.3, r), SERIES).log_likelihood
    )
    assert jax.grad(log_likelihood)(1.0) == pytest.approx(float(exact(1.0)), abs=0.1)


@pytest.mark.slow
def test_weights_too_small_for_their_floats_still_resample_evenly(key, accelerator):
    class Faint(known.Walk):
        def observation_log_prob(self, observation, state, inputs):
            return observation - 1e8

        def sample_transition(self, key, state, inputs):
            return state

    options = {"num_particles": 1000, "ess_threshold": 1, "keep_history": True}
    particles = jaxbn.particle_filter(key, Faint(), SERIES[:3], **options).history.particles
    assert len(np.unique(particles[-1])) > 995


def test_a_step_resamples_without_a_branch(key, to_accelerator):
    def branches_on_resampling():
        def run(key):
            return jaxbn.particle_filter(key, known.Walk(), SERIES, num_particles=100).mean

        return re.findall(r"i32\[100\][^=]*= cond\[", str(jax.make_jaxpr(run)(key)))

    assert branches_on_resampling()
    to_accelerator()
    assert not branches_on_resampling()
