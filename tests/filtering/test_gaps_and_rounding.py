import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxbn
from jaxbn import JaxbnError, JaxbnWarning, Status
from tests.filtering import known
from tests.reference import assert_within

NOISE = np.array([[1, 0.8, 0.1], [0.8, 1.5, -0.4], [0.1, -0.4, 0.7]])
GAPPY = 500 + np.array([[-1, 1, 0], [np.nan, 2, 1], [-2, np.nan, np.nan], [np.nan, 1, np.nan]])


class Whitened(NamedTuple):
    root: jax.Array
    heavy_tails: bool = False

    def sample_initial(self, key):
        return 500 + jax.random.normal(key, (3,))

    def sample_transition(self, key, state, inputs):
        return state + jax.random.normal(key, (3,))

    def observation_log_prob(self, observation, state, inputs):
        white = jax.scipy.linalg.solve_triangular(self.root, observation - state, lower=True)
        logs = stats.t.logpdf(white, 5) if self.heavy_tails else stats.norm.logpdf(white)
        return logs - jnp.log(jnp.diag(self.root))


@pytest.mark.slow
def test_a_missing_entry_of_correlated_normal_noise_is_integrated_out():
    eye = dict.fromkeys(("initial_cov", "transition_matrix", "transition_cov"), np.eye(3))
    exact = jaxbn.kalman_filter(
        jaxbn.LinearGaussian(
            initial_mean=[500] * 3, observation_matrix=np.eye(3), observation_cov=NOISE, **eye
        ),
        GAPPY,
    )

    def estimate(key):
        out = jaxbn.particle_filter(
            key, Whitened(np.linalg.cholesky(NOISE)), GAPPY, num_particles=5000
        )
        return out.log_likelihood, out.mean[-1]

    expected = np.hstack([exact.log_likelihood, exact.mean[-1]])
    assert_within(*known.over_keys(estimate, 30), expected, stderr_below=0.02)


@pytest.mark.slow
def test_a_missing_entry_that_cannot_be_integrated_out_is_refused_unless_independent(key):
    with pytest.raises(JaxbnError, match=r"step 1.*missing"):
        jaxbn.particle_filter(
            key, Whitened(np.linalg.cholesky(NOISE), True), GAPPY, num_particles=1000
        )
    out = jaxbn.particle_filter(key, Whitened(np.eye(3), True), GAPPY, num_particles=1000)
    assert out.status == Status.OK


class Drifting(NamedTuple):
    """A walk seen through an offset sensor, beside a clock that has no noise."""

    start: float
    offset: float
    spread: float = 1.0

    def sample_initial(self, key):
        return {"x": self.start + self.spread * jax.random.normal(key), "clock": jnp.float32(1e6)}

    def sample_transition(self, key, state, inputs):
        return {"x": state["x"] + 0.05 * jax.random.normal(key), "clock": state["clock"] + 1}

    def observation_log_prob(self, observation, state, inputs):
        return stats.norm.logpdf(observation, state["x"] + self.offset, 0.2)


WALK = np.random.default_rng(0).normal(size=40).cumsum() * 0.05


@pytest.mark.parametrize(
    "model", [Drifting(5.4e6, 0.0), Drifting(0.0, 1.7e9), Drifting(5.4e6, -5.4e6, 0.0)]
)
def test_floats_too_coarse_for_a_state_or_a_sensor_are_reported(key, model):
    with pytest.warns(JaxbnWarning, match="64-bit mode"):
        out = jaxbn.particle_filter(
            key, model, WALK + model.start + model.offset, num_particles=500
        )
    assert out.status == out.state.status == Status.UNRELIABLE


@pytest.mark.slow
def test_floats_that_are_fine_enough_are_not(key):
    assert (
        jaxbn.particle_filter(key, Drifting(300.0, 0.0), WALK + 300, num_particles=500).status == 0
    )
    with jax.enable_x64(True):
        model = known.linear_walk(q=0.0025, r=0.04, mean=5.4e6)
        out = jaxbn.particle_filter(key, model, WALK + 5.4e6, num_particles=5000)
        assert (
            abs(out.log_likelihood - jaxbn.kalman_filter(model, WALK + 5.4e6).log_likelihood) < 0.3
        )


@pytest.mark.slow
def test_every_kind_of_filter_reports_rounding(key):
    far = dataclasses.replace(known.switching_walk(), initial_mean=1.7e9)
    first = {"x": jaxbn.Gaussian(1.7e9, 1), "y": jaxbn.Gaussian(0, 1, weights=[1], parents=["x"])}
    move = {"x": jaxbn.Gaussian(0, 1, weights=[1], parents=["x[t-1]"])}
    tiny = jaxbn.HiddenMarkov(
        initial_probs=known.START,
        transition_probs=known.MOVE,
        emission_probs=[[1, 1e-50], [1, 3e-50]],
    )
    for run in (
        lambda: jaxbn.switching_filter(key, far, [1.7e9] * 3, num_particles=100),
        lambda: jaxbn.filter_init(key, far, 1.7e9, num_particles=100),
        lambda: jaxbn.particle_filter(key, tiny, [0, 1], num_particles=100),
        lambda: jaxbn.particle_filter(
            key,
            jaxbn.DynamicNetwork(jaxbn.Network(first), move),
            {"y": [1.7e9] * 2},
            num_particles=100,
        ),
    ):
        with pytest.warns(JaxbnWarning, match="64-bit mode"):
            run()
