from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model_at", "series"),
    [(known.hidden_markov, [1, 0, 1]), (known.dynamic_network, {"Y": [1, 0, 1]})],
)
def test_discrete_states(model_at, series):
    assert_within(
        *mean_gradient(model_at, 0.3, series, ess_threshold=1), [0.722112], stderr_below=0.01
    )


@pytest.mark.slow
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


@pytest.mark.slow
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


class Chosen(NamedTuple):
    rise: float

    def moves(self):
        return jnp.array([[1 - self.rise, self.rise], known.MOVE[1]])

    def sample_initial(self, key):
        return jax.random.choice(key, 2, p=jnp.array(known.START))

    def sample_transition(self, key, state, inputs):
        return jax.random.choice(key, 2, p=self.moves()[state])

    def transition_log_prob(self, new_state, state, inputs):
        return jnp.log(self.moves()[state, new_state])

    def observation_log_prob(self, observation, state, inputs):
        return jnp.log(jnp.array(known.EMIT)[state, observation])


@pytest.mark.slow
def test_a_draw_by_choice():
    assert_within(*mean_gradient(Chosen, 0.3, [1, 0, 1]), [0.722112], stderr_below=0.01)


class Threshold(NamedTuple):
    start: float
    jump: float
    edge: float = 0.0

    def mean(self, state):
        return 0.5 * state + jnp.where(state > self.edge, self.jump, -1.0)

    def sample_initial(self, key):
        return self.start + jax.random.normal(key)

    def initial_log_prob(self, state):
        return stats.norm.logpdf(state, self.start)

    def sample_transition(self, key, state, inputs):
        return self.mean(state) + jax.random.normal(key)

    def transition_log_prob(self, new_state, state, inputs):
        return stats.norm.logpdf(new_state, self.mean(state))

    def observation_log_prob(self, observation, state, inputs):
        return stats.norm.logpdf(observation, state)


@pytest.mark.slow
def test_a_threshold_model_matches_a_grid_but_its_threshold_is_refused():
    series, grid = [0.0, 2.5, 1.0], (np.arange(-500, 500) + 0.5) * 0.02

    def exact(start, jump):
        def density(x, mean):
            return np.exp(-((x - mean) ** 2) / 2) / np.sqrt(2 * np.pi)

        moves = density(grid, (0.5 * grid + np.where(grid > 0, jump, -1))[:, None]) * 0.02
        mass = density(grid, start) * 0.02 * density(series[0], grid)
        for value in series[1:]:
            mass = mass @ moves * density(value, grid)
        return np.log(mass.sum())

    at = np.array([0.0, 1.0])
    expected = [(exact(*at + step) - exact(*at - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert_within(*mean_gradient(lambda p: Threshold(*p), at, series), expected, stderr_below=0.005)
    for gradient in ("auto", "score"):
        with pytest.raises(JaxbnError, match="threshold"):
            mean_gradient(lambda edge: Threshold(0.0, 1.0, edge), 0.0, series, gradient=gradient)


def test_a_moving_edge_of_the_noise_is_refused():
    class Box(known.Walk):
        def observation_log_prob(self, observation, state, inputs):
            return stats.uniform.logpdf(observation, state - self.r, 2 * self.r)

    with pytest.raises(JaxbnError, match="edge of its support"):
        mean_gradient(lambda width: Box(1.0, width), 1.0, [0.5, 1.0])


@pytest.mark.slow
def test_paths_have_a_right_gradient_or_none(key):
    def spread(q):
        ends = jax.vmap(lambda key: jaxbn.simulate(key, known.Walk(q), num_steps=3).states[-1])
        return (ends(jax.random.split(key, 20_000)) ** 2).mean()

    assert jax.grad(spread)(0.7) == pytest.approx(2, abs=0.1)
    filtered = jaxbn.particle_filter(
        key, known.hidden_markov(), [1, 0], num_particles=50, keep_history=True
    )
    for paths in (
        lambda p: jaxbn.simulate(key, known.hidden_markov(p), num_steps=3).states,
        lambda p: jaxbn.simulate(key, known.dynamic_network(p), num_steps=3).states["X"],
        lambda p: jaxbn.simulate(key, Threshold(p, 1.0), num_steps=3).states,
        lambda p: jaxbn.smooth(key, known.hidden_markov(p), filtered, num_paths=5),
        lambda p: jaxbn.forecast(key, Chosen(p), filtered.state, num_steps=1, num_paths=5).states,
    ):
        with pytest.raises(JaxbnError, match=r"autodiff|differentiated"):
            jax.grad(lambda p, paths=paths: paths(p).mean())(0.3)
