from typing import NamedTuple

import jax
import jax.numpy as jnp
import pytest

import jaxbn
from jaxbn import JaxbnError
from tests.filtering import known
from tests.filtering.test_particle_filter import Guide, predictive
from tests.reference import assert_within


def mean_gradient(model_at, value, series, keys=200, **options):
    def log_likelihood(value, key):
        return jaxbn.particle_filter(
            key, model_at(value), series, **{"num_particles": 2000, **options}
        ).log_likelihood

    return known.over_keys(lambda key: jax.grad(log_likelihood)(value, key), keys)


@pytest.mark.parametrize(
    ("model_at", "series"),
    [(known.hidden_markov, [1, 0, 1]), (known.dynamic_network, {"Y": [1, 0, 1]})],
)
def test_discrete_states(model_at, series):
    assert_within(
        *mean_gradient(model_at, 0.3, series, ess_threshold=1), [0.722112], stderr_below=0.01
    )


@pytest.mark.parametrize(
    "options",
    [
        {"ess_threshold": 0},
        {"ess_threshold": 1},
        {"ess_threshold": 1, "gradient": "score"},
        {"proposal": Guide(), "look_ahead": predictive, "ess_threshold": 1},
    ],
)
def test_a_walk_with_a_gap_matches_the_kalman_gradient(options):
    series, at = [1, None, 2], jnp.ones(2)
    exact = jax.grad(lambda qr: jaxbn.kalman_filter(known.linear_walk(*qr), series).log_likelihood)(
        at
    )
    assert exact[1] == pytest.approx(-0.295918, abs=1e-5)
    assert_within(
        *mean_gradient(lambda qr: known.Walk(*qr), at, series, **options), exact, stderr_below=0.003
    )


@pytest.mark.parametrize("proposal", ["optimal", "prior", None])
def test_regimes(proposal):
    def exact(rise):
        return known.walk_by_enumeration(rise)[0]

    found = mean_gradient(
        known.switching_walk,
        0.3,
        [0, 3, 3],
        proposal=proposal,
        ess_threshold=1,
        num_particles=5000,
        keys=100,
    )
    assert_within(*found, [(exact(0.301) - exact(0.299)) / 0.002], stderr_below=0.02)


class HiddenCoin(NamedTuple):
    """Its state is a float, so only its code shows that the draw is discrete."""

    chance: float

    def sample_initial(self, key):
        return jax.random.bernoulli(key, self.chance) * 1.0

    def sample_transition(self, key, state, inputs):
        return state

    def observation_log_prob(self, observation, state, inputs):
        return -((observation - state) ** 2)


def test_a_gradient_that_would_be_wrong_is_refused():
    with pytest.raises(JaxbnError, match="transition_log_prob"):
        mean_gradient(HiddenCoin, 0.3, [1.0, 1.0])
